import multiprocessing
import sys
import threading
from contextlib import ExitStack

import dask
import numpy as np
import pytest
from dask.system import CPU_COUNT

import xcba
from xcba.files.chunks import ChunkFiles
from xcba.layers.cores import all_cores, at_work, shared_out

pytestmark = pytest.mark.skipif(CPU_COUNT < 2, reason="there is no core to borrow")


class Readers:
    """Notes who calls. The first waits for company, for as long as it is given."""

    def __init__(self, patience):
        self.threads, self.joined, self.patience = set(), threading.Event(), patience

    def __call__(self):
        self.threads.add(threading.current_thread())
        if len(self.threads) > 1 or not self.joined.wait(self.patience):
            self.joined.set()


@pytest.mark.parametrize(
    ("config", "borrows"), [({}, True), ({"num_workers": 1}, False), ({"scheduler": "sync"}, False)]
)
def test_a_lone_block_borrows_cores_unless_they_were_limited(
    cube, tmp_path, monkeypatch, config, borrows
):
    cube.to_zarr(tmp_path / "c.zarr")
    layers = xcba.open_layers(tmp_path / "c.zarr", chunks=10_000)
    readers, read = Readers(10 if borrows else 0.2), ChunkFiles.read
    monkeypatch.setattr(ChunkFiles, "read", lambda *given: readers() or read(*given))
    with dask.config.set(config):
        found = layers.cba.summarize().background
    assert (len(readers.threads) > 1) == borrows
    np.testing.assert_allclose(found.mean, cube.cba.summarize().background.mean, 1e-12)


def test_no_core_is_borrowed_while_all_are_at_work():
    readers = Readers(0.2)
    with all_cores(), ExitStack() as others:
        for _ in range(CPU_COUNT - 1):
            others.enter_context(at_work())
        shared_out([readers] * 4)
    assert readers.threads == {threading.current_thread()}


def test_layers_keep_their_order_whoever_finishes_first():
    last = threading.Event()
    with all_cores():
        made = shared_out([lambda: last.wait(10) and "a", lambda: "b", lambda: last.set() or "c"])
    assert made == ("a", "b", "c")


def test_a_borrowed_cores_error_is_raised():
    owner, readers = threading.current_thread(), Readers(10)

    def make():
        readers()
        if threading.current_thread() != owner:
            raise OSError("damaged")

    with all_cores(), pytest.raises(OSError, match="damaged"):
        shared_out([make] * 3)


@pytest.mark.skipif(sys.platform != "linux", reason="forking is not safe there")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_forked_child_can_make_a_pass_of_its_own(cube):
    def count():
        return cube.cba.summarize().background.n_cells

    cells = count()
    child = multiprocessing.get_context("fork").Process(target=lambda: sys.exit(count() != cells))
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
