"""From the keywords and the rows to the windows, in as few passes as those need.

A point has the window that a grid through it would have, unless that grid is too coarse for it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fsu_dask.rows.rows import Rows
from fsu_dask.stages.partition import bandwidths
from fsu_dask.stages.partition.grids import Grid, make_grids, sort_for_quantiles
from fsu_dask.stages.sort.sorter import Sorter
from fsu_dask.windows.choice import Choice, choose_bandwidths, may_vary
from fsu_dask.windows.chooser.brief import MOST_JOINT_AXES
from fsu_dask.windows.joint import JointWidths, choose_joint_widths
from fsu_dask.windows.placing import Placed, check_mass, place_axis
from fsu_dask.windows.row_widths import windows_of_rows
from fsu_dask.windows.windows import Neighbors, OwnWindows, Windows, along_each_axis

Sizes = Callable[[Rows], Sequence[int]]  # the grid's points along each axis


def choose_windows(rows: Rows, sizes_for: Sizes | None) -> tuple[Rows, Windows]:
    """Without `sizes_for`, they are for scattered points.

    The rows come back with the degree and the natural bounds that were chosen with the windows.
    """
    rows, windows = _chosen(rows, sizes_for)
    if rows.sorter is not None and not rows.job.options.robust:  # whose rounds may ask for ranks
        rows.sorter.drop_kept_values()
    return replace(rows, survey=replace(rows.survey, digest=None)), windows


def _chosen(rows: Rows, sizes_for: Sizes | None) -> tuple[Rows, Windows]:
    job, sizes = rows.job, sizes_for and sizes_for(rows)  # a grid that can't fit is refused early
    if job.model.row_widths:
        return rows, windows_of_rows(rows, sizes)
    if _takes_joint_widths(rows):
        return rows, _joint_windows(rows)
    if rows.sorter is not None and sizes is not None:
        rows.sorter.sort_if_sparse(sizes)
    if not any(axis.rule for axis in job.requests):
        return rows, _given_windows(rows, sizes)
    choice = choose_bandwidths(rows)
    if choice.degree != job.model.degree:
        rows = rows.asking(degree=choice.degree)
        sizes = sizes_for and sizes_for(rows)
    axes = placed_axes(rows, choice, sizes)
    check_mass(job, axes)
    return with_boundaries(rows, axes), windows_on(axes, choice, bool(job.options.at or not sizes))


def placed_axes(rows: Rows, choice: Choice, sizes: Sequence[int] | None) -> list[Placed]:
    if sizes is not None:
        sort_for_quantiles(rows.job, rows.sorter, sizes)
    return [
        place_axis(rows, k, profiles, choice.boundaries[k], sizes[k] if sizes else None)
        for k, profiles in enumerate(zip(*choice.profiles, strict=True))
    ]


def with_boundaries(rows: Rows, axes: Sequence[Placed]) -> Rows:
    return replace(rows, survey=replace(rows.survey, boundaries=tuple(a.boundary for a in axes)))


def windows_on(axes: Sequence[Placed], choice: Choice, at_points: bool) -> Windows:
    """The axes have a grid for each class of the choice."""
    members = []
    for grids, profiles in zip(
        zip(*(a.grids for a in axes), strict=True), choice.profiles, strict=True
    ):
        vary = at_points and any(own.varies for own in profiles)
        members.append(
            Windows(grids, at_points=partial(along_each_axis, profiles) if vary else None)
        )
    if choice.classes is None:
        return replace(members[0], n_passes=choice.n_passes)
    typical = np.array([[own.typical for own in profiles] for profiles in choice.profiles])
    for_others = np.quantile(typical[choice.classes], 0.5, axis=0, method="lower")
    return Windows.of_sets(OwnWindows(members, choice.classes, for_others), choice.n_passes)


def _given_windows(rows: Rows, sizes: Sequence[int] | None) -> Windows:
    job, survey, sorter = rows.job, rows.survey, rows.sorter
    given = [axis.bandwidth for axis in job.requests]
    if job.options.bandwidth_matrix is not None and survey.rotation is not None:
        given = list(survey.rotation.scales[:, None])
    if sizes is None:
        windows = Windows(list(map(Grid.anywhere, given)))
    else:
        windows = Windows(make_grids(job, survey, sorter, sizes, given))
    if job.options.neighbors is None:
        return windows
    assert sorter is not None
    bandwidths.check_spread(job, sorter.summary)
    return _by_neighbors(windows, job.options.neighbors, rows, sorter)


def _by_neighbors(windows: Windows, neighbors: int | float, rows: Rows, sorter: Sorter) -> Windows:
    options, survey = rows.job.options, rows.survey
    if options.at:
        n_rows = sorter.summary.n - options.leave_one_out
        counts = bandwidths.neighbors_per_axis(neighbors, n_rows, survey)
        return replace(windows, neighbors=Neighbors(counts, sorter))
    points = [grid.points for grid in windows.grids]
    found = bandwidths.neighbor_bandwidths(points, neighbors, survey, sorter)
    grids = [replace(grid, bandwidth=h) for grid, h in zip(windows.grids, found, strict=True)]
    return replace(windows, grids=grids)


def _takes_joint_widths(rows: Rows) -> bool:
    job, model = rows.job, rows.job.model
    is_free = may_vary(model) and all(axis.adapts for axis in job.requests)
    is_lone_fit = bool(model.n_responses) and not (rows.has_sets or rows.series)
    is_lone_fit &= not job.options.cluster
    return is_lone_fit and is_free and bool(job.options.at) and model.n_axes > MOST_JOINT_AXES


def _joint_windows(rows: Rows) -> Windows:
    job, sorter = rows.job, rows.sorter
    assert sorter is not None
    bandwidths.check_spread(job, sorter.summary)
    joint = choose_joint_widths(sorter.previewer.preview(), job.model, sum(sorter.summary.counts))
    lengths = np.array([[boundary.high - boundary.low] for boundary in rows.survey.boundaries])
    factors = np.array([[axis.adjust / job.model.kernel.reach] for axis in job.requests])
    grids = [Grid.anywhere(h) for h in joint.shape[:, None]]
    return Windows(grids, at_points=partial(_from_joint, joint, lengths, factors), is_joint=True)


def _from_joint(
    widths: JointWidths, lengths: np.ndarray, factors: np.ndarray, z: np.ndarray
) -> np.ndarray:
    # A window as long as a bounded axis holds all of it. A longer one only adds copies of rows.
    return np.minimum(widths(z), lengths) * factors
