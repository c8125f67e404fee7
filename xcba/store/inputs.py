"""Find the files that a lazy array reads, and tell whether they have changed."""

import gc
import hashlib
import os
from collections.abc import Iterable, Iterator
from functools import partial
from types import MethodType

import dask.array as da
from fsspec import AbstractFileSystem
from xarray.backends.file_manager import FileManager

from xcba.errors import XcbaError
from xcba.files.folders import contents
from xcba.files.gdal import open_gdal
from xcba.files.paths import Location
from xcba.files.vsi import from_gdal
from xcba.layers.ahead import at_once
from xcba.layers.readers import BandReader, VariableReader

_HOLDERS = (dict, list, tuple, set, frozenset, partial, MethodType)
_WRAPPERS = ("dask", "xarray", "rioxarray", "xcba")


def inputs_of(array: da.Array) -> list[Location]:
    """List what the readers in a graph read: xcba's, xarray's, rioxarray's and Zarr's.

    The graph is asked, since xarray drops a variable's encoding at the first sum.
    """
    import zarr

    found: list[Location] = []
    for item in parts_of(array, BandReader, VariableReader, zarr.Array, FileManager):
        if isinstance(item, BandReader | VariableReader):
            found += item.files
        elif isinstance(item, zarr.Array):
            found += [place / item.path if item.path else place for place in _stored(item.store)]
        elif isinstance(item, FileManager):
            found += _opened(item)
    places: dict[str, Location] = {}
    # A reader's own places come first, since they have the storage options.
    for place in found:
        if place.url not in places:
            places[place.url] = place
            found += _behind(place)
    return sorted(places.values(), key=lambda place: place.url)


def _behind(place: Location) -> list[Location]:
    """List the files that a local VRT names. GDAL does not list those of a VRT within it."""
    if not (place.local and place.suffix == ".vrt" and os.path.isfile(place.url)):
        return []
    with open_gdal(place, "", retry=False, sidecars=True) as raster:
        return [from_gdal(path) for path in raster.files]


def parts_of(array: da.Array, *kinds: type) -> list:
    """Find the objects of some kinds in an array's graph."""
    found, seen = [], set()
    waiting: list[object] = [array.dask]
    while waiting:
        if id(item := waiting.pop()) in seen:
            continue
        if isinstance(item, kinds):
            found.append(item)
        elif isinstance(item, _HOLDERS) or str(type(item).__module__).split(".")[0] in _WRAPPERS:
            # Readers lie under wrappers that differ with each version, so no attribute is named.
            waiting += gc.get_referents(item)
        else:
            continue
        seen.add(id(item))
    return found


def _stored(store: object) -> Iterator[Location]:
    from zarr.storage import FsspecStore, LocalStore, WrapperStore

    if isinstance(store, WrapperStore):
        yield from _stored(store._store)
    elif isinstance(store, LocalStore):
        yield Location.of(store.root)
    elif isinstance(store, FsspecStore):
        yield _within(getattr(store.fs, "sync_fs", store.fs), store.path)


def _opened(manager: FileManager) -> Iterator[Location]:
    for file in getattr(manager, "_args", ())[:1]:
        if isinstance(file, str | os.PathLike):
            yield from_gdal(os.fspath(file))
        elif isinstance(getattr(file, "fs", None), AbstractFileSystem):
            yield _within(file.fs, file.path)


def _within(fs: AbstractFileSystem, path: str) -> Location:
    options = {key: value for key, value in fs.storage_options.items() if key != "asynchronous"}
    return Location.of(path if "://" in path else fs.unstrip_protocol(path), options)


def fingerprint(places: Iterable[Location]) -> tuple[str, list[Location]]:
    """Digest the size, time and ETag of every file, and list the places that would not say."""
    places = list(places)
    found = at_once(_stamps, places, local=all(place.local for place in places))
    unknown = [place for place, stamps in zip(places, found, strict=True) if stamps is None]
    return hashlib.sha256("".join(filter(None, found)).encode()).hexdigest(), unknown


def _stamps(place: Location) -> str | None:
    try:
        return repr(sorted(contents(place).items()))
    except XcbaError:
        # A store may allow reading and not listing, and a web server lists no Zarr chunks.
        return None
