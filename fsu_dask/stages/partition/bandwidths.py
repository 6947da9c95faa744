"""Bandwidths that come from the data: by a rule, or by nearest neighbours."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.spec.axes import AxisOptions
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.rules import DEFAULT_RULE, SELECTORS, robust_spread, rule_of_thumb
from fsu_dask.stages.partition.sizing import neighbor_counts
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.preview import Preview, Previewer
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
    if typical := _for_a_typical_group(job, survey, dtypes):
        return typical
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


def _for_a_typical_group(job: Job, survey: Survey, dtypes: Sequence[np.dtype]) -> dict[int, float]:
    """The median of the examples' own rules, or nothing if on some axis none has a spread."""
    medians = {}
    for k, axis in enumerate(job.requests):
        if axis.rule is None:
            continue
        logs = []
        for preview, n_effective, _ in survey.examples:
            if spread := spread_along(axis, k, preview, survey, dtypes[k]):
                logs.append(np.log(rule_of_thumb(axis.rule, spread, job.model, n_effective)))
        if not logs:
            return {}
        medians[k] = float(np.exp(np.median(logs)))
    return medians


def spread_along(
    axis: AxisOptions, k: int, preview: Preview, survey: Survey, dtype: np.dtype | None = None
) -> float:
    """As the axis's rule would measure it, and zero if the preview's values are all the same."""
    values, weights = preview.axes[k], preview.weights
    if not len(values) or is_constant(values.min(), values.max(), dtype):
        return 0.0
    values = unrolled(values, weights, survey.boundaries[k]) if axis.is_circular else values
    if axis.rule not in (DEFAULT_RULE, *SELECTORS):
        return deviation(values, weights)
    lower, upper = weighted_quartiles(values, weights)
    is_tied = is_constant(lower, upper, dtype)
    return robust_spread(deviation(values, weights), 0 if is_tied else upper - lower)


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
