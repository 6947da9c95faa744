"""A fit's values at its own rows: exact, or for a large set on a grid, interpolated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fsu_dask.estimators.curves import Curves
from fsu_dask.grid.smoother import GridSmoother
from fsu_dask.interpolation.lookup import Lookup
from fsu_dask.points.smoother import PointSmoother
from fsu_dask.rows.columns import derived, held, with_held_column
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.progress import compute
from fsu_dask.smoother import Smoother
from fsu_dask.stages.partition.bandwidths import neighbor_bandwidths, neighbors_per_axis
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.sample.chunks import Chunk, Preparation, Sample
from fsu_dask.stages.solve.statistic import ESTIMATE_ALONE
from fsu_dask.stages.sort.buckets import Buckets
from fsu_dask.windows.windows import AlongAxis, Neighbors, Windows, interpolated_widths

Fit = Callable[[Chunk], np.ndarray]  # at each row
_MOST_EXACT_ROWS = 20_000
_MOST_PLACES_PER_ROW = 2  # for a sweep of all the sets to be faster than their trees
_MEMORY_PER_PLACE = 64  # bytes of the limit, for each place of each set
# By axes: steps per window's reach, and the most points.
_FINE_GRIDS = {1: (16, 2**16), 2: (6, 1024)}
_MOST_COPIES_FOR_A_GRID = 2**23  # more of them earn it no more places
_LEAST_PREVIEWED = 16  # neighbours, for the preview to tell how wide their windows are
# A limited fit may fall short of a row that has lost weight, which would then stay an outlier.
_PLAIN_FIT = {"limited": False, "within_rows": False, **ESTIMATE_ALONE}


class Fitted(NamedTuple):
    """The numbered columns, followed by some fits."""

    held: Sample  # the rounds read this
    lasting: Sample  # a lazy result reads this, so that it needn't keep a copy of its input


@dataclass(frozen=True)
class RowFitter:
    """The sets that are `interpolated` take their fits from a grid, and the others are exact."""

    numbered: Fitted
    exact: PointSmoother | None
    grid: Windows | None
    interpolated: np.ndarray  # for each set

    @classmethod
    def of(cls, smoother: Smoother) -> "RowFitter":
        rows, (grid, interpolated, any_exact) = smoother.rows, _ways_to_fit(smoother)
        if rows.sorter is not None:
            rows.sorter.drop_kept_values()
        points = numbered = held(rows.numbered)
        if not any_exact:
            lasting = rows.numbered if numbered.lazy else numbered
            return cls(Fitted(numbered, lasting), None, grid, interpolated)
        if grid is not None:
            points = derived(numbered, partial(_without, interpolated), points.preparation.labels)
        exact = PointSmoother.at_own_rows(rows.with_columns(points), _windows_at_rows(smoother))
        return cls(Fitted(numbered, numbered), exact.with_held_windows(), grid, interpolated)

    def with_fit(self, rows: Rows, fitted: Fitted, is_last: bool = False) -> Fitted:
        """`rows` have one response. Their fit follows the `numbered` columns, or an earlier fit.

        The last one is read only once, so it isn't worth holding.
        """
        rows, sample = rows.asking(**_PLAIN_FIT), fitted.held
        labels = (*sample.preparation.labels, "estimate")
        if self.exact is not None:
            sample = self.exact.for_rows(rows).as_column("estimate", sample)
        if self.grid is None:
            return Fitted(sample, sample)
        estimate = GridSmoother.of(rows, self.grid).estimates().variables["estimate"]
        (estimate,) = compute(estimate, stage="robust") if sample.lazy else (estimate,)
        by_set = np.ascontiguousarray(np.moveaxis(estimate, -2, 0)) if rows.has_sets else estimate
        fit = _interpolation([grid.points for grid in self.grid.grids], by_set)
        if self.exact is not None:
            sample = held(derived(sample, partial(_where_inexact, fit, self.interpolated), labels))
            return Fitted(sample, sample)
        lasting = derived(fitted.lasting, partial(_with_fit, fit), labels)
        sample = lasting if is_last else with_held_column(sample, "estimate", fit)
        return Fitted(sample, lasting if sample.lazy else sample)


def reads_input_again(smoother: Smoother) -> bool:
    """Whether the last fit does, once the rounds have had their copy."""
    return smoother.rows.numbered.lazy and not _ways_to_fit(smoother)[2]


def _ways_to_fit(smoother: Smoother) -> tuple[Windows | None, np.ndarray, bool]:
    """Any grid, the sets that take their fits from it, and whether other rows are left."""
    rows, sizes = smoother.rows, np.atleast_1d(smoother.rows.totals.sizes)
    interpolated, grid = sizes > _MOST_EXACT_ROWS, None
    if interpolated.any() and not rows.job.options.at:
        grid = _fine_grid(rows, smoother.windows)
    interpolated &= grid is not None
    if grid is None and (grid := _grid_through_the_rows(smoother)):
        interpolated[:] = True
    return grid, interpolated, bool(sizes[~interpolated].any())


def _without(sets: np.ndarray, chunk: Chunk) -> list[np.ndarray]:
    """The rows of these sets lose their first coordinate."""
    first, *others = chunk.columns
    return [np.where(sets[chunk.sets], np.nan, first), *others]


def _interpolation(points: list[np.ndarray], estimate: np.ndarray) -> Fit:
    """The `estimate` is `[any set, *grid, 1]`."""
    if len(points) == 1 and len(points[0]) > 1:
        return partial(_on_curves, Curves.of(points[0], estimate))
    return partial(_looked_up, Lookup.of_grid(points), len(points), estimate)


def _on_curves(curves: Curves, chunk: Chunk) -> np.ndarray:
    return curves.at(chunk.columns[0], chunk.sets)


def _looked_up(lookup: Lookup, n_axes: int, estimate: np.ndarray, chunk: Chunk) -> np.ndarray:
    return lookup.evaluate(chunk.columns[:n_axes], estimate, sets=chunk.sets)[:, 0]


def _with_fit(fit: Fit, chunk: Chunk) -> list[np.ndarray]:
    return [*chunk.columns, fit(chunk)]


def _where_inexact(fit: Fit, interpolated: np.ndarray, chunk: Chunk) -> list[np.ndarray]:
    """The last column holds the fits of the sets that aren't `interpolated`."""
    *columns, exact = chunk.columns
    return [*columns, np.where(interpolated[chunk.sets], fit(chunk), exact)]


def _neighbors_at_rows(rows: Rows) -> int | float | None:
    """Sets keep the windows that they share, which on a grid are those of its points."""
    return None if rows.has_sets else rows.job.options.neighbors


def _windows_at_rows(smoother: Smoother) -> Windows:
    rows, windows = smoother.rows, smoother.windows
    windows = windows if rows.job.options.at else windows.between_grid_points()
    if (neighbors := _neighbors_at_rows(rows)) is None:
        return windows
    assert rows.sorter is not None
    # A row is one of its own neighbours here, even if the result leaves it out.
    counts = neighbors_per_axis(neighbors, rows.summary.n, rows.survey)
    return replace(windows, at_points=None, neighbors=Neighbors(counts, rows.sorter))


def _grid_through_the_rows(smoother: Smoother) -> Windows | None:
    """Sets that share most of their places on one axis are swept there, which is exact too."""
    rows, resources = smoother.rows, smoother.rows.job.sample.resources
    is_on_a_line = rows.has_sets and rows.job.model.n_axes == 1 and not smoother.windows.own
    if not is_on_a_line or (places := _distinct_places(rows)) is None:
        return None
    # This process holds the fits, and tasks look them up.
    room = resources.memory // _MEMORY_PER_PLACE if resources.shared_memory else 0
    if len(places) * rows.survey.n_sets > min(_MOST_PLACES_PER_ROW * rows.summary.n, room):
        return None
    return _windows_at_rows(smoother).through(places, rows.survey.boundaries[0])


def _distinct_places(rows: Rows) -> np.ndarray | None:
    """They are known if the rows are in memory, or share an `x` that is."""
    job, survey, sorter = rows.job, rows.survey, rows.sorter
    x = rows.series.cube.columns[0] if rows.series and rows.series.cube.shares_first(1) else None
    if isinstance(x, np.ndarray):
        labels, converters = job.sample.preparation.labels, job.sample.preparation.converters
        alone = Preparation(
            labels[:1], 1, converters[:1], "drop", survey.boundaries, survey.rotation
        )
        return np.unique(alone([x.reshape(-1)]).columns[0])
    if sorter is None or not sorter.sample.resident:
        return None
    sorter.sort_whole([0])
    ordered = sorter.known[0].low
    return ordered[np.append(True, ordered[1:] > ordered[:-1])]


def _fine_grid(rows: Rows, windows: Windows) -> Windows | None:
    """The user's own grid may be coarse, or cover only a part of the data."""
    model, survey, sorter, summary = rows.job.model, rows.survey, rows.sorter, rows.summary
    assert sorter is not None
    if model.n_axes not in _FINE_GRIDS:
        return None
    along: list[AlongAxis] = [partial(interpolated_widths, grid) for grid in windows.grids]
    if (neighbors := _neighbors_at_rows(rows)) is not None:
        ordered = np.sort(sorter.previewer.preview().axes)
        for k, count in enumerate(neighbors_per_axis(neighbors, summary.n, survey)):
            if (count := count * ordered.shape[1] // summary.n) < _LEAST_PREVIEWED:
                return None
            known = Buckets(ordered[k], ordered[k])
            along[k] = partial(known.neighbor_bandwidths, k=count, boundary=survey.boundaries[k])
    n_steps, most = _FINE_GRIDS[model.n_axes]
    step = model.kernel.reach / n_steps
    points = [_refined(summary.span(k), widths, step, most) for k, widths in enumerate(along)]
    n_places = survey.n_sets * np.prod(list(map(len, points)))
    n_rows = min(summary.n, max(summary.n_given, _MOST_COPIES_FOR_A_GRID))
    if max(map(len, points)) > most or n_places > max(n_rows // 4, most**model.n_axes):
        return None
    widths = [at(z) for at, z in zip(along, points, strict=True)]
    if neighbors is not None:
        widths = neighbor_bandwidths(points, neighbors, survey, sorter)
    return Windows(list(map(Grid, points, points, widths)))


@np.errstate(over="ignore")
def _refined(ends: tuple[float, float], along: AlongAxis, step: float, most: int) -> np.ndarray:
    """The points lie at most `step` bandwidths apart, unless that takes more than the `most`."""
    points = np.unique(ends)
    while len(points) <= most:
        h = along(points)
        wide = np.flatnonzero(np.diff(points) > step * np.minimum(h[:-1], h[1:]))
        finer = np.union1d(points, points[wide] / 2 + points[wide + 1] / 2)
        if len(finer) == len(points):
            break
        points = finer
    return points
