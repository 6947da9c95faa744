"""Bandwidths that come from the data: by a rule, by a search, or by nearest neighbours."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.job.survey import Survey
from fsu_dask.options.per_axis import AxisOptions
from fsu_dask.parallel.sort import Sorter
from fsu_dask.plan.channels import Model
from fsu_dask.plan.grid import neighbor_counts
from fsu_dask.plan.ranks import Buckets
from fsu_dask.plan.rules import DEFAULT_RULE, SELECTORS, robust_spread, rule_of_thumb


def ruled_bandwidths(axes: Sequence[AxisOptions], model: Model, sorter: Sorter) -> dict[int, float]:
    """Each ruled axis's rule of thumb, which for a selector is where its search starts."""
    ruled = {place: axis.rule for place, axis in enumerate(axes) if axis.rule}
    if not ruled:
        return {}
    summary, d = sorter.summary, len(axes)
    assert summary.moments is not None
    deviations = summary.moments.deviation
    for place in ruled:
        if summary.low[place] == summary.high[place] or not deviations[place] > 0:
            raise _constant_column(axes[place].name)
    ranges = sorter.quartile_ranges([k for k in ruled if ruled[k] == DEFAULT_RULE])
    return {
        k: rule_of_thumb(
            rule, robust_spread(deviations[k], ranges.get(k, 0)), summary.n_effective, d
        )
        / model.kernel.deviation(d, model.additive)
        for k, rule in ruled.items()
    }


def selected_bandwidths(
    axes: Sequence[AxisOptions],
    model: Model,
    survey: Survey,
    response_centres: np.ndarray,
    ruled: dict[int, float],
) -> tuple[dict[int, float], int]:
    """`ruled` with the selectors' choices in place, and the passes that they took."""
    n_passes = 0
    for rule in SELECTORS:
        if not any(free := [axis.rule == rule for axis in axes]):
            continue
        from fsu_dask.selection import select_bandwidths  # SciPy is slow to import

        assert survey.summary is not None
        reference = [
            ruled[k] if axis.bandwidth is None else float(np.median(axis.bandwidth))
            for k, axis in enumerate(axes)
        ]
        chosen = select_bandwidths(
            rule, survey.sample, survey.summary, model, survey.boundaries, response_centres,
            reference, free, [axis.name for axis in axes],
        )  # fmt: skip
        ruled = {k: chosen.bandwidths[k] if free[k] else h for k, h in ruled.items()}
        n_passes += chosen.n_passes
    return ruled, n_passes


def neighbor_bandwidths(
    axes: Sequence[AxisOptions],
    grids: Sequence[np.ndarray],
    neighbors: int | float,
    survey: Survey,
    sorter: Sorter,
) -> list[np.ndarray]:
    summary = sorter.summary
    if neighbors > summary.n:
        raise InputError(
            f"neighbors is {neighbors:,}, but there are only {summary.n:,} usable rows. "
            "Give a smaller count, or a share such as 0.15."
        )
    for axis, low, high in zip(axes, summary.low, summary.high, strict=True):
        if low == high:
            raise _constant_column(axis.name)
    scales = np.ones(len(axes)) if survey.rotation is None else survey.rotation.scales
    counts = neighbor_counts(neighbors, summary.n, scales)
    queries = list(enumerate(zip(grids, counts, survey.boundaries, strict=True)))
    wanted = {
        axis: partial(Buckets.deciding_neighbors, grid=grid, k=k, boundary=boundary)
        for axis, (grid, k, boundary) in queries
    }
    sorter.resolve(wanted, max(map(len, grids)))
    n_parts = survey.sample.resources.n_threads if len(axes) == 1 else 1
    calls = [
        partial(sorter.known[axis].neighbor_bandwidths, part, k, boundary)
        for axis, (grid, k, boundary) in queries
        for part in np.array_split(grid, min(n_parts, len(grid)))
    ]
    found = survey.sample.each("windows", calls, max(map(len, grids)))
    return found if len(axes) > 1 else [np.concatenate(found)]


def _constant_column(name: str) -> InputError:
    return InputError(
        f"Column {name!r} is constant, so its bandwidth can't come from the data. "
        "Give it an explicit bandwidth, or leave it out."
    )
