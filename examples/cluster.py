"""Fit Maxent on every cell of a cube, and map it, on a Dask cluster.

Give a scheduler's address to use a cluster of your own. Its workers need xcba installed.
"""

import sys

from distributed import Client, LocalCluster

import xcba


def run():
    ds = xcba.datasets.virtual_landscape(2048)
    records = xcba.datasets.virtual_species(ds).records
    model = ds.cba.fit(records, method="maxent", exact=True)
    print(model)
    # A GeoTIFF is written by the client, so the workers need not see this disk.
    xcba.write(model.predict(ds), "output/cluster.tif", overwrite=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        with Client(sys.argv[1]):
            run()
    else:
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(2, threads_per_worker=1, **loopback) as cluster, Client(cluster):
            run()
