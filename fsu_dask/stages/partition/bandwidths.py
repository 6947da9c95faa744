"""Bandwidths that come from the data: by a rule, or by nearest neighbours."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.spec.axes import AxisOptions
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.rules import NORMAL_REFERENCE, SELECTORS, robust_spread, rule_of_thumb
from fsu_dask.stages.partition.sizing import neighbor_counts
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.preview import Previewer
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.sample.spread import deviation, is_constant, unrolled, weighted_quartiles
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.sort.buckets import Buckets
from fsu_dask.stages.sort.sorter import Sorter


def check_spread(job: Job, summary: Summary) -> None:
    for k, (axis, dtype) in enumerate(zip(job.requests, _dtypes(job), strict=True)):
        if axis.bandwidth is None and is_constant(*summary.span(k), dtype):
            raise _constant_column(axis.name)


def ruled_bandwidths(job: Job, survey: Survey, sorter: Sorter) -> dict[int, float]:
    """These are of the axes that have a rule of thumb, from all the rows as one set."""
    axes, summary, bandwidths, dtypes = job.requests, sorter.summary, {}, _dtypes(job)
    quartiles = sorter.quartiles([k for k, a in enumerate(axes) if a.rule == NORMAL_REFERENCE])
    for k, axis in enumerate(axes):
        rows = _around_the_circle(axis, k, dtypes[k], survey, sorter.previewer)
        if axis.rule is None or axis.rule in SELECTORS:
            continue
        assert summary.moments is not None
        sigma, (lower, upper) = float(summary.moments.deviation[k]), quartiles.get(k, (0.0, 0.0))
        if rows is not None:
            sigma = deviation(*rows)
            lower, upper = (
                weighted_quartiles(*rows) if axis.rule == NORMAL_REFERENCE else (0.0, 0.0)
            )
        if not sigma > 0:
            raise _constant_column(axis.name)
        # Quartiles that differ by rounding alone are tied.
        spread = robust_spread(sigma, 0 if is_constant(lower, upper, dtypes[k]) else upper - lower)
        bandwidths[k] = float(rule_of_thumb(axis.rule, spread, job.model, summary.n_effective))
    return bandwidths


def _dtypes(job: Job) -> list[np.dtype]:
    return [np.dtype(float) if job.options.rotated else column.dtype for column in job.table.axes]


def _around_the_circle(
    axis: AxisOptions, k: int, dtype: np.dtype, survey: Survey, previewer: Previewer
) -> tuple[np.ndarray, np.ndarray] | None:
    """The preview's values and weights, if the sample's spread straddles the seam."""
    if not axis.is_circular:
        return None
    preview = previewer.preview()
    values = unrolled(preview.axes[k], preview.weights, survey.boundaries[k])
    if np.array_equal(values, preview.axes[k]):
        return None
    if is_constant(values.min(), values.max(), dtype):
        raise _constant_column(axis.name)
    return values, preview.weights


def neighbors_per_axis(neighbors: int | float, n_rows: int, survey: Survey) -> list[int]:
    most = n_rows if survey.typical_size is None else int(survey.typical_size)
    if neighbors > most:
        whose = "there are" if most == n_rows else "a typical group has"
        raise InputError(
            f"neighbors is {neighbors:,}, but {whose} only {most:,} usable rows. "
            "Give a smaller count, or a share such as 0.15."
        )
    if isinstance(neighbors, int) and most < n_rows:
        neighbors /= most
    scales = np.ones(len(survey.boundaries)) if survey.rotation is None else survey.rotation.scales
    return neighbor_counts(neighbors, n_rows, scales)


def neighbor_bandwidths(
    grids: Sequence[np.ndarray], neighbors: int | float, survey: Survey, sorter: Sorter
) -> list[np.ndarray]:
    counts = neighbors_per_axis(neighbors, sorter.summary.n, survey)
    return bandwidths_of_counts(grids, counts, survey.boundaries, sorter)


def bandwidths_of_counts(
    grids: Sequence[np.ndarray], counts: Sequence[int], boundaries: Sequence[Boundary],
    sorter: Sorter,
) -> list[np.ndarray]:  # fmt: skip
    queries = list(enumerate(zip(grids, counts, boundaries, strict=True)))
    wanted = {
        axis: partial(Buckets.deciding_neighbors, grid=grid, k=k, boundary=boundary)
        for axis, (grid, k, boundary) in queries
    }
    sorter.resolve(wanted, max(map(len, grids)))
    return [
        sorter.known[axis].neighbor_bandwidths(grid, k, boundary, sorter.sample.resources)
        for axis, (grid, k, boundary) in queries
    ]


def _constant_column(name: str) -> InputError:
    return InputError(
        f"Column {name!r} is constant, so its bandwidth can't come from the data. "
        "Give it an explicit bandwidth, or leave it out."
    )
