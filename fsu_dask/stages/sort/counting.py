"""Counting a column's values at and between some cuts, and keeping those that may be wanted."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.runtime.spool import Spool, Stored, kept
from fsu_dask.simd.searching import count_below
from fsu_dask.stages.sort.buckets import Buckets
from fsu_dask.stages.sort.whole import sorted_columns

Wanted = Callable[[Buckets], np.ndarray]  # the buckets that must be resolved
Columns = Mapping[int, Sequence[Stored]]  # by axis: some values, and any counts and weights
_STANDARD_ERRORS = 7  # of a rank. A window's end has the errors of two.


class Cuts(NamedTuple):
    """Each of the `values` is a bucket, and so is each gap between two."""

    values: np.ndarray
    is_kept: np.ndarray | None = None  # for each gap

    @classmethod
    def of(cls, splitters: np.ndarray, n_rows: int, slack: float, find: Wanted | None) -> "Cuts":
        """The splitters' ranks are even, with the variance `slack`. Without `find`, all is kept."""
        first = np.flatnonzero(np.append(True, splitters[1:] > splitters[:-1]))
        values, per_splitter = splitters[first], n_rows / len(splitters)
        if find is None or not math.isfinite(slack):
            return cls(values, np.full(len(values) - 1, find is None))
        counts = np.diff(np.round(first * per_splitter).astype(np.int64), append=n_rows)
        is_wanted = np.zeros(len(values), int)
        is_wanted[find(Buckets(values, values, counts))] = 1
        margin = math.ceil(_STANDARD_ERRORS * math.sqrt(slack) / per_splitter) + 2
        before, gaps = np.append(0, np.cumsum(is_wanted)), np.arange(1, len(values))
        return cls(
            values, before.take(gaps + margin, mode="clip") > before[(gaps - margin).clip(0)]
        )

    def keeps(self, places: np.ndarray) -> bool:
        """Whether the gaps in which these lie are all kept."""
        gaps = np.searchsorted(self.values, places) - 1
        return self.is_kept is not None and bool(self.is_kept[gaps].all())

    def buckets(self, totals: np.ndarray, counted: bool) -> Buckets:
        """From what `count` has found in all the rows."""
        low, high = np.repeat(self.values, 2)[:-1], np.repeat(self.values, 2)[1:]
        low[1::2] = np.nextafter(self.values[:-1], np.inf)
        high[1::2] = np.nextafter(self.values[1:], -np.inf)
        held = totals[0] > 0
        n_rows, *masses = totals[:, held]
        return Buckets.of(low[held], high[held], n_rows.astype(int), masses, counted)


def count(columns: Columns, cuts: Mapping[int, Cuts]) -> list[np.ndarray]:
    """For each axis, the rows and the sums of any other columns in each bucket."""
    return [_counted(columns[axis], own)[0] for axis, own in cuts.items()]


def count_and_keep(
    columns: Columns, cuts: Mapping[int, Cuts], spool: Spool | None
) -> tuple[list[np.ndarray], Columns]:
    totals, near = [], {}
    for axis, own in cuts.items():
        total, run, ends = _counted(columns[axis], own)
        is_kept = np.zeros(len(ends) + 1, bool)
        is_kept[2:-1:2] = own.is_kept
        is_near = is_kept.repeat(np.diff(ends, prepend=0, append=len(run[0])))
        totals.append(total)
        near[axis] = [kept(spool, column[is_near]) for column in run]
    return totals, near


def _counted(
    column: Sequence[Stored], cuts: Cuts
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """The totals come with the sorted values, and the buckets' ends among those."""
    values, *masses = run = sorted_columns(list(map(np.asarray, column)))
    ends = np.stack(
        [count_below(values, cuts.values, closed) for closed in (False, True)], 1
    ).ravel()
    sums = [np.diff(np.append(0, np.cumsum(own))[ends]) for own in masses]
    return np.array([np.diff(ends), *sums]), run, ends
