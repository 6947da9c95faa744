"""Box sums: adding points to the cells of a partition tensor, each about its own origin."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain, islice, repeat
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.simd.arithmetic import compensated_step
from fsu_dask.simd.columns import Columns, read_batch, whole_vectors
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
    store_integers,
)
from fsu_dask.simd.runs import Runs
from fsu_dask.simd.searching import CellFinder
from fsu_dask.simd.specialising import Specialised
from fsu_dask.stages.sums.depositing import Batch, BatchShape, code_for, deposit, share_of
from fsu_dask.stages.sums.envelopes import Envelopes, fill_envelopes
from fsu_dask.stages.sums.locating import AxisCells, locate, read_locator
from fsu_dask.stages.sums.recipe import Recipe

# Adding one value over and over errs the same way each time, so a cell hands its sums on to a
# compensated total after this many points.
_FULL = 256.0
_NO_ROWS = np.empty(0, np.int32)


class _Tensor(NamedTuple):
    values: np.ndarray  # flat
    first: int  # the position of its first cell, if the locators know earlier ones
    size: int  # in positions
    is_sparse: bool  # a cell gets a row only when its first point comes
    row_of: np.ndarray  # each cell's, if so
    discard: np.ndarray  # a row for points that are in no cell, whose count never gets full


class _Totals(NamedTuple):
    """The compensated totals of full cells."""

    rows: np.ndarray  # (sums, what they have lost, the cell). Row 0 is unused.
    slot_of: np.ndarray  # each cell's row
    has_room: bool  # for every cell that could fill up


class PointAdder:
    """It adds points to tensors by one recipe. What it sets up serves every call and thread."""

    def __init__(self, recipe: Recipe, shape: BatchShape, n_expected: float = 0) -> None:
        """Each thread is expected to add so many points."""
        self.recipe, self.shape, self._n_expected = recipe, shape, n_expected
        self._spare: list[tuple[Batch, np.ndarray]] = []
        self._code: Specialised | None = None  # held here, since its machine code is freed with it

    def __reduce__(self) -> tuple[Any, ...]:
        return PointAdder, (self.recipe, self.shape, self._n_expected)

    def prepare(self) -> Specialised:
        """Compile what the job will repay. Call it before the tasks, which would wait for that."""
        if self._code is None:
            self._code = code_for(self.shape, self.recipe.products, self._n_expected)
        return self._code

    def add(
        self, tensor: np.ndarray, chunks: Iterable[Runs], axes: Sequence[AxisCells],
        slots: np.ndarray | None = None, first_cell: int = 0,
    ) -> None:  # fmt: skip
        """Add the points of `chunks` to `tensor[cell, ..., cell, channel]`, if they lie in a cell.

        The tensor holds the first axis's cells from `first_cell` on. Given zeroed
        `slots[cell, ..., cell]`, only occupied cells get a row, `tensor[slot, channel]`. Row 0
        stays as it is. There must be one more for each point, and those needn't be zeroed.
        """
        if not tensor.size:
            return
        code, n_channels, size = self.prepare(), self.shape.n_channels, self.shape.size
        cells, row_of = (tensor, _NO_ROWS) if slots is None else (slots, slots.reshape(-1))
        strides = [math.prod(cells.shape[axis + 1 :]) for axis in range(len(axes))]
        first, is_sparse = first_cell * strides[0], slots is not None
        (batch, discard), slot_of = self._scratch(), np.zeros(tensor.size // n_channels, np.int32)
        target = _Tensor(tensor.reshape(-1), first, cells.size, is_sparse, row_of, discard)
        totals, in_use = np.empty((1, 2 * n_channels + 1)), (1, 1)
        for runs in chunks:
            n, cursors, is_done = runs.n_points, runs.first.copy(), False
            locators = np.array(
                [axis.locator(*own) for axis, *own in zip(axes, strides, repeat(n))]
            )
            most = min(len(slot_of) + 1, in_use[0] + n)
            code.count(share_of(n))
            while not is_done:
                if len(totals) < min(most, in_use[0] + size):
                    grown = np.empty((min(most, 4 * len(totals) + 4 * size), totals.shape[1]))
                    grown[: in_use[0]] = totals[: in_use[0]]
                    totals = grown
                is_done, in_use = _add_points(
                    runs.places, cursors, runs.end, code.address, batch, locators,
                    self.recipe.centres, self.recipe.envelopes, target,
                    _Totals(totals, slot_of, len(totals) >= most), in_use,
                )  # fmt: skip
        if in_use[0] > 1:
            full = totals[1 : in_use[0]]
            tensor.reshape(-1, n_channels)[full[:, -1].astype(np.int64)] += full[:, :n_channels]
        self._spare.append((batch, discard))

    def _scratch(self) -> tuple[Batch, np.ndarray]:
        try:
            return self._spare.pop()
        except IndexError:
            return Batch.of(self.recipe, self.shape), np.full(self.shape.n_channels, -np.inf)


def add_points(
    tensor: np.ndarray, chunks: Iterable[Columns], finders: Sequence[CellFinder], recipe: Recipe,
    slots: np.ndarray | None = None,
) -> None:  # fmt: skip
    """`PointAdder.add`, for a tensor that takes points only once."""
    runs = map(Runs.of_columns, chunks)
    for first in islice(runs, 1):
        shape = BatchShape.of(recipe, tensor.shape, len(finders), first.places.shape[1])
        adder = PointAdder(recipe, shape, first.n_points)
        adder.add(tensor, chain([first], runs), list(map(AxisCells, finders)), slots)


@in_place
def _add_points(
    runs: np.ndarray, cursors: np.ndarray, ends: np.ndarray, code: int, batch: Batch,
    locators: np.ndarray, centres: np.ndarray, envelopes: Envelopes | None, tensor: _Tensor,
    totals: _Totals, in_use: tuple[int, int],
) -> tuple[bool, tuple[int, int]]:  # fmt: skip
    """Add each run's points from its cursor on, a batch at a time.

    Returns whether it got to the end, which it doesn't if `totals` must grow, and the rows in use.
    """
    (n_slots, n_used), (values, start, extent, is_sparse, row_of, discard) = in_use, tensor
    size, n_channels, run = batch.shape.size, batch.shape.n_channels, 0
    discarded = (address(discard) - address(values)) // 8  # as a position in the tensor
    outside = -1 if is_sparse else discarded  # which could be the number of a sparse tensor's cell
    while run < len(runs) and (totals.has_room or n_slots + size <= len(totals.rows)):
        places, first = runs[run], entry(cursors, run)
        count = smaller(size, entry(ends, run) - first)
        if count <= 0:
            run += 1
            continue
        _read(places, first, count, batch, locators, start, centres, envelopes)
        first += count
        set_item(cursors, run, first)
        n_outside = _discard_outside(batch.position, count, extent, outside)
        # Dropping takes longer than adding a few points in vain, but only a cell can take a row.
        if n_outside > (0 if is_sparse else count // 4):
            count = _drop_discarded(batch, count, outside)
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
    return run == len(runs), (n_slots, n_used)


@inlined
def _read(
    places: np.ndarray, first: int, count: int, batch: Batch, locators: np.ndarray,
    first_position: int, centres: np.ndarray, envelopes: Envelopes | None,
) -> None:  # fmt: skip
    """Fill the rows of the columns, and find each point's position."""
    (size, _, n_channels, n_axes, n_columns, _), _, rows, position, indices, _ = batch
    for i in range(0, count, WIDTH):
        stay_rolled()
        store_integers(position, i, -first_position)
    for column in range(n_columns):
        row = (n_channels + column) * size
        start, stride = whole_vectors(places, column, first, count, rows, row)
        if column >= n_axes:
            centre = splat(item(centres, column))
            for i in range(0, count, WIDTH):
                stay_rolled()
                store(rows, row + i, load_apart(start + i * stride, stride) - centre)
            continue
        locator = read_locator(locators, column)
        if envelopes is not None:  # Numba compiles this only for the jobs that have any
            read_batch(places, column, first, count, rows, row)
            fill_envelopes(rows, row, count, size, locator.finder, column, envelopes)
        ahead = (size + column * WIDTH // n_axes) * stride  # columns may share their cache lines
        guessing = locate((start, stride, ahead), count, locator, rows, row, position, indices)
        set_item(locators, (column + 1) * locators.shape[1] - 1, guessing)


@inlined
def _discard_outside(position: np.ndarray, count: int, size: int, discarded: int) -> int:
    """Give the position `discarded` to the points beyond the tensor, and return their number."""
    every, n_outside = 0, 0
    for i in range(count):
        every |= entry(position, i) | (size - 1 - entry(position, i))
    for i in range(count if every < 0 else 0):
        stay_rolled()
        is_outside = (entry(position, i) | (size - 1 - entry(position, i))) < 0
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
