"""From a call's arguments to the plan that they ask for, and from that to the variables."""

from collections.abc import Mapping
from typing import Any

from fsu_dask.jobs.at_points import Smoother
from fsu_dask.jobs.point_bandwidths import plan_point_bandwidths
from fsu_dask.jobs.robust import robust_variables
from fsu_dask.pipeline import plan_grid, run_grid
from fsu_dask.planning.plan import AnyPlan, Plan
from fsu_dask.scattered.points import given_points
from fsu_dask.scattered.tasks import point_variables
from fsu_dask.stages.partition.grids import warn_if_coarse
from fsu_dask.stages.sample.job import open_job
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.solve.wild import watch_for_wild


def plan_job(x: Any, y: Any, keywords: Mapping[str, Any]) -> AnyPlan:
    job = open_job(x, y, keywords)
    points = given_points(job, keywords["at"]) if job.options.at == "points" else None
    if job.options.point_bandwidth:
        return plan_point_bandwidths(job, points)
    return Smoother.of(job).plan(points) if job.options.at else plan_grid(job)


def run_plan(plan: AnyPlan) -> tuple[dict[str, Any], Summary]:
    """The result's variables, which are Dask arrays for lazy input, and the sample's summary."""
    job = plan.job
    if job.options.robust:
        assert plan.sorter is not None
        variables, summary = robust_variables(plan), plan.sorter.summary
    elif isinstance(plan, Plan):
        variables, summary = run_grid(plan)
    else:
        variables, summary = point_variables(plan), plan.sorter.summary
    for k, grid in enumerate(() if job.options.at else plan.grids):
        values = plan.partition.values[k] if isinstance(plan, Plan) else None
        warn_if_coarse(job, k, grid, summary, values)
    return watch_for_wild(job, variables, summary), summary
