"""Write a map to a Cloud Optimized GeoTIFF, through one writer on the client.

Blocks are computed a batch at a time into a plain tiled file. GDAL then copies that into the
COG layout, with overviews averaged from every cell. GDAL does not report every failed write, so
the result is read back before it takes the target's place.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from pathlib import Path

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from xcba.arrays import Array
from xcba.errors import XcbaError, cause, failures
from xcba.files.paths import Location
from xcba.files.replacing import replacing, tidying
from xcba.layers.blocks import Index, Layout, joined, reduction_graph, result_of
from xcba.layers.georeference import find_grid, reorder
from xcba.layers.grid import Grid
from xcba.layers.parallel import all_in_parallel
from xcba.layers.progress import progress_bar
from xcba.store.empty import blocks_to_write

_BATCH_BYTES = 128 * 2**20
_CACHE_BYTES = 64 * 2**20
_TILE = 512
_MOST_BANDS = 65535
# GDAL would take these for the new map's statistics, overviews and mask.
_SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".OVR", ".MSK")


def write_cog(
    data: xr.DataArray, target: Location, *, overwrite: bool, resampling: str, progress: bool | None
) -> None:
    """Store a map, north up. Dimensions other than y and x become bands."""
    import rasterio
    from rasterio.session import DummySession
    from rasterio.shutil import copy

    grid, given = find_grid(data), data
    # GDAL takes neither half precision nor another machine's byte order.
    dtype = np.promote_types(data.dtype, np.float32)
    lattice, extra = grid.lattice, data.shape[:-2]
    data = reorder(data, grid, Grid(lattice, np.sort(grid.rows), np.sort(grid.columns)))
    # The blocks that were empty lie elsewhere in a map that has been turned.
    data.encoding = given.encoding if data.data.name == given.data.name else {}
    if (count := int(np.prod(extra))) > _MOST_BANDS:
        raise XcbaError(f"A GeoTIFF holds {_MOST_BANDS:,} bands, not {count:,}. Write to .zarr.")
    profile = {
        "driver": "GTiff",
        "height": lattice.y.size,
        "width": lattice.x.size,
        "count": count,
        "dtype": dtype,
        "crs": lattice.crs,
        "transform": lattice.transform(),
        "nodata": np.nan,
    }
    tiling = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "interleave": "band"}
    layout = Layout.of(data.data.chunks)
    # GDAL would compress the overviews twice: once in its own scratch file.
    config = {"GDAL_CACHEMAX": _CACHE_BYTES, "COG_TMP_COMPRESSION": "NONE"}
    with replacing(target, _SIDECARS) as draft, rasterio.Env(session=DummySession(), **config):
        plain, sums = f"{draft}.tiles", np.zeros(count, np.uint64)
        try:
            with rasterio.open(
                plain, "w", **profile, **tiling, bigtiff="yes", sparse_ok=True
            ) as out:
                out.update_tags(**{k: v for k, v in data.attrs.items() if k != "grid_mapping"})
                out.update_tags(xcba_map="yes")
                out.descriptions = _band_names(data)
                bands = np.arange(1, count + 1).reshape(extra)
                for index, values in _blocks(data, given.encoding["source"], progress):
                    *leading, down, across = layout.slices(index)
                    window = ((down.start, down.stop), (across.start, across.stop))
                    indexes = np.ravel(bands[tuple(leading)]).tolist()
                    values = values.reshape(-1, *values.shape[-2:]).astype(dtype, copy=False)
                    out.write(values, indexes, window=window)
                    sums[np.subtract(indexes, 1)] += _checksums(values)
            # GDAL's tiles hold every band, so many bands call for small tiles.
            tile = _TILE if count <= 16 else 128
            options = {"compress": "deflate", "level": 1, "predictor": "yes", "blocksize": tile}
            options |= {"overview_resampling": resampling, "num_threads": "all_cpus"}
            copy(plain, draft, driver="COG", bigtiff="if_safer", **options)
        finally:
            for scratch in (plain, f"{draft}.ovr.tmp"):
                with tidying(Location(scratch)):
                    Path(scratch).unlink(missing_ok=True)
        _verify(draft, sums, target)
        # Another writer may have finished meanwhile.
        target.refuse_existing(overwrite)


def _checksums(values: Array) -> Array:
    """Sum each band's bits, which gives the same however the band is cut up. Nodata adds none."""
    bits = ~values.view(f"u{values.itemsize}") * (values == values)
    return bits.sum(axis=(1, 2), dtype=np.uint64)


def _verify(path: str, expected: Array, target: Location) -> None:
    """Insist that every tile of every level can be read, and that the cells are those given."""
    import rasterio
    from rasterio.errors import RasterioError

    def checksums(part: tuple[dict[str, int], int]) -> Array:
        level, first = part
        sums = np.zeros_like(expected)
        with rasterio.open(path, sharing=False, **level) as raster:
            for (row, column), window in islice(raster.block_windows(1), first, None, threads):
                # This raises for a tile that was never written, which would read as nodata.
                raster.block_size(1, row, column)
                values = raster.read(window=window)
                sums += 0 if level else _checksums(values)
        return sums

    damaged = XcbaError(
        f"Could not write {target}: the new file came out damaged, so it was dropped. Check that "
        f"{Path(path).parent} has room for an uncompressed copy and the map, then run it again."
    )
    try:
        with rasterio.open(path) as raster:
            levels = [{}, *({"overview_level": k} for k in range(len(raster.overviews(1))))]
            # Each thread holds a tile of every band, a few times over.
            tile = np.prod(raster.block_shapes[0]) * raster.count * 8
        threads = int(np.clip(_CACHE_BYTES // tile, 1, CPU_COUNT))
        parts = all_in_parallel(checksums, product(levels, range(threads)), threads)
        whole = np.array_equal(np.sum(parts, axis=0), expected)
    except RasterioError as error:
        raise damaged from cause(error)
    if not whole:
        raise damaged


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
