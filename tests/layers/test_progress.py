import io
import sys
import threading
from types import SimpleNamespace

import dask
import dask.array as da
import pytest
from dask.callbacks import Callback
from dask.diagnostics import ProgressBar

import xcba
from xcba.cli import main
from xcba.layers.parallel import in_parallel
from xcba.layers.progress import progress_bar, shows_progress, tick


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.drawn = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        self.drawn.set()
        return super().write(text)


@pytest.fixture(autouse=True)
def no_callback_is_left(monkeypatch):
    monkeypatch.setattr(Callback, "active", set())


def terminal(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr("xcba.layers.progress._DELAY", 0)
    return screen


def test_a_long_call_with_nothing_to_count_shows_the_time(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr("xcba.layers.progress._DELAY", 0.05)
    assert shows_progress("Thinking")(screen.drawn.wait)(30)
    assert "Thinking: 00:" in screen.getvalue()


@pytest.mark.parametrize(
    ("delay", "progress", "shown"), [(0, None, 1), (0, False, 0), (99, None, 0)]
)
def test_inner_steps_follow_the_outer_call(monkeypatch, delay, progress, shown):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr("xcba.layers.progress._DELAY", delay)

    @shows_progress("Outer")
    def call(progress):
        with progress_bar("channel", "Inner", 2, None):
            tick("channel")

    call(progress=progress)
    assert ("Inner" in screen.getvalue(), bool(screen.getvalue())) == (shown, shown)


def test_a_notebook_sees_the_work_in_memory(model, monkeypatch):
    screen = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("xcba.layers.progress._DELAY", 0)
    model.cross_validate(2)
    assert "Cross-validating" in screen.getvalue()


def test_computing_a_map_counts_its_tasks(model, cube, monkeypatch):
    screen = terminal(monkeypatch)
    lazy = model.predict(cube)
    lazy.compute()
    assert "Computing: 100%" in screen.getvalue()
    screen.truncate(0)
    lazy.mean().compute()
    assert "Computing: 100%" in screen.getvalue()


def test_only_a_bare_compute_of_xcbas_work_is_counted(model, cube, monkeypatch, tmp_path):
    screen = terminal(monkeypatch)
    lazy = model.predict(cube)
    da.ones(8, chunks=2).sum().compute()
    xcba.write(lazy, tmp_path / "quiet.zarr", progress=False)
    xcba.write(lazy, tmp_path / "shown.zarr")
    with ProgressBar(out=io.StringIO()):
        lazy.compute()
    assert "Writing" in screen.getvalue()
    assert "Computing" not in screen.getvalue()


def test_a_compute_that_fails_closes_its_bar_unfilled(model, cube, monkeypatch):
    screen = terminal(monkeypatch)
    lazy = model.predict(cube).data
    with pytest.raises(ZeroDivisionError):
        lazy.map_blocks(lambda _: 1 / 0, meta=lazy._meta).compute()
    assert "Computing" in screen.getvalue()
    assert "Computing: 100%" not in screen.getvalue()
    lazy.compute()
    assert "Computing: 100%" in screen.getvalue()


def test_dask_is_left_alone_where_nobody_is_looking(model, cube):
    model.predict(cube).compute()
    assert not Callback.active


@pytest.mark.parametrize(("flags", "shown"), [([], True), (["--no-progress"], False)])
def test_a_command_can_be_silenced(cube, monkeypatch, tmp_path, flags, shown):
    cube.to_zarr(store := tmp_path / "cube.zarr", consolidated=False)
    screen = terminal(monkeypatch)
    assert main(["inspect", str(store), *flags]) == 0
    assert bool(screen.getvalue()) == shown


def test_a_map_made_within_a_compute_does_not_hide_the_users_bar(model, cube, monkeypatch):
    screen = terminal(monkeypatch)
    lazy = model.predict(cube)
    dask.delayed(lambda: model.predict(cube).shape)().compute()
    with ProgressBar(out=io.StringIO()):
        lazy.compute()
    assert "Computing" not in screen.getvalue()


def test_standard_error_need_only_be_able_to_write(model, cube, monkeypatch):
    terminal(monkeypatch)
    lazy = model.predict(cube)
    monkeypatch.setattr(sys, "stderr", SimpleNamespace(write=len))
    assert lazy.compute().equals(model.predict(cube))


def test_silence_reaches_steps_in_other_threads(monkeypatch):
    def step(name):
        with progress_bar(name, "Inner", 1, None):
            tick(name)

    screen = terminal(monkeypatch)
    shows_progress("Outer")(lambda progress: in_parallel(step, "ab"))(progress=False)
    assert not screen.getvalue()
