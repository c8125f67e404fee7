"""Scan a cube on S3 tile by tile, merge the summaries, fit, and write the map back.

    python examples/s3_pipeline.py s3://bucket/prefix

Credentials and any endpoint come from the usual AWS environment variables. It needs the
``cloud`` extra.
"""

import sys

import xcba

if len(sys.argv) != 2:
    sys.exit(__doc__)
root = sys.argv[1].rstrip("/")

# Stand-ins for your own layers and records.
landscape = xcba.datasets.virtual_landscape(512, chunks=256)
landscape.to_zarr(f"{root}/layers.zarr", mode="w")
xcba.datasets.virtual_species(landscape).records.to_csv(f"{root}/records.csv", index=False)

# Each tile could be a job of its own.
ds = xcba.open_layers(f"{root}/layers.zarr")
for name, rows in {"north": slice(0, 256), "south": slice(256, None)}.items():
    ds.isel(y=rows).cba.summarize(f"{root}/records.csv", tile=True).save(f"{root}/{name}.xcba")

summary = xcba.load(f"{root}/north.xcba").merge(xcba.load(f"{root}/south.xcba"))
model = summary.fit(features="auto")
model.save(f"{root}/model.xcba")

# If this is interrupted, running it again finishes the map.
xcba.write(model.predict(ds), f"{root}/map.zarr", resume=True, chunks=128, shards=256)
print(summary)
