"""For each of many boxes, the sum of the rows inside it, by divide and conquer.

Along an axis, the rows that lie within all of some boxes are settled for them, and go on to the
next axis. The others meet each half of those boxes again. The last axis is swept from pivots, so
nothing is ever subtracted. N rows and boxes cost `O(N logᵈ⁻¹ N)`.
"""

from typing import NamedTuple

import numpy as np

from fsu_dask.points.sums.sorting import SortRoom, sort_items
from fsu_dask.simd.arithmetic import add_rows
from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    address,
    entry,
    item,
    larger,
    prefetch_at,
    set_item,
    smaller,
    stay_rolled,
)
from fsu_dask.simd.workspace import aligned
from fsu_dask.spec.boundary import LARGEST

_BLOCK_BITS = 8  # running sums start afresh this often, so that their rounding can't pile up
_FEW = 4  # with two axes left, so few rows per box are best tested one by one
_LISTS_PER_AXIS, _MOST_WAITING = 12, 4096  # beyond these, rows are tested one by one as well
_AHEAD = 4  # values that a search compares without a branch
_FETCHED = 12  # rows ahead of their turn
# A problem is two runs of the lists, its axis, and where the lists' free room starts.
_BOXES, _BOXES_END, _ROWS, _ROWS_END, _AXIS, _FREE = range(6)
_FIELDS = 6


class Boxes(NamedTuple):
    """Their arrays may have room to spare. A row of channels is a multiple of `ROW_STEP` long."""

    x: np.ndarray  # [column, row], with the axes first
    terms: np.ndarray  # [row, channel]
    low: np.ndarray  # [axis, box]. A box holds `low <= x < end`.
    end: np.ndarray
    sums: np.ndarray  # [box, channel]


class _Sweep(NamedTuple):
    values: np.ndarray  # of the rows, along the last axis
    ranks: np.ndarray  # [box, its first or its end row]
    running: np.ndarray  # [rows from the pivot, channel], within each block
    bases: np.ndarray  # [block, channel]: the earlier blocks


class RangeRoom(NamedTuple):
    lists: np.ndarray
    waiting: np.ndarray
    sweep: _Sweep
    sorting: SortRoom

    @classmethod
    def of(cls, d: int, m: int, n: int, width: int) -> "RangeRoom":
        """For up to `m` boxes and `n` rows at a time, on `d` axes."""
        lists = np.empty((n + m) * (1 + _LISTS_PER_AXIS * (d - 1)), np.int32)
        running, bases = (aligned((size + 1) * width) for size in (n, n >> _BLOCK_BITS))
        running[:width] = bases[:width] = 0.0
        sweep = _Sweep(np.empty(n + _AHEAD), np.empty(2 * m, np.int64), running, bases)
        return cls(
            lists, np.empty(_MOST_WAITING * _FIELDS, np.int32), sweep, SortRoom.of(max(m, n))
        )


@inlined
def add_range_sums(given: Boxes, first: int, end: int, n_rows: int, room: RangeRoom) -> None:
    """The boxes from `first` up to `end` get the terms of those of `n_rows` that they hold."""
    (lists, waiting, sweep, sorting), d, m = room, len(given.low), end - first
    at = (d - 1) * given.low.shape[1]
    for i in range(m + n_rows):
        stay_rolled()
        set_item(lists, i, first + i if i < m else i - m)
    # Both lists of each problem stay in this order.
    bounds = given.low if item(given.low, at + first) > -LARGEST else given.end
    for start, n in ((0, m), (m, n_rows)):
        stay_rolled()
        values, own = (given.x, (d - 1) * given.x.shape[1]) if start else (bounds, at)
        sort_items(values, own, lists, start, n, sorting)
    top = _note(waiting, 0, (0, m), (m, m + n_rows), 0) if n_rows else 0
    while top:
        top -= _FIELDS
        boxes = entry(waiting, top + _BOXES), entry(waiting, top + _BOXES_END)
        rows = entry(waiting, top + _ROWS), entry(waiting, top + _ROWS_END)
        axis, free = entry(waiting, top + _AXIS), entry(waiting, top + _FREE)
        m, n = boxes[1] - boxes[0], rows[1] - rows[0]
        has_room = free + 2 * (m + n) <= len(lists) and top + 3 * _FIELDS <= waiting.size
        if axis == d - 1:
            _sweep(given, lists, boxes, rows, sweep)
        elif m * n <= (_FEW << 2 * (d - 2 - axis)) * (m + n) or not has_room:
            _test_each(given, lists, boxes, rows, axis)
        else:
            top = _divide(given, lists, boxes, rows, axis, free, waiting, top)


@inlined
def _divide(
    given: Boxes, lists: np.ndarray, boxes: tuple[int, int], rows: tuple[int, int], axis: int,
    free: int, waiting: np.ndarray, top: int,
) -> int:  # fmt: skip
    """Write new lists from `free` on, in the order of the old ones, and note their problems."""
    (x, _, low, end, _), m = given, boxes[1] - boxes[0]
    at_boxes, at_rows = axis * low.shape[1], axis * x.shape[1]
    first_low, last_low = _extent(low, at_boxes, lists, boxes)
    first_end, last_end = _extent(end, at_boxes, lists, boxes)
    halves, unsettled = free, free + 2 * m
    settled = unsettled + rows[1] - rows[0]
    n_unsettled, n_settled = 0, 0
    for i in range(rows[0], rows[1]):
        row = entry(lists, i)
        value = item(x, at_rows + row)
        set_item(lists, unsettled + n_unsettled, row)
        set_item(lists, settled + n_settled, row)
        is_in_all = (last_low <= value) & (value < first_end)
        n_settled += is_in_all
        n_unsettled += ((first_low <= value) & (value < last_end)) ^ is_in_all
    if n_unsettled:
        keys, least, most = low, first_low, last_low
        if first_low == last_low or last_end - first_end > last_low - first_low:
            keys, least, most = end, first_end, last_end
        middle, n_first, n_second = least / 2 + most / 2, 0, 0
        middle = middle if middle > least else most
        for i in range(boxes[0], boxes[1]):
            box = entry(lists, i)
            set_item(lists, halves + n_first, box)
            set_item(lists, halves + m + n_second, box)
            is_first = item(keys, at_boxes + box) < middle
            n_first, n_second = n_first + is_first, n_second + 1 - is_first
        rest = unsettled, unsettled + n_unsettled
        top = _note(waiting, top, (halves, halves + n_first), rest, axis)
        top = _note(waiting, top, (halves + m, halves + m + n_second), rest, axis)
    if n_settled:
        top = _note(waiting, top, boxes, (settled, settled + n_settled), axis + 1)
    return top


@inlined
def _extent(
    values: np.ndarray, at: int, lists: np.ndarray, boxes: tuple[int, int]
) -> tuple[float, float]:
    least, most = np.inf, -np.inf
    for i in range(boxes[0], boxes[1]):
        value = item(values, at + entry(lists, i))
        least, most = value if value < least else least, value if value > most else most
    return least, most


@inlined
def _note(
    waiting: np.ndarray, top: int, boxes: tuple[int, int], rows: tuple[int, int], axis: int
) -> int:
    set_item(waiting, top + _BOXES, boxes[0])
    set_item(waiting, top + _BOXES_END, boxes[1])
    set_item(waiting, top + _ROWS, rows[0])
    set_item(waiting, top + _ROWS_END, rows[1])
    set_item(waiting, top + _AXIS, axis)
    set_item(waiting, top + _FREE, rows[1])
    return top + _FIELDS


@inlined
def _test_each(
    given: Boxes, lists: np.ndarray, boxes: tuple[int, int], rows: tuple[int, int], axis: int
) -> None:
    x, terms, low, end, sums = given
    d, n, (m, width) = len(low), x.shape[1], sums.shape
    for i in range(boxes[0], boxes[1]):
        box = entry(lists, i)
        target = address(sums) + 8 * box * width
        for j in range(rows[0], rows[1]):
            row, is_inside = entry(lists, j), True
            for k in range(axis, d):
                stay_rolled()
                value = item(x, k * n + row)
                is_inside &= (item(low, k * m + box) <= value) & (value < item(end, k * m + box))
            if is_inside:
                add_rows(target, target, address(terms) + 8 * row * width, width)


@inlined
def _sweep(
    given: Boxes, lists: np.ndarray, boxes: tuple[int, int], rows: tuple[int, int], sweep: _Sweep
) -> None:
    """Along the last axis, a box is a run of the rows. Boxes that overlap share a pivot."""
    (x, _, low, end, _), (values, ranks, _, _) = given, sweep
    m, n, start, stop = boxes[1] - boxes[0], rows[1] - rows[0], 0, 0
    at_boxes, at_rows = low.size - low.shape[1], (len(low) - 1) * x.shape[1]
    for i in range(n):
        stay_rolled()
        set_item(values, i, item(x, at_rows + entry(lists, rows[0] + i)))
    for i in range(_AHEAD):
        set_item(values, n + i, np.inf)
    for i in range(m):
        box = at_boxes + entry(lists, boxes[0] + i)
        start, stop = (
            _rank(values, n, start, item(low, box)),
            _rank(values, n, stop, item(end, box)),
        )
        set_item(ranks, 2 * i, start)
        set_item(ranks, 2 * i + 1, stop)
    first = 0
    while first < m:
        after, least, pivot, first_stop, most = first, n, 0, n, 0
        while after < m:
            start, stop = entry(ranks, 2 * after), entry(ranks, 2 * after + 1)
            if start < stop:
                if larger(pivot, start) > smaller(first_stop, stop):
                    break
                least, pivot = smaller(least, start), larger(pivot, start)
                first_stop, most = smaller(first_stop, stop), larger(most, stop)
            after += 1
        for side in range(2 if least < most else 0):
            way, length = (1, most - pivot) if side else (-1, pivot - least)
            _accumulate(given.terms, lists, rows[0] + pivot + side - 1, way, length, sweep)
            for i in range(first, after):
                length = (entry(ranks, 2 * i + side) - pivot) * way
                if length and entry(ranks, 2 * i) < entry(ranks, 2 * i + 1):
                    _add_running(given.sums, entry(lists, boxes[0] + i), length, sweep)
        first = after


@inlined
def _rank(values: np.ndarray, n: int, guess: int, bound: float) -> int:
    """How many of the sorted values lie below `bound`. It is seldom far above the `guess`."""
    low, high = 0, guess
    if guess == 0 or item(values, guess - 1) < bound:
        low, high = guess, n
        for _ in range(4):
            step = 0
            for ahead in range(_AHEAD):
                step += item(values, low + ahead) < bound
            low += step
            if step < _AHEAD:
                return low
    while low < high:
        middle = (low + high) >> 1
        is_below = item(values, middle) < bound
        low, high = middle + 1 if is_below else low, high if is_below else middle
    return low


@inlined
def _accumulate(
    terms: np.ndarray, lists: np.ndarray, first: int, way: int, length: int, sweep: _Sweep
) -> None:
    width, running, bases = terms.shape[1], address(sweep.running), address(sweep.bases)
    size = 8 * width
    for i in range(length):
        earlier = running + i * size
        if i and not i & ((1 << _BLOCK_BITS) - 1):
            base = bases + (i >> _BLOCK_BITS) * size
            add_rows(base, base - size, earlier, width)
            earlier = running
        row = address(terms) + entry(lists, first + way * i) * size
        later = (
            address(terms) + entry(lists, first + way * smaller(i + _FETCHED, length - 1)) * size
        )
        prefetch_at(later)
        prefetch_at(later + size - 8)
        add_rows(running + (i + 1) * size, earlier, row, width)


@inlined
def _add_running(sums: np.ndarray, box: int, length: int, sweep: _Sweep) -> None:
    width, block = sums.shape[1], (length - 1) >> _BLOCK_BITS
    target = address(sums) + 8 * box * width
    add_rows(target, target, address(sweep.running) + 8 * length * width, width)
    if block:
        add_rows(target, target, address(sweep.bases) + 8 * block * width, width)
