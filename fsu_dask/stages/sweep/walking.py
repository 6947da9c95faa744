"""The sums of windows on sorted points, whose powers are taken straight about a pivot."""

from typing import NamedTuple

import numpy as np

from fsu_dask.simd.arithmetic import compensated_step
from fsu_dask.simd.columns import read_batch, rescale, value_address
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    add_item,
    entry,
    item,
    load,
    set_item,
    smaller,
    splat,
    stay_rolled,
    store,
)
from fsu_dask.stages.sums.adding import add_compensated
from fsu_dask.stages.sums.recipe import multiply_out
from fsu_dask.stages.sweep.one_line import Mapping, map_tile
from fsu_dask.stages.sweep.pivots import WindowRuns

_LEFT, _BEFORE_BLOCKS, _RIGHT = range(3)  # the walks of a run


class Blocks(NamedTuple):
    """Runs of the points, each with its box sums. A wide window takes those for its middle."""

    edges: np.ndarray
    frames: np.ndarray  # [block, (centre, half-width)]
    sums: np.ndarray  # with a last row of zeros


class Walk(NamedTuple):
    """From a pivot through the points on one side of it."""

    rows: np.ndarray  # of a batch, as `Recipe` lists them
    size: int
    products: np.ndarray
    centres: np.ndarray  # of the columns
    places: np.ndarray  # of the columns, from the walk's first point on and in its direction
    total: np.ndarray  # of the earlier batches, and what that sum has lost
    core: np.ndarray  # the same for the blocks, as tiles


@in_place
def sum_windows(
    places: np.ndarray, runs: WindowRuns, origins: np.ndarray, blocks: Blocks, moving: Mapping,
    walk: Walk, sums: np.ndarray,
) -> None:  # fmt: skip
    """Add to `sums[i]` the channels of window `i`'s points, about the origin of its run."""
    start, stop, edges, _, units, by_start, by_stop = runs
    for run in range(len(units)):
        first, end, unit = entry(edges, run), entry(edges, run + 1), item(units, run)
        frame = item(origins, run), 1 / unit if unit > 1e-300 else 0.0
        pivot, nearest = entry(start, entry(by_start, end - 1)), entry(stop, entry(by_stop, first))
        low, high = _edges_below(blocks.edges, pivot), _edges_below(blocks.edges, nearest + 1) - 1
        resumed = entry(blocks.edges, high) if low < high else pivot
        for phase in range(3):
            stay_rolled()
            for at in range(walk.total.size if phase != _RIGHT else 0):
                set_item(walk.total, at, 0.0)
            if phase == _LEFT:
                span, windows = (
                    (pivot, entry(start, entry(by_start, first)), -1),
                    (end - 1, first - 1),
                )
            elif phase == _BEFORE_BLOCKS:
                _add_blocks(blocks, low, high, frame, moving, walk)
                span, windows = (
                    (pivot, entry(blocks.edges, low) if low < high else pivot, 1),
                    (0, 0),
                )
            else:
                span, windows = (resumed, entry(stop, entry(by_stop, end - 1)), 1), (first, end)
            ends, order = (start, by_start) if phase == _LEFT else (stop, by_stop)
            _walk(places, span, frame, ends, order, windows, walk, sums)


@inlined
def _edges_below(edges: np.ndarray, point: int) -> int:
    low, high = 0, len(edges)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if entry(edges, middle) < point else (low, middle)
    return low


@inlined
def _add_blocks(
    blocks: Blocks, low: int, high: int, frame: tuple[float, float], moving: Mapping, walk: Walk
) -> None:
    """Add the blocks `low <= b < high` to the walk's total, eight at a time."""
    (origin, per_unit), n_channels, core = frame, blocks.sums.shape[1], walk.core
    variables, lost = moving.coefficients.values, n_channels * WIDTH
    for at in range(0, 2 * lost, WIDTH):
        stay_rolled()
        store(core, at, splat(0.0))
    for first in range(low, high, WIDTH):
        for lane in range(WIDTH):
            stay_rolled()
            block = smaller(first + lane, high - 1)
            set_item(variables, lane, (item(blocks.frames, 2 * block) - origin) * per_unit)
            set_item(variables, WIDTH + lane, item(blocks.frames, 2 * block + 1) * per_unit)
            row = block if first + lane < high else len(blocks.sums) - 1
            set_item(moving.reads, lane, row * n_channels)
        map_tile(moving, blocks.sums, n_channels, 0)
        for at in range(0, lost, WIDTH):
            stay_rolled()
            total, error = compensated_step(
                load(core, at), load(core, lost + at), load(moving.mapped, at)
            )
            store(core, at, total)
            store(core, lost + at, error)
    for at in range(lost if low < high else 0):
        stay_rolled()
        add_item(walk.total, at // WIDTH, item(core, at))


@inlined
def _walk(
    places: np.ndarray, span: tuple[int, int, int], frame: tuple[float, float], ends: np.ndarray,
    order: np.ndarray, windows: tuple[int, int], walk: Walk, sums: np.ndarray,
) -> None:  # fmt: skip
    """Go from one edge between points to another. Each window gets the total at its end.

    Those are the windows `order[i]`, for `i` from the first to the second of `windows`.
    """
    (rows, size, products, centres, own, total, _), n_channels = walk, sums.shape[1]
    (begin, last, way), (place, end), first = span, windows, 0
    for column in range(len(places)):
        set_item(own, 2 * column, value_address(places, column, begin - (way < 0)))
        set_item(own, 2 * column + 1, way * entry(places, 2 * column + 1))
    while place != end or first < (last - begin) * way:
        count = smaller(size, (last - begin) * way - first)
        for column in range(len(places) if count else 0):
            row = (n_channels + column) * size
            read_batch(own, column, first, count, rows, row)
            origin, per_unit = (item(centres, column), 1.0) if column else frame
            rescale(rows, row, count, origin, per_unit)
        for i in range(count):
            set_item(rows, i, 1.0)
        multiply_out(rows, size, count, products)
        for row in range(0, n_channels * size, size):
            _accumulate_row(rows, row, count)
        while place != end and (entry(ends, entry(order, place)) - begin) * way <= first + count:
            window = entry(order, place)
            reached = (entry(ends, window) - begin) * way - first - 1
            for channel in range(n_channels):
                batch = item(rows, channel * size + reached) if reached >= 0 else 0.0
                add_item(sums, window * n_channels + channel, item(total, channel) + batch)
            place += way
        first += count
        for channel in range(n_channels if count else 0):
            add_compensated(total, channel, n_channels, item(rows, channel * size + count - 1))


@inlined
def _accumulate_row(rows: np.ndarray, row: int, count: int) -> None:
    running = 0.0
    for at in range(row, row + count, 2):  # in pairs, so that half the additions needn't wait
        own, following = item(rows, at), item(rows, at + 1)
        set_item(rows, at, running + own)
        running += own + following
        set_item(rows, at + 1, running)
