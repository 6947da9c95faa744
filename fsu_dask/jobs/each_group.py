"""Groups whose sums have no shared tensor: at points, robust, or with a bandwidth for each row.

The windows are settled for all of them. Then each is a job of its own, on rows that were read once.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from dask.task_spec import Task

from fsu_dask.jobs.at_points import Smoother, surveyed
from fsu_dask.jobs.grouped_rows import GroupedRows
from fsu_dask.jobs.point_bandwidths import plan_point_bandwidths
from fsu_dask.pipeline import plan_grid
from fsu_dask.planning.plan import AnyPlan, Plan
from fsu_dask.runtime.graph import Graph
from fsu_dask.scattered.plan import PointPlan
from fsu_dask.scattered.points import Points, numbered_rows
from fsu_dask.scattered.tasks import COLUMN, LABELS, WIDTHS, column_of_block
from fsu_dask.spec.axes import AxisOptions
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.solve.outputs import result_variables
from fsu_dask.stages.solve.statistic import Variable

Variables = dict[str, Any]


def each_group_variables(plan: AnyPlan, run: Callable[[AnyPlan], Variables]) -> Variables:
    """Points that have labels get the values of their own groups, and others those of all."""
    job, summary = plan.job, plan.survey.summary
    assert summary is not None and summary.groups is not None
    groups = summary.groups
    rows, shared = GroupedRows.of(job.sample, job.table.arrays, groups), _on_settled_windows(plan)
    given = plan.points if isinstance(plan, PointPlan) and job.options.at == "points" else None
    labelled = rows if job.options.at == "sample" else None
    if given is not None and given.table.by:
        labelled = GroupedRows.of(given.sample, given.table.arrays, groups)
    found = {}
    for group in np.flatnonzero(groups.weights[:, 0] > 0).tolist():
        points = given
        if labelled is not None and not labelled.sizes(group).any():
            continue
        if labelled is not None and given is not None:
            points = given._replace(sample=labelled.sample_of(group, "keep"))
        sample = rows.sample_of(group, job.options.missing)
        own = replace(shared, sample=sample, response_centres=groups.centres[group])
        found[group] = run(_plan_of_one(plan, own, points))
    if labelled is None:
        return _stacked(plan, found, len(groups))
    assert isinstance(plan, PointPlan)
    return _in_rows_order(plan, labelled, found)


def _on_settled_windows(plan: AnyPlan) -> Job:
    job, requests = plan.job, []
    for k, (axis, grid) in enumerate(zip(job.requests, plan.grids, strict=True)):
        boundary = plan.survey.boundaries[k]
        coordinates = None if job.options.at else grid.coordinates
        h = plan.units[[k]] if isinstance(plan, PointPlan) else grid.widths_at_coordinates
        low, high = boundary.bounds
        size = None if coordinates is None else len(coordinates)
        requests.append(
            AxisOptions(axis.scale, h, None, size, coordinates, low, high, boundary.kind, False)
        )
    options = replace(
        job.options, neighbors=None, bandwidth_matrix=None, grid_total=None, spacing="uniform",
        rotate=job.options.rotated,
    )  # fmt: skip
    kernel = plan.partition.model.kernel if isinstance(plan, Plan) else job.model.kernel
    return replace(
        job, table=replace(job.table, by=None), options=options, requests=requests,
        rotation=plan.survey.rotation, model=replace(job.model, kernel=kernel),
    )  # fmt: skip


def _plan_of_one(plan: AnyPlan, job: Job, points: Points | None) -> AnyPlan:
    if job.options.point_bandwidth:
        return plan_point_bandwidths(job, points)
    if isinstance(plan, Plan):
        return plan_grid(job)
    (job, survey, sorter), windows = surveyed(job), replace(plan.windows, among=plan.sorter)
    return Smoother(job, survey, sorter, numbered_rows(job, survey), windows).plan(points)


def _stacked(plan: AnyPlan, found: Mapping[int, Variables], n_groups: int) -> Variables:
    first, variables = next(iter(found.values())), {}
    for name, _, dims, _, blank, _ in result_variables(plan.outputs, plan.job.options):
        lacking = np.full_like(first[name], blank)
        each = [found[group][name] if group in found else lacking for group in range(n_groups)]
        variables[name] = np.stack(each, first[name].ndim - len(dims))
    return first | variables


def _in_rows_order(plan: PointPlan, rows: GroupedRows, found: Mapping[int, Variables]) -> Variables:
    variables, model = {LABELS: rows.codes()}, plan.job.model
    widths = [Variable(WIDTHS, dims=("axis",))] * plan.windows.vary
    for own in result_variables(plan.outputs, plan.job.options) + widths:
        by_group = {group: values[own.name] for group, values in found.items()}
        empty: np.ndarray = np.empty((0, *own.shape(model)), own.dtype)
        variables[own.name] = rows.restored(own.name, by_group, empty, own.blank)
    table, sample = plan.points.table, rows.sample
    for k, column in enumerate(table.axes if sample.lazy else ()):
        blocks = [Task(None, column_of_block, block, k, column.dtype) for block in sample.blocks]
        like, empty = variables[LABELS].chunks, np.empty(0, column.dtype)
        variables[COLUMN.format(k)] = Graph(sample.tasks).lazy_array("column", blocks, like, empty)
    return variables
