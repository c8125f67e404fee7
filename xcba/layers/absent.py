"""Zarr chunks that one layer lacks where the others have data.

Zarr reads an absent chunk as its fill value, so a copy that stopped early raises no error.
"""

import math
import os
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import xarray as xr

from xcba.arrays import present
from xcba.errors import failures, warn
from xcba.files.paths import Location
from xcba.layers.ahead import at_once
from xcba.layers.cube import Cube
from xcba.layers.nodata import decoder
from xcba.layers.readers import open_zarr

# The key of the encoding in which `open_layers` keeps a layer's Zarr store, array, cells and files.
ZARR = "zarr_array"
# A layer's name, with its store and the name of its array there.
Kept = tuple[str, Location, str]
_KEY = re.compile(r"(?:c[/.])?(\d+(?:[/.]\d+)+)")
# Chunks that are listed however small a part of the store is used.
_FEW = 5_000


def tile_of(layer: xr.Variable) -> tuple[int, ...]:
    """Give the shape of what one file of a Zarr array holds."""
    return tuple(layer.encoding.get("shards") or layer.encoding.get("chunks") or ())


def kept_in_zarr(cube: Cube, settled: Iterable[str]) -> list[Kept]:
    """List the layers that come straight from a store which is worth listing."""
    found = []
    for name in set(cube.names) - set(settled):
        layer = cube.data.variables[name]
        encoding, source = layer.encoding, str(cube.data.encoding.get("source"))
        if ZARR in encoding and not encoding["settled_nodata"]:
            place, array, cells, files = encoding[ZARR]
            if files <= _FEW or cells <= 20 * layer.size:
                found.append((name, place, array))
        elif tile_of(layer) and os.path.isdir(os.path.join(source, name)):
            found.append((name, Location.of(source), name))
    return sorted(found, key=lambda kept: cube.names.index(kept[0]))


def warn_of_absent_chunks(layers: Iterable[Kept]) -> None:
    """List each array's files, and look into any difference."""
    stores: dict[str, list[Kept]] = defaultdict(list)
    for kept in layers:
        stores[kept[1].url].append(kept)
    for group in stores.values():
        place, names = group[0][1], {array: name for name, _, array in group}
        if len(names) < 2 or place.web:
            continue
        with failures(f"read {place}"):
            try:
                found = at_once(_files, [place / array for array in names], local=place.local)
            except PermissionError:
                # A bucket may allow reading and not listing.
                continue
            if len(set(found)) > 1:
                _look_into(place, names, dict(zip(names, found, strict=True)))


def _files(folder: Location) -> frozenset[tuple[int, ...]]:
    if folder.local:
        walk = os.walk(folder.url, followlinks=True)
        keys = [
            f"{at}/{n}"[len(folder.url) + 1 :].replace(os.sep, "/")
            for at, _, names in walk
            for n in names
        ]
    else:
        fs, path = folder.resolve()
        keys = [key[len(path) + 1 :] for key in fs.find(path)]
    matches = filter(None, map(_KEY.fullmatch, keys))
    return frozenset(tuple(map(int, re.split("[/.]", match[1]))) for match in matches)


def _look_into(
    place: Location, names: Mapping[str, str], files: Mapping[str, frozenset[tuple[int, ...]]]
) -> None:
    data, said = open_zarr(place), []
    for array, name in names.items():
        layer = data.variables[array]
        tile, others = (
            tile_of(layer),
            [o for o in names if o != array and set(data[o].dims) <= set(layer.dims)],
        )
        counts = [math.ceil(size / side) for size, side in zip(layer.shape, tile, strict=True)]
        if not others or len(files[array]) == math.prod(counts):
            continue
        suspects = {}
        for index in np.ndindex(*counts):
            if index not in files[array]:
                box = {
                    d: slice(i * n, (i + 1) * n)
                    for d, i, n in zip(layer.dims, index, tile, strict=True)
                }
                if all(_index(data.variables[o], box) in files[o] for o in others):
                    suspects[index] = box
        # Another layer may store even its empty chunks, so read a few, spread over the list.
        for index in list(suspects)[:: -(-len(suspects) // 8) or 1]:
            if all(_has_data(other, data.variables[other], suspects[index]) for other in others):
                more = f" and up to {len(suspects) - 1:,} more" if len(suspects) > 1 else ""
                said.append((name, f"{name!r} lacks the chunk {'/'.join(map(str, index))}{more}"))
                break
    if said:
        warn(
            f"In {place}, layer {'; '.join(text for _, text in said)}, where the other layers have "
            "data. Zarr reads the fill value there. Copy the store again, or if the layer is "
            f"meant to be so, state its missing value with nodata={{{said[0][0]!r}: ...}}."
        )


def _index(layer: xr.Variable, box: Mapping[Hashable, slice]) -> tuple[int, ...]:
    return tuple(
        box[dim].start // side for dim, side in zip(layer.dims, tile_of(layer), strict=True)
    )


def _has_data(name: str, layer: xr.Variable, box: Mapping[Hashable, slice]) -> bool:
    part = layer.isel({dim: box[dim] for dim in layer.dims})
    # With no encoding, a Zarr 2 fill value of 0 is not warned of once more.
    plain = xr.Variable(part.dims, part.values, part.attrs)
    return bool(present(decoder(name, plain, {})(plain.values)).any())
