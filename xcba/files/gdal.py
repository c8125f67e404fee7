"""Reach a path or a URL through GDAL, with fsspec's storage options."""

import logging
import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from html import escape
from itertools import compress
from typing import TYPE_CHECKING

from xcba.errors import XcbaError, listing, redact
from xcba.files.paths import Location, Options

if TYPE_CHECKING:
    from rasterio import DatasetReader, Env
    from rasterio.session import Session

TIFFS = (".tif", ".tiff")
# What GDAL reads beside a remote TIFF, apart from a world file.
SIDECARS = (".aux.xml", ".msk")
# How the name of a raster from `open_header` starts.
HEADER_ONLY = "/vsisparse/"
_VSI = {"s3": "/vsis3/", "gs": "/vsigs/", "az": "/vsiaz/"}
# GDAL would wait for ever on a connection that has stalled.
_TIMEOUTS = {
    "GDAL_HTTP_CONNECTTIMEOUT": "30",
    "GDAL_HTTP_LOW_SPEED_TIME": "60",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
}
_NAMES = {
    "s3": {
        "key": "AWS_ACCESS_KEY_ID",
        "secret": "AWS_SECRET_ACCESS_KEY",
        "token": "AWS_SESSION_TOKEN",
        "aws_access_key_id": "AWS_ACCESS_KEY_ID",
        "aws_secret_access_key": "AWS_SECRET_ACCESS_KEY",
        "aws_session_token": "AWS_SESSION_TOKEN",
        "profile": "AWS_PROFILE",
        "region_name": "AWS_REGION",
    },
    "az": {
        "account_name": "AZURE_STORAGE_ACCOUNT",
        "account_key": "AZURE_STORAGE_ACCESS_KEY",
        "sas_token": "AZURE_STORAGE_SAS_TOKEN",
        "connection_string": "AZURE_STORAGE_CONNECTION_STRING",
    },
}
_UNSIGNED = {"s3": "AWS_NO_SIGN_REQUEST", "gs": "GS_NO_SIGN_REQUEST", "az": "AZURE_NO_SIGN_REQUEST"}
# The opening for which this process last fetched each URL.
_fetched: dict[str, str] = {}
# The opening for which it last looked for each GeoTIFF's sidecars, and the endings found.
_looked: dict[str, tuple[str, list[str]]] = {}
# Without leave to list a bucket, S3 answers 403 for a key that is not there.
_ABSENT = re.compile(r"code: 4(?!08|29)\d\d|does not exist|No such file|Access ?Denied|not author")
_FIRST_BYTE = (
    '<VRTDataset rasterXSize="1" rasterYSize="1"><GeoTransform>0,2,0,0,0,-2</GeoTransform>'
    '<VRTRasterBand dataType="Byte" subClass="VRTRawRasterBand"><SourceFilename>{}</SourceFilename>'
    "</VRTRasterBand></VRTDataset>"
)
_REGION = (
    "<SubfileRegion><Filename>{}</Filename><DestinationOffset>{}</DestinationOffset>"
    "<SourceOffset>{}</SourceOffset><RegionLength>{}</RegionLength></SubfileRegion>"
)


def timeouts() -> dict[str, str]:
    """Give GDAL's limits on waiting, as the environment sets them or else by default."""
    return {name: os.environ.get(name) or value for name, value in _TIMEOUTS.items()}


@contextmanager
def open_gdal(
    place: Location, opening: str, retry: bool, *, sidecars: bool
) -> Iterator["DatasetReader"]:
    """Open a raster. Without `sidecars`, no requests are spent on a remote GeoTIFF's."""
    import rasterio
    from rasterio.session import DummySession

    # Dask's threads already fill the cores, and no tile is read twice.
    path, config = gdal_path(place), {"GDAL_NUM_THREADS": "1"}
    session, tiff = DummySession(), place.suffix in TIFFS
    if not place.local:
        for name in ("rasterio._env", "rasterio._err"):
            logging.getLogger(name).addFilter(_without_secrets)
        config |= timeouts()
        if tiff:
            config["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
        # rasterio lets keys in only by way of a session.
        session.get_credential_options = lambda: gdal_options(place)
        stale = retry or _fetched.get(path) != opening
        # A signature is for one file, so it opens no sidecar.
        sidecars = sidecars and tiff and not place.query
        if sidecars and (retry or _looked.get(path, ("",))[0] != opening):
            names = {e: path + e for e in SIDECARS}
            names |= {e: os.path.splitext(path)[0] + e for e in (".tfw", ".wld")}
            with ThreadPoolExecutor(len(names)) as pool:
                there = pool.map(lambda name: _is_there(name, session, config), names.values())
                _forget(path, session, config)
                _looked[path] = opening, list(compress(names, there))
        elif stale:
            _forget(path, session, config)
        _fetched[path] = opening
        if sidecars and (endings := _looked[path][1]):
            # GDAL then asks for these by name, and for no others.
            config["GDAL_DISABLE_READDIR_ON_OPEN"] = "TRUE"
            config["CPL_VSIL_CURL_ALLOWED_EXTENSIONS"] = ",".join([place.suffix, *endings])
    with rasterio.Env(session=session, **config), rasterio.open(path, sharing=False) as raster:
        yield raster


@contextmanager
def open_bytes(data: bytes, place: Location) -> Iterator["DatasetReader"]:
    """Open a TIFF that is held in memory, under the name that it has at its place."""
    import rasterio

    with (
        _in_memory(),
        rasterio.MemoryFile(data, filename=place.name.name) as memory,
        memory.open(driver="GTiff") as raster,
    ):
        yield raster


@contextmanager
def open_header(pages: dict[int, bytes], place: Location) -> Iterator["DatasetReader"]:
    """Open a TIFF from the stretches that hold its header, by their starts. Read no cells of it."""
    import rasterio

    with _in_memory(), rasterio.MemoryFile(b"".join(pages.values())) as held:
        regions, within = "", 0
        for start, page in pages.items():
            regions += _REGION.format(held.name, start, within, len(page))
            within += len(page)
        plan = f"<VSISparseFile>{regions}</VSISparseFile>".encode()
        with (
            rasterio.MemoryFile(plan, filename=place.name.name) as sparse,
            rasterio.open(HEADER_ONLY + sparse.name, driver="GTiff", sharing=False) as raster,
        ):
            yield raster


def _in_memory() -> "Env":
    import rasterio
    from rasterio.session import DummySession

    # Left to itself, rasterio would spend 40 ms on an AWS session.
    return rasterio.Env(session=DummySession(), GDAL_NUM_THREADS="1")


def _without_secrets(record: logging.LogRecord) -> bool:
    """Clean GDAL's warnings, which quote URLs whole."""
    if (clean := redact(text := record.getMessage())) != text:
        record.msg, record.args = clean, ()
    return True


def _forget(path: str, session: "Session", config: dict[str, str]) -> None:
    """Make GDAL forget failed requests for a file, and any earlier file of its name.

    With this option it does so when a handle closes. A handle past the file's end fetches no
    header, and fails to open; a true fault shows when the file itself is opened.
    """
    import rasterio

    with (
        rasterio.Env(session=session, CPL_VSIL_CURL_NON_CACHED=path, **config),
        suppress(rasterio.RasterioIOError),
    ):
        rasterio.open(f"/vsisubfile/{2**50}_1,{path}", driver="VRT", sharing=False).close()


def _is_there(path: str, session: "Session", config: dict[str, str]) -> bool:
    """Fetch a sidecar afresh into GDAL's cache.

    Left to itself, GDAL would try a dozen names while it holds the GIL, and take a server's
    fault for the sidecar's absence.
    """
    import rasterio

    fault = None
    for options in ({"CPL_VSIL_CURL_NON_CACHED": path}, {}):
        try:
            with rasterio.Env(session=session, **config, **options):
                # No sidecar is a VRT, so this reads its start and goes no further.
                rasterio.open(path, driver="VRT", sharing=False).close()
        except rasterio.RasterioIOError as error:
            fault = None if "not recognized as" in str(error) else error
    if fault is not None:
        if _ABSENT.search(str(fault)):
            return False
        raise fault
    # A file that was found but not sent is "not recognized" too. Reading a byte tells them apart.
    with (
        rasterio.Env(session=session, GDAL_VRT_RAWRASTERBAND_ALLOWED_SOURCE="ALL", **config),
        rasterio.open(_FIRST_BYTE.format(escape(path)), sharing=False) as raw,
    ):
        if not raw.read().any():
            raise OSError(f"the server has {path}, but sent none of it")
    return True


def gdal_path(place: Location) -> str:
    """Spell a place as GDAL does."""
    if place.local:
        return place.url
    if place.protocol in _VSI:
        bucket, slash, key = place.url.partition("://")[2].partition("/")
        return _VSI[place.protocol] + bucket.partition("@")[0] + slash + key
    # GDAL's messages quote what follows the last slash, which must not be a signature's tail.
    query = f"?{place.query.replace('/', '%2F')}" if place.query else ""
    # curl ends a password at its first "@".
    address = re.sub(r"(?<=://)[^/]*(?=@)", lambda user: user[0].replace("@", "%40"), place.address)
    return f"/vsicurl/{address}{query}".replace(" ", "%20")


def from_gdal(path: str, options: Options = None) -> Location:
    """Give the place that GDAL means by a path."""
    for protocol, prefix in _VSI.items():
        if path.startswith(prefix):
            return Location.of(f"{protocol}://{path.removeprefix(prefix)}", options)
    return Location.of(path.removeprefix("/vsicurl/"), options)


def gdal_options(place: Location) -> dict[str, str]:
    """Translate fsspec's storage options into GDAL's."""
    options, protocol = dict(place.options), place.protocol
    options |= options.pop("client_kwargs", {})
    names = _NAMES.get(protocol, {})
    config = {name: value for key, name in names.items() if (value := options.pop(key, None))}
    if headers := options.pop("headers", None):
        # Without a line end, GDAL would split a lone header at its commas.
        config["GDAL_HTTP_HEADERS"] = "".join(f"{k}: {v}\r\n" for k, v in headers.items())
    if protocol == "s3":
        config |= _take_s3(options)
    elif protocol == "gs" and options.get("token") == "anon":
        options["anon"] = options.pop("token")
    elif protocol == "az" and (host := place.url.split("/")[2].partition("@")[2]):
        config["AZURE_STORAGE_ACCOUNT"] = host.partition(".")[0]
    if protocol in _UNSIGNED and options.pop("anon", False):
        config[_UNSIGNED[protocol]] = "YES"
    for only_fsspec in ("skip_instance_cache", "use_listings_cache"):
        options.pop(only_fsspec, None)
    if options:
        raise XcbaError(
            f"GDAL reads {place}, and has no match for storage_options {listing(options)}. Leave "
            "them out, and set GDAL's own environment variables."
        )
    return config


def _take_s3(options: dict[str, object]) -> dict[str, str]:
    """Take out the options that only S3 has. The endpoint is chosen as botocore chooses it."""
    config: dict[str, str] = {}
    endpoint = options.pop("endpoint_url", None)
    if os.environ.get("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "").lower() != "true":
        endpoint = endpoint or os.getenv("AWS_ENDPOINT_URL_S3") or os.getenv("AWS_ENDPOINT_URL")
    if endpoint:
        scheme, _, host = str(endpoint).rstrip("/").rpartition("://")
        config |= {"AWS_S3_ENDPOINT": host, "AWS_VIRTUAL_HOSTING": "FALSE"}
        config["AWS_HTTPS"] = "NO" if scheme == "http" else "YES"
    if options.pop("requester_pays", False):
        config["AWS_REQUEST_PAYER"] = "requester"
    options.pop("config_kwargs", None)
    return config
