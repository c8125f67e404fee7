"""URLs of every spelling reach the right file, and their secrets reach no message."""

import base64
import pickle
import traceback

import fsspec
import numpy as np
import pytest
import rasterio
import xarray as xr

import xcba
from tests.helpers import write_raster
from xcba import XcbaError
from xcba.cli import main
from xcba.errors import failures, redact
from xcba.files.paths import Location
from xcba.files.vsi import gdal_options, gdal_path

pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul")
SECRET = "hunter" + "2"


def with_sidecars(folder, cube, nodata):
    """A GeoTIFF of 0 to 4, whose nodata value and mask lie beside it."""
    values = (np.arange(cube.bio1.size) % 5).reshape(cube.bio1.shape).astype("f4")
    write_raster(folder / "a.tif", values, cube, nodata=None)
    (folder / "a.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1"><NoDataValue>{nodata}</NoDataValue>'
        "<Scale>10</Scale></PAMRasterBand></PAMDataset>"
    )
    return np.where(values == nodata, np.nan, values * 10)


def test_a_remote_raster_keeps_what_its_sidecar_says(web, s3, cube):
    fs = fsspec.filesystem("s3", **s3)
    for nodata in (3, 1):
        expected = with_sidecars(web.root, cube, nodata)
        for name in ("a.tif", "a.tif.aux.xml"):
            fs.put_file(web.root / name, f"data/side/{name}")
        np.testing.assert_array_equal(xcba.open_layers(f"{web.url}/a.tif").a, expected)
        found = xcba.open_layers("s3a://data/side/a.tif", storage_options=s3)
        np.testing.assert_array_equal(found.a, expected)
    web.fault = lambda name, start: 503 if name.endswith(".xml") else None
    with pytest.raises(XcbaError, match=r"a\.tif\.aux\.xml"):
        xcba.open_layers(f"{web.url}/a.tif")


def test_a_remote_mask_file_is_applied(web, cube):
    write_raster(path := web.root / "m.tif", cube.bio1.fillna(0).values, cube, nodata=None)
    land = np.broadcast_to(np.arange(cube.sizes["x"]) > 9, cube.bio1.shape)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as raster:
        raster.write_mask(land)
    np.testing.assert_array_equal(xcba.open_layers(f"{web.url}/m.tif").m.notnull(), land)


@pytest.mark.parametrize("name", ["cube.zarr", "cube"])
def test_a_signed_zarr_url_signs_every_request(web, cube, name):
    cube.to_zarr(web.root / name)
    web.signature = {"sig": ["a+b/c="], "se": ["1"]}
    layers = xcba.open_layers(f"{web.url}/{name}?sig=a%2Bb%2Fc%3D&se=1")
    np.testing.assert_array_equal(layers.bio2, cube.bio2)
    with pytest.raises(XcbaError):
        xcba.open_layers(f"{web.url}/{name}?sig=wrong")


def test_brackets_in_a_key_are_not_a_pattern(s3, cube):
    fs, small = fsspec.filesystem("s3", **s3), cube.bio1[:8, :8].chunk(-1)
    fs.pipe_file(bystander := "data/run1/m.zarr.partial/notes", b"mine")
    for name in ("m.zarr", "m.tif"):
        for shift in (0, 1):
            url = f"s3://data/run[1]/{name}"
            xcba.write(small + shift, url, overwrite=True, storage_options=s3)
        np.testing.assert_array_equal(xcba.open_layers(url, storage_options=s3).bio1, small + 1)
    assert list(xcba.open_layers("s3://data/run[1]/*.tif", storage_options=s3)) == ["bio1"]
    fs.invalidate_cache()
    assert [key for key in fs.find("data") if ".partial" in key] == [bystander]


def test_the_endpoint_for_s3_wins_over_the_general_one(s3, web, cube, monkeypatch):
    xcba.write(cube.bio1, "s3://data/endpoint.tif", storage_options=s3)
    monkeypatch.setenv("AWS_ENDPOINT_URL", web.url)
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", s3["endpoint_url"])
    np.testing.assert_array_equal(xcba.open_layers("s3://data/endpoint.tif").bio1, cube.bio1)


@pytest.mark.parametrize(
    ("url", "options", "path", "settings"),
    [
        ("gcs://b/k.tif", {"token": "anon"}, "/vsigs/b/k.tif", {"GS_NO_SIGN_REQUEST": "YES"}),
        ("s3a://b/k@2.tif", {"key": "k"}, "/vsis3/b/k@2.tif", {"AWS_ACCESS_KEY_ID": "k"}),
        ("az://c/k.tif", {"account_name": "me"}, "/vsiaz/c/k.tif", {"AZURE_STORAGE_ACCOUNT": "me"}),
        (
            "abfss://c@me.dfs.core.windows.net/d/k.tif",
            {"sas_token": "t"},
            "/vsiaz/c/d/k.tif",
            {"AZURE_STORAGE_ACCOUNT": "me", "AZURE_STORAGE_SAS_TOKEN": "t"},
        ),
    ],
)
def test_other_schemes_are_spelt_for_gdal(url, options, path, settings):
    place = Location.of(url, options)
    assert (gdal_path(place), gdal_options(place), str(place)) == (path, settings, url)


@pytest.mark.parametrize(
    "text",
    [
        "https://me:a@b@{}@host/a.tif",
        "https://me@work.org:a/{}@host/a.tif",
        "https://{}@host/a.tif",
        "https://host/my maps/a.tif?se=1&sig={}",
        "https://host/a.tif?{}",
        "a.tif?{}, band 1: failed",
        "a.tif?X-Amz-Signature={}, band 1: failed",
        "url=https%3A%2F%2Fhost%2Fa.tif%3Fsig%3D{}",
    ],
)
@pytest.mark.parametrize("outer", [OSError, XcbaError])
def test_no_link_of_a_chain_shows_a_secret(text, outer):
    with pytest.raises(XcbaError) as caught, failures("read it"):
        try:
            raise ValueError(text.format(SECRET))
        except ValueError as error:
            raise outer("failed") from error
    shown = "".join(traceback.format_exception(caught.value))
    assert SECRET not in shown + repr(pickle.loads(pickle.dumps(XcbaError(text.format(SECRET)))))
    assert "a.tif" in redact(text.format(SECRET))


def test_harmless_text_is_left_alone():
    for text in ("http://host:80/a@2x.tif", "s3://b/bio?.tif", "Did you mean 'x'? Pass crs=4326."):
        assert redact(text) == text


def test_reprs_and_written_maps_hold_no_secret(web, cube, records, tmp_path):
    write_raster(web.root / "a b.tif", cube.bio1.values, cube)
    layers = xcba.open_layers(f"{web.url}/a b.tif?sig=x/{SECRET}")
    model = layers.cba.fit(records)
    xcba.write(found := model.predict(layers), tmp_path / "m.zarr")
    shown = [layers, layers["a b"].encoding, model, model.summary, found, found.encoding]
    shown.append(xcba.target_group(f"{web.url}/group.csv?sig={SECRET}"))
    assert SECRET not in repr([*shown, xr.open_zarr(tmp_path / "m.zarr").cloglog])


def test_the_command_line_does_not_echo_keys(capsys):
    for extra in (
        ["--storage-options", f"{{secret: {SECRET}}}"],
        [f"--unheard-of=http://a:{SECRET}@h/"],
    ):
        with pytest.raises(SystemExit):
            main(["summarize", "a.tif", *extra])
        said = capsys.readouterr().err
        assert "error" in said and SECRET not in said


def test_a_password_with_an_at_opens_a_geotiff_and_reaches_no_log(web, cube, caplog):
    write_raster(web.root / "a.tif", cube.bio1.values, cube)
    url = web.url.replace("://", f"://me:p@{SECRET}@")
    np.testing.assert_array_equal(xcba.open_layers(f"{url}/a.tif").a, cube.bio1)
    sent = base64.b64decode(web.headers["Authorization"].split()[1])
    assert sent.decode() == f"me:p@{SECRET}"
    web.signature = {"refused": ["all"]}
    with pytest.raises(XcbaError):
        xcba.open_layers(f"{url}/b.tif")
    assert "HTTP response code" in caplog.text and SECRET not in caplog.text


def test_options_may_be_given_by_protocol(web):
    (web.root / "a.csv").write_text("x,y\n1.5,2.5\n")
    options = {"http": {"headers": {"X-Project": "frogs"}}}
    assert len(xcba.read_records(f"{web.url}/a.csv", storage_options=options)) == 1
    assert web.headers["X-Project"] == "frogs"
