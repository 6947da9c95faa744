"""A fit's values at the sample's own rows: exact, or for a large job on a grid, interpolated."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fsu_dask.interpolation.lookup import Lookup
from fsu_dask.jobs.at_points import Smoother
from fsu_dask.jobs.columns import derived, held, with_values
from fsu_dask.jobs.refitting import refitted, variables_of
from fsu_dask.planning.plan import AnyPlan, Plan
from fsu_dask.runtime.progress import compute
from fsu_dask.scattered.plan import PointPlan
from fsu_dask.scattered.points import numbered_rows
from fsu_dask.selection.at_points import AlongAxis, PointWindows, along_each_axis
from fsu_dask.stages.partition.axes import partition_axes
from fsu_dask.stages.partition.bandwidths import neighbor_bandwidths, neighbors_per_axis
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sort.buckets import Buckets
from fsu_dask.stages.sort.sorter import Sorter

# From the columns of one response, its place and whether those have weights, to all the numbered
# rows' columns and then the fit.
Fitter = Callable[[Sample, int, bool], Sample]

_MOST_EXACT_ROWS = 20_000
# By axes: steps per window's reach, and the most points.
_FINE_GRIDS = {1: (16, 2**16), 2: (6, 1024)}
_LEAST_PREVIEWED = 16  # neighbours, for the preview to tell how wide their windows are


def fitter_for(plan: AnyPlan) -> tuple[Sample, Fitter]:
    """The numbered rows, and what fits them."""
    job, survey, sorter = _unlimited(plan.job), plan.survey, plan.sorter
    assert sorter is not None
    rows = numbered_rows(job, survey)
    if (
        isinstance(plan, Plan)
        and (fine := _on_a_fine_grid(plan._replace(job=job), sorter)) is not None
    ):
        rows = held(rows) if rows.resident else rows
        return rows, partial(_interpolated, fine, rows)
    rows, windows = held(rows), _windows_of(plan)
    if job.options.neighbors is not None:  # a row is one of its own neighbours here
        counts = neighbors_per_axis(job.options.neighbors, sorter.summary.n, survey)
        windows = PointWindows(windows.fixed, neighbors=counts)
    own = Smoother(job, survey, sorter, rows, windows).at_own_rows()
    if rows.lazy and windows.vary:
        own = replace(own, records=own.records.held(rows))
    return rows, partial(_exact, own, rows)


def _unlimited(job: Job) -> Job:
    """A limited fit falls short of the rows at the rim, which would then be taken for outliers."""
    model, options = replace(job.model, limited=False), replace(job.options, extrapolate=True)
    return replace(job, model=model, options=options, extrapolates=True)


def _exact(plan: PointPlan, rows: Sample, sample: Sample, response: int, weighted: bool) -> Sample:
    return with_values(rows, refitted(plan, sample, response, weighted), "estimate")


def _interpolated(
    plan: Plan, rows: Sample, sample: Sample, response: int, weighted: bool
) -> Sample:
    estimate = variables_of(refitted(plan, sample, response, weighted))["estimate"]
    (estimate,) = compute(estimate, stage="robust") if rows.lazy else (estimate,)
    lookup = Lookup.of_grid([grid.points for grid in plan.grids])
    fitted = derived(rows, partial(_with_fit, lookup, estimate), (*rows.preparation.labels, "fit"))
    return held(fitted) if rows.resident else fitted


def _with_fit(lookup: Lookup, estimate: np.ndarray, columns: list[np.ndarray]) -> list[np.ndarray]:
    return [*columns, lookup.evaluate(columns[: estimate.ndim - 1], estimate)[:, 0]]


def _windows_of(plan: AnyPlan) -> PointWindows:
    if isinstance(plan, PointPlan):
        return plan.windows
    fixed, along = np.array([grid.widths[0] for grid in plan.grids]), _between_points(plan.grids)
    vary = any(np.ptp(grid.widths) for grid in plan.grids)
    return PointWindows(fixed, partial(along_each_axis, along) if vary else None)


def _between_points(grids: Sequence[Grid]) -> list[AlongAxis]:
    return [partial(_between, grid) for grid in grids]


def _between(grid: Grid, z: np.ndarray) -> np.ndarray:
    return np.interp(z, grid.points, grid.widths)


def _on_a_fine_grid(plan: Plan, sorter: Sorter) -> Plan | None:
    """The user's own grid may be coarse, or cover only a part of the data."""
    job, survey, summary = plan.job, plan.survey, sorter.summary
    if summary.n <= _MOST_EXACT_ROWS or job.model.n_axes not in _FINE_GRIDS:
        return None
    along, neighbors = _between_points(plan.grids), job.options.neighbors
    if neighbors is not None:
        ordered = np.sort(sorter.previewer.preview().axes)
        for k, count in enumerate(neighbors_per_axis(neighbors, summary.n, survey)):
            if (count := count * ordered.shape[1] // summary.n) < _LEAST_PREVIEWED:
                return None
            known = Buckets(ordered[k], ordered[k])
            along[k] = partial(known.neighbor_bandwidths, k=count, boundary=survey.boundaries[k])
    n_steps, most = _FINE_GRIDS[job.model.n_axes]
    step = job.model.kernel.reach / n_steps
    points = [_refined(summary.span(k), own, step, most) for k, own in enumerate(along)]
    if max(map(len, points)) > most:
        return None
    widths = [own(z) for own, z in zip(along, points, strict=True)]
    if neighbors is not None:
        widths = neighbor_bandwidths(points, neighbors, survey, sorter)
    job = replace(job, options=replace(job.options, standard_error=False))
    grids = list(map(Grid, points, points, widths))
    return plan._replace(job=job, partition=partition_axes(job, survey, sorter, grids))


@np.errstate(over="ignore")
def _refined(ends: tuple[float, float], along: AlongAxis, step: float, most: int) -> np.ndarray:
    """Points at most `step` bandwidths apart, unless that takes more than the `most`."""
    points = np.unique(ends)
    while len(points) <= most:
        h = along(points)
        wide = np.flatnonzero(np.diff(points) > step * np.minimum(h[:-1], h[1:]))
        finer = np.union1d(points, points[wide] / 2 + points[wide + 1] / 2)
        if len(finer) == len(points):
            break
        points = finer
    return points
