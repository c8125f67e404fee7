"""Turn masks and zones, as rasters or polygons, into footprints on a cube's lattice."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xcba import limits
from xcba.arrays import Array, present
from xcba.errors import XcbaError, check_choice, failures, listing
from xcba.files.paths import Location, Options, is_path
from xcba.layers.align import on_grid
from xcba.layers.blocks import Index, Layout, reduce_blocks
from xcba.layers.cube import Cube, as_dataset, predictors
from xcba.layers.footprint import Footprint, level_runs
from xcba.layers.grid import Grid
from xcba.layers.opening import open_layers
from xcba.layers.sources import LAYER_FILES
from xcba.records.vectors import read_vector
from xcba.scan.polygons import Polygons, is_geometry


def opened(overlay: object, dataset: xr.Dataset, storage_options: Options) -> object:
    """Turn a layer's name or a raster's path into a DataArray. Anything else is left as it is."""
    if isinstance(overlay, str) and overlay in dataset.data_vars:
        return dataset[overlay]
    if is_path(overlay) and Location.of(overlay).suffix in LAYER_FILES:
        overlay = open_layers(overlay, storage_options=storage_options)
    elif isinstance(overlay, str) and "." not in overlay:
        check_choice("layer", overlay, predictors(dataset))
    if isinstance(overlay, xr.Dataset):
        if len(names := predictors(overlay := as_dataset(overlay))) != 1:
            raise XcbaError(f"A mask or a bias is one layer, not {listing(names)}. Choose one.")
        return overlay[names[0]]
    return overlay


def opened_mask(mask: object, dataset: xr.Dataset, storage_options: Options) -> object:
    """Open a raster as `opened` does, and read any other file as polygons."""
    if is_path(mask := opened(mask, dataset, storage_options)):
        place = Location.of(mask, storage_options)
        with failures(f"read the mask from {place}"):
            return read_vector(place)
    return mask


def footprint_of(cube: Cube, mask: object) -> Footprint:
    """Collect the cells of an opened mask."""
    if is_geometry(mask):
        return Polygons.of(cube, mask).footprint()
    return _classes(cube, _plane(cube, mask, "mask") > 0).get(1, Footprint.union([]))


def zones_of(
    cube: Cube, zones: object, near: tuple[Array, Array] | None = None
) -> dict[Hashable, Footprint]:
    """Collect the cells of each opened zone. Polygons far from all points `near` may go."""
    if not is_geometry(zones):
        return _classes(cube, _plane(cube, zones, "zones"))
    found: dict[Hashable, list[Footprint]] = {}
    for name, shapes in _named(zones):
        polygons = Polygons.of(cube, shapes)
        if near is None or polygons.around(*near):
            found.setdefault(name, []).append(polygons.footprint())
    return {name: Footprint.union(parts) for name, parts in found.items()}


def is_named(shapes: object) -> bool:
    """Say whether a mapping is of names to masks, and is not GeoJSON."""
    if not isinstance(shapes, Mapping) or hasattr(type(shapes), "__geo_interface__"):
        return False
    return not {"features", "geometries", "geometry", "coordinates"} & set(shapes)


def _named(zones: object) -> Iterable[tuple[Hashable, object]]:
    if isinstance(zones, pd.DataFrame | pd.Series):
        shapes = zones.geometry
        real = np.flatnonzero(shapes.notna() & ~shapes.is_empty)
        return ((zones.index[k], shapes.iloc[[k]]) for k in real)
    if isinstance(zones, Mapping):
        return zones.items() if is_named(zones) else enumerate(zones.get("features", [zones]))
    return enumerate(zones if isinstance(zones, Sequence) else getattr(zones, "geoms", [zones]))


def _plane(cube: Cube, raster: object, what: str) -> da.Array:
    leading = cube.dims[:-2]
    changing = [
        d for d in leading if isinstance(raster, xr.DataArray) and raster.sizes.get(d, 1) > 1
    ]
    if changing or (not isinstance(raster, xr.DataArray) and getattr(raster, "ndim", 2) > 2):
        raise XcbaError(
            f"An area is one set of cells, but {what} has further dimensions. Select one step."
        )
    return on_grid(cube, raster, what)[(0,) * len(leading)]


def _runs(grid: Grid, layout: Layout, index: Index, blocks: Sequence[Array]) -> Array:
    """Give a block's runs of one value, as rows, starts, stops and values."""
    down, across = layout.slices(index)
    values = (
        np.where(present(blocks[0]), blocks[0], np.inf)
        if blocks[0].dtype.kind == "f"
        else blocks[0]
    )
    runs = np.array(level_runs(values, grid.rows[down], grid.columns[across]), float)
    return _gathered([runs[:, np.isfinite(runs[3])]])


def _gathered(parts: list[Array]) -> Array:
    runs = np.hstack(parts)
    if runs.shape[1] > limits.AREA_RUNS:
        raise XcbaError(
            f"The zones or the mask change value over {limits.AREA_RUNS:,} times along the "
            "rows, which is the limit. Use larger zones, or crop the layers."
        )
    if (runs[3] % 1).any():
        raise XcbaError("Zones are whole-number codes, and this layer has fractions. Check it.")
    return runs


def _classes(cube: Cube, raster: da.Array) -> dict[Hashable, Footprint]:
    runs = reduce_blocks(
        partial(_runs, cube.grid, Layout.of(raster.chunks)),
        _gathered,
        [raster],
        label="Outlining",
        source="the areas",
        progress=None,
    ).astype(np.int64)
    runs = runs[:, np.argsort(runs[3], kind="stable")]
    codes, first = np.unique(runs[3], return_index=True)
    parts = np.split(runs[:3], first[1:], axis=1)
    return {int(code): Footprint.of(*part) for code, part in zip(codes, parts, strict=False)}
