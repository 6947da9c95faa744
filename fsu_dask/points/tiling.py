"""Space cut into tiles that hold about equally many points. Tied points may be shared out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from fsu_dask.points.records import SET
from fsu_dask.runtime.shuffle import Dealt


@dataclass(frozen=True)
class Tiling:
    """One tile, or a cut between two tilings."""

    low: np.ndarray  # a closed box
    high: np.ndarray
    halves: tuple[Self, Self] | None = None
    axis: int = 0
    tie_share: float = 0.0  # of the points on the cut, that go to the first half

    @classmethod
    @np.errstate(over="ignore")
    def of(
        cls, picks: np.ndarray, counts: np.ndarray, box: tuple[np.ndarray, np.ndarray],
        units: np.ndarray, n_tiles: int,
    ) -> Self:  # fmt: skip
        """`picks[point, axis]` stand for `counts` points. The tiles are square in `units`.

        The picks may end in their sets, which are then parted first.
        """
        (low, high), n = box, len(picks)
        if n_tiles == 1 or n < 2:
            return cls(low, high)
        if len(low) > len(units) and np.ptp(picks[:, SET]):
            return cls._between_sets(picks, counts, box, units, n_tiles)
        ordered = np.sort(picks[:, : len(units)], axis=0)
        widths = ordered[n - 1 - n // 10] - ordered[n // 10]
        axis = int(np.argmax((widths if widths.any() else ordered[-1] - ordered[0]) / units))
        order = np.argsort(picks[:, axis])
        picks, counts, n_first = picks[order], counts[order], n_tiles // 2
        place = np.searchsorted(np.cumsum(counts), counts.sum() * n_first / n_tiles).clip(1, n - 1)
        cut, is_axis = picks[place, axis], np.arange(len(low)) == axis
        is_tied = picks[:, axis] == cut
        share = counts[:place][is_tied[:place]].sum() / counts[is_tied].sum()
        first = picks[:place], counts[:place], (low, np.where(is_axis, cut, high)), units, n_first
        second = picks[place:], counts[place:], (np.where(is_axis, cut, low), high), units
        return cls(low, high, (cls.of(*first), cls.of(*second, n_tiles - n_first)), axis, share)

    @classmethod
    def _between_sets(
        cls, picks: np.ndarray, counts: np.ndarray, box: tuple[np.ndarray, np.ndarray],
        units: np.ndarray, n_tiles: int,
    ) -> Self:  # fmt: skip
        """No set is cut, so the halves get their shares of the tiles, which may be unequal."""
        (low, high), order = box, np.argsort(picks[:, SET])
        picks, counts = picks[order], counts[order]
        starts = np.flatnonzero(np.diff(picks[:, SET])) + 1
        shares = np.cumsum(counts)[starts - 1] / counts.sum() * n_tiles
        best = np.argmin(abs(shares - n_tiles // 2))
        place, n_first = starts[best], min(max(round(shares[best]), 1), n_tiles - 1)
        end = np.append(high[:SET], picks[place, SET] - 1)
        start = np.append(low[:SET], picks[place, SET])
        first = cls.of(picks[:place], counts[:place], (low, end), units, n_first)
        second = cls.of(picks[place:], counts[place:], (start, high), units, n_tiles - n_first)
        return cls(low, high, (first, second), SET)

    @property
    def tiles(self) -> list[Self]:
        return [self] if self.halves is None else [t for half in self.halves for t in half.tiles]

    def deal(self, records: np.ndarray) -> Dealt:
        """Records start with their coordinates and end in any sets. A tile keeps their order."""
        if self.halves is None:
            return Dealt(records, [0, len(records)])
        shares = list(self._shares(records.T, np.arange(len(records))))
        starts = np.cumsum([0, *map(len, shares)]).tolist()
        return Dealt(records.take(np.concatenate(shares), axis=0), starts)

    def _shares(self, columns: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        if self.halves is None:
            yield rows
            return
        values, cut = columns[self.axis][rows], self.halves[1].low[self.axis]
        is_first = values < cut
        if self.tie_share:
            tied = np.flatnonzero(values == cut)
            is_first[tied[: round(self.tie_share * len(tied))]] = True
        for half, is_own in zip(self.halves, (is_first, ~is_first), strict=True):
            yield from half._shares(columns, rows.take(np.flatnonzero(is_own)))
