"""Box sums: adding points to the cells of a partition tensor, each about its own origin."""

from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from fsu_dask.simd.arithmetic import compensated_step
from fsu_dask.simd.columns import Columns, addresses, read_batch, whole_vectors
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    address,
    entry,
    item,
    lanes_below,
    load,
    load_apart,
    lowest_bit,
    set_item,
    smaller,
    splat,
    stay_rolled,
    store,
)
from fsu_dask.simd.searching import CELL_FIELDS, CellFinder
from fsu_dask.stages.sums.depositing import Batch, code_for, deposit
from fsu_dask.stages.sums.envelopes import Envelopes, fill_envelopes
from fsu_dask.stages.sums.locating import Locator, locate
from fsu_dask.stages.sums.recipe import Recipe
from fsu_dask.stages.sums.window_lattice import OUTSIDE

# Adding one value over and over errs the same way each time, so a cell hands its sums on to a
# compensated total after this many points.
_FULL = 256.0
# The points that repay the search for a lattice: in all, and for each cell of an axis.
_LEAST_FOR_LATTICE, _POINTS_PER_CELL = 2**14, 16


class _Tensor(NamedTuple):
    values: np.ndarray  # flat
    is_sparse: bool  # a cell gets a row only when its first point comes
    row_of: np.ndarray  # each cell's, if so
    discard: np.ndarray  # a row for points that are in no cell, whose count never gets full


class _Totals(NamedTuple):
    """The compensated totals of full cells."""

    rows: np.ndarray  # (sums, what they have lost, the cell). Row 0 is unused.
    slot_of: np.ndarray  # each cell's row
    has_room: bool  # for every cell that could fill up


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
    n_channels = tensor.shape[-1]
    n_cells = sum(len(finder.cells) for finder in finders) // CELL_FIELDS
    shape = tensor.shape if slots is None else (*slots.shape, 1)
    locator = cache(partial(Locator.of, finders, shape))
    batch_for = cache(partial(Batch.of, recipe, tensor, len(finders)))
    row_of = np.empty(0, np.int32) if slots is None else slots.reshape(-1)
    target = _Tensor(tensor.reshape(-1), slots is not None, row_of, np.full(n_channels, -np.inf))
    slot_of = np.zeros(tensor.size // n_channels, np.int32)
    totals, n_slots, n_used, n_seen = np.zeros((1, 2 * n_channels + 1)), 1, 1, 0
    for columns in chunks:
        first, n, batch = 0, len(columns[0]), batch_for(len(columns))
        n_seen += n
        cells = locator(n_seen >= max(_LEAST_FOR_LATTICE, _POINTS_PER_CELL * n_cells))
        code = code_for(batch, n)  # held here, since its machine code is freed with it
        most, size = min(len(slot_of) + 1, n_slots + n), batch.shape.size
        while first < n:
            if len(totals) < min(most, n_slots + size):
                grown = np.empty((min(most, 4 * len(totals) + 4 * size), totals.shape[1]))
                grown[:n_slots] = totals[:n_slots]
                totals = grown
            room = _Totals(totals, slot_of, len(totals) >= most)
            first, n_slots, n_used = _add_points(
                addresses(columns), (first, n), code.address, batch, cells, recipe.centres,
                recipe.envelopes, target, room, (n_slots, n_used),
            )  # fmt: skip
    if n_slots > 1:
        full = totals[1:n_slots]
        tensor.reshape(-1, n_channels)[full[:, -1].astype(np.int64)] += full[:, :n_channels]


@in_place
def _add_points(
    places: np.ndarray, span: tuple[int, int], code: int, batch: Batch, cells: Locator,
    centres: np.ndarray, envelopes: Envelopes | None, tensor: _Tensor, totals: _Totals,
    in_use: tuple[int, int],
) -> tuple[int, int, int]:  # fmt: skip
    """Add the points of a `span`, a batch at a time.

    Returns how far it got, which is short of the end if `totals` must grow, and the rows in use.
    """
    (first, n), (n_slots, n_used), (values, is_sparse, row_of, discard) = span, in_use, tensor
    size, n_channels = batch.shape.size, batch.shape.n_channels
    discarded = (address(discard) - address(values)) // 8  # as a position in the tensor
    while first < n and (totals.has_room or n_slots + size <= len(totals.rows)):
        count = smaller(size, n - first)
        _read(places, first, count, batch, cells, centres, envelopes)
        first += count
        # Dropping takes longer than adding a few points in vain, but only a cell can take a row.
        if _discard_outside(batch.position, count, discarded) > (0 if is_sparse else count // 4):
            count = _drop_discarded(batch, count, discarded)
        if is_sparse:
            n_used = _take_rows(batch.position, count, values, n_channels, row_of, n_used)
        while count % WIDTH:
            stay_rolled()
            set_item(batch.position, count, discarded)
            count += 1
        deposit(code, batch, count, values, places, first)
        for i in range(_list_full(batch, count, values)):
            at = entry(batch.position, entry(batch.indices, i))
            if item(values, at) >= _FULL:  # unless an earlier point's turn has emptied it
                n_slots = _hand_on(values, at, n_channels, totals, n_slots)
    return first, n_slots, n_used


@inlined
def _read(
    places: np.ndarray, first: int, count: int, batch: Batch, cells: Locator, centres: np.ndarray,
    envelopes: Envelopes | None,
) -> None:  # fmt: skip
    """Fill the rows of the columns, and find each point's position."""
    (size, _, n_channels, n_axes, n_columns, _), _, rows, position, indices, _ = batch
    for i in range(0, count, WIDTH):
        stay_rolled()
        store(position, i, splat(0.0))  # the same bits as integers
    for column in range(n_columns):
        row = (n_channels + column) * size
        start, stride = whole_vectors(places, column, first, count, rows, row)
        if column >= n_axes:
            centre = splat(item(centres, column))
            for i in range(0, count, WIDTH):
                stay_rolled()
                store(rows, row + i, load_apart(start + i * stride, stride) - centre)
            continue
        if envelopes is not None:  # Numba compiles this only for the jobs that have any
            read_batch(places, column, first, count, rows, row)
            fill_envelopes(rows, row, count, size, cells, column, envelopes)
        ahead = (size + column * WIDTH // n_axes) * stride  # columns may share their cache lines
        locate((start, stride, ahead), count, cells, column, rows, row, position, indices)


@inlined
def _discard_outside(position: np.ndarray, count: int, discarded: int) -> int:
    """Give the position `discarded` to the points that are in no cell, and return their number."""
    every, n_outside = 0, 0
    for i in range(count):
        every |= entry(position, i)
    for i in range(count if every >= OUTSIDE else 0):
        stay_rolled()
        is_outside = entry(position, i) >= OUTSIDE
        set_item(position, i, discarded if is_outside else entry(position, i))
        n_outside += is_outside
    return n_outside


@inlined
def _drop_discarded(batch: Batch, count: int, discarded: int) -> int:
    """Close the gaps in the rows after the channels, and return how many points are left."""
    (shape, _, rows, position, survivors, _), n_kept = batch, 0
    for i in range(count):
        stay_rolled()
        cell = entry(position, i)
        set_item(position, n_kept, cell)
        set_item(survivors, n_kept, i)
        n_kept += cell != discarded
    for row in range(shape.n_channels, shape.n_rows):
        start, i = row * shape.size, 0
        while i < n_kept:
            stay_rolled()
            set_item(rows, start + i, item(rows, start + entry(survivors, i)))
            i += 1
    return n_kept


@inlined
def _take_rows(
    position: np.ndarray, count: int, tensor: np.ndarray, n_channels: int, row_of: np.ndarray,
    n_used: int,
) -> int:  # fmt: skip
    """Turn cells into rows. A new row is zeroed only now, so that unused ones take no memory."""
    start = n_used * n_channels
    for i in range(count):
        stay_rolled()
        used = entry(row_of, entry(position, i))
        row = used + n_used * (used == 0)
        set_item(row_of, entry(position, i), row)
        set_item(position, i, row * n_channels)
        n_used += used == 0
    for at in range(start, n_used * n_channels):
        set_item(tensor, at, 0.0)
    return n_used


@inlined
def _list_full(batch: Batch, count: int, tensor: np.ndarray) -> int:
    """List the points whose cells are full in `batch.indices`, and return how many."""
    (_, _, _, position, listed, peaks), n_vectors = batch, count // WIDTH
    vectors, n_listed = 0, 0  # a bit for each vector that has a full cell
    for first in range(0, n_vectors, WIDTH):
        stay_rolled()
        vectors |= lanes_below(splat(_FULL - 1), load(peaks, first)) << first
    vectors &= (1 << n_vectors) - 1
    while vectors:
        first, vectors = lowest_bit(vectors) * WIDTH, vectors & (vectors - 1)
        for lane in range(WIDTH):
            stay_rolled()
            set_item(listed, n_listed, first + lane)
            n_listed += item(tensor, entry(position, first + lane)) >= _FULL
    return n_listed


@inlined
def add_compensated(totals: np.ndarray, at: int, to_lost: int, value: float) -> None:
    """Add to `totals[at]` by Kahan's sum. What it has lost lies `to_lost` places after it."""
    total, lost = compensated_step(item(totals, at), item(totals, at + to_lost), value)
    set_item(totals, at, total)
    set_item(totals, at + to_lost, lost)


@inlined
def _hand_on(tensor: np.ndarray, at: int, n_channels: int, room: _Totals, n_slots: int) -> int:
    """Move a full cell's sums to its total, and return the number of totals in use."""
    (totals, slot_of, _), cell = room, at // n_channels
    if entry(slot_of, cell) == 0:
        set_item(slot_of, cell, n_slots)
        for channel in range(2 * n_channels):
            set_item(totals, n_slots * (2 * n_channels + 1) + channel, 0.0)
        n_slots += 1
    total = entry(slot_of, cell) * (2 * n_channels + 1)
    set_item(totals, total + 2 * n_channels, cell * 1.0)
    for channel in range(n_channels):
        stay_rolled()
        add_compensated(totals, total + channel, n_channels, item(tensor, at + channel))
        set_item(tensor, at + channel, 0.0)
    return n_slots
