"""Along a log axis the sums give densities and slopes per decade. A result has them per unit."""

import math

import numpy as np
import xarray as xr

from fsu_dask.results.at_points import is_at_points
from fsu_dask.results.dimensions import dimensions_of, is_log
from fsu_dask.results.labelling import point_coordinates
from fsu_dask.stages.solve.band_parts import LOWER, UPPER


def per_own_unit(ds: xr.Dataset) -> xr.Dataset:
    return _rescaled(ds, -1) if "scale" in ds.attrs else ds


def per_decade(ds: xr.Dataset) -> xr.Dataset:
    return _rescaled(ds, 1)


def _rescaled(ds: xr.Dataset, power: int) -> xr.Dataset:
    ds, densities = (
        ds.copy(),
        ["density", *["standard_error", LOWER, UPPER] * (ds.attrs.get("method") != "regress")],
    )
    for column, length in _lengths_of_a_decade(ds):
        factors = dict.fromkeys(densities, length**power)
        if "axis" in ds.coords:
            factors["gradient"] = (length**power).where(ds["axis"].variable == column, 1.0)
        for name in factors.keys() & ds.data_vars.keys():
            own = ds[name].variable
            ds[name] = own.copy(data=(own * factors[name]).transpose(*own.dims).data)
    return ds


def _lengths_of_a_decade(ds: xr.Dataset) -> list[tuple[str, xr.Variable]]:
    """`x ln 10` for each log column, in factors that run along one dimension at most."""
    if is_at_points(ds):
        pairs = point_coordinates(ds).items()
        return [
            (c, _length(ds[name])) for name, c in pairs if name in ds.coords and is_log(ds[name])
        ]
    own, factors = dimensions_of(ds), []
    for k in np.flatnonzero(own.logs):
        if own.origin is None or own.transform is None:
            lengths = [_length(ds[own.dims[k]])]
        else:
            row = zip(np.linalg.inv(own.transform)[k], own.dims, strict=True)
            lengths = [xr.Variable(dim, 10 ** (weight * ds[dim].to_numpy())) for weight, dim in row]
            lengths[0] = lengths[0] * (math.log(10) * 10 ** own.origin[k])
        factors += [(own.columns[k], length) for length in lengths]
    return factors


def _length(coordinate: xr.DataArray) -> xr.Variable:
    x = coordinate.data
    x = x / np.timedelta64(1, "s") if x.dtype.kind == "m" else x.astype(float)
    return xr.Variable(coordinate.dims, x * math.log(10))
