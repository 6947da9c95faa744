"""Pictures of results."""

from fsu_dask.plots.figure import plot

__all__ = ["plot"]
