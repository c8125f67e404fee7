"""Fit and map the standard cube, against the time it takes to read it, and against elapid."""

import sys

import numpy as np
import xarray as xr
from common import FOLDER, cog_cube, race, read_floor, read_floor_by_chunk, show, zarr_cube

import xcba

path, records = zarr_cube()
cubes = {"Zarr": xr.open_zarr(path), "COG": xcba.open_layers(cog_cube())}


def fit_and_map(cube, target):
    xcba.write(cube.cba.fit(records).predict(cube), FOLDER / target, overwrite=True)


def with_elapid():
    import elapid

    rasters = [str(cog_cube() / f"{name}.tif") for name in cubes["COG"]]
    labels = list(cubes["COG"])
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


for name, cube in cubes.items():
    actions = {
        "floor by block": lambda cube=cube: read_floor(cube),
        "floor by chunk": lambda cube=cube: read_floor_by_chunk(cube),
        "fit": lambda cube=cube: cube.cba.fit(records),
        "fit and Zarr map": lambda cube=cube: fit_and_map(cube, "map.zarr"),
        "fit and COG map": lambda cube=cube: fit_and_map(cube, "map.tif"),
    }
    if name == "COG" and "--no-elapid" not in sys.argv:
        actions["open, fit and COG map"] = lambda: fit_and_map(
            xcba.open_layers(cog_cube()), "map.tif"
        )
        actions["elapid"] = with_elapid
    times = race(actions, rounds=5)
    for label, value in times.items():
        show(f"{name}: {label}", value, "s")
    floor = times.filter(like="floor").min()
    show(f"{name}: fit / the lower floor", times["fit"] / floor, "x", "1.2")
    show(
        f"{name}: fit and Zarr map / the lower floor", times["fit and Zarr map"] / floor, "x", "3.5"
    )
    if "elapid" in times:
        show(
            "elapid / xcba, from COGs to a GeoTIFF",
            times["elapid"] / times["open, fit and COG map"],
            "x",
            "5 or more",
        )
