"""Finding one's way in a result that runs along `point`."""

import numpy as np
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.results.dimensions import Dimensions, unrotated_dimensions
from fsu_dask.results.labelling import POINT, point_coordinates


def is_at_points(ds: xr.Dataset) -> bool:
    """A grid of a column that is called "point" has a bandwidth of that name."""
    return POINT in ds.dims and f"bandwidth_{POINT}" not in ds.coords


def point_dimensions(ds: xr.Dataset) -> Dimensions:
    """With the points' coordinates in place of dimensions."""
    column_of = point_coordinates(ds)
    if not column_of or not column_of.keys() <= ds.coords.keys():
        along = (str(name) for name, own in ds.coords.items() if own.dims == (POINT,))
        column_of = {name: name for name in along if not name.startswith("bandwidth_")}
    if any(ds[name].ndim > 1 for name in column_of):
        raise InputError("Each series of ds has points of its own. Choose one with sel or isel.")
    if not column_of or not ds.sizes[POINT]:
        raise InputError("ds has no points. Pass the Dataset from density() or regress().")
    return unrotated_dimensions(ds, column_of)


def on_a_grid(ds: xr.Dataset) -> xr.Dataset:
    """On one axis, the points of a result are a grid."""
    if not is_at_points(ds):
        return ds
    dim, *others = point_dimensions(ds).dims
    if others:
        raise InputError(
            "ds holds values at scattered points on several axes, so there is no grid to "
            "interpolate. Make the result again, with the new points as at, or on a grid."
        )
    ds = ds.isel({POINT: np.flatnonzero(ds[dim].notnull().to_numpy())})
    if (width := f"bandwidth_{dim}") not in ds.coords:  # it was rotated, or interpolated
        ds = ds.drop_vars(["origin", "transform", "component", "bandwidth_pc0"], errors="ignore")
        ds = ds.assign_coords({width: (POINT, np.zeros(ds.sizes[POINT]))})
    return ds.swap_dims({POINT: dim})
