"""Stream a map to disk."""

import numpy as np
import xarray as xr

from xcba.errors import XcbaError, checks_switches, failures, redact
from xcba.files.paths import Location, Options, PathLike
from xcba.layers.cube import CATEGORICAL, chunked
from xcba.layers.georeference import find_grid, grid_mapping, spatial_dims
from xcba.layers.nodata import DECLARED, PACKING, Decoder, decoder
from xcba.layers.progress import shows_progress
from xcba.predict.maps import regular
from xcba.predict.watching import Watched, checking
from xcba.store.cog_writer import write_cog
from xcba.store.empty import empty_cells
from xcba.store.inputs import inputs_of, parts_of
from xcba.store.targets import refuse_inputs, refuse_raster_stack
from xcba.store.zarr_writer import write_zarr

Shape = int | tuple[int, int] | None


@checks_switches
@shows_progress("Writing")
def write(
    map: xr.DataArray,
    target: PathLike,
    *,
    overwrite: bool = False,
    resume: bool = False,
    chunks: Shape = None,
    shards: Shape = None,
    storage_options: Options = None,
    progress: bool | None = None,
) -> None:
    """Compute a map block by block, and write it to Zarr or to a Cloud Optimized GeoTIFF.

    The target appears only once the map is whole. Until then an earlier map stays as it was.
    It warns of a layer that turned out empty, or unlike the one that the model was fitted on.

    Parameters
    ----------
    map : xarray.DataArray
        A map, as from `Model.predict`. In a GeoTIFF, dimensions other than y and x become bands.
    target : path or URL
        A name that ends in ``.zarr``, ``.tif`` or ``.tiff``.
    overwrite : bool, default False
        Replace an existing map. A file that the map reads, or a store of several layers, is
        never replaced.
    resume : bool, default False
        Finish an interrupted Zarr map, keeping the chunks that were done. It is refused if
        a file that the map reads has changed since.
    chunks, shards : int or (int, int), optional
        Rows and columns of a Zarr chunk, and of a shard of chunks. Chunks default to the
        map's blocks. One task writes each shard.
    storage_options : dict, optional
        Passed to fsspec for a URL.
    progress : bool, optional
        Show a progress bar. By default, a long write shows one in a terminal or a notebook.
    """
    place = Location.of(target, storage_options)
    kind = format_of(place)
    if not isinstance(map, xr.DataArray):
        raise XcbaError(f"A map is a DataArray, not {type(map).__name__}. Pass model.predict(ds).")
    data = _as_floats(map)
    with failures(f"write {place}"), checking(parts_of(data.data, Watched)):
        inputs = inputs_of(data.data)
        refuse_inputs(place, inputs)
        if kind == "zarr":
            data, inner = _tiled(data, chunks, shards)
            write_zarr(
                data,
                place,
                inputs,
                overwrite=overwrite,
                resume=resume,
                chunks=inner,
                progress=progress,
            )
            return
        if resume or chunks is not None or shards is not None:
            raise XcbaError("resume=, chunks= and shards= are for Zarr. End the name with .zarr.")
        place.refuse_existing(overwrite)
        refuse_raster_stack(place)
        write_cog(data, place, overwrite=overwrite, classes=_holds_classes(map), progress=progress)


def format_of(place: Location) -> str:
    """Tell a map's format from its name."""
    if place.suffix not in (".zarr", ".tif", ".tiff"):
        raise XcbaError(f"Cannot tell a format from {place}. End the name with .zarr or .tif.")
    return "zarr" if place.suffix == ".zarr" else "cog"


def _holds_classes(data: xr.DataArray) -> bool:
    """Say whether values are codes, whose mean would mean nothing."""
    stored = np.dtype(data.encoding.get("dtype", data.dtype))
    whole = stored.kind in "biu" and not any(k in {**data.attrs, **data.encoding} for k in PACKING)
    flagged = any(key in data.attrs for key in (CATEGORICAL, "flag_values", "flag_meanings"))
    return whole or flagged or data.name == "binary"


def _as_floats(data: xr.DataArray) -> xr.DataArray:
    """Put y and x last, in regular blocks, with NaN for whatever is missing."""
    spatial = spatial_dims(data)
    empty = empty_cells(data) if data.dims[-2:] == tuple(spatial) else None
    data = data.transpose(..., *spatial)
    for dim in data.dims[:-2]:
        if dim in data.indexes and data.indexes[dim].nlevels > 1:
            raise XcbaError(f"The map's dimension {dim!r} is stacked. Unstack it first.")
        mixed = dim in data.indexes and data.indexes[dim].inferred_type.startswith("mixed")
        if mixed and not isinstance(data.indexes[dim], xr.CFTimeIndex):
            data = data.assign_coords({dim: data[dim].astype(str)})
    array, decode = chunked(data.variable, spatial).data, decoder("map", data.variable, {})
    if decode != Decoder() or array.dtype.kind != "f":
        array = array.map_blocks(decode, meta=decode(np.empty((0,) * array.ndim, array.dtype)))
    attrs = {k: v for k, v in data.attrs.items() if k not in (*DECLARED, *PACKING)}
    if "spatial_ref" in data.coords:
        attrs["grid_mapping"] = "spatial_ref"
        if "GeoTransform" in data.spatial_ref.attrs:
            # xarray leaves it as it was when a map is cropped or coarsened.
            data = data.assign_coords(spatial_ref=grid_mapping(find_grid(data)))
    name = str(data.name or "map").replace("/", "_")
    floats = xr.DataArray(regular(array), data.coords, data.dims, name, attrs)
    floats.encoding["source"] = redact(data.encoding.get("source", "the map's layers"))
    floats.encoding["empty_cells"] = empty
    return floats


def _tiled(
    data: xr.DataArray, chunks: Shape, shards: Shape
) -> tuple[xr.DataArray, tuple[int, ...]]:
    """Make each block one chunk or one shard, and give the chunk's shape."""
    block = data.data.chunksize
    inner, outer = (None if s is None else np.broadcast_to(s, 2) for s in (chunks, shards))
    if inner is None:
        inner = np.array(block[-2:])
        if outer is not None and (outer % inner).any():
            inner = np.gcd(outer, 256) if not (outer % 16).any() else outer
    outer = inner if outer is None else outer
    if inner.min() < 1 or (outer % inner).any():
        raise XcbaError(f"shards={shards} must be a multiple of chunks={chunks}, both above zero.")
    data = data.chunk(dict(zip(data.dims[-2:], outer.tolist(), strict=True)))
    return data, (*block[:-2], *np.minimum(inner, data.shape[-2:]).tolist())
