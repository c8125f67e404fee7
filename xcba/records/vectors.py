"""Points and shapes from files that GDAL reads, which may have several layers or folders."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import pandas as pd

from xcba.errors import XcbaError, is_refusal, listing, require, warn
from xcba.files.gdal import NO_SIDECAR
from xcba.files.paths import Location, attempt, reading
from xcba.files.ranges import answers
from xcba.records.darwin import refuse_entities

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_GPX = ("waypoints", "track_points", "route_points")


def _source(place: Location) -> str | bytes:
    if place.local:
        return place.url
    with reading(place) as stream:
        data = stream.read()
    return _zipped_shapefile(data, place) if place.suffix == ".shp" else data


def _zipped_shapefile(shapes: bytes, place: Location) -> bytes:
    """Fetch the other files of a remote shapefile. From memory, GDAL reads only a zip of them."""
    if place.query:
        raise XcbaError(
            f"A shapefile is several files, and the signature of {place} is for one. Zip them "
            "together, or save it as a GeoPackage."
        )
    stem, packed = Location(place.url[:-4], place.options), io.BytesIO()
    parts = attempt(place, lambda _: _parts(stem))
    if ".shx" not in parts:
        raise XcbaError(f"{place} has no .shx file beside it. Put that there too.")
    with zipfile.ZipFile(packed, "w") as archive:
        for ending, data in {".shp": shapes, **parts}.items():
            archive.writestr(f"shapes{ending}", data)
    return packed.getvalue()


def _parts(stem: Location) -> dict[str, bytes]:
    spellings = [spelt for ending in _PARTS for spelt in (ending, ending.upper())]
    missing, *found = answers(stem, [(ending, 0, None) for ending in (NO_SIDECAR, *spellings)])
    pairs = list(zip(spellings, found, strict=True))
    parts = {e.lower(): data for e, data in reversed(pairs) if isinstance(data, bytes) and data}
    for ending, answer in pairs:
        absent = isinstance(answer, FileNotFoundError) or all(map(is_refusal, (answer, missing)))
        if isinstance(answer, BaseException) and not absent and ending.lower() not in parts:
            raise answer
    return parts


@contextmanager
def _nameless() -> Iterator[None]:
    """Keep GDAL from warning that a GeoPackage in memory is not named as one."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "File /vsimem/.* non conformant file extension")
        yield


@_nameless()
def _layers(source: str | bytes, place: Location) -> dict[str, str | None]:
    require("geopandas", "vector", f"Reading {place}")
    return dict(require("pyogrio", "vector", f"Reading {place}").list_layers(source).tolist())


@_nameless()
def _read(source: str | bytes, layer: str | int | None, rows: int | None) -> "GeoDataFrame":
    import geopandas

    return geopandas.read_file(
        io.BytesIO(source) if isinstance(source, bytes) else source, layer=layer, rows=rows
    )


def read_vector(place: Location) -> "GeoDataFrame":
    """Read a GeoDataFrame."""
    for package in ("pyogrio", "geopandas"):
        require(package, "vector", f"Reading {place}")
    return _read(_source(place), None, None)


def read_points(place: Location, rows: int | None) -> pd.DataFrame:
    """Read the layer that holds points. Others that do are named in a warning."""
    source = _source(place)
    layers = _layers(source, place)
    names = [n for n, kind in layers.items() if kind and ("Point" in kind or kind == "Unknown")]
    if place.suffix == ".gpx":
        names = [name for name in _GPX if name in layers]
    if len(names) > 1:
        names = [name for name in names if len(_read(source, name, 1))] or names[:1]
    if len(names) > 1:
        warn(
            f"{place} has points in layers {listing(names)}, and only the first was read. Pass "
            "geopandas.read_file(path, layer=...) to choose."
        )
    return _read(source, names[0] if names else 0, rows)


def read_placemarks(documents: list[bytes], place: Location, rows: int | None) -> pd.DataFrame:
    """Read the points of every folder of KML documents, with the folder's name."""
    parts = []
    for document in documents:
        if b"<!ENTITY" in document.replace(b"\0", b""):
            refuse_entities(document, str(place))
        for number, name in enumerate(_layers(document, place)):
            if len(part := _read(document, number, rows)):
                parts.append(
                    part.dropna(axis=1, how="all").assign(folder=name, geometry=part.geometry)
                )
    if not parts:
        raise XcbaError(f"{place} holds no placemark. Links to other files are not followed.")
    marks = pd.concat(parts, ignore_index=True)
    points = marks.geom_type.isin(["Point", "MultiPoint"]) | marks.geometry.isna()
    if points.any() and not points.all():
        warn(
            f"Left out {(~points).sum():,} paths or areas in folders "
            f"{listing(marks.folder[~points].unique())} of {place}. To choose, pass "
            "geopandas.read_file(path, layer=...)."
        )
        marks = marks[points].reset_index(drop=True)
    return marks


def kml_members(archive: zipfile.ZipFile) -> list[str]:
    """List the KML documents in a zip file. They are read in memory, never unpacked to a path."""
    return [n for n in archive.namelist() if n.lower().endswith(".kml") and "__MACOSX" not in n]
