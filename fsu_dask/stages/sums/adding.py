"""Box sums: adding points to the cells of a partition tensor, each about its own origin."""

from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from fsu_dask.simd.columns import Columns, addresses, read_batch, rescale
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    address,
    entry,
    item,
    prefetch,
    set_item,
    smaller,
)
from fsu_dask.simd.searching import CELL_FIELDS, CellFinder
from fsu_dask.simd.straight import Straight, run_straight
from fsu_dask.simd.tiles import add_tile
from fsu_dask.stages.sums.envelopes import Envelopes, fill_envelopes
from fsu_dask.stages.sums.fused import AHEAD, FULL, MISSED, MOST_NUMBERS, fused_code
from fsu_dask.stages.sums.locating import Locator, locate
from fsu_dask.stages.sums.recipe import Recipe, multiply_out
from fsu_dask.stages.sums.window_lattice import OUTSIDE

_CACHED_VALUES = 2**16  # a larger tensor is worth prefetching
# The points that repay the search for a lattice: in all, and for each cell of an axis.
_LEAST_FOR_LATTICE, _POINTS_PER_CELL = 2**14, 16
_MOST_MISSED = 16  # batches in a row, after which the fused code isn't tried on this chunk


class _Tensor(NamedTuple):
    values: np.ndarray  # flat
    n_channels: int
    is_sparse: bool  # a cell gets a row only when its first point comes
    row_of: np.ndarray  # each cell's, if so


class _Totals(NamedTuple):
    """The compensated totals of full cells."""

    rows: np.ndarray  # (sums, what they have lost, the cell). Row 0 is unused.
    slot_of: np.ndarray  # each cell's row
    has_room: bool  # for every cell that could fill up


class _Batch(NamedTuple):
    """Some points on their way into the tensor."""

    rows: np.ndarray  # as `Recipe` lists them
    size: int  # of a row
    position: np.ndarray  # of each point's cell in the tensor
    records: np.ndarray  # scratch, for each point
    spare: np.ndarray  # a row that never fills up


def add_points(
    tensor: np.ndarray,
    chunks: Iterable[Columns],
    finders: Sequence[CellFinder],
    recipe: Recipe,
    slots: np.ndarray | None = None,
) -> None:
    """Add the points of `chunks` to `tensor[cell, ..., cell, channel]`, if they lie in a cell.

    Given zeroed `slots[cell, ..., cell]`, only occupied cells get a row, `tensor[slot, channel]`.
    Row 0 stays as it is. There must be one more for each point, and those needn't be zeroed.
    """
    if not tensor.size:
        return
    n_channels, n_cells = tensor.shape[-1], sum(len(own.cells) for own in finders) // CELL_FIELDS
    shape = tensor.shape if slots is None else (*slots.shape, 1)
    locator = cache(partial(Locator.of, finders, shape))
    row_of = np.empty(0, np.int32) if slots is None else slots.reshape(-1)
    target = _Tensor(tensor.reshape(-1), n_channels, slots is not None, row_of)
    rows, size = recipe.new_batch()
    position, records = np.zeros(size + AHEAD + WIDTH, np.int64), np.zeros(size, np.int64)
    batch = _Batch(rows, size, position, records, np.full(n_channels, -np.inf))
    slot_of = np.zeros(tensor.size // n_channels, np.int32)
    totals, n_slots, n_used, n_seen = np.zeros((1, 2 * n_channels + 1)), 1, 1, 0
    for columns in chunks:
        first, n = 0, len(columns[0])
        n_seen += n
        cells = locator(n_seen >= max(_LEAST_FOR_LATTICE, _POINTS_PER_CELL * n_cells))
        code = Straight()  # held here, since its code is freed with it
        if slots is None and len(cells.numbers) < MOST_NUMBERS:
            code = fused_code(
                recipe, cells, columns, n_channels, size, tensor.size > _CACHED_VALUES
            )
        most = min(len(slot_of) + 1, n_slots + n)
        while first < n:
            if len(totals) < min(most, n_slots + size):
                grown = np.empty((min(most, 4 * len(totals) + 4 * size), totals.shape[1]))
                grown[:n_slots] = totals[:n_slots]
                totals = grown
            room = _Totals(totals, slot_of, len(totals) >= most)
            first, n_slots, n_used = _add_points(
                addresses(columns), (first, n), code.address, batch, cells, recipe.n_rows,
                recipe.products, recipe.centres, recipe.envelopes, target, room, (n_slots, n_used),
            )  # fmt: skip
    if n_slots > 1:
        full = totals[1:n_slots]
        tensor.reshape(-1, n_channels)[full[:, -1].astype(np.int64)] += full[:, :n_channels]


@in_place
def _add_points(
    places: np.ndarray, span: tuple[int, int], code: int, batch: _Batch, cells: Locator,
    n_rows: int, products: np.ndarray, centres: np.ndarray, envelopes: Envelopes | None,
    tensor: _Tensor, totals: _Totals, in_use: tuple[int, int],
) -> tuple[int, int, int]:  # fmt: skip
    """Add the points of a `span`, by the fused `code` where that is there and finds their cells.

    Returns how far it got, which is short of the end if `totals` must grow, and the rows in use.
    """
    (rows, size, position, records, spare), (n_slots, n_used) = batch, in_use
    (values, n_channels, is_sparse, row_of), (first, n), n_missed = tensor, span, 0
    while first < n and (totals.has_room or n_slots + size <= len(totals.rows)):
        count, n_full = smaller(size, n - first), MISSED
        if code and count == size and n_missed < _MOST_MISSED:
            n_full = run_straight(code, (
                address(places), first, address(rows), address(position), address(records),
                address(spare), address(centres), address(values), address(cells.axes),
                address(cells.numbers), address(cells.table),
            ))  # fmt: skip
            n_missed = n_missed + 1 if n_full == MISSED else 0
        if n_full == MISSED:
            _read(places, first, count, batch, n_channels, cells, centres, envelopes)
            kept = _drop_outside(rows, n_channels * size, n_rows * size, size, position, count)
            if is_sparse:
                n_used = _take_rows(position, kept, values, n_channels, row_of, n_used)
            multiply_out(rows, size, kept, products)
            n_full = _scatter(batch, kept, values, n_channels)
        first += count
        for i in range(n_full):
            if item(values, entry(records, i)) >= FULL:
                n_slots = _hand_on(values, entry(records, i), n_channels, totals, n_slots)
    return first, n_slots, n_used


@inlined
def _read(
    places: np.ndarray, first: int, count: int, batch: _Batch, n_channels: int, cells: Locator,
    centres: np.ndarray, envelopes: Envelopes | None,
) -> None:  # fmt: skip
    """Fill the rows of the columns, and find each point's position."""
    (rows, size, position, records, _), n_axes = batch, len(cells.axes)
    for i in range(size):
        set_item(position, i, 0)
    for column in range(len(places)):
        row, stride = (n_channels + column) * size, entry(places, 2 * column + 1)
        read_batch(places, column, first, count, rows, row)
        if column >= n_axes:
            rescale(rows, row, count, item(centres, column), 1.0)
            continue
        if envelopes is not None:  # Numba compiles this only for the jobs that have any
            fill_envelopes(rows, row, count, size, cells, column, envelopes)
        ahead = first + size + column * WIDTH // n_axes  # columns may share their cache lines
        upcoming = entry(places, 2 * column) + ahead * stride
        locate(rows, row, count, cells, column, position, records, upcoming, stride)


@inlined
def _drop_outside(
    rows: np.ndarray, start: int, stop: int, size: int, position: np.ndarray, count: int
) -> int:
    """Close the gaps in the rows from `start` to `stop`, and return how many points are left."""
    every, kept = 0, 0
    for i in range(count):
        every |= entry(position, i)
    if every < OUTSIDE:
        return count
    for i in range(count):
        if entry(position, i) < OUTSIDE:
            set_item(position, kept, entry(position, i))
            row = start
            while row < stop:
                set_item(rows, row + kept, item(rows, row + i))
                row += size
            kept += 1
    return kept


@inlined
def _take_rows(
    position: np.ndarray, count: int, tensor: np.ndarray, n_channels: int, row_of: np.ndarray,
    n_used: int,
) -> int:  # fmt: skip
    """Turn cells into rows. A new row is zeroed only now, so that unused ones take no memory."""
    start = n_used * n_channels
    for i in range(count):
        used = entry(row_of, entry(position, i))
        row = used + n_used * (used == 0)
        set_item(row_of, entry(position, i), row)
        set_item(position, i, row * n_channels)
        n_used += used == 0
    for at in range(start, n_used * n_channels):
        set_item(tensor, at, 0.0)
    return n_used


@inlined
def _scatter(batch: _Batch, count: int, tensor: np.ndarray, n_channels: int) -> int:
    """Add the points' channels to their cells. Returns how many full ones it noted as records."""
    (rows, size, position, records, _), n_full = batch, 0
    fetched = 0 if len(tensor) > _CACHED_VALUES else size + AHEAD
    for first in range(0, count, WIDTH):
        while fetched < first + AHEAD + WIDTH:
            start = entry(position, fetched)
            at = start + n_channels - 1
            while at > start:
                prefetch(tensor, at)
                at -= WIDTH
            prefetch(tensor, start)
            fetched += 1
        n_lanes = smaller(count - first, WIDTH)
        if add_tile(rows, first, size, n_channels, tensor, position, first, n_lanes, 0) >= FULL:
            for i in range(first, first + n_lanes):
                set_item(records, n_full, entry(position, i))
                n_full += item(tensor, entry(position, i)) >= FULL
    return n_full


@inlined
def add_compensated(totals: np.ndarray, at: int, to_lost: int, value: float) -> None:
    """A step of Kahan's sum. What `totals[at]` has lost so far lies `to_lost` places after it."""
    old, addend = item(totals, at), value - item(totals, at + to_lost)
    set_item(totals, at, old + addend)
    set_item(totals, at + to_lost, ((old + addend) - old) - addend)


@inlined
def _hand_on(tensor: np.ndarray, at: int, n_channels: int, room: _Totals, n_slots: int) -> int:
    (totals, slot_of, _), cell = room, at // n_channels
    if entry(slot_of, cell) == 0:
        set_item(slot_of, cell, n_slots)
        for channel in range(2 * n_channels):
            set_item(totals, n_slots * (2 * n_channels + 1) + channel, 0.0)
        n_slots += 1
    total = entry(slot_of, cell) * (2 * n_channels + 1)
    set_item(totals, total + 2 * n_channels, cell * 1.0)
    for channel in range(n_channels):
        add_compensated(totals, total + channel, n_channels, item(tensor, at + channel))
        set_item(tensor, at + channel, 0.0)
    return n_slots
