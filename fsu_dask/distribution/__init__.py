"""What people ask of a density: its quantiles, the levels of its regions, and draws from it."""

from fsu_dask.distribution.draws import sample
from fsu_dask.distribution.regions import levels
from fsu_dask.distribution.shares import quantiles

__all__ = ["levels", "quantiles", "sample"]
