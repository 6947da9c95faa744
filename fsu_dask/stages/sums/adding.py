"""Box sums: adding points to the cells of a partition tensor, each about its own origin."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.simd.arithmetic import compensated_step
from fsu_dask.simd.columns import read_batch, whole_vectors
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    add_item,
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
from fsu_dask.simd.runs import Runs, Spans
from fsu_dask.simd.specialising import Specialised
from fsu_dask.stages.sums.depositing import Batch, BatchShape, code_for, deposit, share_of
from fsu_dask.stages.sums.envelopes import Envelopes, fill_envelopes
from fsu_dask.stages.sums.locating import AxisCells, locate, read_locator
from fsu_dask.stages.sums.recipe import Recipe

# Adding one value over and over errs the same way each time, so a cell hands its sums on to a
# compensated total after this many points.
_FULL = 256.0


class Boxes(NamedTuple):
    """A tensor of box sums, which starts as zeros."""

    values: np.ndarray  # flat
    first: int  # the position of its first cell, if the locators know earlier ones
    size: int  # in positions
    is_sparse: bool = False  # a cell gets a row only when its first point comes, from row 1 on
    row_of: np.ndarray = np.empty(0, np.int32)  # each cell's, if so


class Adding(NamedTuple):
    """What one thread needs to add points."""

    code: int  # the address of the specialised code, or 0
    batch: Batch
    locators: np.ndarray
    centres: np.ndarray
    discard: np.ndarray  # a row for points that are in no cell, whose count never gets full
    totals: np.ndarray  # of full cells: (sums, what they have lost, the cell). Row 0 is unused.
    slot_of: np.ndarray  # each cell's row there
    in_use: np.ndarray  # the rows of the totals, and those of a sparse tensor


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
        self,
        tensor: np.ndarray,
        chunks: Iterable[Runs],
        axes: Sequence[AxisCells],
        first_cell: int = 0,
    ) -> None:
        """Fill a zeroed `tensor[cell, ..., cell, channel]` with the points that lie in its cells.

        It holds the first axis's cells from `first_cell` on.
        """
        if not tensor.size:
            return
        n_channels, envelopes = self.shape.n_channels, self.recipe.envelopes
        boxes = Boxes(tensor.reshape(-1), first_cell * tensor.size // len(tensor), tensor.size)
        n_rows, n_points = tensor.size // n_channels, 0
        with self.adding(axes, n_rows, 0) as adding:
            for runs in chunks:
                n_points += runs.n_points
                if len(totals := adding.totals) < _most_totals(n_rows, n_points):
                    totals = np.empty((_most_totals(n_rows, 2 * n_points), totals.shape[1]))
                    totals[: adding.in_use[0]] = adding.totals[: adding.in_use[0]]
                adding = adding._replace(
                    locators=self._locators(axes, runs.n_points), totals=totals
                )
                add_runs(runs.spans, adding, envelopes, boxes, False)
            if adding.in_use[0] > 1:
                add_runs(Runs.together([], 0).spans, adding, envelopes, boxes, True)

    @contextmanager
    def adding(self, axes: Sequence[AxisCells], n_rows: int, n_points: int) -> Iterator[Adding]:
        """It serves tensors of at most `n_rows`, which take so many points."""
        try:
            batch, discard = self._spare.pop()
        except IndexError:
            batch, discard = (
                Batch.of(self.recipe, self.shape),
                np.full(self.shape.n_channels, -np.inf),
            )
        yield Adding(
            self.prepare().address, batch, self._locators(axes, n_points), self.recipe.centres,
            discard, np.empty((_most_totals(n_rows, n_points), 2 * len(discard) + 1)),
            np.zeros(n_rows, np.int32), np.array([1, 1]),
        )  # fmt: skip
        self._spare.append((batch, discard))

    def _locators(self, axes: Sequence[AxisCells], n_points: int) -> np.ndarray:
        self.prepare().count(share_of(n_points))
        rows, stride = [], self.shape.n_channels
        for axis in reversed(axes):
            rows.append(axis.locator(stride, n_points))
            stride *= axis.n_cells
        return np.array(rows[::-1])


def _most_totals(n_rows: int, n_points: int) -> int:
    return min(n_rows, n_points // int(_FULL)) + 1


@in_place
def add_runs(
    spans: Spans, adding: Adding, envelopes: Envelopes | None, tensor: Boxes, is_last: bool
) -> None:
    """Add points, a batch at a time. After the last ones, full cells get their totals back."""
    code, batch, locators, centres, discard, totals, slot_of, in_use = adding
    values, start, extent, is_sparse, row_of = tensor
    size, n_channels = batch.shape.size, batch.shape.n_channels
    n_slots, n_used = entry(in_use, 0), entry(in_use, 1)
    discarded = (address(discard) - address(values)) // 8  # as a position in the tensor
    outside = -1 if is_sparse else discarded  # which could be a position in a sparse one
    for run in range(len(spans.places)):
        places, end = spans.places[run], entry(spans.end, run)
        for first in range(entry(spans.first, run), end, size):
            count = n_read = smaller(size, end - first)
            _read(places, first, count, batch, locators, start, centres, envelopes)
            n_outside = _discard_outside(batch.position, count, extent, outside)
            # Dropping takes longer than adding a few in vain, but only a cell can take a row.
            if n_outside > (0 if is_sparse else count // 4):
                count = _drop_discarded(batch, count, outside)
            if is_sparse:
                n_used = _take_rows(batch.position, count, values, n_channels, row_of, n_used)
            while count % WIDTH:
                stay_rolled()
                set_item(batch.position, count, discarded)
                count += 1
            deposit(code, batch, count, values, places, first + n_read)
            for i in range(_list_full(batch, count, values)):
                at = entry(batch.position, entry(batch.indices, i))
                if item(values, at) >= _FULL:  # unless an earlier point's turn has emptied it
                    n_slots = _hand_on(values, at, n_channels, totals, slot_of, n_slots)
    if is_last:
        _take_back(values, n_channels, totals, slot_of, n_slots)
    set_item(in_use, 0, 1 if is_last else n_slots)
    set_item(in_use, 1, 1 if is_last else n_used)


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
    start, per_position = n_used * n_channels, 1 / n_channels
    for i in range(count):
        stay_rolled()
        cell = int((entry(position, i) + 0.5) * per_position)
        used = entry(row_of, cell)
        row = used + n_used * (used == 0)
        set_item(row_of, cell, row)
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
def _hand_on(
    tensor: np.ndarray,
    at: int,
    n_channels: int,
    totals: np.ndarray,
    slot_of: np.ndarray,
    n_slots: int,
) -> int:
    """Move a full cell's sums to its total, and return the number of totals in use."""
    cell = at // n_channels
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


@inlined
def _take_back(
    tensor: np.ndarray, n_channels: int, totals: np.ndarray, slot_of: np.ndarray, n_slots: int
) -> None:
    for total in range(2 * n_channels + 1, n_slots * (2 * n_channels + 1), 2 * n_channels + 1):
        cell = int(item(totals, total + 2 * n_channels))
        set_item(slot_of, cell, 0)
        for channel in range(n_channels):
            stay_rolled()
            add_item(tensor, cell * n_channels + channel, item(totals, total + channel))
