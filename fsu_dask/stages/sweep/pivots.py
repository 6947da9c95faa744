"""The order of a sweep: which pivot serves each window, and the steps that follow.

A window is the cells `start <= c < stop`. Windows that share a cell form a run, and each is
one sum leftwards plus one sum rightwards from the run's pivot. Nothing is ever subtracted.
"""

from typing import NamedTuple

import numpy as np

from fsu_dask.simd.columns import addresses, value_address
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import entry, item_at, larger, set_item, smaller
from fsu_dask.stages.partition.cells import Windows
from fsu_dask.stages.sweep.steps import ABSORB, EMIT, RESET

# A run's sums are in units of its first bandwidth; their powers must stay in range for all.
_BANDWIDTH_SPREAD = 2.0**16


class WindowRuns(NamedTuple):
    """Run `i` is the windows `edges[i] <= w < edges[i + 1]`. All hold cell `pivots[i] - 1`."""

    start: np.ndarray
    stop: np.ndarray
    edges: np.ndarray
    pivots: np.ndarray
    units: np.ndarray
    by_start: np.ndarray  # the windows of each run, in the order of that end
    by_stop: np.ndarray


def in_runs(windows: Windows, bandwidth: np.ndarray) -> tuple[Windows, WindowRuns]:
    """The windows come back in the order that their runs have."""
    runs, in_order = _runs_of(windows, bandwidth)
    if in_order:
        return windows, runs
    # Windows of like size share pivots, so that narrow ones don't break the runs of wide ones.
    size = np.frexp(windows.stop - windows.start)[1] // 2
    scale = np.frexp(bandwidth[windows.points])[1] // 16
    windows = windows.select(np.lexsort((windows.start, size, scale)))
    runs, _ = _runs_of(windows, bandwidth)
    run_of = runs.edges[:-1].repeat(np.diff(runs.edges))
    by_start, by_stop = np.lexsort((runs.start, run_of)), np.lexsort((runs.stop, run_of))
    return windows, runs._replace(by_start=by_start, by_stop=by_stop)


def _runs_of(windows: Windows, bandwidth: np.ndarray) -> tuple[WindowRuns, bool]:
    """Also tells whether both ends of the windows rise."""
    points, start, stop = map(np.ascontiguousarray, windows[1:4])
    edges, pivots, each = np.empty((3, len(start) + 1), np.int64)
    runs = WindowRuns(start, stop, edges, pivots, np.empty(len(start)), each, each)
    n, in_order = _find_runs(runs, points, addresses([bandwidth]))
    return WindowRuns(start, stop, edges[: n + 1], pivots[:n], runs.units[:n], each, each), in_order


@in_place
def _find_runs(runs: WindowRuns, points: np.ndarray, bandwidth: np.ndarray) -> tuple[int, bool]:
    start, stop, edges, pivots, units, each, _ = runs
    n_runs, last_start, pivot, unit, in_order = 0, 0, 0, 0.0, True
    for window in range(len(start)):
        low, high, before = entry(start, window), entry(stop, window), larger(window - 1, 0)
        in_order &= (entry(start, before) <= low) & (entry(stop, before) <= high)
        h = item_at(value_address(bandwidth, 0, entry(points, window)))
        last_start, pivot = larger(last_start, low), smaller(pivot, high)
        is_alike = (h < unit * _BANDWIDTH_SPREAD) & (unit < h * _BANDWIDTH_SPREAD)
        if not (is_alike & (last_start < pivot)):
            last_start, pivot, unit = low, high, h
            set_item(edges, n_runs, window)
            set_item(units, n_runs, unit)
            n_runs += 1
        set_item(pivots, n_runs - 1, pivot)
        set_item(each, window, window)
    set_item(edges, n_runs, len(start))
    return n_runs, in_order


def pivot_steps(points: np.ndarray, runs: WindowRuns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps, the cell of each ABSORB, and how many of those each run has."""
    start, stop, edges, pivots, _, by_start, by_stop = runs
    n_absorbs = stop[by_stop[edges[1:] - 1]] - start[by_start[edges[:-1]]]
    cells = np.empty(n_absorbs.sum(), np.int64)
    steps = np.empty((len(cells) + 2 * len(start) + 2 * len(pivots), 3), np.int32)
    _write_steps(points, runs, steps, cells)
    return steps, cells, n_absorbs


@inlined
def _put(steps: np.ndarray, at: int, operation: int, index: int, column: int) -> int:
    set_item(steps, at, operation)
    set_item(steps, at + 1, index)
    set_item(steps, at + 2, column)
    return at + 3


@in_place
def _write_steps(
    points: np.ndarray, runs: WindowRuns, steps: np.ndarray, cells: np.ndarray
) -> None:
    (start, stop, edges, pivots, _, by_start, by_stop), at, column = runs, 0, 0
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
