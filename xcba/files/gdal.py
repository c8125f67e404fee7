"""Reach a path or a URL through GDAL, with fsspec's storage options."""

import logging
import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Literal

from xcba.errors import listing, redact, warn
from xcba.files.paths import Location
from xcba.files.vsi import gdal_library, gdal_options, gdal_path, in_every_thread, timeouts

if TYPE_CHECKING:
    from rasterio import DatasetReader, Env
    from rasterio.session import Session

TIFFS = (".tif", ".tiff")
_PAM = ".aux.xml"
# Without leave to list a bucket, S3 answers 403 for a key that is not there. A refusal says
# something of a sidecar only if the server admits that it has no file with this ending.
NO_SIDECAR = ".absent"
# How the name of a raster from `open_header` starts.
HEADER_ONLY = "/vsisparse/"
# The opening for which this process last fetched each URL.
_fetched: dict[str, str] = {}
# The opening for which it last looked for each GeoTIFF's sidecars, and the endings found.
_looked: dict[str, tuple[str, list[str]]] = {}
_REFUSED = re.compile(r"code: 40[13]|Access ?Denied|not author")
_ABSENT = re.compile(r"code: 4(?!08|29)\d\d|does not exist|No such file")
_FIRST_BYTE = (
    '<VRTDataset rasterXSize="1" rasterYSize="1"><GeoTransform>0,2,0,0,0,-2</GeoTransform>'
    '<VRTRasterBand dataType="Byte" subClass="VRTRawRasterBand"><SourceFilename>{}</SourceFilename>'
    "</VRTRasterBand></VRTDataset>"
)
_REGION = (
    "<SubfileRegion><Filename>{}</Filename><DestinationOffset>{}</DestinationOffset>"
    "<SourceOffset>{}</SourceOffset><RegionLength>{}</RegionLength></SubfileRegion>"
)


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
        elif gdal_library() is None:
            # The cache cannot be emptied, so nothing may stay in it.
            config["CPL_VSIL_CURL_NON_CACHED"] = "/vsi"
        # rasterio lets keys in only by way of a session.
        session.get_credential_options = lambda: gdal_options(place)
        stale = retry or _fetched.get(path) != opening
        # A signature is for one file, so it opens no sidecar.
        sidecars = sidecars and tiff and not place.query
        if sidecars and (retry or _looked.get(path, ("",))[0] != opening):
            _looked[path] = opening, _look_beside(place, session, config)
        elif stale and tiff:
            _forget(path, session, config)
        elif stale:
            _start_afresh(place, session, config)
        _fetched[path] = opening
        if sidecars and (endings := _looked[path][1]):
            # GDAL then asks for these by name, and for no others.
            config["GDAL_DISABLE_READDIR_ON_OPEN"] = "TRUE"
            config["CPL_VSIL_CURL_ALLOWED_EXTENSIONS"] = ",".join([place.suffix, *endings])
    with (
        nullcontext() if place.local or tiff else in_every_thread(place),
        rasterio.Env(session=session, **config),
        rasterio.open(path, sharing=False) as raster,
    ):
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


def sidecars_of(place: Location) -> tuple[str, ...]:
    """Give the endings of what GDAL reads beside a remote TIFF, apart from a world file."""
    return (_PAM, *_in_either_case(place, ".msk"))


def _in_either_case(place: Location, *endings: str) -> tuple[str, ...]:
    return endings if place.name.suffix.islower() else (*endings, *map(str.upper, endings))


def _look_beside(place: Location, session: "Session", config: dict[str, str]) -> list[str]:
    """Give the endings of a TIFF's sidecars, and forget any earlier file of its name."""
    path, look = gdal_path(place), partial(_look_for, session=session, config=config)
    names = {e: path + e for e in sidecars_of(place)}
    names |= {e: os.path.splitext(path)[0] + e for e in _in_either_case(place, ".tfw", ".wld")}
    with ThreadPoolExecutor(len(names)) as pool:
        answers = pool.map(look, names.values())
        _forget(path, session, config)
        found = dict(zip(names, answers, strict=True))
    if refused := [e for e in sidecars_of(place) if found[e] == "refused"]:
        _warn_of_refused(place, refused, session, config)
    return [ending for ending, answer in found.items() if answer == "there"]


def _start_afresh(place: Location, session: "Session", config: dict[str, str]) -> None:
    """Prepare for a raster that is no TIFF, whose several files may lie anywhere."""
    if library := gdal_library():
        library.VSICurlClearCache()
    if not place.query and _is_refused(gdal_path(place) + _PAM, session, config):
        _warn_of_refused(place, [_PAM], session, config)


def _warn_of_refused(
    place: Location, endings: list[str], session: "Session", config: dict[str, str]
) -> None:
    if not _is_refused(gdal_path(place) + NO_SIDECAR, session, config):
        warn(
            f"The server refuses to send {listing(endings)} beside {place}, so any nodata, scale "
            "or mask there was left out. Ask for leave to read that too."
        )


def _is_refused(path: str, session: "Session", config: dict[str, str]) -> bool:
    return bool(_REFUSED.search(str(_fault_of(path, session, config))))


def _fault_of(path: str, session: "Session", config: dict[str, str]) -> Exception | None:
    """Ask for the start of a sidecar, and give any error that the server answered with."""
    import rasterio

    try:
        with rasterio.Env(
            session=session, **config | {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
        ):
            # No sidecar is a VRT, so this goes no further.
            rasterio.open(path, driver="VRT", sharing=False).close()
    except rasterio.RasterioIOError as error:
        return None if "not recognized as" in str(error) else error
    return None


def _look_for(
    path: str, session: "Session", config: dict[str, str]
) -> Literal["there", "absent", "refused"]:
    """Fetch a sidecar afresh into GDAL's cache.

    Left to itself, GDAL would try a dozen names while it holds the GIL, and take a server's
    fault for the sidecar's absence.
    """
    import rasterio

    _fault_of(path, session, config | {"CPL_VSIL_CURL_NON_CACHED": path})
    if fault := _fault_of(path, session, config):
        if _REFUSED.search(str(fault)):
            return "refused"
        if _ABSENT.search(str(fault)):
            return "absent"
        raise fault
    # A file that was found but not sent is "not recognized" too. Reading a byte tells them apart.
    with (
        rasterio.Env(session=session, GDAL_VRT_RAWRASTERBAND_ALLOWED_SOURCE="ALL", **config),
        rasterio.open(_FIRST_BYTE.format(escape(path)), sharing=False) as raw,
    ):
        if not raw.read().any():
            raise OSError(f"the server has {path}, but sent none of it")
    return "there"
