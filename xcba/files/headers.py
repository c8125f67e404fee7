"""Get a GeoTIFF's header once a process, where xcba can fetch the file's bytes itself."""

import os
import threading
from dataclasses import dataclass, field
from functools import lru_cache, partial
from importlib.util import find_spec
from urllib.parse import urlsplit

from xcba.errors import is_refusal
from xcba.files.gdal import NO_SIDECAR, TIFFS, sidecars_of
from xcba.files.paths import CLOUD, Location
from xcba.files.ranges import answers, fetch
from xcba.files.tags import COMPRESSION, directories
from xcba.files.tiff import Tiff

_PAGE, _LONGEST = 2**16, 2**26
# These change what GDAL makes of a file.
_READING = ("GDAL_GEOREF_SOURCES", "GTIFF_IGNORE_READ_ERRORS")
# With any of these set, fsspec would not reach the same file in the same way as GDAL.
_REACHING = (
    *("AWS_S3_ENDPOINT", "AWS_NO_SIGN_REQUEST", "AWS_REQUEST_PAYER", "AWS_VIRTUAL_HOSTING"),
    *("AWS_HTTPS", "CPL_AWS_CREDENTIALS_FILE", "GDAL_CONFIG_FILE", "GDAL_HTTP_TIMEOUT"),
    *("GDAL_HTTP_AUTH", "GDAL_HTTP_BEARER", "GDAL_HTTP_COOKIE", "GDAL_HTTP_COOKIEFILE"),
    *("GDAL_HTTP_HEADERS", "GDAL_HTTP_HEADER_FILE", "GDAL_HTTP_USERPWD", "GDAL_HTTP_SSLCERT"),
    *("GDAL_HTTP_PROXY", "GDAL_HTTPS_PROXY", "GDAL_HTTP_MAX_RETRY"),
)


def _within_reach(place: Location) -> bool:
    """Say whether a place is named as a GeoTIFF, and needs nothing of GDAL's to be fetched."""
    from rasterio.env import get_gdal_config

    settings = _READING if place.local else _READING + _REACHING
    if place.suffix not in TIFFS or any(map(get_gdal_config, settings)):
        return False
    if place.local:
        return os.path.isfile(place.url)
    return (
        place.protocol in CLOUD and bool(find_spec(CLOUD[place.protocol])) and not _proxied(place)
    )


def _proxied(place: Location) -> bool:
    """Say whether curl would go through a proxy, which aiohttp does not."""
    from urllib.request import proxy_bypass

    names = (f"{place.protocol}_proxy", "all_proxy")
    if not place.web or not any(os.getenv(n) or os.getenv(n.upper()) for n in names):
        return False
    return not proxy_bypass(urlsplit(place.url).hostname or "")


def first_look(place: Location, opening: str) -> tuple[Tiff | None, dict[int, bytes] | None]:
    """Describe a common TIFF. Give also a remote one's header, if that says all there is to say.

    A short header takes one round of requests, where GDAL takes four. If it fails, the file is left
    to GDAL, which knows further ways to log in and reports what it cannot get past.
    """
    if not _within_reach(place):
        return None, None
    if place.local:
        # What is not compressed, GDAL reads from a disk with fewer copies.
        tiff = tiff_at(place, opening)
        return (tiff if tiff and tiff.tags[COMPRESSION][0] != 1 else None), None
    # A signature is for one file, so it opens no sidecar. A `placed` TIFF needs no world file.
    sidecars = [(ending, 0, 1) for ending in sidecars_of(place) if not place.query]
    start, *beside = answers(place, [("", 0, _PAGE), *sidecars])
    if isinstance(start, BaseException):
        return None, None
    pages = {0: start}
    tiff = _parsed(place, pages)
    _slot(place.url, opening).hold(tiff)
    enough = tiff and tiff.placed and _are_absent(place, beside)
    return tiff, pages if enough else None


def _are_absent(place: Location, sidecars: list[bytes | BaseException]) -> bool:
    others = [answer for answer in sidecars if not isinstance(answer, FileNotFoundError)]
    if not others:
        return True
    return all(map(is_refusal, others)) and is_refusal(answers(place, [(NO_SIDECAR, 0, 1)])[0])


def tiff_at(place: Location, opening: str, *, afresh: bool = False) -> Tiff | None:
    """Describe a file, if it is a common TIFF that this process can fetch."""
    status = os.stat(place.url) if place.local else None
    version = status and (status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)
    slot = _slot(place.url, (opening, version) if version else opening)
    if not place.local and (held := slot.tiff) and not held.checks_itself:
        # Had the file been replaced, its old offsets would give numbers all the same.
        return _parsed(place, {})
    with slot.lock:
        if afresh or not slot.looked:
            slot.hold(_parsed(place, {}) if _within_reach(place) else None)
        return slot.tiff


@dataclass
class _Slot:
    """A file's description. Once `looked` at, None means that it is left to GDAL."""

    tiff: Tiff | None = None
    looked: bool = False
    lock: threading.Lock = field(default_factory=threading.Lock)

    def hold(self, tiff: Tiff | None) -> None:
        self.tiff, self.looked = tiff, True


@lru_cache(maxsize=256)
def _slot(_url: str, _version: object) -> _Slot:
    return _Slot()


def _parsed(place: Location, pages: dict[int, bytes]) -> Tiff | None:
    try:
        images = list(directories(partial(_read, place, pages)))
    except ValueError:
        return None
    return Tiff.of(place, images)


def _read(place: Location, pages: dict[int, bytes], at: int, size: int) -> bytes:
    """Read from the stretches that are held, by their starts. Lengthen one, or fetch one more."""
    for start, page in pages.items():
        if start <= at and at + size <= start + len(page):
            return page[at - start : at - start + size]
    if size > _LONGEST or at >= 2**43:
        raise ValueError("a TIFF's directory is out of bounds")
    start = next((s for s, page in pages.items() if s <= at <= s + len(page)), at)
    held = pages.get(start, b"")
    if (found := next(fetch(place, [("", start + len(held), at + size + _PAGE)]))) is None:
        raise FileNotFoundError("it is no longer there")
    pages[start] = held + found
    return pages[start][at - start : at - start + size]
