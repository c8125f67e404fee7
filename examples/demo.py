"""Write a virtual cube, fit a species whose niche is known, and see how much of it comes back."""

import sys
import time
import warnings
from pathlib import Path

import pandas as pd
import xarray as xr

import xcba

warnings.filterwarnings("ignore", "Consolidated metadata")
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output/demo")
folder.mkdir(parents=True, exist_ok=True)

print("Writing a landscape of 2048 x 2048 cells and 8 layers...")
xcba.datasets.virtual_landscape(2048).to_zarr(folder / "layers.zarr", mode="w")
ds = xr.open_zarr(folder / "layers.zarr")
niche = {"bio1": 0.02, "bio2": -0.015, "bio4": 0.01}
species = xcba.datasets.virtual_species(ds, niche, records=1000)
species.records.to_csv(folder / "records.csv", index=False)

start = time.perf_counter()
model = ds.cba.fit(folder / "records.csv")
print(f"Fitted in {time.perf_counter() - start:.1f} s, with any compiling.\n\n{model}\n")

xcba.write(model.predict(ds), folder / "map.tif", overwrite=True)
ax = model.plot.map(ds)
ax.set_title("A virtual species; dots are its records")
ax.figure.savefig(folder / "map.png", dpi=110)
model.report(folder / "report.html", ds)

slopes = pd.DataFrame({"truth": pd.Series(niche), "fitted": model.coef * model.scale}).fillna(0)
fitted = model.predict(ds, "intensity")
print(f"Slopes, which are the coefficients times the scale:\n{slopes.round(4)}\n")
print(f"Correlation with the true intensity: {float(xr.corr(fitted, species.intensity)):.3f}")
print(f"Jeffreys divergence from it:         {xcba.jeffreys(fitted, species.intensity):.3f}")
print(f"\nSee map.png, report.html and map.tif in {folder}.")
