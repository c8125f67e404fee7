"""Fit and map the standard cube, against the time it takes to read it, and against elapid.

Name stores to run only those: `zarr`; `zstd`, `deflate` or `lzw` for COGs; or `zarrs`, if that
package is installed.
"""

import sys

import dask
import numpy as np
import xarray as xr
import zarr
from common import FOLDER, cog_cube, race, read_floor, read_floor_by_chunk, show, zarr_cube
from dask.system import CPU_COUNT

import xcba

path, records = zarr_cube()


def fit_and_map(cube, target):
    xcba.write(cube.cba.fit(records).predict(cube), FOLDER / target, overwrite=True)


def with_elapid(folder, labels):
    import elapid

    rasters = [str(folder / f"{name}.tif") for name in labels]
    presence = elapid.xy_to_geoseries(records.x, records.y)
    background = elapid.sample_raster(rasters[0], count=10_000)
    tables = [
        elapid.annotate(p, rasters, labels=labels, quiet=True) for p in (presence, background)
    ]
    x = np.concatenate([table[labels] for table in tables])
    y = np.repeat([1, 0], [len(table) for table in tables])
    known = np.isfinite(x).all(axis=1)
    model = elapid.MaxentModel(feature_types=["linear"]).fit(x[known], y[known])
    elapid.apply_model_to_rasters(model, rasters, str(FOLDER / "elapid.tif"), quiet=True)


def read_with_spare_thread(cube):
    with dask.config.set(num_workers=CPU_COUNT + 1):
        read_floor(cube)


def measure(name):
    folder = None if name.startswith("zarr") else cog_cube(name)
    cube = xcba.open_layers(folder) if folder else xr.open_zarr(path)
    actions = {
        "floor by block": lambda: read_floor(cube),
        "floor by chunk": lambda: read_floor_by_chunk(cube),
        "fit": lambda: cube.cba.fit(records),
        "fit and Zarr map": lambda: fit_and_map(cube, "map.zarr"),
    }
    if folder:
        actions["open, fit and COG map"] = lambda: fit_and_map(xcba.open_layers(folder), "map.tif")
        actions["elapid"] = lambda: with_elapid(folder, list(cube))
    else:
        actions["read on the fit's threads"] = lambda: read_with_spare_thread(cube)
    times = race(actions, rounds=5 if folder else 9)
    for label, value in times.items():
        show(f"{name}: {label}", value, "s")
    ratios = times / times.filter(like="floor").min()
    show(f"{name}: fit / the lower floor", ratios["fit"], "x", "1.2")
    show(f"{name}: fit and Zarr map / the lower floor", ratios["fit and Zarr map"], "x", "3.5")
    if folder:
        ratio = times["elapid"] / times["open, fit and COG map"]
        show(f"{name}: elapid / xcba, from COGs to a GeoTIFF", ratio, "x", "5 or more")


for name in sys.argv[1:] or ("zarr", "zstd", "deflate", "lzw"):
    pipeline = {"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"} if name == "zarrs" else {}
    with zarr.config.set(pipeline):
        measure(name)
