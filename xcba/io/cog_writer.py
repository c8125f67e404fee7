"""Write a map to a Cloud Optimized GeoTIFF, through one writer on the client.

Blocks are computed a batch at a time into a plain tiled file. GDAL then copies that into the
COG layout, with overviews averaged from every cell.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from xcba.core import Array
from xcba.cube.blocks import Index, Layout, failures, reduction_graph, result_of
from xcba.cube.georeference import find_grid, reorder
from xcba.cube.grid import Grid
from xcba.cube.progress import progress_bar
from xcba.errors import XcbaError
from xcba.io.files import Place, replacing

_BATCH_BYTES = 128 * 2**20
_CACHE_BYTES = 64 * 2**20
_TILE = 512
_MOST_BANDS = 65535


@dataclass(frozen=True)
class _Collect:
    """A reduction that brings blocks to the client."""

    def step(self, index: Index, blocks: Sequence[Array]) -> list[tuple[Index, Array]]:
        return [(index, blocks[0])]

    def merge(self, parts: list[list]) -> list:
        return [block for part in parts for block in part]


def write_cog(data: xr.DataArray, target: Place, *, resampling: str, progress: bool | None) -> None:
    """Store a map, north up. Dimensions other than y and x become bands."""
    import rasterio
    from rasterio.shutil import copy

    grid, source = find_grid(data), data.encoding["source"]
    lattice, extra = grid.lattice, data.shape[:-2]
    data = reorder(data, grid, Grid(lattice, np.sort(grid.rows), np.sort(grid.columns)))
    if (count := int(np.prod(extra))) > _MOST_BANDS:
        raise XcbaError(f"A GeoTIFF holds {_MOST_BANDS:,} bands, not {count:,}. Write to .zarr.")
    profile = {
        "driver": "GTiff",
        "height": lattice.y.size,
        "width": lattice.x.size,
        "count": count,
        "dtype": data.dtype,
        "crs": lattice.crs,
        "transform": lattice.transform(),
        "nodata": np.nan,
    }
    tiling = {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "interleave": "band"}
    layout = Layout.of(data.data.chunks)
    # GDAL would compress the overviews twice: once in its own scratch file.
    config = {"GDAL_CACHEMAX": _CACHE_BYTES, "COG_TMP_COMPRESSION": "NONE"}
    with replacing(target) as draft, rasterio.Env(**config):
        plain = f"{draft}.tiles"
        try:
            with rasterio.open(
                plain, "w", **profile, **tiling, bigtiff="yes", sparse_ok=True
            ) as out:
                out.update_tags(**{k: v for k, v in data.attrs.items() if k != "grid_mapping"})
                out.descriptions = _band_names(data)
                bands = np.arange(1, count + 1).reshape(extra)
                for index, values in _blocks(data.data, source, progress):
                    *leading, down, across = layout.slices(index)
                    window = ((down.start, down.stop), (across.start, across.stop))
                    indexes = np.ravel(bands[tuple(leading)]).tolist()
                    out.write(values.reshape(-1, *values.shape[-2:]), indexes, window=window)
            # GDAL's tiles hold every band, so many bands call for small tiles.
            tile = _TILE if count <= 16 else 128
            options = {"compress": "deflate", "level": 1, "predictor": "yes", "blocksize": tile}
            options |= {"overview_resampling": resampling, "num_threads": "all_cpus"}
            copy(plain, draft, driver="COG", bigtiff="if_safer", **options)
        finally:
            if os.path.exists(plain):
                os.remove(plain)


def _band_names(data: xr.DataArray) -> list[str]:
    labels = [data.get_index(dim).astype(str) for dim in data.dims[:-2]]
    return [" ".join(parts) or str(data.name) for parts in product(*labels)]


def _blocks(array: Any, source: str, progress: bool | None) -> Iterator[tuple[Index, Array]]:
    """Compute the blocks in batches. A place's bands come together, to share its read."""
    *leading, rows, columns = map(range, array.numblocks)
    order = [(*bands, i, j) for i in rows for j in columns for bands in product(*leading)]
    size = max(_BATCH_BYTES // (int(np.prod(array.chunksize)) * array.itemsize), 1)
    with progress_bar(array.name, "Writing", len(order), progress):
        for start in range(0, len(order), size):
            batch = reduction_graph(_Collect(), [array], order[start : start + size], array.name)
            with failures(f"read {source}"):
                blocks = result_of(batch)
            # Let each go once written, or two batches would be held at once.
            while blocks:
                yield blocks.pop(0)
