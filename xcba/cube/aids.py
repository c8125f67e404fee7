"""Rasters that go with a cube: a mask, a bias surface, a grid of presences."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xcba.core import Array
from xcba.cube.blocks import Index, Layout, per_block
from xcba.cube.georeference import find_grid, reorder, spatial_dims
from xcba.cube.grid import Grid, crs_of
from xcba.cube.layers import Cube
from xcba.cube.nodata import decoder
from xcba.errors import XcbaError, listing

# rasterio swaps the process's warning filters to make a raster in memory. Two threads at once can
# leave every warning off for good.
IN_MEMORY_RASTER = threading.Lock()


def on_grid(cube: Cube, raster: Any, what: str) -> da.Array:
    """Check that a raster has the cube's grid, and give it the cube's order and chunks."""
    spatial = cube.dims[-2:]
    if not isinstance(raster, xr.DataArray):
        return _plain(cube, raster, what)

    if raster.ndim == 1 and raster.dims[0] in spatial:
        # Such as ds.y > 30.
        (other,) = set(spatial) - set(raster.dims)
        raster = raster.chunk().expand_dims({other: cube.data[other].values})
    own = spatial_dims(raster)
    raster = raster.squeeze([d for d in raster.dims if d not in own and raster.sizes[d] == 1])
    if all(dim in raster.coords for dim in own):
        grid = find_grid(raster)
        if grid.lattice.crs is None:
            grid = Grid.of(raster[own[1]].values, raster[own[0]].values, cube.grid.lattice.crs)
        if difference := cube.grid.lattice.difference(grid.lattice):
            raise XcbaError(
                f"{what} is not on the layers' grid: {difference}. Align it with "
                "xcba.open_layers(..., like=ds)."
            )
        raster = reorder(raster, grid, cube.grid)
    for dim, size in raster.sizes.items():
        name = dict(zip(own, spatial, strict=True)).get(str(dim), dim)
        fits = name in cube.dims and cube.data.sizes[name] == size
        if not fits or (dim not in own and (raster[dim].values != cube.data[dim].values).any()):
            raise XcbaError(f"{what} differs from the layers along {dim!r}. Select or align it.")
    variable = raster.variable
    names = [dict(zip(own, spatial, strict=True)).get(str(dim), dim) for dim in variable.dims]
    array = cube.conform(xr.Variable(names, variable.data))
    if raster.dtype == bool:
        return array
    return array.map_blocks(decoder(what, variable, {}), meta=np.empty((0,) * array.ndim))


def _plain(cube: Cube, raster: Any, what: str) -> da.Array:
    """Take an array without labels to be laid out as the layers are."""
    widest = max((cube.data[name].dims for name in cube.names), key=len)
    own = tuple(str(dim) for dim in widest if dim in cube.dims)
    orders = (own, tuple(dim for dim in own if dim in cube.dims[-2:]), cube.dims, cube.dims[-2:])
    for dims in orders:
        if np.shape(raster) == tuple(cube.data.sizes[dim] for dim in dims):
            values = raster if isinstance(raster, da.Array) else np.ma.filled(raster, 0)
            return cube.conform(xr.Variable(dims, values))
    raise XcbaError(
        f"{what} has shape {np.shape(raster)}, but the layers have {cube.arrays[0].shape} as "
        f"{listing(cube.dims)}. Give a DataArray on their grid."
    )


def is_geometry(mask: Any) -> bool:
    """Say whether a mask is polygons, not an array."""
    if isinstance(mask, list | tuple):
        return bool(mask) and all(is_geometry(part) for part in mask)
    return isinstance(mask, Mapping) or hasattr(type(mask), "__geo_interface__")


@dataclass(frozen=True, eq=False)
class Outline:
    """Polygons on a cube. A cell is inside where its centre is."""

    shapes: list[Mapping]
    grid: Grid
    layout: Layout

    @staticmethod
    def of(cube: Cube, mask: Any) -> "Outline":
        """Collect the polygons. Those with a CRS of their own are reprojected."""
        crs = cube.grid.lattice.crs
        if getattr(mask, "crs", None) is not None and crs is not None:
            mask = mask.geometry.to_crs(crs_of(crs))
        shapes = _polygons(mask)
        if not shapes or any("Polygon" not in str(shape.get("type")) for shape in shapes):
            raise XcbaError("A mask needs polygons. Buffer points or lines first.")
        return Outline(shapes, cube.grid, Layout.of(cube.chunks[-2:]))

    def raster(self, cube: Cube) -> da.Array:
        """Burn the polygons, block by block."""
        flags = per_block(Outline._burn, self, [], "xcba-mask", dtype=bool, chunks=cube.chunks[-2:])
        return cube.conform(xr.Variable(cube.dims[-2:], flags))

    def touched(self) -> Array:
        """Flag the spatial blocks that the polygons' bounds reach."""
        from rasterio.features import bounds

        boxes = np.array([bounds(shape) for shape in self.shapes])
        lattice = self.grid.lattice
        x, y = lattice.x.centres(self.grid.columns), lattice.y.centres(self.grid.rows)
        across = sum(
            (x + t >= boxes[:, 0].min()) & (x + t <= boxes[:, 2].max()) for t in self._turns
        )
        down = (y >= boxes[:, 1].min()) & (y <= boxes[:, 3].max())
        rows, columns = (
            np.add.reduceat(flags, edges[:-1]) > 0
            for flags, edges in zip((down, across), self.layout.edges, strict=True)
        )
        return np.outer(rows, columns)

    @property
    def _turns(self) -> tuple[int, ...]:
        return (0, -360, 360) if self.grid.lattice.geographic else (0,)

    def _burn(self, index: Index, _blocks: Sequence[Array]) -> Array:
        from rasterio.features import rasterize

        down, across = self.layout.slices(index)
        rows, columns = self.grid.rows[down], self.grid.columns[across]
        inside = np.zeros((np.ptp(rows) + 1, np.ptp(columns) + 1), np.uint8)
        for turn in self._turns:
            transform = self.grid.lattice.transform(rows.min(), columns.min(), turn)
            with IN_MEMORY_RASTER:
                rasterize(self.shapes, out=inside, transform=transform)
        return inside[np.ix_(rows - rows.min(), columns - columns.min())] > 0


def _polygons(item: Any) -> list[Mapping]:
    if isinstance(item, list | tuple):
        return [shape for part in item for shape in _polygons(part)]
    if item is None:
        return []
    item = getattr(item, "__geo_interface__", item)
    for key in ("features", "geometries", "geometry"):
        if key in item:
            return _polygons(item[key])
    return [item]
