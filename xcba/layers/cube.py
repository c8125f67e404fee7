"""A user's Dataset or DataArray as aligned Dask arrays, one a layer."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import isqrt
from typing import TypeVar

import dask.array as da
import numpy as np
import xarray as xr

from xcba import limits
from xcba.arrays import Array
from xcba.errors import XcbaError, check_choice, listing, redact, warn
from xcba.layers.calendars import bounds_name
from xcba.layers.georeference import Labelled, find_grid, placed, spatial_dims, warn_of_mappings
from xcba.layers.grid import Grid, Lattice
from xcba.layers.nodata import PACKING, Decoder, decoder
from xcba.statistics.columns import Columns

BLOCK_CELLS = 2**20
# The attribute by which `open_layers` marks a layer of class codes.
CATEGORICAL = "xcba_categorical"
# CF's attributes by which a layer names those that describe it.
COMPANIONS = ("ancillary_variables", "cell_measures")
_Item = TypeVar("_Item")
_BANDS = ("band", "bands", "variable", "layer", "layers", "feature")


def window(
    shape: Sequence[int], stored: Sequence[int], cells: int = BLOCK_CELLS, *, wide: bool = False
) -> tuple[int, int]:
    """Choose a block of about `cells` cells that is made of whole stored chunks.

    It is square, or if `wide` has as few rows of them as it can.
    """
    width = cells // stored[0] if wide else isqrt(cells)
    width = min(max(width // stored[1], 1) * stored[1], shape[1])
    return min(max(cells // width // stored[0], 1) * stored[0], shape[0]), width


def names_of(value: str | Iterable[str] | None) -> list[str]:
    """Take one name or several as a list without repeats. A mapping says yes or no to each."""
    if isinstance(value, Mapping):
        return [name for name, chosen in value.items() if chosen]
    return (
        [value] if isinstance(value, str) else list(dict.fromkeys(() if value is None else value))
    )


def as_dataset(data: Labelled) -> xr.Dataset:
    """Give each layer a variable of its own, named in text, by splitting any band dimension."""
    spatial = set(spatial_dims(data))
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="layer" if data.name is None else data.name)
    layers = {}
    rest, bounds = {}, {bounds_name(v) for v in data.variables.values()}
    for name in data.data_vars:
        layer = data.variables[name]
        if not spatial <= set(layer.dims):
            # Grid mappings, bounds, and coordinates that nothing marks as such.
            if layer.ndim < 2 or name in bounds:
                rest[name] = layer
            continue
        band = next((dim for dim in layer.dims if str(dim).lower() in _BANDS), None)
        if band is None:
            layers[str(name)] = layer
            continue
        for i, label in enumerate(_band_names(str(name), data[name], str(band))):
            if label in layers:
                raise XcbaError(f"Two bands are named {label!r}. Give each its own name.")
            layers[label] = layer.isel({band: i})
            for key, plural in zip(PACKING, ("scales", "offsets"), strict=True):
                if plural in layer.attrs:
                    value = _selected(layer.attrs[plural], data[band].values)[i]
                    layers[label].attrs = layers[label].attrs | {key: value}
    return placed(xr.Dataset(layers, {**data.coords.variables, **rest}, data.attrs))


def _selected(values: Sequence[_Item], bands: Array) -> list[_Item]:
    """Follow a selection of bands. rioxarray's attributes still list the whole file's."""
    if bands.dtype.kind in "iuf" and bands.min() >= 1 and bands.max() <= len(values):
        return [values[int(band) - 1] for band in bands]
    return list(values)


def _band_names(name: str, layer: xr.DataArray, band: str) -> list[str]:
    labels, described = layer[band].values, layer.attrs.get("long_name")
    if labels.dtype.kind not in "iuf":
        return [str(label) for label in labels]
    described = _selected([described] if isinstance(described, str) else described or (), labels)
    if all(described) and len(set(described)) == len(labels):
        return described
    return [name] if len(labels) == 1 else [f"{name}_{label}" for label in labels]


def predictors(data: xr.Dataset) -> list[str]:
    """Name the variables that can be layers."""
    bounds = {v.attrs.get("bounds") for v in data.variables.values()}
    return [
        str(name)
        for name in data.data_vars
        if data.variables[name].dtype.kind in "biuf" and name not in bounds
    ]


def warn_of_companions(data: xr.Dataset, names: Sequence[str]) -> None:
    """Warn of layers that CF marks as another's errors, counts or cell areas, or as places."""
    layers = [data.variables[name] for name in names]
    texts = [v.attrs.get(key, "") for v in layers for key in COMPANIONS]
    named = set(" ".join(map(str, texts)).split())
    if found := [name for name in names if name in named]:
        warn(
            f"The file says that {listing(found)} describe other layers, as errors, counts or cell "
            "areas do, but they were fitted too. Choose the layers with variables=."
        )
    if places := [name for name, v in zip(names, layers, strict=True) if _is_place(name, v)]:
        warn(
            f"Layers {listing(places)} hold the cells' coordinates, but were fitted too. Choose "
            "the layers with variables=."
        )


def warn_of_overlap(lattice: Lattice, dim: str) -> None:
    """Warn if a grid goes more than once round the Earth. One repeated meridian is usual."""
    once = round(360 / lattice.x.step)
    if lattice.geographic and lattice.x.size > once + 1:
        warn(
            f"The layers span {lattice.x.size * lattice.x.step:.4g} degrees of longitude, so some "
            f"places count twice. Keep one turn, with ds.isel({dim}=slice({once}))."
        )


def _is_place(name: str, layer: xr.Variable) -> bool:
    """Say whether a file's variable is a longitude or a latitude. One made by hand is meant."""
    units = str(layer.attrs.get("units", "")).lower()
    named = re.search(r"(^|_|x)(lat|latitude|long?|longitude)(_|$)", name.lower())
    return "source" in layer.encoding and units.startswith("degree") and named is not None


@dataclass(frozen=True, eq=False)
class Cube:
    """Layers with the same dimensions, y and x last, and the same chunks."""

    data: xr.Dataset
    names: tuple[str, ...]
    dims: tuple[str, ...]
    arrays: tuple[da.Array, ...]
    decoders: tuple[Decoder, ...]
    grid: Grid
    source: str

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The blocks' sizes along each dimension."""
        return self.arrays[0].chunks

    @staticmethod
    def of(
        data: Labelled,
        names: Sequence[str],
        nodata: Mapping[str, float | None],
    ) -> "Cube":
        """Gather the named layers. Extra dimensions of length one are dropped."""
        source = data.encoding.get("source")
        data = as_dataset(data)
        available = predictors(data)
        if not names:
            raise XcbaError("There are no layers: no numeric variable spans both x and y.")
        if len(names) > limits.FEATURES:
            raise XcbaError(
                f"There are {len(names):,} layers, and the limit is {limits.FEATURES:,} features. "
                "Choose some with variables=."
            )
        for name in names:
            check_choice("layer", name, available)
        grid, spatial = find_grid(data, names), spatial_dims(data)
        warn_of_mappings(data, names)
        extra = [str(d) for name in names for d in data.variables[name].dims if d not in spatial]
        data = data.isel({dim: 0 for dim in extra if data.sizes[dim] == 1})
        dims = (*(dim for dim in dict.fromkeys(extra) if dim in data.dims), *spatial)
        layers = [chunked(data.variables[name], spatial) for name in names]
        chunks = {}
        for dim in dims:
            votes = Counter(layer.chunksizes[dim] for layer in layers if dim in layer.dims)
            chunks[dim] = max(votes, key=lambda sizes: (votes[sizes], -len(sizes)))
        sources = [layer.encoding.get("source", source) for layer in layers]
        data.encoding["source"] = source
        return Cube(
            data,
            tuple(names),
            dims,
            tuple(_conform(layer, chunks) for layer in layers),
            tuple(decoder(name, data.variables[name], nodata) for name in names),
            grid,
            listing(dict.fromkeys(redact(s) for s in sources if s), 3)
            or f"layers {listing(names)}",
        )

    def conform(self, other: xr.Variable) -> da.Array:
        """Give an array on this grid the cube's dimensions and chunks."""
        chunks = dict(zip(self.dims, self.chunks, strict=True))
        return _conform(chunked(other, self.dims[-2:]), chunks)


def decode(decoders: Sequence[Decoder], blocks: Sequence[Array]) -> Columns:
    """Decode one block of every layer."""
    return Columns(step(np.asarray(block)) for step, block in zip(decoders, blocks, strict=True))


def chunked(layer: xr.Variable, spatial: Sequence[str]) -> xr.Variable:
    """Give a variable blocks of whole stored chunks, unless it has blocks already."""
    if layer.chunks is not None:
        return layer
    stored = layer.encoding.get("preferred_chunks", {})
    shape = [layer.sizes[dim] for dim in spatial]
    block = window(shape, [int(np.ravel(stored.get(dim, 1))[0]) for dim in spatial])
    steps = max(BLOCK_CELLS // (block[0] * block[1]), 1)
    others = [dim for dim in layer.dims if dim not in spatial]
    chunks = {dim: stored.get(dim, steps if len(others) == 1 else 1) for dim in others}
    return xr.DataArray(layer).chunk(chunks | dict(zip(spatial, block, strict=True))).variable


def _conform(layer: xr.Variable, chunks: Mapping[str, tuple[int, ...]]) -> da.Array:
    own = [dim for dim in chunks if dim in layer.dims]
    array = layer.transpose(*own).data.rechunk(tuple(chunks[dim] for dim in own))
    if len(own) == len(chunks):
        return array
    array = array[tuple(slice(None) if dim in own else None for dim in chunks)]
    return da.broadcast_to(array, tuple(map(sum, chunks.values())), tuple(chunks.values()))
