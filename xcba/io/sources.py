"""Stores of layers that a task can read a window from: GDAL rasters, Zarr and NetCDF."""

import os
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xcba.core import Array
from xcba.cube.blocks import failures
from xcba.cube.georeference import find_grid, spatial_dims
from xcba.cube.grid import Axis, Grid, Lattice
from xcba.cube.layers import as_dataset, predictors
from xcba.errors import XcbaError, listing, require
from xcba.io.files import Place

T = TypeVar("T")
NETCDF = (".nc", ".nc4", ".cdf")
# Seconds to wait before each further attempt at a remote read.
WAITS = (0.2, 1.0, 3.0)
_VSI = {"s3": "/vsis3/", "gs": "/vsigs/", "az": "/vsiaz/", "abfs": "/vsiaz/"}
# GDAL would wait for ever on a connection that has stalled.
_TIMEOUTS = {
    "GDAL_HTTP_CONNECTTIMEOUT": "30",
    "GDAL_HTTP_LOW_SPEED_TIME": "60",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
}
_S3 = {
    "key": "AWS_ACCESS_KEY_ID",
    "secret": "AWS_SECRET_ACCESS_KEY",
    "token": "AWS_SESSION_TOKEN",
    "aws_access_key_id": "AWS_ACCESS_KEY_ID",
    "aws_secret_access_key": "AWS_SECRET_ACCESS_KEY",
    "aws_session_token": "AWS_SESSION_TOKEN",
    "profile": "AWS_PROFILE",
    "region_name": "AWS_REGION",
}
# The opening for which this process last fetched each URL.
_fetched: dict[str, str] = {}


def attempt(place: Place, action: Callable[[bool], T], verb: str = "read") -> T:
    """Read or write, trying again if the place is remote. The action is told of a retry."""
    with failures(f"{verb} {place}"):
        waits = () if place.local else WAITS
        for number, wait in enumerate(waits):
            try:
                return action(number > 0)
            except (XcbaError, Warning, PermissionError):
                raise
            except Exception:
                time.sleep(wait)
        return action(bool(waits))


@dataclass(frozen=True, eq=False)
class Stored:
    """Some layers that are read together.

    `read` takes a slice for each of `dims` and gives the layers' stored values. `headers` holds
    each layer's type, attributes and encoding, and `chunks` the shape in which they are stored.
    """

    place: Place
    read: Callable[[tuple[slice, ...]], Any]
    headers: dict[str, xr.Variable]
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    grid: Grid
    coords: dict[str, xr.Variable] = field(default_factory=dict)


@dataclass(frozen=True)
class _Bands:
    """Bands of a raster. Each read opens it anew, so that threads share no GDAL handle.

    `opening` tells one call of `open_layers` from another.
    """

    place: Place
    bands: tuple[int, ...]
    masked: bool
    version: tuple
    opening: str

    def __dask_tokenize__(self) -> tuple:
        return self.place.url, self.bands, self.masked, self.version

    def __call__(self, slices: tuple[slice, ...]) -> Any:
        window = tuple((part.start, part.stop) for part in slices)

        def read(retry: bool) -> Any:
            with _gdal(self.place, self.opening, retry) as raster:
                values = raster.read(self.bands, window=window)
                if not self.masked:
                    return values
                return np.where(raster.read_masks(self.bands, window=window), values, np.nan)

        return attempt(self.place, read)


@contextmanager
def _gdal(place: Place, opening: str, retry: bool) -> Iterator[Any]:
    import rasterio
    from rasterio.session import DummySession

    # Dask's threads already fill the cores, and no tile is read twice.
    path, config = place.url, {"GDAL_NUM_THREADS": "1"}
    session = DummySession()
    if not place.local:
        bucket = _VSI.get(place.protocol)
        path = bucket + path.split("://")[1] if bucket else f"/vsicurl/{path}"
        config |= {name: os.environ.get(name, value) for name, value in _TIMEOUTS.items()}
        if place.suffix in (".tif", ".tiff"):
            config["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
        # rasterio lets keys in only by way of a session.
        session.get_credential_options = lambda: _gdal_options(place)
    with rasterio.Env(session=session, **config):
        if not place.local and (retry or _fetched.get(path) != opening):
            # GDAL remembers failed requests, and files that have since been replaced. This
            # option makes it forget them when a handle closes.
            with rasterio.Env(session=session, CPL_VSIL_CURL_NON_CACHED=path):
                rasterio.open(path, sharing=False).close()
            _fetched[path] = opening
        with rasterio.open(path, sharing=False) as raster:
            yield raster


def _gdal_options(place: Place) -> dict[str, str]:
    """Translate fsspec's storage options into GDAL's."""
    options = dict(place.options)
    options |= options.pop("client_kwargs", {})
    config = {}
    if headers := options.pop("headers", None):
        # Without a line end, GDAL would split a lone header at its commas.
        config["GDAL_HTTP_HEADERS"] = "".join(f"{k}: {v}\r\n" for k, v in headers.items())
    if place.protocol == "s3":
        config |= {name: value for key, name in _S3.items() if (value := options.pop(key, None))}
        if endpoint := options.pop("endpoint_url", None) or os.environ.get("AWS_ENDPOINT_URL"):
            scheme, _, host = endpoint.rstrip("/").rpartition("://")
            config |= {"AWS_S3_ENDPOINT": host, "AWS_VIRTUAL_HOSTING": "FALSE"}
            config["AWS_HTTPS"] = "NO" if scheme == "http" else "YES"
        if options.pop("anon", False):
            config["AWS_NO_SIGN_REQUEST"] = "YES"
        if options.pop("requester_pays", False):
            config["AWS_REQUEST_PAYER"] = "requester"
        for only_fsspec in ("config_kwargs", "skip_instance_cache", "use_listings_cache"):
            options.pop(only_fsspec, None)
    if options:
        raise XcbaError(
            f"GDAL reads {place}, and has no match for storage_options {listing(options)}. Leave "
            "them out, and set GDAL's own environment variables."
        )
    return config


def open_raster(place: Place) -> list[Stored]:
    """Describe a GDAL raster. Bands stored side by side are read together."""
    from rasterio.enums import Interleaving, MaskFlags

    opening = uuid.uuid4().hex

    def describe(retry: bool) -> list[Stored]:
        with _gdal(place, opening, retry) as raster:
            grid = _raster_grid(raster, place)
            stem, described = place.name.stem, raster.descriptions
            names = [stem] if raster.count == 1 else [f"{stem}_{b}" for b in raster.indexes]
            if all(described) and len(set(described)) == raster.count:
                names = list(described)
            together = raster.interleaving != Interleaving.band and len(set(raster.dtypes)) == 1
            stored = []
            for group in [raster.indexes] if together else [(band,) for band in raster.indexes]:
                masked = MaskFlags.per_dataset in raster.mask_flag_enums[group[0] - 1]
                read = _Bands(place, tuple(group), masked, _version(place), opening)
                headers = {names[band - 1]: _header(raster, band - 1) for band in group}
                chunks = raster.block_shapes[group[0] - 1]
                stored.append(Stored(place, read, headers, ("y", "x"), raster.shape, chunks, grid))
            return stored

    return attempt(place, describe)


def _header(raster: Any, band: int) -> xr.Variable:
    attrs = {"scale_factor": raster.scales[band], "add_offset": raster.offsets[band]}
    attrs |= {"nodata": raster.nodatavals[band]}
    if raster.units[band]:
        attrs["units"] = raster.units[band]
    return xr.Variable((), np.zeros((), raster.dtypes[band]), attrs)


def _raster_grid(raster: Any, place: Place) -> Grid:
    t, (height, width) = raster.transform, raster.shape
    if t.b or t.d or t.is_identity or not raster.count:
        what = "is rotated" if t.b or t.d else "has no place on the ground"
        raise XcbaError(f"{place} {what}. Give it a north-up grid, with gdalwarp for instance.")
    x = Axis(min(t.c, t.c + t.a * width), abs(t.a), width)
    y = Axis(max(t.f, t.f + t.e * height), -abs(t.e), height)
    rows, columns = np.arange(height)[:: -int(np.sign(t.e))], np.arange(width)[:: int(np.sign(t.a))]
    return Grid(Lattice(x, y, raster.crs.to_wkt() if raster.crs else None), rows, columns)


def _version(place: Place) -> tuple:
    """Tell a rewritten local file from the old one, in Dask's names."""
    if not place.local:
        return ()
    status = os.stat(place.url)
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True, eq=False)
class _Variable:
    """A lazy xarray variable, which is read through its own store."""

    place: Place
    name: str
    variable: xr.Variable
    dims: tuple[str, ...]
    version: tuple

    def __dask_tokenize__(self) -> tuple:
        return self.place.url, self.name, self.dims, self.variable.shape, self.version

    def __call__(self, slices: tuple[slice, ...]) -> list[Array]:
        part = self.variable.isel(dict(zip(self.dims, slices, strict=True)))
        values = attempt(self.place, lambda _: part.values)
        return [values.transpose(part.get_axis_num(self.dims))]


def open_arrays(place: Place) -> list[Stored]:
    """Describe the layers of a Zarr store or a NetCDF file."""
    data = as_dataset(attempt(place, lambda _: _open_dataset(place)))
    grid, spatial, stored = find_grid(data), spatial_dims(data), []
    for name in predictors(data):
        layer = data[name].squeeze(
            [d for d in data[name].dims if d not in spatial and data.sizes[d] == 1]
        )
        extra = tuple(str(dim) for dim in layer.dims if dim not in spatial)
        dims, chunks = (*extra, *spatial), layer.encoding.get("preferred_chunks", {})
        header = xr.Variable((), np.zeros((), layer.dtype), layer.attrs, layer.encoding)
        stored.append(
            Stored(
                place,
                _Variable(place, name, layer.variable, dims, _version(place)),
                {name: header},
                (*extra, "y", "x"),
                tuple(layer.sizes[dim] for dim in dims),
                tuple(int(np.ravel(chunks.get(dim, 1))[0]) for dim in dims),
                grid,
                {dim: data.variables[dim] for dim in extra if dim in data.coords},
            )
        )
    return stored


def _open_dataset(place: Place) -> xr.Dataset:
    options: Mapping[str, Any] = {
        "mask_and_scale": False,
        "decode_timedelta": False,
        "cache": False,
    }
    if place.suffix not in NETCDF:
        place.resolve()
        return xr.open_dataset(place.url, engine="zarr", **options, **place.keywords)
    fs, path = place.resolve()
    if fs.cat_file(path, 0, 3) == b"CDF":
        engine = "scipy"
    else:
        engine = require("h5netcdf", "netcdf", f"Reading {place}").__name__
    return xr.open_dataset(path if place.local else fs.open(path), engine=engine, **options)
