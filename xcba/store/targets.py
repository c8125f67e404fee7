"""What a map may not replace, even with ``overwrite=True``."""

import json
import math
import struct
from collections.abc import Collection, Iterable
from typing import IO

from xcba.errors import XcbaError
from xcba.files.folders import get
from xcba.files.paths import Location, attempt, reading
from xcba.files.tags import METADATA, SAMPLES

_DATA = (
    *(".tif", ".tiff", ".zarr", ".nc", ".asc", ".vrt", ".grd", ".bil", ".img"),
    *(".csv", ".tsv", ".xlsx", ".parquet", ".gpkg", ".shp", ".geojson"),
)


def refuse_inputs(target: Location, inputs: Iterable[Location]) -> None:
    """Refuse a target that is, holds or lies in one of the inputs."""
    for place in inputs:
        if target.holds(place) or place.holds(target):
            raise XcbaError(
                f"The result is computed from {place}, so it cannot be written to {target}. "
                "Choose another name."
            )


def refuse_data(target: Location) -> None:
    """Keep layers and records from a saved file or a report, which replace without being told."""

    def ours(_retry: bool) -> bool:
        with reading(target) as stream:
            start = stream.read(40)
        return start.startswith(b"<!doctype html>") or start[30:] == b"arrays.bin"

    if target.suffix in _DATA and target.exists() and not attempt(target, ours):
        raise XcbaError(
            f"{target} exists and is named as layers or records are, so it is left alone. End a "
            "saved file's name with .xcba and a report's with .html. Maps go to xcba.write."
        )


def refuse_zarr_stack(target: Location, keys: Collection[str]) -> None:
    """Refuse a Zarr store of several layers. One array of xcba's is one map, however deep."""
    arrays, labels, tables = {}, set(), False
    root = json.loads(get(target / "zarr.json") or "{}").get("attributes", {})
    for key in keys:
        name, _, file = key.rpartition("/")
        if file in ("zarr.json", ".zarray"):
            array = json.loads(get(target / key) or "{}")
            attrs = array.get("attributes", {})
            if file == ".zarray":
                attrs = json.loads(get(target / key.replace(".zarray", ".zattrs")) or "{}")
            labels |= {*str(attrs.get("coordinates", "")).split(), str(attrs.get("bounds"))}
            if len(shape := array.get("shape", ())) >= 2:
                own = any(attr.startswith("xcba") for attr in (*root, *attrs))
                arrays[name] = 1 if own else math.prod(shape[:-2])
            tables |= len(shape) == 1
    if tables and not arrays and "xcba_map" not in root:
        raise XcbaError(
            f"{target} holds data that are not a map, so it is left alone. Choose another name, "
            "or delete it yourself."
        )
    _refuse_stack(target, sum(count for name, count in arrays.items() if name not in labels))


def refuse_raster_stack(target: Location) -> None:
    """Refuse a GeoTIFF of several bands, unless xcba wrote it."""

    def layers(_retry: bool) -> int:
        with reading(target) as stream:
            try:
                return _foreign_bands(stream)
            except struct.error:
                # Cut short, so there are no layers to lose.
                return 0

    if target.exists():
        _refuse_stack(target, attempt(target, layers))


def _foreign_bands(stream: IO[bytes]) -> int:
    """Read a TIFF's first directory. GDAL could not tell a lost request from a damaged file."""
    order = {b"II": "<", b"MM": ">"}.get(stream.read(2))
    if order is None:
        return 0

    def take(layout: str) -> tuple:
        return struct.unpack(order + layout, stream.read(struct.calcsize(order + layout)))

    big = take("H")[0] == 43
    stream.seek(take("4xQ" if big else "I")[0])
    entries = [take("HHQ8s" if big else "HHI4s") for _ in range(take("Q" if big else "H")[0])]
    tags = {tag: (size, value) for tag, _, size, value in entries}
    if METADATA in tags:
        size, offset = tags[METADATA]
        stream.seek(struct.unpack(order + ("Q" if big else "I"), offset)[0])
        if b'name="xcba' in stream.read(size):
            return 0
    return struct.unpack_from(order + "H", tags[SAMPLES][1])[0] if SAMPLES in tags else 1


def _refuse_stack(target: Location, layers: int) -> None:
    if layers > 1:
        raise XcbaError(
            f"{target} holds {layers:,} layers, not a map, so it is left alone. Choose another "
            "name, or delete it yourself."
        )
