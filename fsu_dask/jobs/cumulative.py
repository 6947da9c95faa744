"""`cumulative`: a plan's windows once more, for the integral of its kernel."""

from typing import Any

import numpy as np

from fsu_dask.jobs.series import plan_series_on
from fsu_dask.pipeline import plan_on, run_grid
from fsu_dask.planning.plan import JobPlan, Plan
from fsu_dask.scattered.tasks import point_variables
from fsu_dask.series.plan import SeriesPlan
from fsu_dask.series.tasks import series_variables
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.solve.cumulative import CDF, integrated


def with_cdf(plan: JobPlan, variables: dict[str, Any], summary: Summary | None) -> dict[str, Any]:
    """If the job asks for it. `variables` and `summary` are what running the plan gave."""
    if not plan.job.options.cumulative:
        return variables
    job = integrated(plan.job)
    if isinstance(plan, SeriesPlan):
        found = series_variables(plan_series_on(job, plan.cube, plan.survey, None, plan.grids, 1))
    elif isinstance(plan, Plan):
        assert summary is not None
        found, _ = run_grid(plan_on(job, plan.survey.knowing(summary), plan.sorter, plan.grids, 1))
    else:
        found = point_variables(plan.with_job(job))
    cdf = found[CDF.name]
    if not isinstance(cdf, np.ndarray):  # xarray wants all of a Dataset chunked alike
        cdf = cdf.rechunk(variables["density"].chunks, method="tasks")
    return variables | {CDF.name: cdf}
