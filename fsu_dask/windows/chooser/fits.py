"""A fit's widths and degree, by cross-validation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fsu_dask.spec.rules import NORMAL_REFERENCE
from fsu_dask.windows.chooser.bins import Bins
from fsu_dask.windows.chooser.brief import Brief, Found
from fsu_dask.windows.chooser.cells import cell_edges, cells_per_axis
from fsu_dask.windows.chooser.curves import choose_curves
from fsu_dask.windows.chooser.dependence import Dependence, rows_as_one
from fsu_dask.windows.chooser.floors import Floors
from fsu_dask.windows.chooser.glimpses import Column, Glimpses
from fsu_dask.windows.chooser.histogram import Widths
from fsu_dask.windows.chooser.outliers import without_outliers
from fsu_dask.windows.chooser.rowwise import total, weighted_quantile
from fsu_dask.windows.chooser.search import Search
from fsu_dask.windows.chooser.sweeping import Line
from fsu_dask.windows.chooser.trial import Trial
from fsu_dask.windows.chooser.validation import COST_OF_BENDING, Validation

_ROWS_PER_TERM = 6  # that a window holds at least, for each term of a polynomial along its axis
# On several axes, a window grows with a power of the distance that holds a share of the rows.
_SHARE_FOR_SHAPE, _STEEPEST, _MOST_POWER = 0.1, 0.9, 0.5
_COST_OF_LEVELLING = 3.0  # of that growth, in the units of χ²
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
        cls, brief: Brief, k: int, line: Line, counts: np.ndarray, settled: np.ndarray,
        as_one: np.ndarray,
    ) -> "_Axis":  # fmt: skip
        """So many rows count `as_one`."""
        d, floors, one = brief.model.n_axes, Floors(line.places, counts), np.ones(settled.shape)
        if not brief.is_searched[k]:
            octaves = np.log2(settled)
            return cls(line, counts, dict.fromkeys(brief.degrees, 0 * one), one, octaves, octaves)
        # A kernel with a shorter reach than the chooser's must still bridge the gaps.
        more = max(1 / (brief.bandwidth_per_width * brief.model.kernel.reach), 1)
        n_rows = np.minimum(_ROWS_PER_TERM * np.add(brief.degrees, 1) * as_one, total(counts) / 4)
        least = {
            degree: more * np.maximum(floors.to_bridge(degree), floors.to_hold(n_rows[:, [i]]))
            for i, degree in enumerate(brief.degrees)
        }
        shape = one
        if brief.varies[k] and d > 1:
            radii = floors.to_hold(_SHARE_FOR_SHAPE * total(counts))
            shape = (radii / weighted_quantile(radii, counts, 0.5).clip(1e-12)).clip(1)
        elif not brief.varies[k]:
            least = {p: more * weighted_quantile(floors.to_bridge(p), counts, 0.9) for p in least}
        extent = np.ptp(line.places, axis=1, keepdims=True)
        highest = np.minimum(_WIDEST * np.where(extent > 0, extent, 1), line.longest)
        lowest = weighted_quantile(least[brief.degrees[0]] + 0 * counts, counts, 0.25)
        lowest = np.where(lowest > 0, lowest, highest / _WIDEST**2)
        # Whole octaves of the chooser's unit don't depend on the rounding of the sums.
        ends = np.ceil(8 * np.log2(lowest)) / 8, np.floor(8 * np.log2(highest)) / 8
        return cls(line, counts, least, shape, np.minimum(*ends), ends[1])

    def widths(self, octaves: np.ndarray, degree: int, levelled: ArrayLike = 0) -> np.ndarray:
        """The shape counts fully if it is `levelled` by zero, and not at all by one."""
        h = np.exp2(octaves) * self.shape ** (_MOST_POWER * np.subtract(1, levelled))
        if self.shape.shape[1] > 1:
            h = self.line.no_steeper_than(_STEEPEST, np.minimum(h, np.exp2(self.highest)))
        return np.maximum(h, self.floors[degree])

    def scaled(self, h: np.ndarray, degree: int, factor: np.ndarray) -> np.ndarray:
        """They narrow no further than the floors."""
        return np.maximum(h * factor, np.minimum(h, self.floors[degree]))


def fit_widths(
    brief: Brief, glimpses: Glimpses, bins: Bins | None, settled: Widths, starts: np.ndarray | None
) -> Found:
    """`starts[set, degree, axis]` are the octaves that coarser cells have given."""
    noise_left = np.ones(glimpses.counts.shape)
    if brief.is_robust and bins is not None and len(glimpses.columns) == 1:
        cleaned, noise_left = without_outliers(glimpses)
        if (total(bins.tensor[0]) == glimpses.counts).all():  # else they are of further rows too
            glimpses, bins, noise_left = (
                cleaned,
                Bins.of(brief.model, cleaned, bins.edges),
                1 + 0 * noise_left,
            )
    if bins is None:
        axes, score, n_seen = _on_many_axes(brief, glimpses, settled)
    else:
        n_seen = total(bins.tensor[0])
        dependence = Dependence.of_copies(glimpses).with_clusters(
            brief.clustering, glimpses, n_seen
        )
        dependence = dependence.with_visits(glimpses, n_seen)
        validation = Validation.of(bins, glimpses.columns, dependence)
        as_one = rows_as_one(brief, glimpses, n_seen)
        axes = [
            _Axis.of(brief, k, line, validation.counts(k), settled[k], as_one)
            for k, line in enumerate(validation.lines)
        ]
        pilot = [axis.widths(np.full(axis.lowest.shape, _PILOT), brief.degrees[0]) for axis in axes]
        validation = validation.minding_memory(glimpses, pilot).minding_quirks(glimpses)
        validation = replace(validation, is_level=not any(brief.varies))
        score = validation.score
    if bins is not None and list(brief.varies) == [True]:
        (axis,) = axes
        curves = choose_curves(validation, axis.floors, axis.lowest, axis.highest)
        widths: list[Widths] = [[h] for h, _ in curves]
        scores = [own for _, own in curves]
    else:
        widths, scores = _searched(brief, axes, score, n_seen / glimpses.n_rows, starts)
    for place, degree in enumerate(brief.degrees):  # less noise is as good as more rows
        factor = (
            noise_left ** (1 / 9) * brief.for_parabolas if degree > 1 else noise_left ** (1 / 5)
        )
        if (factor != 1).any():
            widths[place] = [
                axis.scaled(h, degree, factor) if is_searched else h
                for axis, h, is_searched in zip(axes, widths[place], brief.is_searched, strict=True)
            ]
    scores = [own + _COST_OF_A_PARABOLA * place for place, own in enumerate(scores)]
    is_cramped = np.zeros(len(n_seen), bool)
    if bins is not None:
        is_cramped |= validation.hides_detail(glimpses) if len(axes) == 1 else False
        for k in np.flatnonzero(brief.is_searched).tolist():
            are_tight = [_is_tight(axes[k], glimpses.columns[k], own[k]) for own in widths]
            is_cramped |= np.choose(np.argmin(scores, axis=0), are_tight)
    return Found([axis.line.places for axis in axes], widths, scores, is_cramped)


def _is_tight(axis: _Axis, column: Column, widths: np.ndarray) -> np.ndarray:
    """`[set]`: whether many rows' windows span few cells, though their values are far finer."""
    is_coarse = column.distinct_ranks[:, -1:] > 2 * total(axis.counts > 0)
    gaps = np.diff(axis.line.places, append=np.inf)
    n_tight = total(axis.counts * (widths < 2 * gaps) * np.isfinite(gaps))
    return (is_coarse & (n_tight > total(axis.counts) / 3))[:, 0]


def _searched(
    brief: Brief, axes: Sequence[_Axis], score: Score, shares_seen: np.ndarray,
    starts: np.ndarray | None,
) -> tuple[list[Widths], list[np.ndarray]]:  # fmt: skip
    """One number for each axis, and a last one that levels their shapes.

    A higher degree starts from where the lower one has ended.
    """
    lowest, highest = np.hstack([a.lowest for a in axes]).T, np.hstack([a.highest for a in axes]).T
    nothing, has_shapes = 0 * lowest[:1], any(axis.shape.shape[1] > 1 for axis in axes)

    def widths_at(numbers: np.ndarray, degree: int) -> Widths:
        *octaves, levelled = numbers[..., None]
        return [a.widths(own, degree, levelled) for a, own in zip(axes, octaves, strict=True)]

    def scored(degree: int, numbers: np.ndarray) -> np.ndarray:
        numbers = np.vstack([numbers, nothing])[: len(axes) + 1]
        n_straight = (numbers[:-1] >= highest).sum(axis=0)
        costs = _COST_OF_LEVELLING * numbers[-1] - COST_OF_BENDING * n_straight
        return score(widths_at(numbers, degree), degree) + costs

    widths, scores, best = [], [], None
    last_stride = _LAST_STRIDES[brief.is_rough].get(sum(brief.is_searched), 1 / 2)
    for place, degree in enumerate(brief.degrees):
        if starts is not None and len(axes) > 1:  # fine cells make each try costly
            start = np.round(8 * starts[:, place].T + 0.1) / 8
        else:
            start = _outlined(Search(partial(scored, degree), lowest, highest), brief, best)
        may_level = has_shapes and degree > 1  # a parabola's bias grows faster with its width
        ends = np.vstack([lowest, nothing]), np.vstack([highest, nothing + may_level])
        search = Search(partial(scored, degree), *ends)
        search.offer(np.vstack([start, nothing]))
        search.offer(np.vstack([start, nothing]) + may_level * 5 / 8)
        search.descend(1 / 2, last_stride)
        best, levelled = search.best[:-1], search.best[-1:]
        # More rows than were seen would narrow the best windows.
        narrowing = np.log2(shares_seen[:, 0].clip(1e-300)) / (len(axes) + 4 * (degree // 2 + 1))
        narrowed = np.maximum(best + narrowing * (best < highest), lowest)
        widths.append(widths_at(np.vstack([narrowed, levelled]), degree))
        scores.append(search.least)
    return widths, scores


def _outlined(search: Search, brief: Brief, of_lower_degree: np.ndarray | None) -> np.ndarray:
    """The best octaves of a coarse search."""
    search.scan(0 * search.highest, brief.is_rough)
    if of_lower_degree is not None:
        search.offer(of_lower_degree + 3 / 4)
    if len(search.highest) > 1:
        search.descend(1, 1 / 2)
        search.try_each_at_the_top(1 / 2)
    return search.best


def _on_many_axes(
    brief: Brief, glimpses: Glimpses, settled: Widths
) -> tuple[list[_Axis], Score, np.ndarray]:
    """Some rows of each set are fitted directly."""
    independent, axes = Dependence.of_copies(glimpses), []
    as_one = rows_as_one(brief, glimpses, glimpses.n_rows)
    for k, column in enumerate(glimpses.columns):
        own, one = brief.of_axis(k), replace(glimpses, columns=[column])
        edges = cell_edges(column, cells_per_axis(own, min(one.weights.shape[1], 256)), False)
        slabs = Validation.of(Bins.of(own.model, one, [edges]), [column], independent)
        axis = _Axis.of(brief, k, slabs.lines[0], slabs.counts(0), settled[k], 1 + 0 * as_one)
        # A trial would fit each row by its own cluster, so those get a rule's width at least.
        ruled = glimpses.by_rule(k, NORMAL_REFERENCE, brief.model) / brief.bandwidth_per_width
        least = np.log2(ruled * as_one ** (1 / (len(settled) + 4))).clip(axis.lowest, axis.highest)
        axes.append(replace(axis, lowest=np.where(as_one > 2, least, axis.lowest)))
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
