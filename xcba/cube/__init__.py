"""All that touches Dask: grids, blocks, the pass and lazy maps."""
