"""Values of a result between its grid points."""

from fsu_dask.interpolation.points import interpolate

__all__ = ["interpolate"]
