"""Many species, many records, hinge maps and exact fits on the standard cube."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import NICHE, race, show, zarr_cube

import xcba
from xcba.datasets import virtual_species

path, records = zarr_cube()
cube = xr.open_zarr(path)


def community(species=1000, each=200):
    """Draw species with niches of their own from a pool of cells."""
    rng = np.random.default_rng(0)
    pool = cube.cba.summarize(virtual_species(cube, {"bio1": 0.0}, records=300_000).records)
    values, places = pool.presences, pool.records.query("status == 'kept'")[["x", "y"]]
    z = ((values - values.mean()) / values.std()).to_numpy()
    tables = []
    for k in range(species):
        liking = np.exp(z[:, rng.choice(19, 3, replace=False)] @ rng.normal(0, 0.6, 3))
        rows = rng.choice(len(z), each, p=liking / liking.sum())
        tables.append(places.iloc[rows].assign(species=f"species {k}"))
    return pd.concat(tables, ignore_index=True)


many = community()
one = many[many.species == "species 0"]
crowd = virtual_species(cube, NICHE, records=100_000).records
linear = cube.cba.fit(records)
hinge = linear.summary.fit(method="maxent", features="lqh")
with warnings.catch_warnings(action="ignore", category=xcba.XcbaWarning):
    times = race(
        {
            "one species of 200 records": lambda: cube.cba.fit(one),
            "1,000 species of 200 records": lambda: cube.cba.fit(many, species="species"),
            "one species of 100,000 records": lambda: cube.cba.fit(crowd),
            "linear map": lambda: linear.predict(cube).max().compute(),
            "hinge map": lambda: hinge.predict(cube).max().compute(),
        },
        rounds=3,
    )
    models = cube.cba.fit(many, species="species")
    gaps = [
        (cube.cba.fit(many[many.species == name]).coef - models[name].coef).abs().max()
        for name in list(models)[::250]
    ]
for label, value in times.items():
    show(label, value, "s")
show("1,000 species / one", times.iloc[1] / times.iloc[0], "x", "3")
show("100,000 records add", times.iloc[2] - times.iloc[0], "s", "1")
show("hinge map / linear map", times["hinge map"] / times["linear map"], "x", "1.5")
show("largest gap from a species' own fit, of four", max(gaps))
