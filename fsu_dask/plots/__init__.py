"""Pictures of results."""

from fsu_dask.plots.figure import plot, save_figure

__all__ = ["plot", "save_figure"]
