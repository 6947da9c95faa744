"""The table of `pairs`, and the jobs of one or two of its columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import DataNode

from fsu_dask.inputs.weighing import UNWEIGHED
from fsu_dask.jobs.pairs.like import LikeTree
from fsu_dask.jobs.request import Request
from fsu_dask.rows.columns import held
from fsu_dask.rows.flat import flat_job, series_of
from fsu_dask.rows.rows import Rows, Series
from fsu_dask.runtime.parts import even_slices, in_parts
from fsu_dask.runtime.resources import Resources
from fsu_dask.stages.partition.bandwidths import neighbors_per_axis
from fsu_dask.stages.partition.grids import Grid, make_grids
from fsu_dask.stages.partition.sizing import default_size
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.spread import is_constant
from fsu_dask.stages.sample.survey import Survey, is_settled
from fsu_dask.stages.sort.buckets import Buckets
from fsu_dask.stages.sort.sorter import Sorter
from fsu_dask.windows.choosing import choose_windows

_COPIED_ROWS = 2**15  # at a time, which then stay in cache for all the columns
_COPY_COST = 4  # of a value, in the steps of a plain pass


@dataclass(frozen=True)
class WideTable:
    """Its job has all the columns as its axes."""

    job: Job
    series: Series | None
    earlier: LikeTree | None
    arrays: Sequence[np.ndarray] | None = None  # of the job's sample, if a task can take them all

    @classmethod
    def of(cls, request: Request, earlier: LikeTree | None) -> "WideTable":
        """Each column finds its windows in passes of its own, so lazy rows are held for those."""
        series = series_of(request.cube) if request.cube else None
        job = flat_job(request.job, series) if series else request.job
        if job.sample.lazy and (job.table.by or not is_settled(job)):
            job = replace(job, sample=_held_as_given(job.sample))
        if series or job.table.arrays is None or not job.sample.resident:
            return cls(job, series, earlier)
        preparation, resources = job.sample.preparation, job.sample.resources
        arrays = _each_in_a_row(job.table.arrays, resources)
        job = replace(job, sample=Sample.of_arrays(arrays, preparation, resources))
        return cls(job, series, earlier, arrays)

    def in_blocks(self, n_blocks: int, for_a_task: bool = False) -> "WideTable":
        """Its `arrays` are cut anew. Passes over one block stay on the calling thread."""
        assert self.arrays is not None
        sample, runs = self.job.sample, even_slices(len(self.arrays[0]), n_blocks)
        sample = replace(
            sample,
            blocks=tuple(DataNode(None, tuple(own[run] for own in self.arrays)) for run in runs),
            block_rows=tuple(run.stop - run.start for run in runs),
            resources=replace(sample.resources, n_threads=1) if for_a_task else sample.resources,
        )
        return replace(self, job=replace(self.job, sample=sample))

    def rows_of(self, places: Sequence[int], looks: bool = False) -> Rows:
        """Some columns have the rows that `density` would give them."""
        job = job_of(self.job, places)
        return Rows.of(job, must_look=looks or bool(job.table.by), series=self.series)


def _held_as_given(sample: Sample) -> Sample:
    """Its columns become floats, but are still to be cleaned and weighed."""
    whole = sample.preparation
    given = whole.labels[: len(whole.converters)]
    sample = held(sample.prepared(missing="none", labels=given, weighing=UNWEIGHED))
    return sample.prepared(
        missing=whole.missing, labels=whole.labels, weighing=whole.weighing, has_product=False
    )


def _each_in_a_row(arrays: Sequence[np.ndarray], resources: Resources) -> list[np.ndarray]:
    """Each column is read by many panels, so one whose values lie apart is worth a copy."""
    laid_out = [own if own.flags.c_contiguous else np.empty_like(own) for own in arrays]
    copies = [pair for pair in zip(laid_out, arrays, strict=True) if pair[0] is not pair[1]]

    def fill(part: slice) -> None:
        for first in range(part.start, part.stop, _COPIED_ROWS):
            rows = slice(first, min(first + _COPIED_ROWS, part.stop))
            for copy, own in copies:
                copy[rows] = own[rows]

    in_parts(resources, "prepare", fill, len(arrays[0]) if copies else 0, _COPY_COST * len(copies))
    return laid_out


def job_of(wide: Job, places: Sequence[int]) -> Job:
    """The job takes some of the columns, with all the rows that have those."""
    d, whole = wide.model.n_axes, wide.sample.preparation
    kept = [*places, *range(d, len(whole.converters))]
    sample = wide.sample.prepared(
        labels=(*(whole.labels[k] for k in places), *whole.labels[d:]), n_axes=len(places),
        converters=tuple(whole.converters[k] for k in kept), picked=tuple(kept),
    )  # fmt: skip
    axes, scales, requests = zip(
        *((wide.table.axes[k], wide.scales[k], wide.requests[k]) for k in places), strict=True
    )
    job, table = _as_if_on(wide, len(places)), replace(wide.table, axes=axes)
    return replace(job, table=table, sample=sample, scales=scales, requests=requests)


def is_left_out(rows: Rows) -> bool:
    """A constant column has no density, unless it was given a bandwidth."""
    (axis,), (column,) = rows.job.requests, rows.job.table.axes
    return axis.bandwidth is None and is_constant(*rows.summary.span(0), column.dtype)


def shared_size(rows: Rows) -> int:
    return rows.job.requests[0].size or default_size(2)


def column_grids(rows: Rows) -> tuple[Grid, Grid]:
    """A column's windows alone and in a pair, if they come from that column alone."""
    job, survey, sorter, sizes = rows.job, rows.survey, rows.sorter, [shared_size(rows)]

    def grid_for(job: Job) -> Grid:
        return choose_windows(replace(rows, job=job), lambda _: sizes)[1].grids[0]

    if sorter is None or job.requests[0].bandwidth is not None:
        return (grid := grid_for(job)), grid
    paired = _as_if_on(job, 2)
    if job.options.neighbors is not None:
        paired = _with_neighbors(paired, job.options.neighbors, survey, sorter, sizes)
    shared = grid_for(paired)
    on_shared = replace(job.requests[0], coordinates=shared.coordinates)
    return grid_for(replace(job, requests=[on_shared])), shared


def _as_if_on(job: Job, n_axes: int) -> Job:
    additive = job.options.combine == "additive" and n_axes > 1
    return job.asking(n_axes=n_axes, additive=additive)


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
