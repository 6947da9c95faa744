"""A fit's widths and degree, by cross-validation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fsu_dask.windows.chooser.bins import Bins
from fsu_dask.windows.chooser.brief import Brief, Found
from fsu_dask.windows.chooser.cells import cell_edges, cells_per_axis
from fsu_dask.windows.chooser.curves import choose_curves
from fsu_dask.windows.chooser.dependence import Dependence
from fsu_dask.windows.chooser.floors import Floors
from fsu_dask.windows.chooser.glimpses import Glimpses
from fsu_dask.windows.chooser.histogram import Widths
from fsu_dask.windows.chooser.rowwise import total, weighted_quantile
from fsu_dask.windows.chooser.search import Search
from fsu_dask.windows.chooser.sweeping import Line
from fsu_dask.windows.chooser.trial import Trial
from fsu_dask.windows.chooser.validation import COST_OF_BENDING, Validation

_ROWS_PER_TERM = 6  # that a window holds at least, for each term of a polynomial along its axis
# On several axes, a window grows with the root of the distance that holds a share of the rows.
_SHARE_FOR_SHAPE, _STEEPEST = 0.1, 0.9
_COST_OF_A_PARABOLA = 2.0  # in the units of χ²
_WIDEST = 8  # times the rows' extent. The kernel is level across them, so a line is straight.
_LAST_STRIDES = {1: 1 / 16, 2: 1 / 4}, {1: 1 / 4}  # by the axes searched, and if it is rough
_PILOT = -1.5  # octaves: about a sixth of the rows' extent
Score = Callable[[Widths, int], np.ndarray]  # of the widths at the cells and a degree, by set


@dataclass(frozen=True)
class _Axis:
    """From one number for each set, in octaves, to the widths at an axis's cells."""

    line: Line
    counts: np.ndarray
    floors: dict[int, np.ndarray]  # by degree
    shape: np.ndarray  # which widens the windows where rows are sparse
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of(
        cls, brief: Brief, k: int, line: Line, counts: np.ndarray, settled: np.ndarray
    ) -> "_Axis":
        d, floors, one = brief.model.n_axes, Floors(line.places, counts), np.ones(settled.shape)
        if not brief.is_searched[k]:
            octaves = np.log2(settled)
            return cls(line, counts, dict.fromkeys(brief.degrees, 0 * one), one, octaves, octaves)
        # A kernel with a shorter reach than the chooser's must still bridge the gaps.
        more = max(1 / (brief.bandwidth_per_width * brief.model.kernel.reach), 1)
        n_rows = np.minimum(_ROWS_PER_TERM * np.add(brief.degrees, 1), total(counts) / 4)
        least = {
            degree: more * np.maximum(floors.to_bridge(degree), floors.to_hold(n_rows[:, [i]]))
            for i, degree in enumerate(brief.degrees)
        }
        shape = one
        if brief.varies[k] and d > 1:
            radii = floors.to_hold(_SHARE_FOR_SHAPE * total(counts))
            shape = (radii / weighted_quantile(radii, counts, 0.5).clip(1e-12)).clip(1) ** 0.5
        elif not brief.varies[k]:
            least = {p: more * weighted_quantile(floors.to_bridge(p), counts, 0.9) for p in least}
        extent = np.ptp(line.places, axis=1, keepdims=True)
        highest = np.minimum(_WIDEST * np.where(extent > 0, extent, 1), line.longest)
        lowest = weighted_quantile(least[brief.degrees[0]] + 0 * counts, counts, 0.25)
        lowest = np.where(lowest > 0, lowest, highest / _WIDEST**2)
        # Whole octaves of the chooser's unit don't depend on the rounding of the sums.
        ends = np.ceil(8 * np.log2(lowest)) / 8, np.floor(8 * np.log2(highest)) / 8
        return cls(line, counts, least, shape, np.minimum(*ends), ends[1])

    def widths(self, octaves: np.ndarray, degree: int) -> np.ndarray:
        h = np.exp2(octaves) * self.shape
        if self.shape.shape[1] > 1:
            h = self.line.no_steeper_than(_STEEPEST, np.minimum(h, np.exp2(self.highest)))
        return np.maximum(h, self.floors[degree])


def fit_widths(
    brief: Brief, glimpses: Glimpses, bins: Bins | None, settled: Widths, starts: np.ndarray | None
) -> Found:
    """`starts[set, degree, axis]` are the octaves that coarser cells have given."""
    if bins is None:
        axes, score, n_seen = _on_many_axes(brief, glimpses, settled)
    else:
        validation = Validation.of(bins, glimpses.columns, Dependence.of_copies(glimpses))
        axes = [
            _Axis.of(brief, k, line, validation.counts(k), settled[k])
            for k, line in enumerate(validation.lines)
        ]
        pilot = [axis.widths(np.full(axis.lowest.shape, _PILOT), brief.degrees[0]) for axis in axes]
        validation = validation.minding_memory(glimpses, pilot)
        score, n_seen = validation.score, total(bins.tensor[0])
    if bins is not None and list(brief.varies) == [True]:
        (axis,) = axes
        curves = choose_curves(validation, axis.floors, axis.lowest, axis.highest)
        widths: list[Widths] = [[h] for h, _ in curves]
        scores = [own for _, own in curves]
    else:
        widths, scores = _searched(brief, axes, score, n_seen / glimpses.n_rows, starts)
    scores = [own + _COST_OF_A_PARABOLA * place for place, own in enumerate(scores)]
    is_cramped = np.zeros(len(n_seen), bool)
    if bins is not None and len(axes) == 1:
        is_cramped = validation.hides_detail(glimpses)
    for k in np.flatnonzero(brief.is_searched).tolist() if bins is not None else ():
        is_coarse = glimpses.columns[k].distinct_ranks[:, -1] > 2 * total(axes[k].counts > 0)[:, 0]
        gaps = np.diff(axes[k].line.places, append=np.inf)
        n_tight = total(axes[k].counts * (widths[0][k] < 2 * gaps) * np.isfinite(gaps))
        is_cramped |= is_coarse & (n_tight > total(axes[k].counts) / 3)[:, 0]
    return Found([axis.line.places for axis in axes], widths, scores, is_cramped)


def _searched(
    brief: Brief, axes: Sequence[_Axis], score: Score, shares_seen: np.ndarray,
    starts: np.ndarray | None,
) -> tuple[list[Widths], list[np.ndarray]]:  # fmt: skip
    """One number for each axis. A higher degree starts from where the lower one has ended."""
    lowest, highest = (
        np.hstack(ends).T for ends in zip(*((a.lowest, a.highest) for a in axes), strict=True)
    )

    def widths_at(octaves: np.ndarray, degree: int) -> Widths:
        return [a.widths(own[:, None], degree) for a, own in zip(axes, octaves, strict=True)]

    def scored(degree: int, octaves: np.ndarray) -> np.ndarray:
        n_straight = (octaves >= highest).sum(axis=0)
        return score(widths_at(octaves, degree), degree) - COST_OF_BENDING * n_straight

    widths, scores, best = [], [], None
    last_stride = _LAST_STRIDES[brief.is_rough].get(sum(brief.is_searched), 1 / 2)
    for place, degree in enumerate(brief.degrees):
        search = Search(partial(scored, degree), lowest, highest)
        if starts is not None and len(axes) > 1:  # fine cells make each try costly
            search.offer(np.round(8 * starts[:, place].T + 0.1) / 8)
        else:
            search.scan(np.zeros(highest.shape), brief.is_rough)
            if best is not None:
                search.offer(best + 3 / 4)
            if len(axes) > 1:
                search.descend(1, 1 / 2)
                search.try_each_at_the_top(1 / 2)
        search.descend(1 / 2, last_stride)
        best = search.best
        # More rows than were seen would narrow the best windows.
        narrowing = np.log2(shares_seen[:, 0].clip(1e-300)) / (len(axes) + 4 * (degree // 2 + 1))
        widths.append(widths_at(np.maximum(best + narrowing * (best < highest), lowest), degree))
        scores.append(search.least)
    return widths, scores


def _on_many_axes(
    brief: Brief, glimpses: Glimpses, settled: Widths
) -> tuple[list[_Axis], Score, np.ndarray]:
    """Some rows of each set are fitted directly."""
    independent, axes = Dependence.of_copies(glimpses), []
    for k, column in enumerate(glimpses.columns):
        own, one = brief.of_axis(k), replace(glimpses, columns=[column])
        edges = cell_edges(column, cells_per_axis(own, min(one.weights.shape[1], 256)), False)
        slabs = Validation.of(Bins.of(own.model, one, [edges]), [column], independent)
        axes.append(_Axis.of(brief, k, slabs.lines[0], slabs.counts(0), settled[k]))
    trials = [Trial(glimpses.of_set(s), brief.model) for s in range(len(glimpses.weights))]
    reach = brief.bandwidth_per_width * brief.model.kernel.reach

    def score(widths: Widths, degree: int) -> np.ndarray:
        scores = np.empty(len(trials))
        for s, trial in enumerate(trials):
            at_rows = [
                np.interp(x, axis.line.places[s], h[s] + 0 * axis.line.places[s])
                for x, axis, h in zip(trial.scored_rows, axes, widths, strict=True)
            ]
            scores[s] = len(trial.scored) * trial.log_error(reach * np.array(at_rows))
        return scores

    return axes, score, np.array([[trial.n_seen] for trial in trials])
