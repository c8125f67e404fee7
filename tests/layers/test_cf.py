"""NetCDF files that use the CF conventions, written and checked with netCDF4."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from pyproj import CRS, Transformer

import xcba
from tests.layers.netcdf import netcdf
from xcba import XcbaError, XcbaWarning, open_layers
from xcba.layers.georeference import find_grid
from xcba.layers.grid import same_crs

pytestmark = pytest.mark.filterwarnings("ignore:There are very few records")
COUNT = np.arange(48).reshape(6, 8)
LAT, LON = 50.5 - np.arange(6), 10.5 + np.arange(8)
OPENERS = {
    "open_layers": open_layers,
    "xarray": xr.load_dataset,
    "undecoded": lambda path: xr.load_dataset(path, mask_and_scale=False, decode_times=False),
}


def on_degrees(path, **variables):
    return netcdf(path, lat=("lat", LAT, {}), lon=("lon", LON, {}), **variables)


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        (
            (COUNT * 1300).astype("u2").view("i2"),
            {"_Unsigned": "true", "_FillValue": np.int16(-4436)},
        ),
        (
            (COUNT * 5).astype("u1").view("i1"),
            {"_Unsigned": "true", "valid_range": np.int8([10, -56])},
        ),
        (
            COUNT.astype("i2"),
            {
                "scale_factor": np.float32(0.1),
                "add_offset": np.float32(273.15),
                "valid_range": np.int16([3, 40]),
            },
        ),
        (COUNT.astype("i2"), {"scale_factor": -0.5, "valid_max": np.int16(30)}),
        (COUNT.astype("f4") / 10, {"valid_min": np.float32(0.7)}),
        (COUNT.astype("f4"), {"missing_value": np.float32([1, 2]), "valid_max": np.float32(44)}),
    ],
)
@pytest.mark.filterwarnings("ignore:variable 'v' has multiple fill values")
def test_values_are_those_that_netcdf4_reads(tmp_path, opener, values, attrs):
    path = on_degrees(tmp_path / "a.nc", v=("lat lon", values, attrs))
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:]
    found = OPENERS[opener](path).cba.summarize(area=False).background
    assert found.n_cells == expected.count() < 48
    assert found.mean.v == pytest.approx(expected.mean(), rel=1e-6)


@pytest.mark.parametrize("opener", OPENERS)
def test_a_valid_range_in_unpacked_units(tmp_path, opener):
    attrs = {
        "scale_factor": 0.01,
        "add_offset": 477.65,
        "valid_range": np.float32([185.16, 331.16]),
    }
    stored = np.where(COUNT < 5, 32000, COUNT - 20000).astype("i2")
    path = on_degrees(tmp_path / "a.nc", air=("lat lon", stored, attrs))
    assert OPENERS[opener](path).cba.summarize().background.n_cells == 43


def test_a_valid_range_does_not_outlive_arithmetic(tmp_path):
    path = on_degrees(tmp_path / "a.nc", v=("lat lon", COUNT * 1.0, {"valid_range": [0.0, 50.0]}))
    with xr.set_options(keep_attrs=True):
        converted = xr.load_dataset(path) * 2
    with pytest.warns(XcbaWarning, match="'v' holds 94, outside its stated valid range"):
        assert converted.cba.summarize().background.n_cells == 48
    assert converted.cba.summarize(nodata={"v": None}).background.n_cells == 48


PLANES = np.meshgrid(LAT, LON, indexing="ij")
PLACEMENTS = {
    "units": {"J": ("J", LAT, {"units": "degree_N"}), "I": ("I", LON, {"units": "degreesE"})},
    "standard names": {
        "J": ("J", LAT, {"standard_name": "latitude"}),
        "I": ("I", LON, {"standard_name": "longitude"}),
    },
    "beside their dimensions": {"Latitude": ("J", LAT, {}), "Longitude": ("I", LON, {})},
    "numbered": {
        "J": ("J", np.arange(6), {}),
        "I": ("I", np.arange(8), {}),
        "lat": ("J", LAT, {}),
        "lon": ("I", LON, {}),
    },
    "for each cell": {
        "nav_lat": ("J I", PLANES[0], {"units": "degrees_north"}),
        "nav_lon": ("J I", PLANES[1], {"units": "degrees_east"}),
    },
    "packed": {
        "J": (
            "J",
            np.int16(LAT * 2 - 100),
            {"units": "degrees_north", "scale_factor": 0.5, "add_offset": 50.0},
        ),
        "I": ("I", np.int16(LON * 10), {"units": "degrees_east", "scale_factor": np.float32(0.1)}),
    },
}


@pytest.mark.parametrize("opener", OPENERS)
@pytest.mark.parametrize("kind", PLACEMENTS)
def test_axes_however_they_are_marked(tmp_path, kind, opener):
    data = OPENERS[opener](
        netcdf(tmp_path / "a.nc", v=("I J", COUNT.T * 1.0, {}), **PLACEMENTS[kind])
    )
    summary = data.cba.summarize(pd.DataFrame({"lon": [12.1, 17.9, 13], "lat": [49.9, 45.1, 47]}))
    assert summary.presences.to_dict("list") == {"v": [10, 47, 35]}
    xcba.write(summary.fit().predict(data), tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as out:
        assert out.crs.is_geographic and out.bounds == pytest.approx((10, 45, 18, 51))


def test_a_curvilinear_grid_is_refused(tmp_path):
    lat, lon = ("y x", PLANES[0] + PLANES[1] / 5, {}), ("y x", PLANES[1], {})
    path = netcdf(tmp_path / "a.nc", v=("y x", COUNT, {"coordinates": "lat lon"}), lat=lat, lon=lon)
    for opener in OPENERS.values():
        with pytest.raises(XcbaError, match=r"curvilinear.*Regrid"):
            opener(path).cba.summarize()


CONIC = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [25.0, 60.0],
    "longitude_of_central_meridian": -100.0,
    "latitude_of_projection_origin": 42.5,
}
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


@pytest.mark.parametrize("opener", ["open_layers", "xarray"])
@pytest.mark.parametrize(
    ("mapping", "units", "proj"),
    [
        (
            CONIC | {"false_easting": 40.0},
            "km",
            "+proj=lcc +lat_1=25 +lat_2=60 +lat_0=42.5 +lon_0=-100 +x_0=40000 +units=km",
        ),
        (ROTATED, "degrees", "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +o_lon_p=0 +lon_0=18"),
    ],
)
def test_grids_that_their_mapping_makes_regular(tmp_path, opener, mapping, units, proj):
    y, x = LAT - 48, LON - 14
    path = netcdf(
        tmp_path / "a.nc",
        other=("", 0, {"grid_mapping_name": "latitude_longitude"}),
        own=("", 0, mapping | {"GeoTransform": "7 2 0 9 0 -2"}),
        v=("y x", COUNT * 1.0, {"grid_mapping": "other: lat lon own: x y"}),
        y=("y", y, {"units": units}),
        x=("x", x, {"units": units}),
    )
    back = Transformer.from_crs(f"{proj} +datum=WGS84", 4326, always_xy=True)
    lon, lat = back.transform(x[[0, 7, 3]], y[[0, 2, 5]])
    data = OPENERS[opener](path)
    summary = data.cba.summarize(pd.DataFrame({"lon": lon, "lat": lat}))
    assert summary.presences.v.tolist() == [0, 23, 43]
    for name in ("map.tif", "map.zarr"):
        xcba.write(summary.fit().predict(data), tmp_path / name)
        lattice = find_grid(open_layers(tmp_path / name)).lattice
        assert lattice.crs and lattice.difference(find_grid(data).lattice) is None


def test_layers_that_name_different_crss(tmp_path):
    path = netcdf(
        tmp_path / "a.nc",
        **{f"utm{z}": ("", 0, {"crs_wkt": CRS(32600 + z).to_wkt()}) for z in (32, 33)},
        **{f"v{z}": ("y x", COUNT * 1.0, {"grid_mapping": f"utm{z}"}) for z in (32, 33)},
        y=("y", LAT * 1e5, {}),
        x=("x", LON * 1e4, {}),
    )
    with pytest.raises(XcbaError, match="its CRS is WGS 84 / UTM zone 33N"):
        open_layers(path)
    with pytest.warns(XcbaWarning, match="name different CRSs"):
        xr.load_dataset(path).cba.summarize()


@pytest.mark.filterwarnings("ignore:You will likely lose important projection information")
@pytest.mark.parametrize("code", [4326, 4269, 3035, 3857, 27700, 2193, 5070, 32733, 6931, 2263])
def test_one_crs_in_any_spelling(code):
    crs = CRS(code)
    spellings = [crs.to_wkt("WKT1_ESRI"), crs.to_wkt("WKT1_GDAL"), crs.to_proj4(), crs.to_3d()]
    assert [same_crs(crs.to_wkt(), CRS(text).to_wkt()) for text in spellings] == [True] * 4


@pytest.mark.parametrize(
    "pair",
    [
        (4326, 4267),
        (32632, 32633),
        (32633, 32733),
        (3857, 3395),
        (4326, 4087),
        (23032, 25832),
        (2263, 32118),
        (4326, CRS.from_cf(ROTATED)),
    ],
)
def test_crss_that_differ(pair):
    assert not same_crs(*(CRS(code).to_wkt() for code in pair))


def test_errors_and_counts_are_not_fitted_unnoticed(tmp_path):
    sst, error = (
        ("lat lon", COUNT * 1.0, {"ancillary_variables": "error"}),
        ("lat lon", COUNT % 5, {}),
    )
    data = open_layers(on_degrees(tmp_path / "a.nc", sst=sst, error=error))
    with pytest.warns(XcbaWarning, match="'error' describe other layers"):
        data.cba.summarize()
    assert list(data.cba.summarize(variables="sst").background.mean.index) == ["sst"]


TIMES = {
    "daily, 360 days": (
        (np.arange(28, 62) + 0.5, "days since 2001-01-01", "360_day"),
        None,
        {"2001-01-31": 1, "2001-02-28": 29, "2001-03-01": 32},
    ),
    "daily, no leap": (
        (np.arange(57, 61), "days since 2004-01-01", "365_day"),
        None,
        {"2004-02-29": 1, "2004-03-01": 2},
    ),
    "ends of quarters": (
        ([89, 179, 269], "days since 2001-01-01", "360_day"),
        None,
        {"2001-01-02": 0, "2001-05-31": 1, "2001-07-01": 2},
    ),
    "from the year 0": (
        ([730015, 730045], "days since 0000-01-01", "noleap"),
        None,
        {"2000-01-01": 0, "2000-02-28": 1},
    ),
    "months since": (
        ([0.5, 1.5, 2.5], "months since 1960-01-01", "360"),
        None,
        {"1960-01-31": 0, "1960-03-01": 2},
    ),
    "years since": (([0, 1, 2], "years since 1999-1-1", None), None, {"2000-12-31": 1, "2001": 2}),
    "labels that close their bounds": (
        ([31, 59, 90], "days since 2001-01-01", "noleap"),
        [[0, 31], [31, 59], [59, 90]],
        {"2001-01-15": 0, "2001-02": 1, "2001-03-31": 2},
    ),
    "bounds that stop a day short": (
        ([10, 70], "days since 2001-01-01", None),
        [[0, 58], [59, 89]],
        {"2001-02-28": 0, "2001-03-31": 1},
    ),
    "days from 9 to 9": (
        ([21, 45, 69], "hours since 2001-01-01", None),
        [[9, 33], [33, 57], [57, 81]],
        {"2001-01-02": 1, "2001-01-02 08:00": 0},
    ),
    "seasons of a climatology": (
        ([45, 135, 225, 315], "days since 1980-12-01", "360_day"),
        [[90 * k, 90 * k + 10530] for k in range(4)],
        {"2015-12-05": 0, "1950-02-01": 0, "2020-11-30": 3},
    ),
}


@pytest.mark.parametrize("kind", TIMES)
def test_a_record_meets_its_step_in_any_calendar(tmp_path, kind):
    (values, units, calendar), bounds, expected = TIMES[kind]
    attrs, more = {"units": units} | ({"calendar": calendar} if calendar else {}), {}
    if bounds:
        attrs["climatology" if "clim" in kind else "bounds"] = "ends"
        more["ends"] = ("time nv", bounds, {})
    number = ("time lat lon", np.arange(len(values))[:, None, None] + 0.0 * COUNT, {})
    path = on_degrees(tmp_path / "a.nc", time=("time", values, attrs), n=number, **more)
    records = pd.DataFrame({"lon": LON[: len(expected)], "lat": 48, "date": list(expected)})
    for opener in ("undecoded", "open_layers"):
        summary = (data := OPENERS[opener](path)).cba.summarize(records)
        assert summary.presences.n.tolist() == list(expected.values())
        assert summary.background.n_cells == len(summary.background.sample) == 48 * len(values)
    xcba.write(summary.fit().predict(data), tmp_path / "map.zarr")
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "map.zarr").time, data.time)


def test_a_map_of_the_distant_past_opens_in_xarray(tmp_path):
    time = ("time", [-21000.0, -6000.0], {"units": "years since 1950-01-01 00:00:00.0"})
    data = open_layers(
        on_degrees(tmp_path / "a.nc", time=time, v=("time lat lon", [COUNT, -COUNT], {}))
    )
    model = data.isel(time=0).cba.fit(np.c_[LON[:5], LAT[:5]])
    xcba.write(model.predict(data.clip(0)), tmp_path / "map.zarr")
    assert xr.open_zarr(tmp_path / "map.zarr").time.values.tolist() == [-21000, -6000]


def test_coordinates_of_cells_are_not_fitted_unnoticed(tmp_path):
    moisture = ("lat lon", COUNT % 5, {})
    cell_lat = ("lat lon", COUNT * 0.0 + np.array(LAT)[:, None], {"units": "degrees"})
    data = open_layers(on_degrees(tmp_path / "a.nc", moisture=moisture, cell_lat=cell_lat))
    with pytest.warns(XcbaWarning, match="'cell_lat' hold the cells' coordinates"):
        data.cba.summarize()
    data.cba.summarize(variables=["moisture", "cell_lat"])
