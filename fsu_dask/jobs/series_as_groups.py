"""Series that are robust, at points or with a bandwidth for each row: each is run as a group."""

import numpy as np
import xarray as xr

from fsu_dask.inputs.cubes import Cube
from fsu_dask.results.labelling import GROUP_SIZES, POINT, SERIES_SIZES, reserved_against_sets
from fsu_dask.results.sets import check_free, with_labels_of


def series_numbers(cube: Cube) -> xr.DataArray:
    numbers = np.arange(cube.n_series).reshape(tuple(cube.across.values()))
    return xr.DataArray(numbers, dims=list(cube.across), name="series number")


def as_series(ds: xr.Dataset, cube: Cube) -> xr.Dataset:
    """From the result whose groups were `series_numbers`."""
    by = ds.attrs.pop("by")
    check_free(cube, [*map(str, ds.variables), *reserved_against_sets("transform" in ds.coords)])
    sizes, unfolded = {dim: {**cube.along, **cube.across}[dim] for dim in cube.dims}, {}
    is_shared = cube.shares_first(len(ds.attrs["columns"]))
    for name, variable in ds.drop_vars(by).variables.items():
        if by in variable.dims:
            variable = variable.unstack({by: cube.across})
        elif by not in ds.dims and POINT in variable.dims:  # the sample's own rows, in C order
            variable = variable.unstack({POINT: sizes}).stack({POINT: list(cube.along)})
            if is_shared and name in ds.coords:
                variable = variable.isel(dict.fromkeys(cube.across, 0))
        unfolded[SERIES_SIZES if name == GROUP_SIZES else name] = variable
    data = {name: unfolded.pop(name) for name in ds.data_vars}
    return with_labels_of(
        cube, xr.Dataset(data, unfolded, ds.attrs | {"n_samples": cube.n_rows, "n_dropped": 0})
    )
