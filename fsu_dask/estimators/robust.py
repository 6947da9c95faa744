"""Cleveland's robust fit: the same windows again, with less weight where residuals are large."""

import numpy as np

from fsu_dask.estimators.robust_weights import reweighted_rows
from fsu_dask.estimators.row_fits import RowFitter
from fsu_dask.smoother import Estimates, Smoother

_FITTED = ("estimate", "gradient", "standard_error")  # these have an entry for each response


def robust_estimates(smoother: Smoother) -> Estimates:
    """The plain fit gives the density, and stands in where all of a window's rows are outliers."""
    rows, fitter = smoother.rows, RowFitter.of(smoother)
    reweighted = reweighted_rows(rows, fitter)
    fits = [smoother.for_rows(one.rows).estimates().variables for one in reweighted]
    variables = smoother.for_rows(rows.with_columns(fitter.numbered.lasting)).estimates().variables
    degrees = np.stack([fit["degree"] for fit in fits], axis=-1)
    is_lost = degrees < 0
    for name in fits[0].keys() & _FITTED:
        axis, lost = (-2, is_lost[..., None]) if name == "gradient" else (-1, is_lost)
        robust = np.concatenate([fit[name] for fit in fits], axis)
        variables[name] = np.where(lost, variables[name], robust)
    variables["degree"] = np.where(is_lost, variables["degree"][..., None], degrees).min(axis=-1)
    return Estimates(variables, rows.totals, rows)
