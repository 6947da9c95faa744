"""Sorting inside a compiled loop, where NumPy's sort is out of reach.

Items are dealt into buckets by the leading bits in which their values differ. A crowded bucket is
dealt again, and what disorder then remains is mended by insertion.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    INT,
    entry,
    instruction,
    item,
    larger,
    set_item,
    smaller,
    stay_rolled,
)

_CROWDED = 24
_MOST_BUCKETS = 2**16


class SortRoom(NamedTuple):
    keys: np.ndarray
    dealt_keys: np.ndarray
    dealt_items: np.ndarray
    ends: np.ndarray  # of the buckets
    waiting: np.ndarray  # the first and the end of each crowded run

    @classmethod
    def of(cls, n: int) -> "SortRoom":
        """For up to `n` items."""
        sizes = n, min(2 * n, _MOST_BUCKETS) + 2, 2 * (n // _CROWDED + 1)
        return cls(*np.empty((2, n), np.int64), *(np.empty(size, np.int32) for size in sizes))


@instruction(types.int64)
def _rising_bits(builder: Any, value: Any) -> Any:
    """An integer that rises with the float."""
    bits = builder.bitcast(value, INT)
    return builder.xor(bits, builder.lshr(builder.ashr(bits, INT(63)), INT(1)))


@instruction(types.int64)
def _bit_length(builder: Any, bits: Any) -> Any:
    return builder.sub(INT(64), builder.ctlz(bits, ir.IntType(1)(False)))


@inlined
def sort_items(
    values: np.ndarray, at: int, items: np.ndarray, start: int, n: int, room: SortRoom
) -> None:
    """Put `items[start:start + n]` in the order of `values[at + item]`."""
    keys, waiting = room.keys, room.waiting
    for i in range(n):
        stay_rolled()
        set_item(keys, i, _rising_bits(item(values, at + entry(items, start + i))))
    set_item(waiting, 0, 0)
    set_item(waiting, 1, n)
    top = 2 if n > _CROWDED else 0
    while top:
        top -= 2
        top = _deal(items, start, entry(waiting, top), entry(waiting, top + 1), room, top)
    for i in range(1, n):
        key, own, place = entry(keys, i), entry(items, start + i), i
        while place and entry(keys, place - 1) > key:
            set_item(keys, place, entry(keys, place - 1))
            set_item(items, start + place, entry(items, start + place - 1))
            place -= 1
        set_item(keys, place, key)
        set_item(items, start + place, own)


@inlined
def _deal(items: np.ndarray, start: int, first: int, end: int, room: SortRoom, top: int) -> int:
    """Deal one run into buckets, and note the crowded ones from `top` on."""
    keys, dealt_keys, dealt_items, ends, waiting = room
    least = most = entry(keys, first)
    for i in range(first, end):
        stay_rolled()
        least, most = smaller(least, entry(keys, i)), larger(most, entry(keys, i))
    if least == most:
        return top
    wanted = _bit_length(smaller(end - first, _MOST_BUCKETS - 1))
    shift = larger(_bit_length(most - least) - wanted, 0)
    lowest = least >> shift
    n_buckets = (most >> shift) - lowest + 1
    for bucket in range(n_buckets):
        set_item(ends, bucket, 0)
    for i in range(first, end):
        stay_rolled()
        bucket = (entry(keys, i) >> shift) - lowest
        set_item(ends, bucket, entry(ends, bucket) + 1)
    place = first
    for bucket in range(n_buckets):
        stay_rolled()
        size = entry(ends, bucket)
        if size > _CROWDED:
            set_item(waiting, top, place)
            set_item(waiting, top + 1, place + size)
            top += 2
        set_item(ends, bucket, place)
        place += size
    for i in range(first, end):
        stay_rolled()
        bucket = (entry(keys, i) >> shift) - lowest
        place = entry(ends, bucket)
        set_item(ends, bucket, place + 1)
        set_item(dealt_keys, place, entry(keys, i))
        set_item(dealt_items, place, entry(items, start + i))
    for i in range(first, end):
        stay_rolled()
        set_item(keys, i, entry(dealt_keys, i))
        set_item(items, start + i, entry(dealt_items, i))
    return top
