"""Bandwidths that come from the data: by a rule, or by nearest neighbours."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.spec.axes import AxisOptions
from fsu_dask.spec.rules import DEFAULT_RULE, SELECTORS, robust_spread, rule_of_thumb
from fsu_dask.stages.partition.sizing import neighbor_counts
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.preview import Previewer
from fsu_dask.stages.sample.spread import deviation, is_constant, unrolled, weighted_quartiles
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.sort.buckets import Buckets
from fsu_dask.stages.sort.sorter import Sorter


def ruled_bandwidths(job: Job, survey: Survey, sorter: Sorter) -> dict[int, float]:
    """Each ruled axis's rule of thumb, which for a selector is where its search starts."""
    axes, summary, bandwidths = job.requests, sorter.summary, {}
    dtypes = [np.dtype(float) if job.options.rotated else c.dtype for c in job.table.axes]
    for k, axis in enumerate(axes):
        if axis.bandwidth is None and is_constant(*summary.span(k), dtypes[k]):
            raise _constant_column(axis.name)
    quartiles = sorter.quartiles([k for k, a in enumerate(axes) if a.rule == DEFAULT_RULE])
    for k, axis in enumerate(axes):
        if axis.rule is None:
            continue
        assert summary.moments is not None
        sigma, (lower, upper) = float(summary.moments.deviation[k]), quartiles.get(k, (0.0, 0.0))
        if (rows := _rows_to_measure(axis, k, dtypes[k], survey, sorter.previewer)) is not None:
            sigma = deviation(*rows)
            if axis.rule in (DEFAULT_RULE, *SELECTORS):
                lower, upper = weighted_quartiles(*rows)
        if not sigma > 0:
            raise _constant_column(axis.name)
        # Quartiles that differ by rounding alone are tied.
        spread = robust_spread(sigma, 0 if is_constant(lower, upper, dtypes[k]) else upper - lower)
        bandwidths[k] = rule_of_thumb(axis.rule, spread, job.model, summary.n_effective)
    return bandwidths


def _rows_to_measure(
    axis: AxisOptions, k: int, dtype: np.dtype, survey: Survey, previewer: Previewer
) -> tuple[np.ndarray, np.ndarray] | None:
    """The preview's values and weights, if the spread is to be theirs and not the sample's."""
    if axis.rule not in SELECTORS and not axis.is_circular:
        return None
    preview = previewer.preview()
    values = unrolled(preview.axes[k], preview.weights, survey.boundaries[k])
    if not np.array_equal(values, preview.axes[k]):  # the sample's spread straddles the seam
        if is_constant(values.min(), values.max(), dtype):
            raise _constant_column(axis.name)
        return values, preview.weights
    # For a selector's start the preview will do, and spares the passes for exact quartiles.
    return (values, preview.weights) if axis.rule in SELECTORS and np.ptp(values) else None


def neighbors_per_axis(neighbors: int | float, n_rows: int, survey: Survey) -> list[int]:
    if neighbors > n_rows:
        raise InputError(
            f"neighbors is {neighbors:,}, but there are only {n_rows:,} usable rows. "
            "Give a smaller count, or a share such as 0.15."
        )
    scales = np.ones(len(survey.boundaries)) if survey.rotation is None else survey.rotation.scales
    return neighbor_counts(neighbors, n_rows, scales)


def neighbor_bandwidths(
    grids: Sequence[np.ndarray], neighbors: int | float, survey: Survey, sorter: Sorter
) -> list[np.ndarray]:
    counts = neighbors_per_axis(neighbors, sorter.summary.n, survey)
    queries = list(enumerate(zip(grids, counts, survey.boundaries, strict=True)))
    wanted = {
        axis: partial(Buckets.deciding_neighbors, grid=grid, k=k, boundary=boundary)
        for axis, (grid, k, boundary) in queries
    }
    sorter.resolve(wanted, max(map(len, grids)))
    return [
        sorter.known[axis].neighbor_bandwidths(grid, k, boundary, survey.sample.resources)
        for axis, (grid, k, boundary) in queries
    ]


def _constant_column(name: str) -> InputError:
    return InputError(
        f"Column {name!r} is constant, so its bandwidth can't come from the data. "
        "Give it an explicit bandwidth, or leave it out."
    )
