"""From a call's arguments to the plan that they ask for, and from that to the result."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.inputs.cubes import Cube, cube_of, shared_rows
from fsu_dask.jobs.at_points import Smoother
from fsu_dask.jobs.cumulative import with_cdf
from fsu_dask.jobs.each_group import each_group_variables
from fsu_dask.jobs.like import Like, warn_if_beside_the_grid
from fsu_dask.jobs.point_bandwidths import plan_point_bandwidths
from fsu_dask.jobs.robust import robust_variables
from fsu_dask.jobs.series import plan_series
from fsu_dask.jobs.series_as_groups import as_series, series_numbers
from fsu_dask.pipeline import plan_grid, run_grid
from fsu_dask.planning.plan import AnyPlan, JobPlan, Plan
from fsu_dask.results.dataset import as_dataset
from fsu_dask.scattered.plan import PointPlan
from fsu_dask.scattered.points import given_points
from fsu_dask.scattered.tasks import point_variables
from fsu_dask.series.plan import SeriesPlan
from fsu_dask.series.tasks import series_variables
from fsu_dask.stages.partition.grids import warn_if_coarse
from fsu_dask.stages.sample.job import Job, arguments_of, job_on, table_of
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.solve.wild import watch_for_wild


def plan_job(x: Any, y: Any, keywords: Mapping[str, Any]) -> JobPlan:
    return _Call.of(x, y, keywords).plan()


def smooth(x: Any, y: Any, keywords: Mapping[str, Any]) -> xr.Dataset:
    call = _Call.of(x, y, keywords)
    plan = call.plan()
    variables, summary = _run(plan)
    if summary and not plan.survey.summary and (job := call.suited(plan, summary)) is not plan.job:
        plan = call.plan_of(job)  # the single pass had to guess at the rows, and guessed wrong
        variables, summary = _run(plan)
    job, cube, like = plan.job, call.cube, call.like
    for k, grid in enumerate(plan.grids if summary and not job.options.at else ()):
        assert summary is not None
        values = None if isinstance(plan, PointPlan) else plan.partition.values[k]
        warn_if_coarse(job, k, grid, summary, values)
    if summary and like:
        warn_if_beside_the_grid(job, summary)
    ds = as_dataset(plan, variables, summary)
    ds = like.noted_in(ds) if like else ds
    return as_series(ds, cube) if cube and job.table.by else ds


class _Call(NamedTuple):
    job: Job
    cube: Cube | None  # if `dim` leaves several series
    like: Like | None
    at: Any

    @classmethod
    def of(cls, x: Any, y: Any, keywords: Mapping[str, Any]) -> "_Call":
        like = None if keywords.get("like") is None else Like.of(keywords["like"])
        given, cube = arguments_of(x, y, keywords, like.select if like else None), None
        if like:
            like.name(given)
            keywords = like.keywords(keywords, regression=y is not None)
        if keywords.get("dim") is not None:
            cube = cube_of(given, keywords["dim"], [y, x])
            cube = cube if cube.across else None
        if cube and keywords.get("by") is not None:
            raise InputError(
                "by and dim exclude each other, since each splits the rows. Smooth each group of "
                "the cube's groupby with dim, and give them the same windows with like."
            )
        is_scattered = any(keywords.get(name) is not None for name in ("at", "point_bandwidth"))
        if cube and (is_scattered or keywords.get("robust")):
            given = given._replace(by=series_numbers(cube))
            keywords = {**keywords, "by": given.by}
        elif cube and cube.shares_first(len(given.axes)):
            given = shared_rows(given, cube)
        table = table_of(given, keywords)
        job = like.job(table, keywords) if like else job_on(table, keywords)
        return cls(job, cube, like, keywords.get("at"))

    def plan(self) -> JobPlan:
        plan = self.plan_of(self.job)
        if self.like and (summary := plan.survey.summary):
            job = self.like.covering(self.job, summary)
            return plan if job is self.job else self.plan_of(job)
        return plan

    def suited(self, plan: JobPlan, summary: Summary) -> Job:
        """The plan's job, or the one that it would have been if the rows had been known."""
        job = plan.job.suited_to(summary)
        return self.like.covering(job, summary) if self.like else job

    def plan_of(self, job: Job) -> JobPlan:
        if self.cube and not job.table.by:
            return plan_series(job, self.cube)
        points = given_points(job, self.at) if job.options.at == "points" else None
        if job.options.point_bandwidth:
            return plan_point_bandwidths(job, points)
        return Smoother.of(job).plan(points) if job.options.at else plan_grid(job)


def _run(plan: JobPlan) -> tuple[dict[str, Any], Summary | None]:
    """The result's variables, which are Dask arrays for lazy input, and the sample's summary."""
    job, summary = plan.job, plan.survey.summary
    if isinstance(plan, SeriesPlan):
        return with_cdf(plan, series_variables(plan), summary), summary
    if isinstance(plan, Plan) and not job.options.robust:
        variables, summary = run_grid(plan)
        variables = with_cdf(plan, variables, summary)
    else:
        variables = each_group_variables(plan, _of_one) if job.table.by else _of_one(plan)
    assert summary is not None
    return watch_for_wild(job, variables, summary), summary


def _of_one(plan: AnyPlan) -> dict[str, Any]:
    if plan.job.options.robust:
        return robust_variables(plan)
    assert isinstance(plan, PointPlan)
    return with_cdf(plan, point_variables(plan), None)
