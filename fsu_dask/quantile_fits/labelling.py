"""The coordinate `quantile` of a result."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from fsu_dask.smoother import Estimates

QUANTILE = "quantile"
BY_LEVEL = ("estimate", "gradient", "standard_error", "lower", "upper")
_ATTRS = {"long_name": "level of the quantile"}


def with_levels(estimates: Estimates, label: Callable[[Estimates], xr.Dataset]) -> xr.Dataset:
    """`label` makes a mean's Dataset. Here the rising levels follow the responses of a variable."""
    asked, variables = estimates.rows.job.options.quantile, estimates.variables
    axis, each = variables["density"].ndim + 1, []
    for rank in ranks_of(asked):
        own = {
            name: variables[name][(slice(None),) * axis + (rank,)]
            for name in BY_LEVEL
            if name in variables
        }
        reserved = {QUANTILE: variables["degree"]}  # no axis or group then takes that name
        each.append(label(estimates._replace(variables=variables | own | reserved)))
    ds, free = each[0], QUANTILE
    while free in ds.variables:  # a cube may have brought such a coordinate
        free += "_"
    ds = ds.rename({QUANTILE: free}) if free != QUANTILE else ds
    if not isinstance(asked, tuple):
        return ds.assign_coords({QUANTILE: xr.Variable((), asked, _ATTRS)})
    joined = {
        name: xr.Variable.concat([one[name].variable for one in each], QUANTILE)
        for name in BY_LEVEL
        if name in ds.data_vars
    }
    return ds.assign(joined).assign_coords(
        {QUANTILE: xr.Variable(QUANTILE, np.array(asked), _ATTRS)}
    )


def ranks_of(asked: float | tuple[float, ...]) -> list[int]:
    """The place of each level among the rising ones."""
    return np.argsort(np.argsort(np.atleast_1d(asked))).tolist()


def levels_of(ds: xr.Dataset) -> float | list[float] | None:
    """None unless the result is of quantiles. An axis or a group may have that name too."""
    is_ours = QUANTILE in ds.coords and ds[QUANTILE].attrs.get("long_name") == _ATTRS["long_name"]
    return ds[QUANTILE].to_numpy().tolist() if is_ours else None
