"""Remote data that lie in several files come whole and up to date, or not at all."""

import shutil

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import shapely

import xcba
from tests.helpers import assert_same_fit, write_raster
from xcba import XcbaError, XcbaWarning
from xcba.files import gdal


@pytest.fixture(params=["reached", "hidden"])
def gdal_cache(request, monkeypatch):
    if request.param == "hidden":
        monkeypatch.setattr(gdal, "gdal_library", lambda: None)


@pytest.mark.parametrize("codec", ["none", "deflate"])
def test_a_vrt_is_reopened_with_its_new_source(tmp_path, web_apart, gdal_cache, cube, codec):
    (tmp_path / "tiles").mkdir()
    for layer in (cube.bio1, cube.bio2):
        source = write_raster(tmp_path / "tiles/a.tif", layer.values, cube, compress=codec)
        rasterio.shutil.copy(source, tmp_path / "v.vrt", driver="VRT")
        np.testing.assert_array_equal(xcba.open_layers(f"{web_apart}/v.vrt").v, layer)


def test_a_raw_file_is_reopened_with_its_new_header(tmp_path, web_apart, gdal_cache, cube):
    for shift in (0, 7):
        moved = cube.assign_coords(x=cube.x + shift)
        write_raster(tmp_path / "a.bil", cube.bio1.values, moved, driver="EHdr")
        np.testing.assert_allclose(xcba.open_layers(f"{web_apart}/a.bil").x, moved.x)


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.bil", "EHdr")])
def test_a_sidecar_that_is_refused_is_warned_of(tmp_path, web_apart, cube, name, driver):
    write_raster(tmp_path / name, cube.bio1.values, cube, driver=driver)
    xcba.open_layers(f"{web_apart}/{name}")
    (tmp_path / f"{name}.aux.xml.refused").touch()
    with pytest.warns(XcbaWarning, match=r"refuses to send '\.aux\.xml'"):
        xcba.open_layers(f"{web_apart}/{name}")


@pytest.mark.parametrize("order", ["little", "big"])
def test_a_server_that_refuses_whatever_it_lacks_has_no_sidecars(web, cube, order):
    write_raster(web.root / "a.tif", cube.bio1.values, cube, endianness=order)
    web.refused = lambda name: name != "a.tif"
    np.testing.assert_array_equal(xcba.open_layers(f"{web.url}/a.tif").a, cube.bio1)
    with pytest.raises(XcbaError, match="may read it with these credentials"):
        xcba.open_layers(f"{web.url}/a.nc")


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_sidecars_in_capitals(tmp_path, web_apart, cube):
    path, land = tmp_path / "A.TIF", np.indices(cube.bio1.shape)[1] > 9
    write_raster(path, cube.bio1.fillna(0).values, cube, profile="baseline", tfw="yes")
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as raster:
        raster.write_mask(land)
    (tmp_path / "A.TIF.aux.xml").unlink()
    for name in ("A.TIF.msk", "A.tfw"):
        (tmp_path / name).rename(tmp_path / name.upper())
    found = xcba.open_layers(f"{web_apart}/A.TIF").A
    np.testing.assert_array_equal(found.notnull(), land)
    np.testing.assert_allclose(found.x, cube.x)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_that_gdal_reads_gets_the_headers(tmp_path, web_apart, cube, engine):
    cube[["bio1"]].to_netcdf(tmp_path / "a.grd", engine=engine)
    shutil.copy(tmp_path / "a.grd", tmp_path / "a.nc")
    rasterio.shutil.copy(tmp_path / "a.nc", tmp_path / "a.vrt", driver="VRT")
    np.testing.assert_array_equal(xcba.open_layers(tmp_path / "a.vrt").a, cube.bio1)
    (tmp_path / "locked").touch()
    for name in ("a.grd", "a.vrt"):
        url, options = f"{web_apart}/{name}", {"headers": {"Pass": "dummy"}}
        with pytest.warns(XcbaWarning, match="zeros where a request fails"):
            (found,) = xcba.open_layers(url, storage_options=options).values()
        np.testing.assert_array_equal(found, cube.bio1)
        with pytest.raises(XcbaError, match="403"):
            xcba.open_layers(url)


def test_remote_netcdf_of_several_layers_needs_its_usual_name(tmp_path, web_apart, cube):
    cube.to_netcdf(tmp_path / "a.dat", engine="h5netcdf")
    with pytest.raises(XcbaError, match=r"end its name with \.nc"):
        xcba.open_layers(f"{web_apart}/a.dat")


def test_a_zarr_store_that_cannot_be_listed_says_so(web, cube):
    cube.to_zarr(web.root / "a.zarr", consolidated=False)
    with pytest.raises(XcbaError, match="consolidate_metadata"):
        xcba.open_layers(f"{web.url}/a.zarr")


def test_remote_shapefiles_as_records_and_as_a_mask(web, cube, records):
    places = geopandas.points_from_xy(records.x, records.y, crs=4326).to_crs(3035)
    points = geopandas.GeoDataFrame({"species": "Árbol"}, range(len(places)), geometry=places)
    points.to_file(web.root / "r.shp")
    area = geopandas.GeoSeries([shapely.MultiPoint(places[:40]).convex_hull], crs=3035)
    area.to_file(web.root / "m.shp")
    (web.root / "m.cpg").unlink()
    (web.root / "m.prj").rename(web.root / "m.PRJ")
    web.refused = lambda name: not (web.root / name).exists()
    pd.testing.assert_frame_equal(
        xcba.read_records(f"{web.url}/r.shp"), xcba.read_records(web.root / "r.shp")
    )
    with pytest.warns(XcbaWarning):
        found = cube.cba.fit(f"{web.url}/r.shp", mask=f"{web.url}/m.shp")
    with pytest.warns(XcbaWarning):
        assert_same_fit(found, cube.cba.fit(points, mask=area))

    for part in ("r.prj", "r.cpg"):
        web.refused = part.__eq__
        with pytest.raises(XcbaError, match=part):
            xcba.read_records(f"{web.url}/r.shp")
    web.refused = lambda name: False
    with pytest.raises(XcbaError, match="Zip them together"):
        xcba.read_records(f"{web.url}/r.shp?sig=dummy")
    (web.root / "r.shx").unlink()
    with pytest.raises(XcbaError, match=r"no \.shx"):
        xcba.read_records(f"{web.url}/r.shp")


def test_a_remote_geopackage_is_read_without_warnings(web, records, recwarn):
    places = geopandas.points_from_xy(records.x, records.y, crs=4326)
    geopandas.GeoSeries(places).to_file(web.root / "r.gpkg")
    np.testing.assert_allclose(xcba.read_records(f"{web.url}/r.gpkg").x, records.x)
    assert not [w for w in recwarn if w.category is RuntimeWarning]
