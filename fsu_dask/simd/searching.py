"""Searching sorted arrays: a table for scattered points, galloping for ordered ones."""

from typing import NamedTuple

import numpy as np

from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import entry, item, set_item, smaller, stay_rolled
from fsu_dask.simd.workspace import aligned

_FEW_VALUES = 4096  # NumPy finds so many in a moment
_NEAR_COST, _MISS_COST = 10, 60
_JUDGED_CELLS, _MOST_BUCKETS = 512, 2**15
CELL_FIELDS = 4  # low, high, centre, 1 / half-width


class CellFinder(NamedTuple):
    """Finds the cell of a value in constant time, unless it lies in a far tail of uneven cells."""

    cells: np.ndarray  # CELL_FIELDS numbers per cell, then two cells that hold nothing
    table: np.ndarray  # the first cell that can hold a value of each equal bucket
    scale: np.ndarray  # where the buckets start, and their number per unit


@np.errstate(over="ignore")
def make_finder(low: np.ndarray, high: np.ndarray) -> CellFinder:
    n, n_buckets, origin, per_unit = len(low), 3 * len(low) + 1, 0.0, 0.0
    # The outer cells may reach far out, so the buckets span only the inner edges.
    if n > 1 and 1e-290 < (span := float(low[-1]) - float(high[0])) < np.inf:
        n_buckets, origin, per_unit = _buckets(high[:-1], span, n_buckets)
    cells, table = aligned((n + 2) * CELL_FIELDS), np.zeros(n_buckets + 1, np.int32)
    fields = cells.reshape(-1, CELL_FIELDS)
    fields[:n, 0], fields[:n, 1], fields[n:] = low, high, np.inf
    _fill_finder(finder := CellFinder(cells, table, np.array([origin, per_unit])))
    return finder


@in_place
def _fill_finder(finder: CellFinder) -> None:
    """From the cells' ends."""
    cells, table, scale = finder
    for at in range(0, len(cells) - 2 * CELL_FIELDS, CELL_FIELDS):
        stay_rolled()
        low, high = item(cells, at), item(cells, at + 1)
        half = high / 2 - low / 2
        set_item(cells, at + 2, low + half)
        set_item(cells, at + 3, 1 / half if half > 1e-300 else 0.0)
        bucket = _bucket_of(high, item(scale, 0), item(scale, 1), len(table) - 2.0) + 1
        set_item(table, bucket, entry(table, bucket) + 1)
    for bucket in range(1, len(table)):
        stay_rolled()
        set_item(table, bucket, entry(table, bucket) + entry(table, bucket - 1))


def _buckets(edges: np.ndarray, span: float, least: int) -> tuple[int, float, float]:
    """Their number, their start and their number per unit.

    Most values lie where the cells are narrow, so a bucket there should reach into three at most.
    If that takes too many, the far tails share the first and the last one.
    """
    stride = len(edges) // _JUDGED_CELLS + 1
    starts, ends = edges[:-2:stride], edges[2::stride]
    narrow = np.argsort(ends / 2 - starts / 2)[: len(starts) // 16]
    if (
        not len(narrow)
        or not 1e-290 < (size := ends[narrow[-1]] - starts[narrow[-1]]) < span / least
    ):
        return least, edges[0], least / span
    most = max(least, _MOST_BUCKETS)
    if span < most * size:
        return int(span / size) + 1, edges[0], 1 / size
    middle = starts[np.sort(narrow)[len(narrow) // 2]]
    return most, max(middle - most * size / 2, edges[0]), 1 / size


@inlined
def _bucket_of(value: float, origin: float, per_unit: float, last: float) -> int:
    position = (value - origin) * per_unit
    position = position if position > 0.0 else 0.0
    return int(position if position < last else last)


@inlined
def find_cell(
    value: float, cells: np.ndarray, table: np.ndarray, origin: float, per_unit: float
) -> int:
    """The first cell whose high end isn't below `value`. The value may still be below its low."""
    bucket = _bucket_of(value, origin, per_unit, len(table) - 2.0)
    cell = entry(table, bucket)
    high = cell * CELL_FIELDS + 1
    cell += (value > item(cells, high)) + (value > item(cells, high + CELL_FIELDS))
    if value > item(cells, cell * CELL_FIELDS + 1):
        last = entry(table, bucket + 1)
        while cell < last:
            middle = (cell + last) >> 1
            if value > item(cells, middle * CELL_FIELDS + 1):
                cell = middle + 1
            else:
                last = middle
    return cell


def search_cost(n_ordered: int, n_values: int) -> int:
    """In the steps of a plain pass, for one of some rising values. Sparse ones miss the cache."""
    return _NEAR_COST + _MISS_COST * max((n_ordered // max(n_values, 1)).bit_length() - 4, 0)


def count_below(ordered: np.ndarray, values: np.ndarray, or_equal: bool) -> np.ndarray:
    """`np.searchsorted`, in linear time when the values are in order too."""
    if len(values) < _FEW_VALUES:
        return np.searchsorted(ordered, values, "right" if or_equal else "left")
    counts = np.empty(len(values), np.int64)
    _count_below(*(np.require(a, float, ["C", "W"]) for a in (ordered, values)), or_equal, counts)
    return counts


@in_place
def _count_below(
    ordered: np.ndarray, values: np.ndarray, or_equal: bool, counts: np.ndarray
) -> None:
    n, low = len(ordered), 0
    for i in range(len(values)):
        value = values[i]
        if i and value < values[i - 1]:
            low = 0
        if low + 4 <= n:  # most steps are short, and these four tests need no branch
            step = 0
            for ahead in range(4):
                later = item(ordered, low + ahead)
                step += (later < value) | (or_equal & (later == value))
            low += step
            if step < 4:
                counts[i] = low
                continue
        high, stride = low, 1
        while high < n and (ordered[high] <= value if or_equal else ordered[high] < value):
            low, high, stride = high + 1, high + stride, stride * 2
        high = smaller(high, n)
        while low < high:
            middle = (low + high) >> 1
            if ordered[middle] <= value if or_equal else ordered[middle] < value:
                low = middle + 1
            else:
                high = middle
        counts[i] = low
