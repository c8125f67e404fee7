import gc
import traceback
import zipfile
from collections import Counter

import fsspec
import numpy as np
import pytest
import xarray as xr

import xcba
from tests.helpers import assert_same_fit, landscape, records_on, write_layers, write_raster
from xcba import XcbaError


def test_zarr_on_s3_in_and_out(cube, records, model, s3):
    cube.to_zarr("s3://data/cube.zarr", storage_options=s3)
    records.to_csv("s3://data/records.csv", index=False, storage_options=s3)
    for layers in (
        xr.open_zarr("s3://data/cube.zarr", storage_options=s3),
        xcba.open_layers("s3://data/cube.zarr", storage_options=s3),
    ):
        found = layers.cba.fit("s3://data/records.csv", storage_options=s3)
        assert_same_fit(found, model)

    fs = fsspec.filesystem("s3", **s3)
    for output in ("cloglog", "link", "link"):
        xcba.write(
            found.predict(layers, output), "s3://data/map.zarr", storage_options=s3, overwrite=True
        )
        written = xr.open_zarr("s3://data/map.zarr", storage_options=s3)
        assert list(written) == [output]
        np.testing.assert_allclose(written[output], model.predict(cube, output), atol=1e-5)
    fs.invalidate_cache()
    assert not fs.find("data/map.zarr.partial")
    with pytest.raises(XcbaError, match="exists"):
        xcba.write(found.predict(layers), "s3://data/map.zarr", storage_options=s3)

    found.save("s3://data/model.xcba", storage_options=s3)
    assert xcba.load("s3://data/model.xcba", storage_options=s3).coef.equals(found.coef)
    with fs.open("data/model.xcba") as stream, zipfile.ZipFile(stream) as archive:
        texts = [
            archive.read("manifest.json"),
            *fs.cat(fs.glob("data/map.zarr/**/zarr.json")).values(),
        ]
    assert not any(b"dummy" in text for text in texts) and "dummy" not in repr(layers)


def test_new_aws_settings_leave_no_client_unclosed(cube, s3, monkeypatch, caplog):
    cube.to_zarr("s3://data/quiet.zarr", storage_options=s3)
    for token in ("one", "two"):
        monkeypatch.setenv("AWS_SESSION_TOKEN", token)
        assert set(xcba.open_layers("s3://data/quiet.zarr", storage_options=s3)) == set(cube)
    gc.collect()
    assert "Unclosed" not in caplog.text


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_on_s3(cube, records, model, s3, tmp_path, engine):
    cube.to_netcdf(tmp_path / "cube.nc", engine=engine)
    fsspec.filesystem("s3", **s3).put(str(tmp_path / "cube.nc"), "data/cube.nc")
    layers = xcba.open_layers("s3://data/cube.nc", storage_options=s3)
    assert_same_fit(layers.cba.fit(records), model)


def test_cogs_on_s3_from_a_cluster(cube, records, model, s3, client, tmp_path):
    fsspec.filesystem("s3", **s3).put(
        str(write_layers(tmp_path / "cogs", cube, driver="COG")), "data/cogs", recursive=True
    )
    layers = xcba.open_layers("s3://data/cogs/*.tif", storage_options=s3, chunks=32)
    assert_same_fit(layers.cba.fit(records), model)
    for name in ("out.tif", "out.zarr"):
        xcba.write(model.predict(layers), f"s3://data/{name}", storage_options=s3)
        np.testing.assert_array_equal(
            xcba.open_layers(f"s3://data/{name}", storage_options=s3).cloglog, model.predict(cube)
        )


@pytest.fixture(scope="module")
def large():
    cube = landscape((1100, 1100), 6, (512, 512)).compute()
    records = records_on(cube)
    return cube, records, cube.cba.fit(records)


def serve(web, cube, kind):
    if kind == "tif":
        write_raster(
            web.root / "cube.tif",
            cube.to_dataarray().values,
            cube,
            names=list(cube),
            driver="COG",
            overviews="none",
        )
    else:
        cube.chunk(512).to_zarr(web.root / "cube.zarr")
    return f"{web.url}/cube.{kind}"


def test_an_interleaved_cog_is_fetched_once(web, large):
    cube, records, model = large
    assert_same_fit(xcba.open_layers(serve(web, cube, "tif")).cba.fit(records), model)
    assert 0.9 < sum(web.sent) / (web.root / "cube.tif").stat().st_size <= 1.2


@pytest.mark.parametrize("kind", ["tif", "zarr"])
@pytest.mark.parametrize("fault", [503, "drop"])
def test_a_passing_fault_is_retried(web, large, kind, fault):
    cube, records, model = large
    url, seen = serve(web, cube, kind), Counter()

    def twice(name, start):
        seen[name, start > 0] += 1
        return (
            fault
            if seen[name, start > 0] <= 2
            and name.endswith((".tif", "bio2/c/1/1", "zarr/zarr.json"))
            else None
        )

    web.fault = twice
    assert_same_fit(xcba.open_layers(url).cba.fit(records), model)
    assert max(seen.values()) > 2


@pytest.mark.parametrize("kind", ["tif", "zarr"])
@pytest.mark.parametrize("fault", [500, 403, "drop"])
def test_a_lasting_fault_is_an_error_and_never_nodata(web, large, kind, fault):
    cube, records, _ = large
    layers = xcba.open_layers(serve(web, cube, kind))
    web.fault = lambda name, start: fault if start > 10**6 or name.endswith("bio2/c/1/1") else None
    with pytest.raises(XcbaError, match=f"Could not read {web.url}/cube"):
        layers.cba.fit(records)


def test_credentials_stay_out_of_messages(web, cube):
    write_raster(web.root / "a.tif", cube.bio1.values, cube)
    (web.root / "r.csv").write_text("x,y\n1,2\n")
    host, web.fault = web.url.replace("//", "//user:hunter" + "2@"), lambda name, start: 403
    for read, name in (
        (xcba.open_layers, "a.tif"),
        (xcba.read_records, "r.csv"),
        (xcba.load, "r.csv"),
    ):
        with pytest.raises(XcbaError, match=name) as caught:
            read(f"{host}/{name}?X-Amz-Signature=hunter" + "2")
        assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_headers_reach_the_server_whole(web, cube):
    write_raster(web.root / "a.tif", cube.bio1.values, cube)
    headers = {"X-Note": 'image/tiff, */*; note: "a\\b"'}
    xcba.open_layers(f"{web.url}/a.tif", storage_options={"headers": headers}).compute()
    assert web.headers["X-Note"] == headers["X-Note"]


def test_a_replaced_cog_is_read_afresh(cube, model, s3, client):
    url, whole = "s3://data/replaced.tif", model.predict(cube).compute()
    for expected in (whole, (1 - whole)[:50]):
        xcba.write(expected, url, storage_options=s3, overwrite=True)
        (found,) = xcba.open_layers(url, storage_options=s3, chunks=20).values()
        np.testing.assert_array_equal(found, expected)
