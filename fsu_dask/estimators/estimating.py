"""The variables of a job, from whichever smoother it has."""

import numpy as np

from fsu_dask.estimators.robust import robust_estimates
from fsu_dask.smoother import Estimates, Smoother
from fsu_dask.stages.solve.cumulative import CDF, INTEGRAL_ALONE


def estimate(smoother: Smoother) -> Estimates:
    options = smoother.rows.job.options
    estimates = robust_estimates(smoother) if options.robust else smoother.estimates()
    return _with_cdf(smoother, estimates) if options.cumulative else estimates


def _with_cdf(smoother: Smoother, estimates: Estimates) -> Estimates:
    """The same windows are summed once more, for the integral of the kernel."""
    integrals = smoother.for_rows(estimates.rows.asking(**INTEGRAL_ALONE)).estimates()
    cdf = integrals.variables[CDF.name]
    if not isinstance(cdf, np.ndarray):  # xarray wants all of a Dataset chunked alike
        cdf = cdf.rechunk(estimates.variables["density"].chunks, method="tasks")
    return estimates._replace(variables=estimates.variables | {CDF.name: cdf})
