"""The Dask layer: passes over the sample, the sort, reductions and the sweep graph."""
