"""What repeated values mean for a density: they are rounding, copies or heaps, and no detail."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.windows.chooser.cells import cell_edges, cells_beside
from fsu_dask.windows.chooser.glimpses import Column, Glimpses
from fsu_dask.windows.chooser.rowwise import (
    count_ties,
    counted,
    row_keys,
    taken,
    total,
    weighted_quantile,
)

_FEWEST_HEAPS = 5  # fewer repeated values are codes or limits, not rounding
_MOST_CELLS = 256
_STANDARD_ERRORS = 3
# In steps of rounding, windows of 0.24 more than a whole or half number leave the least ripple.
_LEAST_STEPS, _AMPLE_STEPS, _PHASE = 1.5, 2.5, 0.24
_RIPPLE_FADES = 6
_NORMAL_WIDTH = 2.34  # standard deviations: the rule of thumb for a single row
_COPIES_THAT_COUNT = 100  # of each value. More of them would narrow the rule's windows to spikes.


class Ties(NamedTuple):
    """Each field is `[set, 1]`."""

    step: np.ndarray  # to which the values are rounded, or zero
    noise: np.ndarray  # their counts vary so many times as much as those of independent rows
    n_heaps: np.ndarray  # the values, if they are uneven and have very many copies, or infinity

    @classmethod
    def of(
        cls, column: Column, n_rows: np.ndarray, edges: np.ndarray, counts: np.ndarray
    ) -> "Ties":
        """`counts` are those of `n_rows` rows between the `edges`."""
        ranks, size = column.distinct_ranks.astype(np.int64), column.ordered.shape[1]
        if (ranks[:, -1:] + 1 >= column.counts).all():
            return cls(0.0 * n_rows, 0.0 * n_rows + 1, n_rows + np.inf)
        repeats = counted(ranks, np.arange(size) < column.counts, size)
        values = taken(column.ordered, np.cumsum(repeats, axis=1).astype(int) - 1)
        heaps, gaps = np.where(repeats > 1, repeats, 0), np.diff(values)
        pairs = np.minimum(heaps[:, 1:], heaps[:, :-1])
        step = weighted_quantile(gaps, pairs, 0.5)
        is_rounded = (total(heaps > 0) >= _FEWEST_HEAPS) & (total(heaps) > column.counts / 2)
        is_rounded &= total(pairs) > column.counts / 20
        # Three measures each err upwards in their own way. The glimpse's two grow with the rows.
        fine = cell_edges(column, min(size // 2, _MOST_CELLS), True)
        seen, chance = _dispersion(fine, column.counts_between(fine))
        by_cells = np.where(
            seen > 1 + _STANDARD_ERRORS * chance * (n_rows > column.counts), seen, 1
        )
        by_values = total(repeats**2) / column.counts
        # Heaps at uneven places are copies, which cells that lie between them can't show.
        are_copies = is_rounded & (total(pairs * (abs(gaps - step) < step / 4)) < total(pairs) / 3)
        seen = np.where(are_copies, by_values, np.minimum(by_cells, by_values))
        grown = 1 + (seen - 1) * n_rows / column.counts
        overall = np.where(n_rows > column.counts, _dispersion(edges, counts)[0], np.inf)
        overall = np.where(are_copies, np.maximum(overall, seen), overall)
        noise = np.minimum(grown, overall).clip(1)
        n_heaps = np.where(are_copies & (noise > _COPIES_THAT_COUNT), ranks[:, -1:] + 1, np.inf)
        return cls(step * is_rounded, noise, n_heaps)

    def least_width(self, spread: np.ndarray) -> np.ndarray:
        steps = (0.7 * spread / self.step.clip(1e-300)).clip(_LEAST_STEPS, _AMPLE_STEPS)
        by_rule = _NORMAL_WIDTH * spread * (_COPIES_THAT_COUNT * self.n_heaps) ** -0.2
        return self.without_ripples(np.maximum(steps * self.step, by_rule))

    def without_ripples(self, widths: np.ndarray) -> np.ndarray:
        steps = widths.clip(max=1e3 * self.step) / self.step.clip(1e-300)
        better = (np.ceil(2 * (steps - _PHASE) - 1e-6) / 2 + _PHASE) * self.step
        return np.where((self.step > 0) & (steps < _RIPPLE_FADES), better, widths)


def lies_askew(glimpses: Glimpses, ties: Sequence[Ties]) -> np.ndarray:
    """`[set, 1]`: whether the rows heap on a lattice that the axes don't follow, as when rotated.

    Each axis then tells nearly all the heaps apart, yet its margin shows no comb.
    """
    is_rounded = np.all([(own.step > 0) & (own.noise < _FEWEST_HEAPS) for own in ties], axis=0)
    if len(ties) == 1 or not is_rounded.any():
        return np.zeros_like(is_rounded)
    n_heaps = glimpses.counts - count_ties(row_keys(glimpses.axes), glimpses.counts)[1]
    n_values = np.min([column.distinct_ranks[:, -1:] for column in glimpses.columns], axis=0)
    return is_rounded & (n_values > n_heaps / 2) & (glimpses.counts > _FEWEST_HEAPS * n_heaps)


def _dispersion(edges: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far the counts stray from the cells beside them, as a multiple of what chance gives.

    It comes with its standard error.
    """
    lengths = np.diff(edges)
    middles, (before, after) = edges[:, :-1] + lengths / 2, cells_beside(lengths)
    low, high = taken(middles, before), taken(middles, after)
    share = (middles - low) / (high - low).clip(1e-300)
    ratios = [(lengths / taken(lengths, own).clip(1e-100)).clip(max=2) for own in (before, after)]
    # An end cell has just one beside it.
    share = np.where(low >= middles, 1, np.where(high <= middles, 0, share))
    parts = [(1 - share) * ratios[0], share * ratios[1]]
    beside = [taken(counts, own) for own in (before, after)]
    strays = counts - parts[0] * beside[0] - parts[1] * beside[1]
    chances = (counts + parts[0] ** 2 * beside[0] + parts[1] ** 2 * beside[1]) * (lengths > 0)
    expected = total(chances).clip(1)
    return total(strays**2 * (lengths > 0)) / expected, np.sqrt(3 / total(chances > 0).clip(1))
