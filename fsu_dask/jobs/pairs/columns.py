"""Each column's grid, which all its panels share, and its windows alone and in a pair."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fsu_dask.jobs.pairs.like import LikeTree
from fsu_dask.jobs.request import Request
from fsu_dask.rows.columns import held
from fsu_dask.rows.flat import flat_job, series_of
from fsu_dask.rows.rows import Rows, Series
from fsu_dask.rows.series import examples_of_series
from fsu_dask.spec.rules import DEFAULT_RULE, SELECTORS, rule_of_thumb
from fsu_dask.stages.partition.bandwidths import neighbors_per_axis
from fsu_dask.stages.partition.grids import Grid, make_grids
from fsu_dask.stages.partition.sizing import default_size
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.spread import is_constant
from fsu_dask.stages.sample.survey import Survey, is_settled
from fsu_dask.stages.sort.buckets import Buckets
from fsu_dask.stages.sort.sorter import Sorter
from fsu_dask.windows.choosing import choose_windows, fixed_bandwidths

_LEAST_STEPS = 3  # of the shared grid, in half a default window of a column alone


class ColumnWindows(NamedTuple):
    place: int  # among the table's columns
    rows: Rows
    alone: Grid
    paired: Grid


@dataclass(frozen=True)
class WideTable:
    """Its job has all the columns as its axes."""

    job: Job
    requested: Job  # before its rows were flattened or held
    series: Series | None
    earlier: LikeTree | None

    @classmethod
    def of(cls, request: Request, earlier: LikeTree | None) -> "WideTable":
        """Each column finds its windows in passes of its own, so lazy rows are held for those."""
        series = series_of(request.cube) if request.cube else None
        job = flat_job(request.job, series) if series else request.job
        if job.sample.lazy and (job.table.by or not is_settled(job)):
            sample = held(job.sample.prepared(missing="keep"))
            job = replace(job, sample=sample.prepared(missing=job.options.missing))
        return cls(job, request.job, series, earlier)

    def rows_of(self, place: int) -> Rows:
        """A column has the rows, and the examples, that `density` would give it."""
        job, series = job_of(self.job, [place]), self.series
        rows = Rows.of(job, must_look=bool(job.table.by), series=series)
        if series is None or series.groups or not rows.survey.examples:
            return rows
        examples, _ = examples_of_series(job_of(self.requested, [place]), rows.survey, series.cube)
        return replace(rows, survey=replace(rows.survey, examples=examples))


def job_of(wide: Job, places: Sequence[int]) -> Job:
    """The job takes some of the columns, with all the rows that have those."""
    d, whole = wide.model.n_axes, wide.sample.preparation
    kept = [*places, *range(d, len(whole.labels))]
    sample = wide.sample.prepared(
        labels=tuple(whole.labels[k] for k in kept), n_axes=len(places),
        converters=tuple(whole.converters[k] for k in kept), picked=tuple(kept),
    )  # fmt: skip
    axes, scales, requests = zip(
        *((wide.table.axes[k], wide.scales[k], wide.requests[k]) for k in places), strict=True
    )
    job, table = _as_if_on(wide, len(places)), replace(wide.table, axes=axes)
    return replace(job, table=table, sample=sample, scales=scales, requests=requests)


def column_windows(table: WideTable, place: int) -> ColumnWindows | None:
    """A constant column has none, unless it was given a bandwidth."""
    rows = table.rows_of(place)
    job, survey, sorter = rows.job, rows.survey, rows.sorter
    (axis,), (column,) = job.requests, job.table.axes
    sizes = [axis.size or default_size(2)]

    def grid_for(job: Job) -> Grid:
        return choose_windows(replace(rows, job=job), sizes).grids[0]

    if table.earlier is not None:
        as_before = replace(axis, bandwidth=table.earlier.alone_on(place, sizes[0]))
        return ColumnWindows(
            place, rows, grid_for(replace(job, requests=[as_before])), grid_for(job)
        )
    if sorter is None or axis.bandwidth is not None:
        return ColumnWindows(place, rows, grid := grid_for(job), grid)
    if is_constant(*sorter.summary.span(0), column.dtype):
        return None
    alone, paired = job, _as_if_on(job, 2)
    if axis.rule in SELECTORS:
        alone, paired = _selected(alone, paired, survey, sorter)
    elif job.options.neighbors is not None:
        paired = _with_neighbors(paired, job.options.neighbors, survey, sorter, sizes)
    shared = grid_for(paired)
    on_shared = replace(alone.requests[0], coordinates=shared.coordinates)
    curve = grid_for(replace(alone, requests=[on_shared]))
    if axis.adapts and axis.size is None and job.options.spacing == "uniform":
        curve = _wide_enough(curve, shared, job.model.kernel.reach)
    return ColumnWindows(place, rows, curve, shared)


def _as_if_on(job: Job, n_axes: int) -> Job:
    additive = job.options.combine == "additive" and n_axes > 1
    return job.asking(n_axes=n_axes, additive=additive)


def _selected(alone: Job, paired: Job, survey: Survey, sorter: Sorter) -> tuple[Job, Job]:
    """A selector sees one column. In a pair, its choice widens as the rule of thumb does."""
    (h,), _ = fixed_bandwidths(alone, survey, sorter)
    assert h is not None
    n = survey.typical_size or sorter.summary.n_effective
    one, two = (rule_of_thumb(DEFAULT_RULE, 1, job.model, n) for job in (alone, paired))
    return (
        replace(alone, requests=[replace(alone.requests[0], bandwidth=h, rule=None)]),
        replace(paired, requests=[replace(alone.requests[0], bandwidth=h * two / one, rule=None)]),
    )


def _with_neighbors(
    paired: Job, neighbors: int | float, survey: Survey, sorter: Sorter, sizes: Sequence[int]
) -> Job:
    """An axis takes its share of them. One pass finds the ranks for both kinds of window."""
    n, (boundary,) = sorter.summary.n, survey.boundaries
    counts = [
        neighbors_per_axis(neighbors, n, replace(survey, boundaries=(boundary,) * d))[0]
        for d in (1, 2)
    ]
    (grid,) = make_grids(paired, survey, sorter, sizes, [None])

    def deciding(known: Buckets) -> np.ndarray:
        return np.concatenate([known.deciding_neighbors(grid.points, k, boundary) for k in counts])

    sorter.resolve({0: deciding}, 2 * len(grid.points))
    return paired.asking(neighbors=counts[1] / n)


def _wide_enough(curve: Grid, shared: Grid, reach: float) -> Grid:
    """The shared grid is coarser than a single column's would be."""
    if shared.widened or shared.stretched:
        return shared
    least = min(_LEAST_STEPS * np.diff(shared.points).max(initial=0) / reach, shared.widths[0])
    if least <= curve.widths[0]:
        return curve
    return replace(curve, bandwidth=np.full(len(curve.points), least), widened=True)
