"""The order of a sweep: which pivot serves each window, and the steps that follow.

A window is the cells `start <= c < stop`. Windows that share a cell form a run, and each is
one sum leftwards plus one sum rightwards from the run's pivot. Nothing is ever subtracted.
"""

import numpy as np

from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import entry, item, larger, set_item, smaller
from fsu_dask.stages.sweep.steps import ABSORB, EMIT, RESET

# A run's sums are in units of its first bandwidth; their powers must stay in range for all.
_BANDWIDTH_SPREAD = 2.0**16


def find_runs(
    start: np.ndarray, stop: np.ndarray, bandwidth: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each run's first window, pivot and unit. Cell `pivot - 1` is in all its windows."""
    firsts, pivots = np.empty((2, len(start)), np.int64)
    n_runs = _find_runs(start, stop, bandwidth, firsts, pivots)
    return firsts[:n_runs], pivots[:n_runs], bandwidth[firsts[:n_runs]]


@in_place
def _find_runs(
    start: np.ndarray, stop: np.ndarray, bandwidth: np.ndarray, firsts: np.ndarray,
    pivots: np.ndarray,
) -> int:  # fmt: skip
    n_runs, last_start, pivot, unit = 0, 0, 0, 0.0
    for window in range(len(start)):
        h = item(bandwidth, window)
        last_start, pivot = (
            larger(last_start, entry(start, window)),
            smaller(pivot, entry(stop, window)),
        )
        is_alike = (h < unit * _BANDWIDTH_SPREAD) & (unit < h * _BANDWIDTH_SPREAD)
        if not (is_alike & (last_start < pivot)):
            last_start, pivot, unit = entry(start, window), entry(stop, window), h
            set_item(firsts, n_runs, window)
            n_runs += 1
        set_item(pivots, n_runs - 1, pivot)
    return n_runs


def pivot_steps(
    points: np.ndarray, start: np.ndarray, stop: np.ndarray, edges: np.ndarray, pivots: np.ndarray,
    by_start: np.ndarray, by_stop: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """The steps, the cell of each ABSORB, and how many of those each run has.

    Run `i` is the windows `edges[i] <= w < edges[i + 1]`, which `by_start` and `by_stop` order by
    their two ends.
    """
    n_absorbs = stop[by_stop[edges[1:] - 1]] - start[by_start[edges[:-1]]]
    cells = np.empty(n_absorbs.sum(), np.int64)
    steps = np.empty((len(cells) + 2 * len(start) + 2 * len(pivots), 3), np.int32)
    _write_steps(points, start, stop, edges, pivots, by_start, by_stop, steps, cells)
    return steps, cells, n_absorbs


@inlined
def _put(steps: np.ndarray, at: int, operation: int, index: int, column: int) -> int:
    set_item(steps, at, operation)
    set_item(steps, at + 1, index)
    set_item(steps, at + 2, column)
    return at + 3


@in_place
def _write_steps(
    points: np.ndarray, start: np.ndarray, stop: np.ndarray, edges: np.ndarray, pivots: np.ndarray,
    by_start: np.ndarray, by_stop: np.ndarray, steps: np.ndarray, cells: np.ndarray,
) -> None:  # fmt: skip
    at, column = 0, 0
    for run in range(len(pivots)):
        first, end = entry(edges, run), entry(edges, run + 1)
        at, edge = _put(steps, at, RESET, 0, 0), entry(pivots, run)
        for place in range(end - 1, first - 1, -1):
            window = entry(by_start, place)
            while edge > entry(start, window):
                edge -= 1
                set_item(cells, column, edge)
                at, column = _put(steps, at, ABSORB, edge, column), column + 1
            at = _put(steps, at, EMIT, entry(points, window), window)
        at, edge = _put(steps, at, RESET, 0, 0), entry(pivots, run)
        for place in range(first, end):
            window = entry(by_stop, place)
            while edge < entry(stop, window):
                set_item(cells, column, edge)
                at, column = _put(steps, at, ABSORB, edge, column), column + 1
                edge += 1
            at = _put(steps, at, EMIT, entry(points, window), window)
