"""GeoTIFFs whose tiles xcba fetches itself give what GDAL gives."""

import itertools
import pickle
import struct
import sys
import zlib
from collections import Counter

import dask
import fsspec
import numpy as np
import pytest
import rasterio
from affine import Affine

import xcba
from xcba.files import gdal, headers, tags
from xcba.files.paths import Location
from xcba.layers import tiles
from xcba.layers.readers import BandReader
from xcba.store.inputs import parts_of

TILES = {"tiled": True, "blockxsize": 32, "blockysize": 16}
DEFLATE = {"compress": "deflate"}
COMMON = {
    "strips": DEFLATE | {"blockysize": 1},
    "strips with a short last one": DEFLATE | {"blockysize": 8},
    "tiles": DEFLATE | TILES,
    "wide tiles": DEFLATE | TILES | {"blockxsize": 256, "shape": (45, 600)},
    "wide tiles by pixel": DEFLATE | TILES | {"blockxsize": 256, "shape": (45, 600), "count": 2},
    "one tile": DEFLATE | {"tiled": True},
    "BigTIFF": DEFLATE | TILES | {"bigtiff": "yes"},
    "COG": DEFLATE | {"driver": "COG", "blocksize": 32},
    "differenced integers": DEFLATE | TILES | {"dtype": "int16", "predictor": 2},
    "differenced floats": DEFLATE | {"predictor": 2, "blockysize": 5},
    "floats by bytes": DEFLATE | TILES | {"dtype": "float64", "predictor": 3},
    "bands by pixel": DEFLATE | TILES | {"count": 3, "interleave": "pixel", "predictor": 2},
    "float bands by bytes": DEFLATE | {"count": 3, "predictor": 3, "blockysize": 7},
    "differenced bytes": DEFLATE | {"dtype": "uint8", "nodata": 255, "predictor": 2, "count": 2},
    "differenced 32-bit integers": DEFLATE | TILES | {"dtype": "int32", "predictor": 2},
    "bands apart": DEFLATE | {"count": 3, "interleave": "band", "blockysize": 7},
    "LZW bands by pixel": {"compress": "lzw", "count": 2, "predictor": 3, "blockysize": 9},
    "LZW colours": TILES | {"compress": "lzw", "count": 3, "dtype": "uint8", "nodata": 255},
    "zstd": TILES | {"compress": "zstd", "dtype": "uint32", "nodata": 7},
    "PackBits": {"compress": "packbits", "dtype": "int8", "nodata": -99, "blockysize": 4},
    "plain strips": {"blockysize": 3},
    "plain tiles": TILES,
}
RARE = {
    "big-endian": DEFLATE | {"endianness": "big"},
    "half floats": DEFLATE | {"nbits": 16, "nodata": -1},
    "seven bits": DEFLATE | {"dtype": "uint8", "nbits": 7, "nodata": 127},
    "LERC": TILES | {"compress": "lerc"},
}


def write(path, shape=(45, 70), seed=0, **options):
    profile = {"driver": "GTiff", "dtype": "float32", "count": 1, "nodata": -9999} | options
    values = np.random.default_rng(seed).uniform(10, 100, (profile["count"], *shape))
    values[:, :16, :32] = values[:, 20, 3] = profile["nodata"]
    place = {"crs": 4326, "transform": Affine(0.01, 0, 10, 0, -0.01, 50)}
    with rasterio.open(path, "w", height=shape[0], width=shape[1], **place, **profile) as raster:
        raster.write(values.astype(profile["dtype"]))
    return by_gdal(path)


def by_gdal(path):
    with rasterio.open(path) as raster:
        return raster.read(masked=True).astype(float).filled(np.nan)


def is_fetched(layers):
    (found,) = {bool(r.form) for v in layers.values() for r in parts_of(v.data, BandReader)}
    return found


def cells(layers):
    return layers.to_dataarray().values


@pytest.fixture
def no_gdal_reads(monkeypatch):
    monkeypatch.delattr(BandReader, "_by_gdal")


@pytest.mark.parametrize("layout", [*COMMON, *RARE])
def test_every_layout_reads_as_gdal_reads_it(web, monkeypatch, layout):
    expected = write(web.root / "a.tif", **(COMMON | RARE)[layout])
    if layout in COMMON and "plain" not in layout:
        monkeypatch.delattr(BandReader, "_by_gdal")
        if COMMON[layout]["compress"] == "deflate":
            monkeypatch.delattr(tiles, "open_bytes")
    for place in (path := web.root / "a.tif", f"{web.url}/a.tif"):
        for chunks in (None, (23, 2 * expected.shape[-1] // 3)):
            layers = xcba.open_layers(place, chunks=chunks)
            assert is_fetched(layers) == (
                layout in COMMON and not (place is path and "plain" in layout)
            )
            np.testing.assert_array_equal(cells(layers), expected)


@pytest.mark.parametrize("nodata", [-9999, -3.4e38, 0, np.inf])
def test_large_blocks_lose_their_nodata_and_nothing_else(tmp_path, no_gdal_reads, nodata):
    path = tmp_path / "a.tif"
    write(path, (601, 499), nodata=nodata, blockysize=1, **DEFLATE)
    with rasterio.open(path, "r+") as raster:
        odd = np.array([[[-0.0, 0.0, 1e-42, np.nan, -np.inf, -9999.001]]], np.float32)
        raster.write(odd, window=((300, 301), (0, 6)))
        stored = raster.read()
    found = cells(xcba.open_layers(path))
    gaps = (stored == np.float32(nodata)) | np.isnan(stored)
    np.testing.assert_array_equal(np.isnan(found), gaps)
    assert found[~gaps].tobytes() == stored[~gaps].tobytes()


@pytest.mark.parametrize("codec", ["deflate", "lzw"])
def test_tiles_that_were_never_written_are_nodata(web, codec):
    expected = write(path := web.root / "a.tif", sparse_ok=True, compress=codec, **TILES)
    assert not headers.tiff_at(Location.of(path), "").sizes.all()
    for place in (path, f"{web.url}/a.tif"):
        np.testing.assert_array_equal(cells(xcba.open_layers(place)), expected)


def test_a_header_is_asked_for_once_and_a_row_of_tiles_in_one_request(web, no_gdal_reads):
    for seed, name in enumerate("ab"):
        write(web.root / f"{name}.tif", (64, 600), seed, driver="COG", blocksize=32, **DEFLATE)
    asked = Counter()
    web.fault = lambda name, start: asked.update([(name, start > 0)])
    xcba.open_layers([f"{web.url}/{name}.tif" for name in "ab"], chunks=(32, 600)).cba.summarize()
    assert asked == {(f"{name}.tif", tiles): 1 + tiles for name in "ab" for tiles in (False, True)}


def test_tables_that_run_past_the_first_request(web, no_gdal_reads):
    expected = write(web.root / "a.tif", (20_000, 40), blockysize=1, **DEFLATE)
    for place in (web.root / "a.tif", f"{web.url}/a.tif"):
        np.testing.assert_array_equal(cells(xcba.open_layers(place)), expected)


@pytest.mark.parametrize("big", ["no", "yes"])
@pytest.mark.parametrize(
    ("shape", "moved", "requests"),
    [((20_000, 40), False, 2), ((600, 600), True, 2), ((20_000, 40), True, 3)],
)
def test_no_byte_of_a_long_or_late_header_is_asked_for_twice(web, shape, moved, requests, big):
    write(path := web.root / "a & b.tif", shape, blockysize=1, bigtiff=big, **DEFLATE)
    if moved:
        with rasterio.open(path, "r+") as raster:
            raster.scales, raster.offsets, raster.units = (0.5,), (3.0,), ("mm",)
            raster.descriptions, raster.crs = ("rain",), rasterio.CRS.from_epsg(4269)
    starts = []
    web.fault = lambda name, start: starts.append(start)
    layers = xcba.open_layers(f"{web.url}/{path.name}")
    stops = np.add(starts, web.sent)
    assert len(starts) == requests and (starts[1:] >= stops[:-1]).all()
    assert layers.compute().identical(xcba.open_layers(path).compute())
    assert list(layers) == ["rain" if moved else "a & b"]
    expected = by_gdal(path) * 0.5 + 3 if moved else by_gdal(path)
    np.testing.assert_allclose(cells(layers), expected, rtol=1e-6)


def test_a_mask_far_into_a_remote_file_is_kept_or_missed_aloud(tmp_path, web_apart):
    write(path := tmp_path / "a.tif", (300, 300), **TILES)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open(path, "r+") as raster:
        raster.write_mask(np.tri(300, dtype=bool))
    found = cells(xcba.open_layers(f"{web_apart}/a.tif"))
    assert np.isnan(found[0][~np.tri(300, dtype=bool)]).all() and np.isfinite(found[0, -1]).all()
    (tmp_path / "failing").touch()
    with pytest.raises(xcba.XcbaError, match="Could not read"):
        xcba.open_layers(f"{web_apart}/a.tif")


@pytest.mark.parametrize("options", [DEFLATE, RARE["big-endian"]])
def test_a_sidecars_nodata_fills_a_remote_files_unwritten_tiles(tmp_path, web_apart, options):
    profile = {"height": 32, "width": 64, "count": 1, "dtype": "int16", "sparse_ok": True}
    place = {"crs": 4326, "transform": Affine(0.01, 0, 10, 0, -0.01, 50)}
    with rasterio.open(tmp_path / "a.tif", "w", **profile, **place, **TILES, **options) as raster:
        raster.write(np.full((1, 16, 32), 5, "int16"), window=((0, 16), (0, 32)))
    (sidecar := tmp_path / "a.tif.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><NoDataValue>-9999</NoDataValue></PAMRasterBand>'
        "</PAMDataset>"
    )
    expected = np.full((1, 32, 64), np.nan)
    expected[:, :16, :32] = 5
    layers = xcba.open_layers(f"{web_apart}/a.tif")
    np.testing.assert_array_equal(cells(layers), expected)
    sidecar.unlink()
    # As on a worker, which has yet to look.
    gdal._looked.clear()
    with pytest.raises(xcba.XcbaError, match="its nodata is not what it was"):
        cells(layers)


@pytest.mark.parametrize(("codec", "size"), [("deflate", 0), ("none", 0), ("none", 100)])
def test_a_strip_whose_size_is_misstated_is_read_as_gdal_reads_it(tmp_path, web_apart, codec, size):
    expected = write(path := tmp_path / "a.tif", (30, 40), blockysize=30, compress=codec)
    entry = struct.pack("<HHI", tags.STRIP_SIZES, 4, 1)
    data = path.read_bytes().replace(struct.pack("<HHI", tags.STRIP_SIZES, 3, 1), entry, 1)
    at = data.index(entry) + len(entry)
    path.write_bytes(data[:at] + struct.pack("<I", size) + data[at + 4 :])
    for place in (path, f"{web_apart}/a.tif"):
        np.testing.assert_array_equal(cells(xcba.open_layers(place)), expected)


def test_a_remote_file_with_overviews_at_its_end(tmp_path, web_apart, no_gdal_reads):
    expected = write(path := tmp_path / "a.tif", (300, 300), compress="lzw", **TILES)
    with rasterio.open(path, "r+") as raster:
        raster.build_overviews([2, 4])
        raster.update_tags(moved="This puts the first directory at the end too.")
    np.testing.assert_array_equal(cells(xcba.open_layers(f"{web_apart}/a.tif")), expected)


def test_another_process_fetches_the_header_for_itself(s3, tmp_path, no_gdal_reads):
    expected = write(tmp_path / "a.tif", **DEFLATE, **TILES)
    fsspec.filesystem("s3", **s3).put(str(tmp_path / "a.tif"), "data/a.tif")
    sent = pickle.dumps(xcba.open_layers("s3://data/a.tif", storage_options=s3))
    headers._slot.cache_clear()
    np.testing.assert_array_equal(cells(pickle.loads(sent)), expected)


def test_gdals_own_settings_leave_a_remote_file_to_gdal(web, monkeypatch):
    expected = write(web.root / "a.tif", **DEFLATE)
    monkeypatch.setenv("GDAL_HTTP_HEADERS", "X-Key: 1")
    web.fault = lambda name, start: None if web.headers.get("X-Key") else pytest.fail("no key")
    layers = xcba.open_layers(f"{web.url}/a.tif")
    assert not is_fetched(layers)
    np.testing.assert_array_equal(cells(layers), expected)


@pytest.mark.parametrize(
    ("remote", "options"), [(True, DEFLATE), (True, {}), (False, DEFLATE), (False, RARE["LERC"])]
)
@pytest.mark.parametrize(
    "change", [{"nodata": -1}, {"scales": (2,)}, {"transform": Affine(0.01, 0, 20, 0, -0.01, 50)}]
)
def test_a_header_that_changes_after_opening_is_warned_of(web, remote, options, change):
    write(path := web.root / "a.tif", **options)
    layers = xcba.open_layers(f"{web.url}/a.tif" if remote else path)
    write(path, seed=1, **options)
    with rasterio.open(path, "r+") as raster:
        setattr(raster, *next(iter(change.items())))
    with pytest.warns(xcba.XcbaWarning, match="has changed since it was opened"):
        cells(layers)


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("options", [DEFLATE | TILES, DEFLATE | {"blockysize": 2}])
def test_a_file_that_was_replaced_is_read_by_its_new_header(web, remote, options):
    write(path := web.root / "a.tif", **DEFLATE, **TILES)
    layers = xcba.open_layers(f"{web.url}/a.tif" if remote else path)
    expected = write(path, seed=1, **options)
    np.testing.assert_array_equal(cells(layers), expected)


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("layout", ["strips", "COG", "plain tiles", "zstd"])
def test_a_file_that_is_cut_short_is_an_error(web, remote, layout):
    write(path := web.root / "a.tif", **COMMON[layout])
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(xcba.XcbaError, match=r"Could not read .*a\.tif"):
        cells(xcba.open_layers(f"{web.url}/a.tif" if remote else path))


@pytest.mark.parametrize("damage", ["a flipped bit", "a short strip"])
def test_a_damaged_strip_is_an_error(tmp_path, damage):
    write(path := tmp_path / "a.tif", **COMMON["strips"])
    data = bytearray(path.read_bytes())
    image = next(tags.directories(lambda start, size: bytes(data[start : start + size])))
    at = int(image[tags.STRIP_OFFSETS][30])
    if damage == "a flipped bit":
        data[at + 100] ^= 4
    else:
        short = zlib.compress(bytes(200))
        data[at : at + len(short)] = short
    path.write_bytes(data)
    with pytest.raises(xcba.XcbaError, match=r"Could not read .*a\.tif"):
        cells(xcba.open_layers(path))


@pytest.mark.parametrize("predictor", [1, 2, 3])
def test_no_flipped_bit_in_a_deflated_tile_gives_other_numbers(tmp_path, predictor):
    write(path := tmp_path / "a.tif", tiled=True, predictor=predictor, **DEFLATE)
    data, rng = path.read_bytes(), np.random.default_rng(0)
    (image,) = tags.directories(lambda start, size: data[start : start + size])
    layers, errors = xcba.open_layers(path), 0
    expected = cells(layers)
    for at in image[tags.TILE_OFFSETS][0] + rng.integers(image[tags.TILE_SIZES][0], size=40):
        path.write_bytes(data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :])
        try:
            np.testing.assert_array_equal(cells(layers), expected)
        except xcba.XcbaError:
            errors += 1
    assert errors > 30


@pytest.mark.parametrize(("rows", "sound"), [(45, True), (45, False), (15, True)])
def test_a_strip_may_be_too_long_only_if_it_is_sound_and_alone(tmp_path, rows, sound):
    expected = write(path := tmp_path / "a.tif", blockysize=rows, **DEFLATE)
    data = path.read_bytes()
    (image,) = tags.directories(lambda start, size: data[start : start + size])
    starts, sizes = (image[tag].astype(int) for tag in (tags.STRIP_OFFSETS, tags.STRIP_SIZES))
    long = zlib.compress(zlib.decompress(data[starts[0] :][: sizes[0]]) + bytes(280), 0)
    starts[0], sizes[0] = len(data), len(long)
    long = long if sound else long[:99] + b"junk" + long[103:]
    path.write_bytes(tags.assembled(image, data + long, starts, sizes))
    if sound and rows == 45:
        np.testing.assert_array_equal(cells(xcba.open_layers(path, chunks=20)), expected)
    else:
        with pytest.raises(xcba.XcbaError, match=r"Could not read .*a\.tif"):
            cells(xcba.open_layers(path))


def test_a_file_whose_bands_have_been_parted_is_followed(tmp_path):
    write(path := tmp_path / "a.tif", count=3, interleave="pixel", **DEFLATE, **TILES)
    layers = xcba.open_layers(path, chunks=(16, 32))
    expected = write(path, seed=1, count=3, interleave="band", **DEFLATE, **TILES)
    np.testing.assert_array_equal(cells(layers), expected)


def test_gdal_inflates_where_libdeflate_is_hidden(tmp_path, monkeypatch, no_gdal_reads):
    assert tiles._libdeflate() or sys.platform == "win32"
    monkeypatch.setattr(tiles, "_libdeflate", lambda: None)
    expected = write(tmp_path / "a.tif", **COMMON["wide tiles by pixel"])
    np.testing.assert_array_equal(cells(xcba.open_layers(tmp_path / "a.tif")), expected)


def test_an_uncompressed_remote_file_that_has_shifted_is_followed(web):
    expected = write(path := web.root / "a.tif", dtype="int16", blockysize=4)
    layers = xcba.open_layers(f"{web.url}/a.tif")
    write(path, dtype="int16", blockysize=4, bigtiff="yes")
    np.testing.assert_array_equal(cells(layers), expected)


def test_ranges_that_fail_are_asked_for_again_alone(web, no_gdal_reads):
    expected = write(web.root / "a.tif", (160, 600), **DEFLATE, **TILES)
    layers, calls = xcba.open_layers(f"{web.url}/a.tif", chunks=(160, 320)), itertools.count(1)
    # A block is ten ranges, so none ever arrives whole at once.
    web.fault = lambda name, start: 503 if next(calls) % 4 == 0 else None
    with dask.config.set(scheduler="sync"):
        np.testing.assert_array_equal(cells(layers), expected)


def retagged(path, change):
    """Rewrite a file of one image with other tags."""
    data = path.read_bytes()
    (image,) = tags.directories(lambda start, size: data[start : start + size])
    kept = {tag: v for tag, v in (image | change).items() if v is not None and v.dtype.kind != "V"}
    path.write_bytes(tags.assembled(kept, data, image[tags.TILE_OFFSETS], image[tags.TILE_SIZES]))


def test_a_world_file_places_a_remote_file_that_has_only_a_scale(tmp_path, web_apart):
    write(path := tmp_path / "a.tif", tfw=True, **TILES)
    retagged(path, {tags.TIE_POINT: None})
    layers = xcba.open_layers(f"{web_apart}/a.tif")
    np.testing.assert_allclose([layers.x[0], layers.y[0]], [10.005, 49.995])


def test_a_file_with_images_inside_an_image_is_left_to_gdal(tmp_path):
    write(path := tmp_path / "a.tif", **DEFLATE, **TILES)
    retagged(path, {})
    assert is_fetched(xcba.open_layers(path))
    retagged(path, {tags.INNER_IMAGES: np.zeros(1, "<u8")})
    assert not is_fetched(xcba.open_layers(path))


def test_an_endpoint_that_changes_in_the_environment_is_followed(aws, web, monkeypatch):
    write(web.root / "a.tif", **DEFLATE)
    fsspec.filesystem("s3", **aws).put(str(web.root / "a.tif"), "data/moved.tif")
    xcba.open_layers("s3://data/moved.tif")
    (web.root / "data").mkdir()
    expected = write(web.root / "data/moved.tif", seed=1, **DEFLATE)
    monkeypatch.setenv("AWS_ENDPOINT_URL", web.url)
    np.testing.assert_array_equal(cells(xcba.open_layers("s3://data/moved.tif")), expected)


def test_a_server_that_sends_only_whole_files_serves_small_ones(web):
    expected, web.ranges = write(web.root / "small.tif", **DEFLATE, **TILES), False
    np.testing.assert_array_equal(cells(xcba.open_layers(f"{web.url}/small.tif")), expected)
    write(web.root / "a.tif", (300, 300), **TILES)
    with pytest.raises(xcba.XcbaError, match="Could not read"), dask.config.set(scheduler="sync"):
        cells(xcba.open_layers(f"{web.url}/a.tif"))
