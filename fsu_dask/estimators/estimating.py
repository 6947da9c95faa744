"""The variables of a job, from whichever smoother it has."""

from typing import Any

import numpy as np

from fsu_dask.bands.dependence import minding_dependence
from fsu_dask.bands.limits import with_limits
from fsu_dask.bands.sites import Sites, at_once_if_small
from fsu_dask.estimators.robust import robust_estimates
from fsu_dask.points.places import is_about_points
from fsu_dask.points.smoother import PointSmoother
from fsu_dask.smoother import Estimates, Smoother
from fsu_dask.stages.solve.cumulative import CDF, INTEGRAL_ALONE


def estimate(smoother: Smoother) -> Estimates:
    options = smoother.rows.job.options
    estimates = robust_estimates(smoother) if options.robust else minding_dependence(smoother)
    variables, totals = estimates.variables, estimates.totals
    if options.confidence:
        sites = Sites.of(smoother, variables, totals.weight.shape)
        variables = with_limits(variables, options, smoother.rows.job.model, totals, sites)
    if options.cumulative:  # the same windows are summed again, for the integral of the kernel
        integrals = smoother.for_rows(estimates.rows.asking(**INTEGRAL_ALONE)).estimates()
        cdf = integrals.variables[CDF.name]
        is_streamed = isinstance(smoother, PointSmoother) and smoother.layout.rows is None
        variables = variables | {CDF.name: at_once_if_small(cdf) if is_streamed else cdf}
    return estimates._replace(variables=_chunked_alike(variables))


def _chunked_alike(variables: dict[str, Any]) -> dict[str, Any]:
    """Each round of sums has tasks of its own, but xarray wants one chunking in a Dataset."""
    if isinstance(density := variables["density"], np.ndarray):
        return variables
    import dask.array as da

    chunks = dict(enumerate(density.chunks))
    return {
        name: array if is_about_points(name) else da.asarray(array).rechunk(chunks, method="tasks")
        for name, array in variables.items()
    }
