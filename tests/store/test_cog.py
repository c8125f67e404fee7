"""xcba's COGs hold what GDAL's own COG driver makes of the same cells."""

import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import xarray as xr

import xcba
from xcba.files import tags


def made_up(shape, dtype="f4", crs=4326):
    rng = np.random.default_rng(0)
    values = rng.normal(size=shape).astype(dtype)
    values[rng.random(shape) < 0.2] = values[..., : shape[-2] // 3, : shape[-1] // 2] = np.nan
    coords = {"y": 50 - np.arange(shape[-2]) / 64, "x": np.arange(shape[-1]) / 64}
    dims = ("species", "time", "y", "x")[-len(shape) :]
    return xr.DataArray(values, coords, dims, "map").rio.write_crs(crs)


def levels(path):
    with rasterio.open(path) as raster:
        found, count = [raster.read()], len(raster.overviews(1))
    for level in range(count):
        with rasterio.open(path, overview_level=level) as raster:
            found.append(raster.read())
    return found


def by_gdal(path, resampling):
    with rasterio.open(path) as raster:
        options = {"blocksize": raster.block_shapes[0][0], "overview_resampling": resampling}
    rasterio.shutil.copy(
        path, other := path.with_name("gdal.tif"), "COG", overviews="ignore_existing", **options
    )
    return levels(other)


@pytest.mark.parametrize("scratch", [False, True])
@pytest.mark.parametrize(
    ("shape", "dtype", "chunks"),
    [
        ((1027, 2051), "f4", (300, 700)),
        ((1030, 515), "f8", (37, 515)),
        ((3, 2100), "f4", (2, 600)),
        ((2, 600, 530), "f4", (1, 512, 512)),
        ((5, 4, 261, 130), "f4", (2, 3, 100, 90)),
    ],
)
def test_cells_and_means(tmp_path, monkeypatch, shape, dtype, chunks, scratch):
    if scratch:
        monkeypatch.setattr("xcba.store.cog_writer._BATCH_BYTES", 2**14)
    data = made_up(shape, dtype)
    xcba.write(data.chunk(dict(zip(data.dims, chunks, strict=True))), path := tmp_path / "m.tif")
    assert [p.name for p in tmp_path.iterdir()] == ["m.tif"]
    found = levels(path)
    assert found[0].tobytes() == data.values.tobytes() and len(found) > 1
    for ours, theirs in zip(found, by_gdal(path, "average"), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_classes_are_picked_as_gdal_picks_them(tmp_path):
    xcba.write(made_up((1027, 700)).round().rename("binary"), path := tmp_path / "m.tif")
    for ours, theirs in zip(levels(path), by_gdal(path, "nearest"), strict=True):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("big", [False, True])
def test_tiles_lie_as_the_header_promises(tmp_path, monkeypatch, big):
    if big:
        monkeypatch.setattr("xcba.files.cog._CLASSIC_BYTES", 0)
    xcba.write(data := made_up((1100, 600)), path := tmp_path / "m.tif")
    stored = path.read_bytes()
    assert stored.startswith(b"II+" if big else b"II*")
    images = list(tags.directories(lambda start, size: stored[start : start + size]))
    assert [tags.number(image, tags.KIND) for image in images] == [0, 1, 1]
    first = at = int(images[-1][tags.TILE_OFFSETS][0])
    for image in reversed(images):
        for start, size in zip(image[tags.TILE_OFFSETS], image[tags.TILE_SIZES], strict=True):
            assert start == at and int.from_bytes(stored[at - 4 : at], "little") == size
            at += int(size) + 8
            assert stored[at - 12 : at - 8] == stored[at - 8 : at - 4]
    assert at - 4 == len(stored)
    assert len(list(tags.directories(lambda start, size: stored[:first][start:][:size]))) == 3
    with rasterio.open(path) as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        np.testing.assert_array_equal(raster.read(1), data)


def test_attributes_become_tags(tmp_path):
    attrs = {"note": "Müller & <co>", "TIFFTAG_XRESOLUTION": "72", "TIFFTAG_YRESOLUTION": "72"}
    attrs["GEO_METADATA"] = "<a/>"
    xcba.write(made_up((9, 7)).assign_attrs(attrs), tmp_path / "m.tif")
    with rasterio.open(tmp_path / "m.tif") as raster:
        assert attrs.items() <= raster.tags().items()


def test_a_crs_that_a_geotiff_cannot_hold_lies_beside_it(tmp_path):
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162}
    crs = pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude", **pole})
    xcba.write(made_up((9, 7), crs=crs), path := tmp_path / "m.tif")
    assert sorted(p.name for p in tmp_path.iterdir()) == ["m.tif", "m.tif.aux.xml"]
    with rasterio.open(path) as raster:
        to_degrees = pyproj.Transformer.from_crs(raster.crs, 4326, always_xy=True)
    assert to_degrees.transform(0, 0) == pytest.approx((18, 50.75))
    xcba.write(made_up((9, 7)), path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
