"""Nearest-neighbour bandwidths on one axis (the paper's Algorithm 4, with its slips mended)."""

from typing import NamedTuple

import numpy as np

from fsu_dask.simd.compile import compiled, inlined


class Ranked(NamedTuple):
    values: np.ndarray  # sorted
    n: int
    repeats: bool  # if so, `values[i]` is repeated up to the rank `ends[i]`
    ends: np.ndarray


@inlined
def _value(ranked: Ranked, rank: int) -> float:
    values, _, repeats, ends = ranked
    if not repeats:
        return values[rank]
    low, high = 0, len(ends)
    while low < high:
        middle = (low + high) >> 1
        if ends[middle] <= rank:
            low = middle + 1
        else:
            high = middle
    return values[low]


@inlined
def _farther(ranked: Ranked, rank: int, way: int, z: float, r: float) -> float:
    """The nearest value farther than `r`, looking from `rank` in the direction `way`."""
    room = ranked.n - rank if way > 0 else rank + 1
    low, high, stride = 0, 0, 1
    while high < room and abs(_value(ranked, rank + way * high) - z) <= r:
        low, high, stride = high + 1, high + stride, stride * 2
    high = min(high, room)
    while low < high:
        middle = (low + high) >> 1
        if abs(_value(ranked, rank + way * middle) - z) <= r:
            low = middle + 1
        else:
            high = middle
    return _value(ranked, rank + way * low) if low < room else way * np.inf


@compiled
def neighbor_bandwidths(
    ranked: Ranked, grid: np.ndarray, k: int, n_own: int, result: np.ndarray
) -> None:
    """For each sorted grid point, the `h` midway between its `k`-th and next farther point.

    `n_own` points lie on each grid point, and don't count.
    """
    first, n, k = 0, ranked.n, k + n_own
    for point in range(len(grid)):
        z = grid[point]
        # Slide the k points right while that brings in a nearer point than it lets go.
        high, stride = first, 1
        while high < n - k and z - _value(ranked, high) > _value(ranked, high + k) - z:
            first, high, stride = high + 1, high + stride, stride * 2
        high = min(high, n - k)
        while first < high:
            middle = (first + high) >> 1
            if z - _value(ranked, middle) > _value(ranked, middle + k) - z:
                first = middle + 1
            else:
                high = middle
        left, right = _value(ranked, first), _value(ranked, first + k - 1)
        r = max(z - left, right - z)
        before = _farther(ranked, first - 1, -1, z, r)
        after = _farther(ranked, first + k, 1, z, r)
        beyond = min(z - before, after - z)
        # If no point is farther, go half the mean spacing beyond the last.
        h = r + (beyond - r) / 2 if beyond < np.inf else r + r / (2 * (n - n_own))
        if r > 0 and (z - h <= before or z + h >= after):  # the midpoint rounded to the next point
            h = r
        step = h * 2.0**-52
        while h > 0 and (z - h > left or z + h < right):  # rounding must not lose a neighbour
            h, step = h + step, step * 2
        result[point] = h
