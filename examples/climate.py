"""Project a model on warmer climates, and mark where it has to extrapolate."""

import pandas as pd
import xarray as xr

import xcba

today = xcba.datasets.virtual_landscape(512, layers=4).persist()
# The species does best where bio1 is near its mean.
niche = -(((today.bio1 - today.bio1.mean()) / 15) ** 2) - 0.02 * today.bio2
records = xcba.datasets.virtual_species(today, niche, records=400).records
model = today.cba.fit(records, method="maxent", features="lq")

# Only bio1 changes. The other layers broadcast over the scenarios.
warming = xr.DataArray([0, 20, 60], [pd.Index(["today", "low", "high"], name="scenario")])
futures = today.assign(bio1=today.bio1 + warming)

suitable, novelty = model.binary(futures), model.novelty(futures)
shares = {
    "suitable": suitable.mean(["y", "x"]),
    "novel": (novelty < 0).sum(["y", "x"]) / novelty.count(["y", "x"]),
}
print("Share of the land's cells:")
print(pd.DataFrame({name: share.to_series() for name, share in shares.items()}).round(3))

# Each scenario becomes a band.
xcba.write(model.predict(futures), "output/projection.tif", overwrite=True)
xcba.write(novelty, "output/novelty.tif", overwrite=True)
