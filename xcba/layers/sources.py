"""The files that a glob, a folder or a zip stands for."""

import glob
import os
import re
import zipfile

from xcba import limits
from xcba.errors import XcbaError, listing, warn
from xcba.files.paths import Location, open_archive, reading
from xcba.layers.readers import HDF5, NETCDF

Listed = list[tuple[Location, bool]]
RASTERS = (".tif", ".tiff", ".asc", ".bil", ".bip", ".bsq", ".grd", ".vrt", ".img", ".flt")
_PLAIN = (*RASTERS, *NETCDF, ".zarr")
# A folder's files of these kinds are opened if they can be.
_RARER = (".sdat", ".sg-grd-z", ".rst", ".jp2", ".hgt", ".dem", ".ers", ".mpr", ".pix", ".gtiff")
_SHARED = (".gpkg", ".map", ".grb", ".grb2", ".grib", ".grib2", ".geotiff", *HDF5)
# Endings that cannot be those of records or polygons.
LAYER_FILES = (*_PLAIN, *_RARER)
_PICTURES = {".png": ".pgw", ".jpg": ".jgw", ".gif": ".gfw", ".bmp": ".bpw"}
_SIDECARS = (
    *(".xml", ".prj", ".hdr", ".gri", ".ovr", ".tfw", ".stx", ".msk", ".dbf", ".cpg", ".aux"),
    *(".sgrd", ".mgrd", ".rdc", ".ref", ".smp", ".clr", ".rrd", ".wld", ".blw", ".qml"),
    *(".aux.json", *_PICTURES.values()),
)
_ZARR = ("zarr.json", ".zgroup", ".zmetadata")
# GDAL's names for a member of a zip, and for one of a file's several rasters.
_INSIDE = re.compile(r'/vsizip/\{(.*?)\}/|\w+:(?:\w+:)?"(.*?)":|GPKG:(.*):')
# Each block of a compressed member is reached by unpacking all that comes before it.
_SLOW_BYTES = 2**28


def holder(place: Location) -> Location:
    """Give the file on disk that holds a raster."""
    inside = _INSIDE.match(place.url)
    return holder(Location(inside[inside.lastindex or 0])) if inside else place


def size_of(place: Location) -> int | None:
    """Give the bytes in a file or in a member of a zip, if the store tells."""
    if (outer := holder(place)) != place:
        with zipfile.ZipFile(outer.url) as archive:
            return archive.getinfo(place.url.partition("}/")[2]).file_size
    fs, path = place.resolve()
    return fs.size(path)


def content_of(place: Location, most: int) -> bytes | None:
    """Read the start of a local file or of a member of a zip, if it is there."""
    if (outer := holder(place)) == place:
        if not os.path.isfile(place.url):
            return None
        with open(place.url, "rb") as stream:
            return stream.read(most)
    name = place.url.partition("}/")[2]
    if not name:
        return None
    with zipfile.ZipFile(outer.url) as archive:
        if name not in archive.namelist():
            return None
        with archive.open(name) as member:
            return member.read(most)


def entrance(place: Location) -> Location:
    """Give the file by which GDAL opens a raster. For SNODAS that is the header, not the data."""
    if not place.local or place.suffix != ".dat":
        return place
    found = place
    for ending in (".txt", ".Hdr", ".hdr", ".dat.hdr"):
        header = Location(place.url[:-4] + ending)
        if content_of(header, 4) == b"ENVI":
            return place
        if snodas_data(header) == place:
            found = header
    return found


def snodas_data(header: Location) -> Location | None:
    """Give the file that a SNODAS header names. GDAL looks for it beside the header."""
    text = content_of(header, 2**14) or b""
    named = re.match(rb"(?s)Format version: NOHRSC.*?Data file pathname: (?:\S*/)?(\S+)", text)
    if named is None:
        return None
    return Location(os.path.join(os.path.dirname(header.url), os.fsdecode(named[1])))


def natural(text: str) -> list[tuple[str, int]]:
    """Make a key that sorts bio2 before bio10."""
    return [(word, int(number or -1)) for word, number in re.findall(r"(\D*)(\d*)", text.lower())]


def is_zarr(place: Location) -> bool:
    """Say whether a place is a Zarr store."""
    if place.suffix in (*LAYER_FILES, *_SHARED) or holder(place) != place:
        return place.suffix == ".zarr"
    return any((place / name).exists() for name in _ZARR)


def expand(place: Location) -> Listed:
    """List the rasters at a place, and flag those that only may be rasters."""
    if place.suffix == ".zip" and not glob.has_magic(place.name.name):
        return _members(place)
    plain = not place.local and not glob.has_magic(place.url) and place.suffix in LAYER_FILES
    if place.web or plain:
        return [(place, False)]
    fs, path = place.resolve()
    if glob.has_magic(path) and not fs.exists(path):
        folder, _, pattern = path.rpartition("/")
        if glob.has_magic(folder) and fs.exists(folder):
            path = f"{glob.escape(folder)}/{pattern}"
        found = {p: False for p in fs.glob(path) if not p.lower().endswith(_SIDECARS)}
        headers = {entrance(Location(p)).url for p in found if place.local and p.endswith(".dat")}
        found = {p: False for p in found if p.endswith(".dat") or p not in headers}
    elif not fs.exists(path):
        raise XcbaError(f"{place} does not exist. Check the path.")
    elif not fs.isdir(path) or (place.local and (is_zarr(place) or (place / "hdr.adf").exists())):
        return [(place, False)]
    else:
        paths = [p.rstrip("/") for p in fs.ls(path, detail=False)]
        # To ask an object store for each of these would take eight requests in turn.
        if not place.local and {*_ZARR, "hdr.adf"} & set(map(os.path.basename, paths)):
            return [(place, False)]
        if place.local:
            paths += glob.glob(f"{glob.escape(path)}/*/hdr.adf")
        found = _rasters_among(paths, place.local)
        _warn_of_packed(place, paths, found)
        if not found and (names := sorted(map(os.path.basename, paths), key=natural)):
            raise XcbaError(
                f"Found no layers in {place}, which holds {listing(names, 6)}. Name a raster "
                "itself, unpack any archive, or reach into subfolders with a pattern such as "
                "'*/*.tif'. A geodatabase's rasters must be exported as GeoTIFFs."
            )
    listed: Listed = []
    for name in sorted((p for p in found if not os.path.basename(p).startswith(".")), key=natural):
        url = fs.unstrip_protocol(name)
        if place.protocol == "az":
            # Paths within Azure leave out the account that the URL may name.
            url = "/".join([*place.url.split("/")[:3], name.partition("/")[2]])
        one = Location.of(url, place.options)
        listed += _members(one) if one.suffix == ".zip" else [(one, found[name])]
    if not listed:
        raise XcbaError(f"Found no layers in {place}. Check the path, or name the files.")
    return listed


def _rasters_among(paths: list[str], local: bool) -> dict[str, bool]:
    """Pick the rasters by their endings or their companions, and flag the doubtful ones."""
    there, found = {path.lower() for path in paths}, {}
    for path in paths:
        stem, ending = os.path.splitext(low := path.lower())
        raw = (
            ending in ("", ".dat", ".bin", ".raw", ".envi")
            and {f"{stem}.hdr", f"{low}.hdr"} & there
        )
        picture = ending in _PICTURES and {stem + _PICTURES[ending], f"{stem}.wld"} & there
        if low.endswith(_PLAIN):
            found[path] = False
        elif low.endswith("/hdr.adf"):
            found[os.path.dirname(path)] = True
        elif raw or picture or low.endswith((*_RARER, *_SHARED)):
            found[path] = True
        elif local and entrance(Location(path)).url != path:
            found[path] = False
        elif ending == ".txt" and local:
            # ArcGIS exports its ASCII grids so.
            start = content_of(Location(path), 5) or b""
            if start.lower() == b"ncols":
                found[path] = True
    return found


def _warn_of_packed(place: Location, paths: list[str], found: dict[str, bool]) -> None:
    """Name the archives in a folder that hold rasters which have not been unpacked beside them."""
    opened, left = {os.path.basename(path) for path in found}, []
    for path in paths:
        stem, ending = os.path.splitext(path)
        inner = [stem] if ending.lower() in (".gz", ".bz2", ".xz", ".z") else []
        if place.local and path.lower().endswith(".zip") and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                inner = archive.namelist()
        if {os.path.basename(name) for name in _rasters_among(inner, False)} - opened:
            left.append(os.path.basename(path))
    if left and not found:
        raise XcbaError(
            f"The rasters in {place} are packed: {listing(left)}. Unpack them, or pass the zips."
        )
    if left:
        warn(
            f"The rasters in {listing(left)} were left out of {place}. Unpack them, or pass a list "
            "of the files and zips that you want."
        )


def _members(place: Location) -> Listed:
    """List a zip's rasters. GDAL reads them where they are, so nothing is unpacked to disk."""
    if not place.local:
        raise XcbaError(f"{place} is a zip, which is read from a disk only. Download it first.")
    with reading(place) as stream, open_archive(stream, place) as archive:
        members = {member.filename: member for member in archive.infolist()}
    if len(members) > limits.ZIP_MEMBERS:
        raise XcbaError(
            f"{place} has more than {limits.ZIP_MEMBERS:,} members, the limit. Unpack it."
        )
    for name in members:
        if re.match(r"[/\\]|\w:", name) or ".." in re.split(r"[/\\]", name):
            raise XcbaError(f"{place} has a member outside its own folder, {name!r}. Zip it anew.")
    shown = [n for n in members if not re.search(r"(^|/)(\.[^/]|__MACOSX)", n)]
    inside = f"/vsizip/{{{place.url}}}/"
    found = _rasters_among([inside + name for name in shown], True)
    # A VRT may point anywhere, and the others need a file of their own.
    apart = [
        n for n in shown if re.search(r"(?i)\.(vrt|nc4?|cdf|zip)$|(^|/)(zarr\.json|\.zgroup)$", n)
    ]
    found = {url: flag for url, flag in found.items() if url.removeprefix(inside) not in apart}
    unread = f"VRT, NetCDF, Zarr and further zips are not read inside a zip ({listing(apart, 4)})"
    if not found:
        raise XcbaError(
            f"Found no layers in {place}. "
            + (f"{unread}. Unpack it." if apart else "Check the path.")
        )
    if apart:
        warn(f"{unread}, and were left out. Unpack {place} to use them.")
    if any(m.compress_type and m.file_size > _SLOW_BYTES for m in members.values()):
        warn(f"The rasters in {place} are large, and much slower to read there. Unpack it first.")
    return [(Location(url), found[url]) for url in sorted(found, key=natural)]
