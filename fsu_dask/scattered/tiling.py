"""Space cut into tiles that hold about equally many points. Tied points may be shared out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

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
        """From `picks[point, axis]` that stand for `counts` points. Tiles are square in `units`."""
        (low, high), n = box, len(picks)
        if n_tiles == 1 or n < 2:
            return cls(low, high)
        ordered = np.sort(picks, axis=0)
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

    @property
    def tiles(self) -> list[Self]:
        return [self] if self.halves is None else [t for half in self.halves for t in half.tiles]

    def deal(self, records: np.ndarray) -> Dealt:
        """Records that start with their coordinates. Within a tile they keep their order."""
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
