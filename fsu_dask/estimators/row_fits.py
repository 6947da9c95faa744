"""A fit's values at its own rows: exact, or for a large set on a grid, interpolated."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fsu_dask.grid.smoother import GridSmoother
from fsu_dask.interpolation.lookup import Lookup
from fsu_dask.points.smoother import PointSmoother
from fsu_dask.rows.columns import derived, held
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.progress import compute
from fsu_dask.smoother import Smoother
from fsu_dask.stages.partition.bandwidths import neighbor_bandwidths, neighbors_per_axis
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.sample.chunks import Chunk, Preparation, Sample
from fsu_dask.stages.sort.buckets import Buckets
from fsu_dask.windows.windows import AlongAxis, Neighbors, Windows, interpolated_widths

_MOST_EXACT_ROWS = 20_000
_MOST_PLACES_PER_ROW = 2  # for a sweep of all the sets to be faster than their trees
_MEMORY_PER_PLACE = 64  # bytes of the limit, for each place of each set
# By axes: steps per window's reach, and the most points.
_FINE_GRIDS = {1: (16, 2**16), 2: (6, 1024)}
_LEAST_PREVIEWED = 16  # neighbours, for the preview to tell how wide their windows are
# A limited fit may fall short of a row that has lost weight, which would then stay an outlier.
_PLAIN_FIT = {"limited": False, "within_rows": False, "standard_error": False}


@dataclass(frozen=True)
class RowFitter:
    """The sets that are `interpolated` take their fits from a grid, and the others are exact."""

    numbered: Sample
    exact: PointSmoother | None
    grid: Windows | None
    interpolated: np.ndarray  # for each set

    @classmethod
    def of(cls, smoother: Smoother) -> "RowFitter":
        rows, sizes = smoother.rows, np.atleast_1d(smoother.rows.totals.sizes)
        interpolated, grid = sizes > _MOST_EXACT_ROWS, None
        if interpolated.any() and not rows.job.options.at:
            grid = _fine_grid(rows, smoother.windows)
        interpolated &= grid is not None
        if grid is None and (grid := _grid_through_the_rows(smoother)):
            interpolated[:] = True
        if not sizes[~interpolated].any():
            numbered = rows.numbered
            return cls(held(numbered) if numbered.resident else numbered, None, grid, interpolated)
        numbered = held(rows.numbered)
        points = numbered
        if grid is not None:
            points = derived(numbered, partial(_without, interpolated), points.preparation.labels)
        exact = PointSmoother.at_own_rows(rows.with_columns(points), _windows_at_rows(smoother))
        return cls(numbered, exact.with_held_windows(), grid, interpolated)

    def with_fit(self, rows: Rows, fitted: Sample) -> Sample:
        """`rows` have one response. Their fit follows the `numbered` columns, or an earlier fit."""
        rows, labels = rows.asking(**_PLAIN_FIT), (*fitted.preparation.labels, "estimate")
        if self.exact is not None:
            fitted = self.exact.for_rows(rows).as_column("estimate", fitted)
        if self.grid is None:
            return fitted
        estimate = GridSmoother.of(rows, self.grid).estimates().variables["estimate"]
        (estimate,) = compute(estimate, stage="robust") if fitted.lazy else (estimate,)
        by_set = np.ascontiguousarray(np.moveaxis(estimate, -2, 0)) if rows.has_sets else estimate
        lookup = Lookup.of_grid([g.points for g in self.grid.grids])
        fit = partial(_with_fit, lookup, by_set, None if self.exact is None else self.interpolated)
        fitted = derived(fitted, fit, labels)
        return held(fitted) if fitted.resident or self.exact is not None else fitted


def _without(sets: np.ndarray, chunk: Chunk) -> list[np.ndarray]:
    """The rows of these sets lose their first coordinate."""
    first, *others = chunk.columns
    return [np.where(sets[chunk.sets], np.nan, first), *others]


def _with_fit(
    lookup: Lookup, estimate: np.ndarray, interpolated: np.ndarray | None, chunk: Chunk
) -> list[np.ndarray]:
    """If only some sets are `interpolated`, the last column holds the fits of the others."""
    n_axes = estimate.ndim - 1 - (chunk.sets is not None)
    fit = lookup.evaluate(chunk.columns[:n_axes], estimate, sets=chunk.sets)[:, 0]
    if interpolated is None:
        return [*chunk.columns, fit]
    *columns, exact = chunk.columns
    return [*columns, np.where(interpolated[chunk.sets], fit, exact)]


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
    if max(map(len, points)) > most or n_places > max(summary.n // 4, most**model.n_axes):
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
