"""Get a GeoTIFF's header once a process, where xcba can fetch the file's bytes itself."""

import os
import threading
from functools import lru_cache
from importlib.util import find_spec
from itertools import islice
from urllib.parse import urlsplit

from xcba.files.paths import Location
from xcba.files.ranges import answers, fetch
from xcba.files.tags import directories
from xcba.files.tiff import Tiff

_LIBRARIES = {"s3": "s3fs", "http": "aiohttp", "https": "aiohttp"}
_FIRST_BYTES, _MOST_BYTES = 2**16, 2**23
# World files are left out, since a TIFF's own place overrules them.
_SIDECARS = (".aux.xml", ".msk")
# These change what GDAL makes of a file.
_READING = ("GDAL_GEOREF_SOURCES", "GTIFF_IGNORE_READ_ERRORS")
# With any of these set, fsspec would not reach the same file in the same way as GDAL.
_GDAL_ONLY = (
    *("AWS_S3_ENDPOINT", "AWS_NO_SIGN_REQUEST", "AWS_REQUEST_PAYER", "AWS_VIRTUAL_HOSTING"),
    *("AWS_HTTPS", "CPL_AWS_CREDENTIALS_FILE", "GDAL_CONFIG_FILE"),
    *("GDAL_HTTP_AUTH", "GDAL_HTTP_BEARER", "GDAL_HTTP_COOKIE", "GDAL_HTTP_COOKIEFILE"),
    *("GDAL_HTTP_HEADERS", "GDAL_HTTP_HEADER_FILE", "GDAL_HTTP_USERPWD", "GDAL_HTTP_SSLCERT"),
    *("GDAL_HTTP_PROXY", "GDAL_HTTPS_PROXY", "GDAL_HTTP_LOW_SPEED_TIME", "GDAL_HTTP_TIMEOUT"),
)


def within_reach(place: Location) -> bool:
    """Say whether a place is named as a GeoTIFF, and needs nothing of GDAL's to be fetched."""
    from rasterio.env import get_gdal_config

    if place.suffix not in (".tif", ".tiff"):
        return False
    if any(get_gdal_config(name, normalize=False) for name in _READING):
        return False
    if place.local:
        return os.path.isfile(place.url)
    return (
        place.protocol in _LIBRARIES
        and find_spec(_LIBRARIES[place.protocol]) is not None
        and not any(get_gdal_config(name, normalize=False) for name in _GDAL_ONLY)
        and not _proxied(place)
    )


def _proxied(place: Location) -> bool:
    """Say whether curl would go through a proxy, which aiohttp does not."""
    from urllib.request import proxy_bypass

    names = (f"{place.protocol}_proxy", "all_proxy")
    if not place.web or not any(os.getenv(n) or os.getenv(n.upper()) for n in names):
        return False
    return not proxy_bypass(urlsplit(place.url).hostname or "")


def remote_header(place: Location, opening: str) -> bytes | None:
    """Fetch the start of a remote GeoTIFF, if it says all that there is to say of the file.

    That takes one round of requests, where GDAL takes four. Any other file is left to GDAL, and so
    is any fault, since GDAL knows further ways to log in and reports what it cannot get past.
    """
    if place.local or not within_reach(place):
        return None
    # A signature is for one file, so it opens no sidecar.
    sidecars = [(ending, 0, 1) for ending in _SIDECARS if not place.query]
    start, *beside = answers(place, [("", 0, _FIRST_BYTES), *sidecars])
    if isinstance(start, BaseException) or not all(map(_is_absent, beside)):
        return None
    try:
        tiff, start = _parsed(place, start)
    except (OSError, ValueError):
        return None
    _slot(place.url, opening)[1:] = [tiff]
    return start if tiff else None


def _is_absent(answer: bytes | BaseException) -> bool:
    # Without leave to list a bucket, S3 answers 403 for a key that is not there.
    refused = isinstance(answer, PermissionError) or getattr(answer, "status", 0) == 403
    return refused or isinstance(answer, FileNotFoundError)


def tiff_at(place: Location, opening: str, *, afresh: bool = False) -> Tiff | None:
    """Describe a file that is within reach, if it is a common TIFF."""
    status = os.stat(place.url) if place.local else None
    version = status and (status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)
    slot = _slot(place.url, (opening, version) if version else opening)
    with slot[0]:
        if afresh or len(slot) == 1:
            try:
                slot[1:] = [_parsed(place, _part(place, 0, _FIRST_BYTES))[0]]
            except ValueError:
                slot[1:] = [None]
        return slot[1]


@lru_cache(maxsize=256)
def _slot(_url: str, _version: object) -> list:
    """Give a lock, and room for a file's description."""
    return [threading.Lock()]


def _part(place: Location, start: int, stop: int) -> bytes:
    if (data := next(fetch(place, [("", start, stop)]))) is None:
        raise FileNotFoundError("it is no longer there")
    return data


def _parsed(place: Location, start: bytes) -> tuple[Tiff | None, bytes]:
    """Describe a TIFF. Of a remote one, fetch more of the start until it holds every directory."""
    asked = _FIRST_BYTES

    def read(at: int, size: int) -> bytes:
        nonlocal start, asked
        if size > _MOST_BYTES:
            raise ValueError("a TIFF's table is too long")
        if at + size > len(start) == asked:
            if place.local:
                return _part(place, at, at + size)
            if at > 2 * asked or at + size > _MOST_BYTES:
                raise ValueError("a TIFF's directories do not lie at its start")
            # A table of offsets is followed by one of sizes, and by the tags that give the place.
            asked = at + 2 * size + _FIRST_BYTES
            start = _part(place, 0, asked)
        return start[at : at + size]

    images = directories(read)
    image, *_ = islice(images, 1) if place.local else images
    return Tiff.of(place, image), start
