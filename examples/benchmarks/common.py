"""The standard cube, and ways to time things on it."""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute

import xcba

FOLDER = Path(os.environ.get("XCBA_BENCH_DIR", "output/benchmarks"))
NICHE = {"bio1": 0.03, "bio2": -0.02, "bio3": 0.01}
warnings.filterwarnings("ignore", "Consolidated metadata")


def zarr_cube(shape=(4096, 4096)):
    """Store a cube of 19 layers as zstd Zarr in 1024 x 1024 chunks, unless it is there."""
    path = FOLDER / f"cube-{shape[0]}x{shape[1]}.zarr"
    if not path.with_suffix(".csv").exists():
        xcba.datasets.virtual_landscape(shape, layers=19).to_zarr(path, mode="w")
        species = xcba.datasets.virtual_species(xr.open_zarr(path), NICHE)
        species.records.to_csv(path.with_suffix(".csv"), index=False)
    return path, pd.read_csv(path.with_suffix(".csv"))


def cog_cube(compress):
    """Store the standard cube as one COG a layer."""
    folder, cube = FOLDER / compress, xr.open_zarr(zarr_cube()[0])
    folder.mkdir(exist_ok=True)
    for name, layer in cube.items():
        if not (path := folder / f"{name}.tif").exists():
            layer = layer.load().rio.write_nodata(np.nan, encoded=True)
            layer.rio.to_raster(path, driver="COG", compress=compress, overviews="none")
    return folder


def _nothing(*blocks):
    return np.zeros((1, 1), bool)


def read_floor(cube):
    """Decode every chunk and do nothing with it. One task takes a block of all the layers."""
    arrays = [layer.data for layer in cube.values()]
    da.map_blocks(_nothing, *arrays, chunks=(1, 1), dtype=bool).compute()


def read_floor_by_chunk(cube):
    """Do the same with one task a chunk, which lets memory be reused sooner."""
    compute(*(da.map_blocks(_nothing, v.data, chunks=(1, 1), dtype=bool) for v in cube.values()))


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def race(actions, rounds=7):
    """Warm each action, then run them in turn, so that all meet the same noise. Give medians."""
    for action in actions.values():
        action()
    times = [{name: seconds(action) for name, action in actions.items()} for _ in range(rounds)]
    return pd.DataFrame(times).median()


def child(*arguments, **environment):
    """Run Python in a new process, and give the number that it prints."""
    command = [sys.executable, *arguments]
    return float(subprocess.check_output(command, env=os.environ | environment).split()[-1])


def peak_megabytes():
    """Give this process's peak resident memory. Unlike getrusage, it leaves out the parent's."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1000


def show(label, value, unit="", target=""):
    print(f"{label:<58}{value:>10.4g} {unit:<4}{target and f' (target: {target})'}", flush=True)
