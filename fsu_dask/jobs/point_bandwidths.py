"""A density whose rows each have their own bandwidth: given, or by Abramson's square-root law."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.jobs.at_points import Smoother, surveyed
from fsu_dask.jobs.columns import derived, held, with_values
from fsu_dask.planning.memory import grid_sizes
from fsu_dask.scattered.plan import PointPlan
from fsu_dask.scattered.points import Points, complete_rows, given_points, numbered_rows
from fsu_dask.selection.at_points import PointWindows, choose_windows
from fsu_dask.selection.defaults.spacing import stretched_points
from fsu_dask.spec.boundary import LARGEST
from fsu_dask.stages.partition.grids import Grid, generated_grid, make_grids
from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.spread import weighted_quartiles
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.sort.sorter import Sorter

_LEAST_STEPS = 4  # of a uniform default grid, for each typical bandwidth


class _Widths(NamedTuple):
    least: float
    low: float  # the first window's start, among the rows that have weight
    most: float
    high: float
    log_sum: float  # Σ w log h


def plan_point_bandwidths(job: Job, points: Points | None) -> PointPlan:
    """A grid is taken as so many points."""
    smoother, widths = row_width_smoother(job)
    if job.options.at:
        return smoother.plan(points)
    grid = _grid(smoother.job, smoother.survey, smoother.sorter, widths, smoother.windows.fixed)
    plan = smoother.plan(given_points(job, job.scales[0].as_shown(grid.coordinates)))
    return replace(plan, grids=[grid])


def row_width_smoother(job: Job) -> tuple[Smoother, _Widths]:
    """Its fixed bandwidth is the geometric mean of the rows' own."""
    job, survey, sorter = surveyed(job)
    rows = numbered_rows(job, survey)
    if job.options.point_bandwidth == "abramson":
        rows, survey = _by_square_root_law(job, survey, sorter, rows)
    widths = _summarise(rows, job.table.weighted)
    windows = PointWindows(np.exp([widths.log_sum / sorter.summary.weight]), widest_row=widths.most)
    survey = replace(survey, n_passes=survey.n_passes + 1)
    return Smoother(job, survey, sorter, rows, windows), widths


def _by_square_root_law(
    job: Job, survey: Survey, sorter: Sorter, rows: Sample
) -> tuple[Sample, Survey]:
    """The pilot has the default bandwidth, which is also the geometric mean of the new ones."""
    pilot = replace(job, options=replace(job.options, point_bandwidth=None))
    (windows, n_passes), rows = choose_windows(pilot, survey, sorter), held(rows)
    plan = Smoother(pilot, survey, sorter, rows, windows).at_own_rows()
    rows, weighted = with_values(rows, plan, "density"), job.table.weighted
    labels = (job.requests[0].name, "point_bandwidth", *["weights"] * weighted)
    unscaled = _summarise(derived(rows, partial(_from_pilot, 1.0, 1.0), labels), weighted)
    scale = float(windows.fixed[0]) / math.exp(unscaled.log_sum / sorter.summary.weight)
    survey = replace(survey, n_passes=survey.n_passes + n_passes + 1)
    return derived(rows, partial(_from_pilot, scale, windows.fixed[0]), labels), survey


@np.errstate(divide="ignore")
def _from_pilot(scale: float, typical: float, columns: list[np.ndarray]) -> list[np.ndarray]:
    x, *weights, pilot = columns
    # Only a row without weight can lie where the pilot is zero.
    return [x, np.where(pilot == 0, typical, scale / np.sqrt(pilot)), *weights]


def _summarise(rows: Sample, weighted: bool) -> _Widths:
    graph = rows.graph()
    parts = graph.compute(rows.map(graph, "scan", _of_chunk, weighted), "bandwidths", rows.small)
    least, low, most, high, log_sum = np.array(parts).T
    return _Widths(least.min(), low.min(), most.max(), high.max(), log_sum.sum())


@np.errstate(over="ignore")
def _of_chunk(chunk: Chunk, weighted: bool) -> _Widths:
    columns = np.array(chunk.columns)[:, complete_rows(chunk.columns)]
    least, most = columns[1].min(initial=np.inf), columns[1].max(initial=0)
    if least < 1e-300 or most > 1e300:
        raise InputError(
            "point_bandwidth must be positive in every row (1e-300 to 1e300), but it has the value "
            f"{least if least < 1e-300 else most:g}."
        )
    x, h, *weights = columns[:, columns[-1] > 0] if weighted else columns
    log_sum = np.sum(np.log(h) * (weights[0] if weighted else 1))
    return _Widths(least, (x - h).min(initial=np.inf), most, (x + h).max(initial=-np.inf), log_sum)


def _grid(job: Job, survey: Survey, sorter: Sorter, widths: _Widths, typical: np.ndarray) -> Grid:
    """As for the typical bandwidth, but out to all the windows' ends, and stretched if need be."""
    (axis,), boundary, sizes = job.requests, survey.boundaries[0], grid_sizes(job, survey)
    if axis.coordinates is not None or job.options.spacing != "uniform":
        return make_grids(job, survey, sorter, sizes, [typical])[0]
    low = max(widths.low, boundary.low, -LARGEST) if axis.low is None else axis.low
    high = min(widths.high, boundary.high, LARGEST) if axis.high is None else axis.high
    bounded = replace(job, requests=[replace(axis, low=low, high=high)])
    (grid,) = make_grids(bounded, survey, sorter, sizes, [typical])
    is_ours = axis.size is None and job.options.grid_total is None and boundary.kind != "periodic"
    if not (is_ours and sizes[0] * typical[0] / _LEAST_STEPS < high - low < 1e300 * typical[0]):
        return grid
    preview = sorter.previewer.preview()
    lower, upper = weighted_quartiles(preview.axes[0], preview.weights)
    centre, spread = lower / 2 + upper / 2, max(upper / 2 - lower / 2, typical[0])
    points = stretched_points(centre, spread, grid.points[[0, -1]], sizes[0])[0]
    steps = np.maximum(np.gradient(points), typical)  # a tail's rows tend to be wide too
    return replace(generated_grid(job, 0, points, steps, from_sample=False), stretched=True)
