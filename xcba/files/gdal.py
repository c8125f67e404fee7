"""Reach a path or a URL through GDAL, with fsspec's storage options."""

import ctypes
import logging
import os
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial
from html import escape
from typing import TYPE_CHECKING, Literal

from xcba.errors import XcbaError, listing, redact, warn
from xcba.files.paths import Location
from xcba.files.vsi import gdal_options, gdal_path, timeouts

if TYPE_CHECKING:
    from rasterio import DatasetReader, Env
    from rasterio.session import Session

TIFFS = (".tif", ".tiff")
# Without leave to list a bucket, S3 answers 403 for a key that is not there. A refusal says
# something of a sidecar only if the server admits that it has no file with this ending.
NO_SIDECAR = ".absent"
RENAME_NETCDF = "At a URL, its name must end in .nc and hold no '?'. Rename or download it."
# Under other endings, GDAL takes NetCDF-4 for plain HDF5.
_GDAL_NETCDF = (".nc", ".nc2", ".nc3", ".nc4", ".cdf", ".grd", ".gmac")
# How the name of a raster from `open_header` starts.
HEADER_ONLY = "/vsisparse/"
# The opening for which this process last fetched each URL.
_fetched: dict[str, str] = {}
# The opening for which it last looked for each GeoTIFF's sidecars, and the endings found.
_looked: dict[str, tuple[str, list[str]]] = {}
_REFUSED = re.compile(r"code: 40[13]|Access ?Denied|not author")
_ABSENT = re.compile(r"code: 4(?!08|29)\d\d|does not exist|No such file")
_FIRST_BYTES = (
    '<VRTDataset rasterXSize="3" rasterYSize="1"><GeoTransform>0,2,0,0,0,-2</GeoTransform>'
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
        # rasterio lets keys in only by way of a session.
        session.get_credential_options = lambda: gdal_options(place)
        stale = retry or _fetched.get(path) != opening
        # A signature is for one file, so it opens no sidecar.
        sidecars = sidecars and tiff and not place.query
        if not tiff and _clear_cache() is None:
            config["CPL_VSIL_CURL_NON_CACHED"] = "/vsi"
        if sidecars and (retry or _looked.get(path, ("",))[0] != opening):
            _looked[path] = opening, _look_beside(place, session, config)
        elif stale and tiff:
            _forget(path, session, config)
        elif stale:
            # Other formats lie in several files, and a VRT's may be anywhere.
            if clear := _clear_cache():
                clear()
            _refuse_netcdf(place, session, config)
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


@cache
def _clear_cache() -> Callable[[], None] | None:
    """Reach the function that empties GDAL's cache of remote files. Windows hides it."""
    from rasterio import _base

    return getattr(ctypes.CDLL(_base.__file__), "VSICurlClearCache", None)


def _refuse_netcdf(place: Location, session: "Session", config: dict[str, str]) -> None:
    """Keep GDAL from NetCDF that needs options. It reads that in a thread which lacks them."""
    import rasterio

    if not gdal_options(place):
        return
    try:
        start = _start(path := gdal_path(place), session, config)
    except rasterio.RasterioIOError:
        # It may be a folder. A true fault shows when it is opened.
        return
    if start == b"CDF" or (start == b"\x89HD" and path.lower().endswith(_GDAL_NETCDF)):
        raise XcbaError(f"{place} is NetCDF. {RENAME_NETCDF}")


def sidecars_of(place: Location) -> tuple[str, ...]:
    """Give the endings of what GDAL reads beside a remote TIFF, apart from a world file."""
    return (".aux.xml", *_in_either_case(place, ".msk"))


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
    refused = [e for e in sidecars_of(place) if found[e] == "refused"]
    if refused and look(path + NO_SIDECAR) == "absent":
        warn(
            f"The server refuses to send {listing(refused)} beside {place}, so any nodata, scale "
            "or mask that they hold was left out. Ask for leave to read them."
        )
    return [ending for ending, answer in found.items() if answer == "there"]


def _look_for(
    path: str, session: "Session", config: dict[str, str]
) -> Literal["there", "absent", "refused"]:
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
        if _REFUSED.search(str(fault)):
            return "refused"
        if _ABSENT.search(str(fault)):
            return "absent"
        raise fault
    # A file that was found but not sent is "not recognized" too. Reading it tells them apart.
    if not any(_start(path, session, config)):
        raise OSError(f"the server has {path}, but sent none of it")
    return "there"


def _start(path: str, session: "Session", config: dict[str, str]) -> bytes:
    """Read a file's first three bytes."""
    import rasterio

    with (
        rasterio.Env(session=session, GDAL_VRT_RAWRASTERBAND_ALLOWED_SOURCE="ALL", **config),
        rasterio.open(_FIRST_BYTES.format(escape(path)), sharing=False) as raw,
    ):
        return raw.read().tobytes()
