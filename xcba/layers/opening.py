"""Open rasters, Zarr stores and NetCDF files as one lazy Dataset."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from xcba.errors import XcbaError, check_choice, warn
from xcba.files.paths import Options, PathLike
from xcba.layers.absent import ZARR
from xcba.layers.classes import CLASSES, class_names
from xcba.layers.cube import BLOCK_CELLS, CATEGORICAL, names_of, window
from xcba.layers.description import HEADER, header_facts
from xcba.layers.georeference import Labelled, find_grid, north_up, reorder
from xcba.layers.grid import CrsLike, Grid, Lattice
from xcba.layers.mosaic import mosaic
from xcba.layers.naming import Source, open_all
from xcba.layers.nodata import DECLARED, PACKING, VALIDITY, Decoder, Nodata, decoder, overrides
from xcba.layers.progress import shows_progress
from xcba.layers.readers import BandReader
from xcba.layers.sentinels import replaced
from xcba.layers.series import dates_differ, is_series, series
from xcba.layers.stores import Stored
from xcba.layers.warping import density
from xcba.layers.windows import lazy_layers

_RESAMPLING = ("nearest", "bilinear", "cubic", "average", "mode")
_APPLIED = (*DECLARED, *PACKING, *VALIDITY, "scales", "offsets", "grid_mapping", "coordinates")


@shows_progress("Opening")
def open_layers(
    source: Source,
    *,
    like: Labelled | PathLike | None = None,
    resampling: str | Mapping[str, str] = "nearest",
    categorical: str | Iterable[str] = (),
    nodata: Nodata = None,
    crs: CrsLike = None,
    chunks: int | tuple[int, int] | None = None,
    storage_options: Options = None,
) -> xr.Dataset:
    """Open environmental layers, lazily.

    Parameters
    ----------
    source : path, glob, folder, zip, URL, list of these, or {name: path}
        GeoTIFF, COG, Zarr, NetCDF, ESRI ASCII, or anything else that GDAL reads. Layers are
        named by their band descriptions, else by their files, which come in natural order.
        Several files under one name, as in ``{name: glob}``, are tiles of that layer, or
        its time steps if they are NetCDF or Zarr with dates of their own.
    like : Dataset, DataArray, path or layer name, optional
        A grid to put every layer on. Without it, layers on different grids are an error.
    resampling : str or {layer: str}, default "nearest"
        How ``like`` resamples: "nearest", "bilinear", "cubic", "average" or "mode". One word
        leaves out layers stored as plain integers, which may be class codes.
    categorical : list of str, optional
        Layers of class codes. They are never averaged, and a fit takes them as categorical.
        ``{layer: False}`` says that one with a colour table or flags holds measurements.
    nodata : number or {layer: number or None}, optional
        The stored value that means missing, in place of what the file declares. None means that
        no value does.
    crs : optional
        The CRS of files that state none, or whose CF grid mapping is unknown or doubted.
    chunks : int or (int, int), optional
        Rows and columns of a block. By default it is about a million cells of whole stored tiles.
    storage_options : dict, optional
        Credentials and endpoint for a URL, as fsspec takes them.

    Returns
    -------
    xarray.Dataset
        One float variable a layer, north up on dimensions y and x, with NaN where data are missing.
    """
    tiled = open_all(source, storage_options, crs, aligning=like is not None)
    names = [name for tiles in tiled for name in tiles[0].headers]
    chosen, coded = overrides(nodata, names), names_of(categorical)
    measured = (
        [name for name in categorical if name not in coded]
        if isinstance(categorical, Mapping)
        else []
    )
    for name in [*coded, *measured, *(resampling if isinstance(resampling, Mapping) else ())]:
        check_choice("layer", name, names)
    stores = [_joined(parts, chosen) for parts in tiled]
    lattice = _target(stores, like, storage_options)
    aligned = [s for s in stores if not lattice.difference(s.grid.lattice)]
    blocks = Counter(window(s.shape[-2:], s.chunks[-2:], wide=_by_rows(s)) for s in aligned)
    block = blocks.most_common(1)[0][0] if blocks else (1024, 1024)
    if chunks is not None:
        block = tuple(np.broadcast_to(chunks, 2).tolist())  # type: ignore[assignment]

    coords = north_up(lattice)
    upright = Grid(lattice, np.arange(lattice.y.size), np.arange(lattice.x.size))
    layers = {}
    for stored in stores:
        decoders = [
            Decoder() if stored.decoded else decoder(name, header, chosen)
            for name, header in stored.headers.items()
        ]
        if stored in aligned:
            arrays, grid = lazy_layers(stored, decoders, block), stored.grid
        else:
            how = [
                _resampling(n, h, resampling, coded, measured) for n, h in stored.headers.items()
            ]
            small = _source_sized(stored, lattice, block)
            arrays, grid = lazy_layers(stored, decoders, small, lattice, how), upright
        for dim, coord in stored.coords.items():
            if not coords.setdefault(dim, coord).equals(coord):
                raise XcbaError(
                    f"{stored.place} differs from other files along {dim!r}. Open it apart, or "
                    "join a layer's files along time as {name: pattern}."
                )
        for (name, header), array in zip(stored.headers.items(), arrays, strict=True):
            layer = reorder(xr.DataArray(array, dims=stored.dims), grid, upright).variable
            layer.attrs = {k: v for k, v in header.attrs.items() if k not in _APPLIED}
            layer.attrs["grid_mapping"] = "spatial_ref"
            if (classes := class_names(header)) is None:
                # With the valid range gone, a measurement's flags would pass for classes.
                layer.attrs.pop("flag_values", None)
            else:
                layer.attrs[CLASSES] = json.dumps(classes)
            if name in coded or name in measured:
                layer.attrs[CATEGORICAL] = int(name in coded)
            layer.encoding = {"source": str(stored.place), "settled_nodata": name in chosen}
            layer.encoding["packing"] = tuple(
                header.attrs.get(k, d) for k, d in zip(PACKING, (1, 0), strict=True)
            )
            layer.encoding["replaced_nodata"] = replaced(header, chosen.get(name))
            layer.encoding[HEADER] = header_facts(header, chosen, name)
            if ZARR in header.encoding:
                layer.encoding[ZARR] = header.encoding[ZARR]
            layers[name] = layer
    return xr.Dataset(layers, coords)


def _by_rows(stored: Stored) -> bool:
    """Say whether a row of tiles comes in one request, which makes wide blocks the cheapest."""
    return not stored.place.local and isinstance(stored.read, BandReader)


def _joined(parts: list[Stored], chosen: Mapping[str, float | None]) -> Stored:
    if len(parts) == 1:
        return parts[0]
    if is_series(parts):
        return series(parts, chosen)
    tiled = mosaic(parts, chosen)
    if dates_differ(parts):
        warn(
            f"The files of {next(iter(tiled.headers))!r} differ in both date and extent, and were "
            "joined as tiles of one layer without time. Narrow the pattern to one date or one tile."
        )
    return tiled


def _target(stores: list[Stored], like: Labelled | PathLike | None, options: Options) -> Lattice:
    """Choose the grid, and without ``like=`` insist that every layer has it."""
    if isinstance(like, xr.Dataset | xr.DataArray):
        return find_grid(like).lattice
    if like is not None:
        named = [stored for stored in stores if like in stored.headers]
        return (named or open_all(like, options, None, aligning=False)[0])[0].grid.lattice
    first = next((stored for stored in stores if stored.grid.lattice.crs), stores[0])
    for stored in stores:
        if difference := first.grid.lattice.difference(stored.grid.lattice):
            name, reference = next(iter(stored.headers)), next(iter(first.headers))
            tile = not first.grid.lattice.difference(stored.grid.lattice, extent=False)
            raise XcbaError(
                f"Layer {name!r} is not on the grid of {reference!r}: {difference}. Pass "
                f"like={reference!r} to align it."
                + " If they are tiles of one layer, pass {name: pattern} instead."
                * tile
            )
    return first.grid.lattice


def _resampling(
    name: str,
    header: xr.Variable,
    asked: str | Mapping[str, str],
    coded: list[str],
    measured: list[str],
) -> str:
    how = asked.get(name, "nearest") if isinstance(asked, Mapping) else asked
    check_choice("resampling", how, _RESAMPLING)
    stored = np.dtype(header.encoding.get("dtype", header.dtype))
    plain = stored.kind != "f" and header.attrs.get("scale_factor", 1) == 1
    plain = name not in measured and (plain or class_names(header) is not None)
    codes = name in coded or (plain and not isinstance(asked, Mapping))
    return "nearest" if codes and how != "mode" else how


def _source_sized(stored: Stored, lattice: Lattice, block: tuple[int, int]) -> tuple[int, int]:
    """Shrink the block where the source is so much finer that its window would not fit."""
    found = density(stored.grid.lattice, lattice)
    if found is None:
        raise XcbaError(
            f"{stored.place} ({stored.grid.lattice.extent}) lies outside the grid of like= "
            f"({lattice.extent}). Check both CRSs."
        )
    ratio = found[0] * found[1]
    rows, columns = min(block[0], lattice.y.size), min(block[1], lattice.x.size)
    while (
        min(ratio * rows * columns, stored.shape[-2] * stored.shape[-1]) > 16 * BLOCK_CELLS
        and rows * columns > 1
    ):
        rows, columns = -(-rows // 2), -(-columns // 2)
    return rows, columns
