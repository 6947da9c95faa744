"""Space cut into tiles that hold about equally many points. Tied points may be shared out."""

from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import NamedTuple, Self

import numpy as np

from fsu_dask.points.records import SET
from fsu_dask.runtime.shuffle import Dealt
from fsu_dask.simd.compile import in_place
from fsu_dask.simd.lanes import add_entry, entry, item, set_item, stay_rolled

_PICKS_PER_TILE, _PICKS_FOR_AN_AXIS = 256, 256  # that are ample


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
        stride = max(len(picks) // (_PICKS_PER_TILE * n_tiles), 1)
        (low, high), picks, counts = box, picks[::stride], counts[::stride]
        if n_tiles == 1 or len(picks) < 2:
            return cls(low, high)
        if len(low) > len(units) and np.ptp(picks[:, SET]):
            return cls._between_sets(picks, counts, box, units, n_tiles)
        axis, n_first = _widest_axis(picks, units), n_tiles // 2
        order = picks[:, axis].argsort()
        picks, counts = picks.take(order, axis=0), counts.take(order)
        values, upto = picks[:, axis].copy(), counts.cumsum()
        place = min(max(upto.searchsorted(upto[-1] * n_first / n_tiles), 1), len(picks) - 1)
        cut, is_axis = values[place], np.arange(len(low)) == axis
        start, stop = values.searchsorted(cut), values.searchsorted(cut, "right")
        before = upto[start - 1] if start else 0.0
        share = (upto[place - 1] - before) / (upto[stop - 1] - before)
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

    @cached_property
    def tiles(self) -> list[Self]:
        return [self] if self.halves is None else [t for half in self.halves for t in half.tiles]

    def deal(self, records: np.ndarray) -> Dealt:
        """Records start with their coordinates and end in any sets. A tile keeps their order."""
        if self.halves is None:
            return Dealt(records, [0, len(records)])
        records, cuts = np.ascontiguousarray(records), self._cuts
        dealt, starts = np.empty_like(records), np.zeros(len(cuts.values) + 3, np.int64)
        _deal(
            records,
            cuts,
            np.zeros(len(cuts.values)),
            np.empty(len(records), np.int32),
            starts,
            dealt,
        )
        return Dealt(dealt, starts[:-1].tolist())

    @cached_property
    def _cuts(self) -> "_Cuts":
        links: list[list[int]] = []
        values, shares, tiles = [], [], count()

        def noted(tiling: Tiling) -> int:
            if tiling.halves is None:
                return ~next(tiles)
            place = len(links)
            links.append([tiling.axis])
            values.append(tiling.halves[1].low[tiling.axis])
            shares.append(tiling.tie_share)
            links[place] += map(noted, tiling.halves)
            return place

        noted(self)
        return _Cuts(np.array(links), np.array(values, float), np.array(shares, float))


def _widest_axis(picks: np.ndarray, units: np.ndarray) -> int:
    if len(units) == 1:
        return 0
    ordered = np.sort(picks[:: len(picks) // _PICKS_FOR_AN_AXIS + 1, : len(units)], axis=0)
    widths = ordered[-1 - len(ordered) // 10] - ordered[len(ordered) // 10]
    return int(((widths if widths.any() else ordered[-1] - ordered[0]) / units).argmax())


class _Cuts(NamedTuple):
    """A tiling, for a compiled loop."""

    links: np.ndarray  # [cut, its axis or either half]. A half is a further cut, or `~tile`.
    values: np.ndarray
    tie_shares: np.ndarray


@in_place
def _deal(
    records: np.ndarray, cuts: _Cuts, owed: np.ndarray, tiles: np.ndarray, starts: np.ndarray,
    dealt: np.ndarray,
) -> None:  # fmt: skip
    """A tie goes to the first half whenever that is `owed` half a record or more."""
    (n, width), (links, values, tie_shares) = records.shape, cuts
    for record in range(n):
        cut = 0
        while cut >= 0:
            axis = entry(links, 3 * cut)
            value = item(records, record * width + (axis if axis >= 0 else width + axis))
            is_second = value >= item(values, cut)
            if value == item(values, cut):
                due = item(owed, cut) + item(tie_shares, cut)
                is_second = due < 0.5
                set_item(owed, cut, due if is_second else due - 1)
            cut = entry(links, 3 * cut + 1 + is_second)
        set_item(tiles, record, ~cut)
        add_entry(starts, ~cut + 2, 1)
    for tile in range(2, len(starts)):
        stay_rolled()
        add_entry(starts, tile, entry(starts, tile - 1))
    for record in range(n):
        place = entry(starts, entry(tiles, record) + 1)
        add_entry(starts, entry(tiles, record) + 1, 1)
        for field in range(width):
            stay_rolled()
            set_item(dealt, place * width + field, item(records, record * width + field))
