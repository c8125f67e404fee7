"""Read a GDAL raster's header: its bands, masks, classes and grid."""

import json
import re
import uuid
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xcba.arrays import Array
from xcba.errors import XcbaError, warn
from xcba.files.gdal import HEADER_ONLY, open_gdal, open_header
from xcba.files.headers import first_look
from xcba.files.paths import Location, attempt
from xcba.files.tiff import Tiff
from xcba.files.vsi import from_gdal, gdal_options
from xcba.layers.align import IN_MEMORY_RASTER
from xcba.layers.classes import CLASSES, ClassNames, class_names, names_in_dbf, names_in_vrt
from xcba.layers.georeference import parse_crs
from xcba.layers.grid import Axis, Grid, Lattice
from xcba.layers.hdfeos import in_cf_terms
from xcba.layers.nodata import DECLARED, PACKING, VALIDITY, numbers_in
from xcba.layers.readers import HDF5, BandReader, scaling_of
from xcba.layers.sources import content_of, entrance, holder, size_of, snodas_data
from xcba.layers.stores import Read, Stored, version_of

if TYPE_CHECKING:
    from rasterio import DatasetReader

UNPLACED = "has no place on the ground"
_RAW = ("ENVI", "EHdr", "RRASTER", "SAGA", "RST", "SNODAS")
# Formats whose content names other files or addresses.
_POINTERS = ("VRT", "GTI", "WMS", "WMTS", "WCS", "STACIT", "STACTA", "MRF")


def _opaque(bands: BandReader, alpha: BandReader, slices: tuple[slice, ...]) -> Array:
    """Read bands, with NaN where an alpha band is zero. GDAL does so only for some types."""
    return np.where(alpha(slices) > 0, bands(slices), np.nan)


def open_raster(place: Location, stem: str | None = None) -> list[Stored]:
    """Describe a GDAL raster, or each of those that a file holds."""
    place, opening = entrance(place), uuid.uuid4().hex
    header = (
        (content_of(place, 4096) or b"").lower() if place.suffix == ".grd" and place.local else b""
    )
    if b"[georeference]" in header and b"ncols" not in header:
        raise XcbaError(
            f"{place} is a DIVA-GIS grid, which GDAL does not read. Export it from DIVA-GIS as "
            "BIL, or save it as a GeoTIFF with R's raster package."
        )

    def describe(retry: bool) -> list[Stored]:
        # GDAL reads any mask, so options that it has no match for are refused for every file.
        gdal_options(place)
        tiff, pages = first_look(place, opening)
        if pages:
            with open_header(pages, place) as raster:
                # A world file may give the place, and cells tell whether a band is truly alpha.
                kinds = [kind.name for kind in raster.colorinterp]
                if not raster.transform.is_identity and "alpha" not in kinds:
                    return _bands(raster, place, stem or place.name.stem, opening, tiff)
        with open_gdal(place, opening, retry, sidecars=True) as raster:
            if raster.driver in _POINTERS and holder(place) != place:
                raise XcbaError(
                    f"{place} points to other files, which a zip's member may not. Unpack it."
                )
            tags = raster.tags(ns="SUBDATASETS") if not raster.count and place.local else {}
            inner = [name for key, name in tags.items() if key.endswith("_NAME")]
            if not inner:
                return _bands(raster, place, stem or place.name.stem, opening, tiff)
        stems = (re.split("[:/]", name)[-1].strip('"') for name in inner)
        return [
            s for n, own in zip(inner, stems, strict=True) for s in open_raster(Location(n), own)
        ]

    return attempt(place, describe)


def _bands(
    raster: "DatasetReader", place: Location, stem: str, opening: str, tiff: Tiff | None
) -> list[Stored]:
    """Describe the bands. Those that are stored side by side are read together."""
    from rasterio.enums import Interleaving, MaskFlags

    grid, alpha, outer = _grid(raster, place), _alpha(raster), holder(place)
    _check_whole(raster, place)
    if raster.driver == "AAIGrid" and place.local:
        _warn_of_words(place)
    if raster.driver == "XYZ" and place.local:
        _warn_of_columns(place)
    _warn_of_remote_netcdf(raster, place)
    bands = [band for band in raster.indexes if band != alpha]
    names = {band: raster.descriptions[band - 1] for band in bands}
    # GDAL describes any GeoPackage's numbers as heights.
    stock = raster.driver == "GPKG" and names.get(1) == "Height"
    if stock or not all(names.values()) or len(set(names.values())) < len(bands):
        names = {band: f"{stem}_{band}" if len(bands) > 1 else stem for band in bands}
    together = raster.interleaving != Interleaving.band and len(set(raster.dtypes)) == 1
    # Listing a remote raster's files costs dozens of requests.
    listed = raster.files[1:] if outer == place and (place.local or raster.driver == "VRT") else ()
    files = (outer, *(from_gdal(path, place.options) for path in listed))
    classes, version, stored = _classes(raster, place), version_of(outer), []
    planes, nodata = 1 if together else raster.count, raster.nodatavals
    scaling = scaling_of(raster)
    form = (raster.shape, raster.block_shapes[0], raster.dtypes[0], raster.count, planes)
    # GDAL fills an unwritten tile with nodata, which a sidecar may give.
    plain = (
        tiff is not None
        and tiff.form == form
        and (tiff.sizes.all() or raster.name.startswith(HEADER_ONLY))
    )
    for group in [bands] if together else [[band] for band in bands]:
        flags = set(raster.mask_flag_enums[group[0] - 1])
        masked = not flags or (MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags)
        if tiff and tiff.masked and not masked and not place.local:
            # GDAL takes a request that fails for the end of the file's images.
            raise OSError("its mask did not arrive")
        own = BandReader(place, tuple(group), masked, version, opening, files, nodata, scaling)
        if tiff and plain and not masked:
            own = replace(own, form=form, meaning=tiff.meaning)
        read: Read = own
        if alpha:
            read = partial(_opaque, own, replace(own, bands=(alpha,), masked=False))
        headers = {names[band]: _header(raster, band - 1, classes.get(band)) for band in group}
        chunks = raster.block_shapes[group[0] - 1]
        stored.append(Stored(place, read, headers, ("y", "x"), raster.shape, chunks, grid))
    return stored


def _alpha(raster: "DatasetReader") -> int | None:
    """Find the band that says where the others are missing."""
    kinds = [kind.name for kind in raster.colorinterp]
    if "alpha" not in kinds or raster.count == 1:
        return None
    band = kinds.index("alpha") + 1
    if kinds != ["red", "green", "blue", "alpha"]:
        return band
    # GDAL calls the last of any four bands of bytes alpha, unless it is told otherwise.
    if (described := raster.descriptions[3]) is not None:
        return band if "alpha" in described.lower() else None
    seen = raster.read(band, out_shape=(8, 8))
    full = np.iinfo(seen.dtype).max if seen.dtype.kind in "iu" else 255
    return band if (seen == full).sum() * 2 >= (seen > 0).sum() else None


def _header(raster: "DatasetReader", band: int, classes: ClassNames | None) -> xr.Variable:
    if raster.dtypes[band].startswith("complex"):
        raise XcbaError(f"{raster.name} holds complex numbers. Save their magnitude as a raster.")
    attrs = {"scale_factor": raster.scales[band], "add_offset": raster.offsets[band]}
    attrs |= {"nodata": raster.nodatavals[band]}
    if raster.driver == "HDF5Image":
        tags = in_cf_terms(raster.tags(band + 1))
        for key in (*PACKING, *DECLARED, *VALIDITY[:3]):
            if numbers := numbers_in(tags.get(key, "")):
                # GDAL gives them as text. A range in integers is one of stored values.
                whole = all(n.is_integer() and abs(n) < 2**53 for n in numbers)
                attrs[key] = np.array(numbers, int if whole else float).squeeze()[()]
    if raster.units[band]:
        attrs["units"] = raster.units[band]
    if classes is not None:
        attrs[CLASSES] = json.dumps(classes)
    return xr.Variable((), np.zeros((), raster.dtypes[band]), attrs)


def _classes(raster: "DatasetReader", place: Location) -> dict[int, ClassNames]:
    """Name the classes of each band that has a colour table, an attribute table or CF's flags."""
    import rasterio.shutil

    found: dict[int, ClassNames] = {}
    for band, kind in zip(raster.indexes, raster.colorinterp, strict=True):
        flags = {k: v for k, v in raster.tags(band).items() if k.startswith(("flag_", "valid_"))}
        header = xr.Variable((), 0, flags | {"nodata": raster.nodatavals[band - 1]})
        if (names := class_names(header) if flags else None) is not None or kind.name == "palette":
            found[band] = names or {}
    whole = any(np.dtype(kind).kind in "iu" for kind in raster.dtypes if "complex" not in kind)
    if whole or (place.local and len(raster.files) > 1):
        # rasterio shows attribute tables in no other way.
        with IN_MEMORY_RASTER, rasterio.MemoryFile(ext=".vrt") as memory:
            rasterio.shutil.copy(raster, memory.name, driver="VRT")
            found |= names_in_vrt(memory.read())
    table = content_of(place.beside(".vat.dbf"), 2**26) if whole and place.local else None
    if table and len(table) > 32:
        page = content_of(place.beside(".vat.cpg"), 20) or b""
        if names := names_in_dbf(table, "utf-8" if b"UTF" in page.upper() else "cp1252"):
            found[1] = names
    return found


def _check_whole(raster: "DatasetReader", place: Location) -> None:
    """Refuse a raw file that is shorter than its header says. GDAL may read zeros for the rest."""
    header = raster.tags(ns="ENVI")
    packed = place.suffix == ".sg-grd-z" or header.get("file_compression", "0") != "0"
    if raster.driver not in (_RAW if place.local else _RAW[:1]) or packed:
        return
    if raster.driver == "RRASTER":
        place = Location(next(path for path in raster.files if path.lower().endswith(".gri")))
    if raster.driver == "SNODAS":
        # If the file that a header names is missing, GDAL reads the header as the values.
        data = snodas_data(place)
        if data is None or content_of(data, 1) is None:
            raise XcbaError(
                f"{place} is a header for {data or 'a file'}, which is missing. Unpack it there."
            )
        place = data
    bits = int(
        raster.tags(1, "IMAGE_STRUCTURE").get("NBITS", 8 * np.dtype(raster.dtypes[0]).itemsize)
    )
    needed = raster.height * raster.width * raster.count * bits // 8
    needed += int(header.get("header_offset", 0))
    if (size := size_of(place)) is not None and size < needed:
        raise XcbaError(
            f"{place} is cut short: it has {size:,} bytes, and its header calls for {needed:,}. "
            "Copy or download it again."
        )


def _warn_of_remote_netcdf(raster: "DatasetReader", place: Location) -> None:
    """GDAL maps such a file into memory, so a request that fails cannot become an error."""
    plan = raster.tags(ns="xml:VRT").get("xml:VRT", "") if raster.driver == "VRT" else ""
    sources = re.findall(r"(?i)>(NETCDF:[^<]*|[^<>]*\.(?:nc\d?|cdf))</Source", plan)
    far = any(re.search("/vsi(curl|s3|gs|az)/", source) for source in sources)
    if far or (not place.local and (sources or raster.driver == "netCDF")):
        warn(
            f"{place} is read as remote NetCDF by GDAL, which gives zeros where a request fails. "
            "Download it, or open the NetCDF file itself under a name that ends in .nc."
        )


def _warn_of_words(place: Location) -> None:
    """Warn of R's and GRASS's missing cells near the top of an ASCII grid. GDAL reads them as 0."""
    text = content_of(place, 2**22) or b""
    # The plain search is far quicker, and mostly finds nothing.
    if (b"NA" in text or b"*" in text) and (word := re.search(rb"\s(NA|\*)\s", text)):
        warn(
            f"{place} has cells of {word[1].decode()!r}, which are read as 0. Replace them with "
            "-9999, and give that as its NODATA_value."
        )


def _warn_of_columns(place: Location) -> None:
    """Warn of a table of cells that GDAL reads in part, or with its columns mistaken."""
    lines = (content_of(place, 2**12) or b"").lower().splitlines()
    if len(lines) < 3:
        return
    header, row = (re.split(rb"[\s,;]+", line.strip(b" \t,;")) for line in lines[:2])
    remedy = "Read it with pandas, and make a grid with set_index([y, x]).to_xarray()."
    if len(row) > 3:
        warn(f"Only one of the columns of values in {place} was read. {remedy}")
    # GDAL goes by the header only if it knows all three names.
    at = [
        [k for k, word in enumerate(header) if re.fullmatch(names, word.strip(b'"'))]
        for names in (rb"x|lon.*|east.*", rb"y|lat.*|north.*", rb"z|alt.*|height")
    ]
    if at[0] and at[1] and not at[2] and (at[0][0], at[1][0]) != (0, 1):
        warn(f"The first columns of {place} were read as x and y, against its header. {remedy}")


def _grid(raster: "DatasetReader", place: Location) -> Grid:
    t, (height, width) = raster.transform, raster.shape
    if t.b or t.d or t.is_identity or not raster.count:
        what = "is rotated" if t.b or t.d else UNPLACED
        remedy = "Give it a north-up grid, with gdalwarp for instance."
        arrays = raster.driver.startswith(("netCDF", "HDF5")) and place.suffix not in HDF5
        if arrays and not place.local:
            remedy = "If it is NetCDF, download it or end its name with .nc."
        raise XcbaError(f"{place} {what}. {remedy}")
    x = Axis(min(t.c, t.c + t.a * width), abs(t.a), width)
    y = Axis(max(t.f, t.f + t.e * height), -abs(t.e), height)
    rows, columns = np.arange(height)[:: -int(np.sign(t.e))], np.arange(width)[:: int(np.sign(t.a))]
    crs = raster.crs.to_wkt() if raster.crs else None
    # GMT's grids are NetCDF under another ending.
    if crs is None and raster.driver == "netCDF" and "degrees_east" in raster.tags().values():
        crs = parse_crs(4326)
    return Grid(Lattice(x, y, crs), rows, columns)
