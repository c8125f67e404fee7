"""Fit twenty species from one pass, and map each of them and their richness."""

import numpy as np
import pandas as pd

import xcba

ds = xcba.datasets.virtual_landscape(384).persist()
rng = np.random.default_rng(0)
tables = []
for k in range(20):
    niche = dict(zip(ds, rng.normal(0, 0.01, len(ds)), strict=True))
    found = xcba.datasets.virtual_species(ds, niche, records=150, seed=k).records
    tables.append(found.assign(species=f"species {k + 1:02}"))

models = ds.cba.fit(pd.concat(tables), species="species", features="lq")
print(models.evaluate().round(2))
print("Not fitted:", models.failed or "none")

xcba.write(models.predict(ds), "output/species.zarr", overwrite=True)
xcba.write(models.richness(ds, threshold="p10"), "output/richness.tif", overwrite=True)
models.save("output/species.xcba")
