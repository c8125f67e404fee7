"""A block's layers are read by one task, however they were cut."""

import threading
from contextlib import ExitStack

import dask
import numpy as np
import pytest
import xarray as xr
from dask.system import CPU_COUNT

import xcba
from tests.helpers import assert_same_fit, write_layers
from xcba.files.chunks import ChunkFiles
from xcba.layers import absent
from xcba.layers.ahead import BLOCKS_AHEAD, fetched_together
from xcba.layers.cores import at_work
from xcba.scan.reduction import Scan
from xcba.store import inputs

CUTS = {
    "whole": lambda ds: ds,
    "cropped": lambda ds: ds.isel(y=slice(7, 55), x=slice(3, None)),
    "cropped and turned": lambda ds: ds.isel(x=slice(35, None)).isel(y=slice(None, None, -1)),
    "listed": lambda ds: ds.isel(x=[*range(40, 80), *range(40)]),
    "one changed": lambda ds: ds.assign(bio2=ds.bio2 * 2),
    "one in memory": lambda ds: ds.assign(bio1=ds.bio1.persist()),
}


@pytest.mark.filterwarnings("ignore:.*records:xcba.XcbaWarning")
@pytest.mark.parametrize("cut", CUTS)
def test_stored_layers_give_what_layers_in_memory_give(cube, records, tmp_path, cut):
    cube.to_zarr(tmp_path / "c.zarr")
    layers, held = CUTS[cut](xcba.open_layers(tmp_path / "c.zarr", chunks=32)), CUTS[cut](cube)
    assert_same_fit(model := layers.cba.fit(records), held.cba.fit(records))
    np.testing.assert_array_equal(model.predict(layers), model.predict(held))


@pytest.mark.parametrize("kind", ["zarr", "tif"])
def test_a_blocks_remote_layers_are_asked_for_at_once(cube, web, kind):
    if kind == "zarr":
        cube.chunk(-1).to_zarr(web.root / "c.zarr")
        layers = xcba.open_layers(f"{web.url}/c.zarr")
    else:
        # Large enough that the cells do not come with the header.
        write_layers(web.root, cube, tiled=True)
        layers = xcba.open_layers([f"{web.url}/{name}.tif" for name in cube])
    meeting, waited = threading.Barrier(len(cube), timeout=3), set()

    def wait_for_the_others(name, start):
        if name not in waited:
            waited.add(name)
            meeting.wait()

    web.fault = wait_for_the_others
    with dask.config.set(scheduler="synchronous"):
        found = layers.isel(y=slice(5, None)).cba.summarize()
    assert found.background.n_cells == cube.bio1[5:].count()
    assert len(waited) == len(cube) and not meeting.broken


def test_two_maps_share_one_read(cube, model, tmp_path, monkeypatch):
    cube.to_zarr(tmp_path / "c.zarr")
    layers, reads, read = xcba.open_layers(tmp_path / "c.zarr"), [], ChunkFiles.read
    monkeypatch.setattr(ChunkFiles, "read", lambda *given: reads.append(1) or read(*given))
    (model.predict(layers) - model.predict(layers, "link")).compute()
    assert len(reads) == len(cube)


def test_remote_blocks_are_fetched_while_the_cores_are_at_work(cube, web, monkeypatch):
    cube.chunk(20).to_zarr(web.root / "c.zarr")
    layers, asked, step = xcba.open_layers(f"{web.url}/c.zarr", chunks=20), set(), Scan.step
    wanted, enough = min(CPU_COUNT + BLOCKS_AHEAD, layers.bio1.data.npartitions), threading.Event()

    def note(name, start):
        asked.add(name.partition("/c/")[2])
        if len(asked) >= wanted:
            enough.set()

    def stalled(*given):
        assert enough.wait(10)
        return step(*given)

    web.fault = note
    monkeypatch.setattr(Scan, "step", stalled)
    assert layers.cba.summarize().background.n_cells == cube.bio1.count()


def test_a_fetched_block_stays_compressed_until_a_core_is_free():
    decoded = threading.Event()
    reader = threading.Thread(target=fetched_together, args=([lambda: decoded.set],))
    with ExitStack() as others:
        for _ in range(CPU_COUNT):
            others.enter_context(at_work())
        reader.start()
        assert not decoded.wait(0.1)
    assert decoded.wait(10)


def meeting(parties, function):
    """Let a function's calls through only when so many are under way at once."""
    barrier = threading.Barrier(parties, timeout=5)
    return lambda *given, **named: (barrier.wait(), function(*given, **named))[1]


def test_a_remote_stores_axes_are_asked_for_at_once(cube, web):
    cube.to_zarr(web.root / "c.zarr")
    together = meeting(2, lambda: None)
    web.fault = lambda name, start: together() if name.endswith(("x/c/0", "y/c/0")) else None
    np.testing.assert_allclose(xcba.open_layers(f"{web.url}/c.zarr").x, cube.x)


def test_remote_layers_are_listed_at_once(cube, records, s3, tmp_path, monkeypatch):
    cube.to_zarr("s3://data/listed", storage_options=s3)
    layers = xcba.open_layers("s3://data/listed", storage_options=s3)
    monkeypatch.setattr(absent, "_files", meeting(len(cube), absent._files))
    monkeypatch.setattr(inputs, "contents", meeting(len(cube), inputs.contents))
    xcba.write(layers.cba.fit(records).predict(layers), tmp_path / "map.zarr")
    assert xr.open_zarr(tmp_path / "map.zarr").cloglog.count() == cube.bio1.count()
