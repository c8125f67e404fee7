"""The standard cube, and ways to time things on it."""

import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import dask.array as da
import numcodecs
import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from rasterio.session import DummySession

import xcba

FOLDER = Path(os.environ.get("XCBA_BENCH_DIR", "output/benchmarks"))
NICHE = {"bio1": 0.03, "bio2": -0.02, "bio3": 0.01}
warnings.filterwarnings("ignore", "Consolidated metadata")


def zarr_cube(shape=(4096, 4096), noisy=False):
    """Store a cube of 19 layers as zstd Zarr in 1024 x 1024 chunks, unless it is there."""
    path = FOLDER / f"{'noisy' if noisy else 'cube'}-{shape[0]}x{shape[1]}.zarr"
    if not path.with_suffix(".csv").exists():
        cube = xcba.datasets.virtual_landscape(shape, layers=19)
        if noisy:
            rng = da.random.default_rng(0)
            for name, layer in cube.items():
                noise = rng.random(shape, np.float32, chunks=layer.chunks) - np.float32(0.5)
                cube[name] = layer.copy(data=layer.data + noise / 10)
        cube.to_zarr(path, mode="w")
        species = xcba.datasets.virtual_species(xr.open_zarr(path), NICHE)
        species.records.to_csv(path.with_suffix(".csv"), index=False)
    return path, pd.read_csv(path.with_suffix(".csv"))


def geotiffs(store, kind):
    """Copy a cube to one file a layer: "cog", or in strips like WorldClim, "deflate" or "lzw"."""
    (folder := store.with_suffix(f".{kind}")).mkdir(exist_ok=True)
    options = {"driver": "COG", "compress": "deflate", "overviews": "none"}
    for name, layer in xr.open_zarr(store).items():
        if not (path := folder / f"{name}.tif").exists():
            layer = layer.load().drop_encoding().rio.write_nodata(-3.4e38, encoded=True)
            layer.rio.to_raster(
                draft := folder / "draft",
                **options if kind == "cog" else {"driver": "GTiff", "compress": kind},
            )
            draft.rename(path)
    return [folder / f"bio{number}.tif" for number in range(1, 20)]


def community(store, species=1000, each=200):
    """Draw species with niches of their own from a pool of cells."""
    if not (path := store.with_suffix(".species.csv")).exists():
        cube, rng, tables = xcba.open_layers(store), np.random.default_rng(0), []
        drawn = xcba.datasets.virtual_species(cube, {"bio1": 0.0}, records=300_000)
        pool = cube.cba.summarize(drawn.records)
        values, places = pool.presences, pool.records.query("status == 'kept'")[["x", "y"]]
        z = ((values - values.mean()) / values.std()).to_numpy()
        for k in range(species):
            liking = np.exp(z[:, rng.choice(19, 3, replace=False)] @ rng.normal(0, 0.6, 3))
            rows = rng.choice(len(z), each, p=liking / liking.sum())
            tables.append(places.iloc[rows].assign(species=f"species {k}"))
        pd.concat(tables).to_csv(path, index=False)
    return pd.read_csv(path)


@cache
def local_species(store, species, each=200):
    """Scatter each species' records over the land within a square of 3° about a known place."""
    layer, rng = xr.open_zarr(store).bio1, np.random.default_rng(0)
    land, x, y = layer.notnull().values, layer.x.values, layer.y.values
    reach, tables = int(1.5 / (x[1] - x[0])), []
    for centre in rng.choice(np.flatnonzero(land), species):
        at = np.unravel_index(centre, land.shape) + rng.integers(-reach, reach, (10 * each, 2))
        row, column = at[((at >= 0) & (at < land.shape)).all(axis=1)].T
        tables.append(np.column_stack([x[column], y[row]])[land[row, column]][:each])
    names = np.repeat(np.arange(species), [len(table) for table in tables])
    return pd.DataFrame(np.vstack(tables), columns=["x", "y"]).assign(species=names)


def on_two_threads(function, items):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(function, items))


def decompress(store):
    """Read and decompress every chunk file, and do nothing else. This is the floor, D."""
    codec = numcodecs.Zstd()
    on_two_threads(lambda path: len(codec.decode(path.read_bytes())), store.glob("bio*/c/*/*"))


def gdal_read(paths):
    """Read every cell with GDAL, a million at a time into one buffer, and do nothing else."""

    def read(path):
        with rasterio.open(path) as raster:
            height, width = raster.shape
        out = np.empty((256, width), np.float32)
        # With these settings and a new handle each time, GDAL takes half its usual time.
        # With AWS keys in the environment, rasterio's own session would add a third.
        with rasterio.Env(session=DummySession(), GDAL_NUM_THREADS="1"):
            for row in range(0, height, 256):
                with rasterio.open(path) as raster:
                    raster.read(1, window=((row, row + 256), (0, width)), out=out)

    on_two_threads(read, paths)


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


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
