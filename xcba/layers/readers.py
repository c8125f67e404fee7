"""Read a window of stored values, inside a task."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, ZarrStore
from xarray.core import indexing

from xcba.arrays import Array
from xcba.errors import XcbaError, warn
from xcba.files.chunks import ChunkFiles
from xcba.files.gdal import open_gdal
from xcba.files.headers import tiff_at
from xcba.files.memory import blank
from xcba.files.paths import Location, attempt
from xcba.files.tiff import Window
from xcba.layers.ahead import at_once
from xcba.layers.tiles import decode_tiles

if TYPE_CHECKING:
    from rasterio import DatasetReader

NETCDF = (".nc", ".nc4", ".cdf")
HDF5 = (".h5", ".he5", ".hdf5", ".hdf")
_FILES = "xcba_chunk_files"
T = TypeVar("T")
# Fetches a window's bytes, and gives a function that decodes them.
Fetch = Callable[[tuple[slice, ...]], Callable[[], Array | list[Array]]]


def is_one_file(place: Location) -> bool:
    """Tell NetCDF and HDF5 from Zarr, without a request."""
    return place.suffix in (*NETCDF, *HDF5) or (place.local and os.path.isfile(place.url))


def scaling_of(raster: "DatasetReader") -> tuple[float, ...]:
    """Give the numbers that turn a raster's stored values and positions into true ones."""
    return (*raster.scales, *raster.offsets, *raster.transform[:6])


@dataclass(frozen=True)
class BandReader:
    """Bands of a raster. A read by GDAL opens it anew, so that threads share no handle.

    `opening` tells one call of `open_layers` from another. `files` are all that GDAL reads for it.
    A TIFF whose tiles xcba fetches itself has a `form` and a `meaning`: its `Tiff`'s at opening.
    `nodata` is that of each of the file's bands then. GDAL fills unwritten tiles with it.
    `scaling` is what `scaling_of` gave.
    """

    place: Location
    bands: tuple[int, ...]
    masked: bool
    version: tuple
    opening: str
    files: tuple[Location, ...]
    nodata: tuple[float | None, ...]
    scaling: tuple[float, ...]
    form: tuple | None = None
    meaning: int | None = None

    def __dask_tokenize__(self) -> tuple:
        return self.place.url, self.bands, self.masked, self.version

    def __call__(self, slices: tuple[slice, ...]) -> Array:
        """Read a window."""
        return attempt(self.place, lambda retry: self._fetch(slices, retry)())

    @property
    def fetch(self) -> Fetch | None:
        """A way to read in two steps, if there is one."""
        return partial(_in_two_steps, self.place, self._fetch) if self.form else None

    def _fetch(self, slices: tuple[slice, ...], retry: bool) -> Callable[[], Array]:
        down, across = slices
        window = (down.start, down.stop), (across.start, across.stop)
        # A worker may lack what the client has, and the file may have been replaced.
        tiff = self.form and tiff_at(self.place, self.opening, afresh=retry)
        if tiff and tiff.meaning != self.meaning:
            self._warn_of_change()
        if tiff and tiff.form == self.form:
            return partial(decode_tiles, tiff.fetch(self.bands, window))
        values = self._by_gdal(window, retry)
        return lambda: values

    def _by_gdal(self, window: Window, retry: bool) -> Array:
        # Sidecars hold masks and nodata, neither of which bears on the cells of a file with a form.
        with open_gdal(self.place, self.opening, retry, sidecars=not self.form) as raster:
            # Into a given array, GDAL would stretch what there is of the window.
            if window[0][1] > raster.height or window[1][1] > raster.width:
                raise XcbaError(f"{self.place} has shrunk since it was opened. Open it again.")
            if self.place.local or not self.form:
                self._compare(raster)
            shape = (len(self.bands), *(stop - start for start, stop in window))
            out = blank(shape, raster.dtypes[self.bands[0] - 1])
            values = raster.read(self.bands, window=window, out=out)
            if not self.masked:
                return values
            # GDAL takes a request that fails for the lack of a mask.
            flags = {flag.name for flag in raster.mask_flag_enums[self.bands[0] - 1]}
            if not self.place.local and flags in ({"all_valid"}, {"nodata"}):
                raise OSError("the mask that it had when it was opened is missing")
            return np.where(raster.read_masks(self.bands, window=window), values, np.nan)

    def _compare(self, raster: "DatasetReader") -> None:
        now, then = (repr(each[self.bands[0] - 1]) for each in (raster.nodatavals, self.nodata))
        # GDAL takes a request that fails for the lack of a sidecar.
        if now != then and not self.place.local:
            raise OSError("its nodata is not what it was when it was opened")
        alike = len(scaling := scaling_of(raster)) == len(self.scaling)
        # A worker's GDAL may round otherwise.
        if now != then or not (alike and np.allclose(scaling, self.scaling, 1e-9, 0, True)):
            self._warn_of_change()

    def _warn_of_change(self) -> None:
        warn(
            f"The header of {self.place} has changed since it was opened, but its cells are read "
            "with the old nodata, scale and position. Open it again."
        )


def _in_two_steps(
    place: Location,
    fetch: Callable[[tuple[slice, ...], bool], Callable[[], T]],
    slices: tuple[slice, ...],
) -> Callable[[], T]:
    """Fetch a window, and give a function that decodes it. What will not decode is fetched anew."""
    first = attempt(place, partial(fetch, slices))
    return partial(attempt, place, lambda retry: (fetch(slices, True) if retry else first)())


@dataclass(frozen=True, eq=False)
class VariableReader:
    """A lazy xarray variable, which is read through its own store."""

    place: Location
    name: str
    variable: xr.Variable
    dims: tuple[str, ...]
    version: tuple

    @property
    def files(self) -> tuple[Location, ...]:
        """The file, or the array's folder in a Zarr store."""
        return (self.place if is_one_file(self.place) else self.place / self.name,)

    def __dask_tokenize__(self) -> tuple:
        return self.place.url, self.name, self.dims, self.variable.shape, self.version

    def __call__(self, slices: tuple[slice, ...]) -> list[Array]:
        """Read a window."""
        if files := self._whole:
            # xarray's indexing would add a tenth to the read.
            box = [range(part.start, part.stop) for part in slices]
            return [attempt(self.place, lambda _: files.read(box))]
        part = self.variable.isel(dict(zip(self.dims, slices, strict=True)))
        values = attempt(self.place, lambda _: part.values)
        return [values.transpose(part.get_axis_num(self.dims))]

    @property
    def fetch(self) -> Fetch | None:
        """A way to read in two steps, if there is one."""
        files = self._whole
        return partial(_in_two_steps, self.place, partial(_fetch_chunks, files)) if files else None

    @property
    def _whole(self) -> ChunkFiles | None:
        """The chunks' files, if the variable is all of such an array."""
        files, own = self.variable.encoding.get(_FILES), (self.variable.shape, self.variable.dims)
        return files if files and (files.metadata.shape, self.dims) == own else None


def _fetch_chunks(
    files: ChunkFiles, slices: tuple[slice, ...], _retry: bool
) -> Callable[[], list[Array]]:
    decode = files.fetch([range(part.start, part.stop) for part in slices])
    return lambda: [decode()]


class _ZarrArray(BackendArray):
    """Lets xarray index an array whose chunks are read without zarr-python."""

    def __init__(self, files: ChunkFiles) -> None:
        self.files, self.shape, self.dtype = files, files.metadata.shape, files.codec.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> Array:
        picked = [range(size)[part] for size, part in zip(self.shape, key, strict=True)]
        box = [range(p, p + 1) if isinstance(p, int) else range(p.start, p.stop) for p in picked]
        steps = tuple(0 if isinstance(p, int) else slice(None, None, p.step) for p in picked)
        return self.files.read(box)[steps]


def open_zarr(place: Location) -> xr.Dataset:
    """Open a Zarr store without Dask, leaving its values as they are stored."""
    place.resolve()
    folder = place.as_folder()
    group = partial(ZarrStore.open_group, folder.url, mode="r", **folder.keywords)
    try:
        store = group(consolidated=True)
    except (ValueError, KeyError):
        # xarray would do the same, but warn of what is no fault.
        store = group(consolidated=False)
        if place.web and not store.arrays():
            raise XcbaError(
                f"Found no arrays in {place}, since this server does not list them. Run "
                "zarr.consolidate_metadata on the store."
            ) from None
    data = xr.open_dataset(
        store,
        engine="store",
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
        cache=False,
        create_default_indexes=False,
    )
    own = dict(data.variables)
    axes = [name for name in data.coords if own[name].dims == (name,)]
    for name, array in store.arrays():
        if name not in (*data.data_vars, *axes) or (layer := own[name]).dtype != array.dtype:
            continue
        if files := ChunkFiles.of(array, place / name):
            lazy = indexing.LazilyIndexedArray(_ZarrArray(files))
            marked = layer.encoding if name in axes else layer.encoding | {_FILES: files}
            own[name] = xr.Variable(layer.dims, lazy, layer.attrs, marked)
    # xarray would wait for each axis in turn.
    at_once(xr.Variable.load, [own[name] for name in axes], local=place.local)
    data = data.assign_coords(xr.Coordinates({name: own[name] for name in axes}))
    return data.assign({name: own[name] for name in data.data_vars})
