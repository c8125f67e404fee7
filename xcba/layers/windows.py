"""Lazy layers from a store: on its own grid, or resampled to another."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from operator import getitem

import dask.array as da
import numpy as np
from affine import Affine
from dask.array.core import normalize_chunks

from xcba.arrays import Array
from xcba.layers.align import IN_MEMORY_RASTER
from xcba.layers.blocks import Index, Layout, per_block
from xcba.layers.grid import Grid, Lattice
from xcba.layers.nodata import Decoder
from xcba.layers.readers import BandReader, Fetch
from xcba.layers.stores import Read, Stored, read_cells
from xcba.layers.warping import covering, density, in_other_crs, nearest, runs

# GDAL wants some CRS, and any will do where both grids lack one.
_NOWHERE = 'LOCAL_CS["none",UNIT["metre",1]]'
_Decode = Callable[[Array | list[Array]], list[Array]]


def _decoded(
    decoders: Sequence[Decoder], types: Sequence[np.dtype], spare: bool, stored: Array | list[Array]
) -> list[Array]:
    layers = zip(decoders, stored, types, strict=True)
    return [decode(values, spare).astype(dtype, copy=False) for decode, values, dtype in layers]


def _plain(read: Read, decode: _Decode, slices: tuple[slice, ...]) -> list[Array]:
    return decode(read(slices))


def _warped(
    read: Read,
    decode: _Decode,
    types: Sequence[np.dtype],
    grid: Grid,
    target: Lattice,
    resampling: Sequence[str],
    slices: tuple[slice, ...],
) -> list[Array]:
    """Read a window of the `target` lattice from a store on another grid."""
    source, (down, across) = grid.lattice, slices[-2:]

    def cells(rows: Array, columns: Array) -> list[Array]:
        return decode(read_cells(read, grid, slices[:-2], rows, columns))

    shape = [part.stop - part.start for part in slices]
    layers = [np.full(shape, np.nan, dtype) for dtype in types]
    picked = [how == "nearest" and in_other_crs(source, target) for how in resampling]
    if any(picked):
        inside, rows, columns = nearest(
            source, target, (down.start, across.start, shape[-2], shape[-1])
        )
        if len(rows):
            wanted = np.concatenate(parts := runs(columns, source.x.size))
            span = np.arange(rows.min(), rows.max() + 1)
            pieces = zip(*(cells(span, part) for part in parts), strict=True)
            place = np.zeros(source.x.size, np.int64)
            place[wanted] = np.arange(len(wanted))
            flat = (rows - span[0]) * len(wanted) + place[columns]
            for out, piece in compress(zip(layers, pieces, strict=True), picked):
                values = np.concatenate(piece, -1) if len(piece) > 1 else piece[0]
                out[..., inside] = values.reshape(*shape[:-2], -1).take(flat, -1)
    for turn, rows, columns in () if all(picked) else covering(source, target, down, across):
        corners = (
            source.transform(rows[0], columns[0], turn),
            target.transform(down.start, across.start),
        )
        found = zip(cells(rows, columns), layers, resampling, strict=True)
        for values, out, how in compress(found, [not flag for flag in picked]):
            _resample(values, out, how, source, target, corners)
    return layers


def _resample(
    values: Array,
    out: Array,
    how: str,
    source: Lattice,
    target: Lattice,
    corners: tuple[Affine, Affine],
) -> None:
    from rasterio.warp import Resampling, reproject

    options = {}
    if in_other_crs(source, target):
        # Left to itself, GDAL would find each block's window and kernel from its outline.
        down, across = density(source, target) or (1, 1)
        options = {
            "SOURCE_EXTRA": max(values.shape[-2:]),
            "SAMPLE_GRID": "YES",
            "YSCALE": 1 / down,
            "XSCALE": 1 / across,
        }
    for step in np.ndindex(out.shape[:-2]):
        with IN_MEMORY_RASTER:
            reproject(
                values[step],
                out[step],
                src_transform=corners[0],
                src_crs=source.crs or target.crs or _NOWHERE,
                dst_transform=corners[1],
                dst_crs=target.crs or source.crs or _NOWHERE,
                src_nodata=np.nan,
                dst_nodata=np.nan,
                init_dest_nodata=False,
                resampling=Resampling[how],
                **options,
            )


def _block(
    window: Read, layout: Layout, alone: bool, index: Index, _blocks: Sequence[Array]
) -> Array | list[Array]:
    layers = window(layout.slices(index))
    return layers[0] if alone else layers


def _fetch_block(
    fetch: Fetch, decode: _Decode, layout: Layout, index: Index
) -> Callable[[], Array]:
    stored = fetch(layout.slices(index))
    return lambda: decode(stored())[0]


def lazy_layers(
    stored: Stored,
    decoders: Sequence[Decoder],
    block: tuple[int, int],
    target: Lattice | None = None,
    resampling: Sequence[str] = (),
) -> list[da.Array]:
    """Make a Dask array of each layer. Layers stored together share one read a block."""
    types = stored.types(decoders)
    shape = stored.shape if target is None else (*stored.shape[:-2], target.y.size, target.x.size)
    chunks = normalize_chunks((*stored.chunks[:-2], *block), shape)
    # A raster's memory is new for each read, so gaps can be marked in place.
    decode = partial(_decoded, tuple(decoders), types, isinstance(stored.read, BandReader))
    window: Read = partial(_plain, stored.read, decode)
    if target:
        window = partial(
            _warped, stored.read, decode, types, stored.grid, target, tuple(resampling)
        )
    step = partial(_block, window, Layout.of(chunks), len(types) == 1)
    read = partial(per_block, step, [], "xcba-read", chunks=chunks)
    if len(types) == 1:
        remote = not stored.place.local
        fetch = getattr(stored.read, "fetch", None) if remote and not target else None
        ahead = fetch and partial(_fetch_block, fetch, decode, Layout.of(chunks))
        return [read(dtype=types[0], waits=remote, fetch=ahead)]
    shared = read(dtype=object)
    metas = (np.empty((0,) * len(shape), dtype) for dtype in types)
    return [shared.map_blocks(getitem, band, meta=meta) for band, meta in enumerate(metas)]
