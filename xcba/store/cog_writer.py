"""Write a map to a Cloud Optimized GeoTIFF, through one writer on the client.

Blocks are computed a batch at a time, and wait in a scratch file unless they are one batch. All
cores then make the overviews and compress the tiles. GDAL only words the header: it is slower
at the rest, and does not report every failed write.
"""

import tempfile
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from html import escape
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from xcba.arrays import Array
from xcba.errors import XcbaError, failures
from xcba.files.cog import lay_out
from xcba.files.memory import blank
from xcba.files.paths import Location
from xcba.files.replacing import replacing
from xcba.files.tags import Tags, directories
from xcba.layers.blocks import Index, Layout, joined, reduction_graph, result_of
from xcba.layers.georeference import find_grid, reorder
from xcba.layers.grid import Grid, Lattice
from xcba.layers.progress import progress_bar
from xcba.store.empty import blocks_to_write
from xcba.store.levels import Level, Shelf

_BATCH_BYTES = 128 * 2**20
# Of tiles that are being compressed, or are next.
_QUEUED_BYTES = 64 * 2**20
_MOST_BANDS = 65535
# GDAL would take these for the new map's statistics, overviews and mask.
_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".OVR", ".MSK")


def write_cog(
    data: xr.DataArray, target: Location, *, overwrite: bool, classes: bool, progress: bool | None
) -> None:
    """Store a map, north up. Dimensions other than y and x become bands."""
    grid, given = find_grid(data), data
    # GDAL takes neither half precision nor another machine's byte order.
    dtype = np.promote_types(data.dtype, np.float32)
    lattice, extra = grid.lattice, data.shape[:-2]
    data = reorder(data, grid, Grid(lattice, np.sort(grid.rows), np.sort(grid.columns)))
    # The blocks that were empty lie elsewhere in a map that has been turned.
    data.encoding = given.encoding if data.data.name == given.data.name else {}
    if (count := int(np.prod(extra))) > _MOST_BANDS:
        raise XcbaError(f"A GeoTIFF holds {_MOST_BANDS:,} bands, not {count:,}. Write to .zarr.")
    # A tile holds every band, so many bands call for small tiles.
    shape, tile = (count, lattice.y.size, lattice.x.size), 512 if count <= 16 else 128
    tags, holds_crs = _tags(data, lattice, dtype, tile)
    layout, bands = Layout.of(data.data.chunks), np.arange(count).reshape(extra)
    with replacing(target, _SIDECARS) as draft, ExitStack() as stack:
        scratch = None
        if data.size * dtype.itemsize > _BATCH_BYTES:
            scratch = stack.enter_context(tempfile.TemporaryFile(dir=Path(draft).parent))
        levels = [Level(shape, dtype, tile, Shelf(scratch))]
        for index, values in _blocks(data, given.encoding["source"], progress):
            *leading, down, across = layout.slices(index)
            values = values.reshape(-1, *values.shape[-2:]).astype(dtype, copy=False)
            levels[0].put(np.ravel(bands[tuple(leading)]), down.start, across.start, values)
        while max(levels[-1].shape[1:]) > tile:
            levels.append(levels[-1].halved(nearest=classes))
        with open(draft, "wb") as stream, closing(_tiles(levels)) as tiles:
            lay_out(stream, tags, [level.shape[1:] for level in levels], tiles)
        # Another writer may have finished meanwhile.
        target.refuse_existing(overwrite)
    if lattice.crs and not holds_crs:
        # GeoTIFF has no keys for some, such as a rotated pole. GDAL then looks beside the file.
        with replacing(target.beside(".aux.xml")) as draft:
            text = f"<PAMDataset><SRS>{escape(lattice.crs)}</SRS></PAMDataset>\n"
            Path(draft).write_text(text, "utf-8")


def _tags(data: xr.DataArray, lattice: Lattice, dtype: np.dtype, tile: int) -> tuple[Tags, bool]:
    """Have GDAL describe an image of one cell that is like the map. Say if that holds a CRS."""
    import rasterio
    from rasterio.session import DummySession

    names = _band_names(data)
    profile = {"driver": "GTiff", "height": 1, "width": 1, "count": len(names), "dtype": dtype}
    profile |= {"crs": lattice.crs, "transform": lattice.transform(), "nodata": np.nan}
    profile |= {"tiled": True, "blockxsize": tile, "blockysize": tile, "interleave": "pixel"}
    profile |= {"compress": "deflate", "predictor": 3, "endianness": "little", "sparse_ok": True}
    with (
        rasterio.Env(session=DummySession(), GDAL_PAM_ENABLED=False),
        rasterio.MemoryFile() as memory,
    ):
        with memory.open(**profile) as raster:
            raster.update_tags(**{k: v for k, v in data.attrs.items() if k != "grid_mapping"})
            raster.update_tags(xcba_map="yes")
            raster.descriptions = names
        with memory.open() as raster:
            holds_crs = bool(raster.crs)
        header = memory.read()
    return next(directories(lambda start, size: header[start : start + size])), holds_crs


def _tiles(levels: Sequence[Level]) -> Generator[bytes, None, None]:
    """Compress the tiles on all cores, and give them in a file's order."""
    first = levels[0]
    ahead = max(_QUEUED_BYTES // (first.shape[0] * first.tile**2 * first.dtype.itemsize), 1)
    queue: deque[Future[bytes]] = deque()
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        for level in reversed(levels):
            for corner in level.corners:
                queue.append(pool.submit(_compressed, level, corner))
                if len(queue) >= ahead:
                    yield queue.popleft().result()
        while queue:
            yield queue.popleft().result()


def _compressed(level: Level, corner: tuple[int, int]) -> bytes:
    from deflate import zlib_compress

    from xcba.kernels import images

    count, size = level.shape[0], level.dtype.itemsize
    values = level.get(range(count), *((start, start + level.tile) for start in corner))
    bits = np.ascontiguousarray(values.transpose(1, 2, 0)).view(f"u{size}").reshape(level.tile, -1)
    out = blank((level.tile, bits.shape[1] * size), np.uint8)
    images.predict_floats(bits, count, np.empty((size, bits.shape[1]), np.uint8), out)
    return bytes(zlib_compress(out.data, 1))


def _band_names(data: xr.DataArray) -> list[str]:
    labels = [data.get_index(dim).astype(str) for dim in data.dims[:-2]]
    return [" ".join(parts) or str(data.name) for parts in product(*labels)]


def _collect(index: Index, blocks: Sequence[Array]) -> list[tuple[Index, Array]]:
    return [(index, blocks[0])]


def _blocks(
    data: xr.DataArray, source: str, progress: bool | None
) -> Iterator[tuple[Index, Array]]:
    """Compute the blocks in batches. A place's bands come together, to share its read."""
    array, order = data.data, blocks_to_write(data)
    size = max(_BATCH_BYTES // (int(np.prod(array.chunksize)) * array.itemsize), 1)
    with progress_bar(array.name, "Writing", len(order), progress):
        for start in range(0, len(order), size):
            batch = reduction_graph(
                _collect, joined, [array], order[start : start + size], array.name
            )
            with failures(f"read {source}"):
                blocks = result_of(batch).content
            # Let each go once written, or two batches would be held at once.
            while blocks:
                yield blocks.pop(0)
