"""Box sums: adding points to the cells of a partition tensor, each about its own origin."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.core.columns import BATCH, Columns, addresses, read_batch
from fsu_dask.core.compile import compiled, inlined
from fsu_dask.core.lanes import WIDTH, add_item, entry, item, load, prefetch, splat, store
from fsu_dask.core.search import CELL_FIELDS, Lookup, find_cell
from fsu_dask.core.tiles import add_block, new_tile

# Adding one value over and over errs the same way each time, so a cell hands its sums on to a
# compensated total after this many points.
_FULL = 256.0
_SCRATCH_VALUES = 2**15
FARTHEST = 2000.0  # bandwidths beyond which every exponential has underflowed


class Recipe(NamedTuple):
    """How a point's channels are multiplied together from its columns.

    The rows of a batch are: the channels, of which the first is 1; the columns, with each axis
    replaced by the position in its cell; then whatever `envelopes` and `products` fill.
    """

    n_rows: int
    products: np.ndarray  # (row, first factor's row, second factor's row)
    envelopes: np.ndarray  # (axis, field of the cell that is the origin, row of t)
    rates: np.ndarray  # (1 / h, Re λ, Im λ); the two rows after t get Re and Im of exp(λ t)
    centres: np.ndarray  # subtracted from each column that isn't an axis


def add_points(
    tensor: np.ndarray, chunks: Iterable[Columns], lookups: Sequence[Lookup], recipe: Recipe
) -> None:
    """Add the points of `chunks` to `tensor[cell, ..., cell, channel]`, if they lie in a cell."""
    if not tensor.size:
        return
    n_channels = tensor.shape[-1]
    axes = np.zeros((len(lookups), 4), np.int64)
    axes[1:, 0] = np.cumsum([len(lookup.cells) for lookup in lookups[:-1]])
    axes[1:, 1] = np.cumsum([len(lookup.table) for lookup in lookups[:-1]])
    axes[:, 2] = [len(lookup.table) - 2 for lookup in lookups]
    axes[:, 3] = [stride // 8 for stride in tensor.strides[:-1]]
    cells, table, scales = (np.concatenate(parts) for parts in zip(*lookups, strict=True))
    batch = min(BATCH, max(WIDTH, _SCRATCH_VALUES // recipe.n_rows // WIDTH * WIDTH))
    flat = tensor.reshape(-1)
    slot_of = np.zeros(tensor.size // n_channels, np.int32)
    # Row 0 is unused. The last column of a row is its cell's place in the tensor.
    totals, n_slots = np.zeros((1, 2 * n_channels + 1)), 1
    for columns in chunks:
        n = len(columns[0])
        most = min(len(slot_of) + 1, n_slots + n)
        first = 0
        while first < n:
            if len(totals) < min(most, n_slots + batch):
                grown = np.zeros((min(most, 4 * len(totals) + 4 * batch), totals.shape[1]))
                grown[:n_slots] = totals[:n_slots]
                totals = grown
            first, n_slots = _add_points(
                addresses(columns), first, n, batch, axes, cells, table, scales, *recipe,
                flat, n_channels, slot_of, totals, n_slots, len(totals) >= most,
            )  # fmt: skip
    if n_slots > 1:
        full = totals[1:n_slots]
        tensor.reshape(-1, n_channels)[full[:, -1].astype(np.int64)] += full[:, :n_channels]


@inlined
def _hand_on(
    tensor: np.ndarray,
    at: int,
    n_channels: int,
    slot_of: np.ndarray,
    totals: np.ndarray,
    n_slots: int,
) -> int:
    cell = at // n_channels
    if slot_of[cell] == 0:
        slot_of[cell] = n_slots
        totals[n_slots, 2 * n_channels] = cell
        n_slots += 1
    slot = slot_of[cell]
    for channel in range(n_channels):
        old = totals[slot, channel]
        addend = tensor[at + channel] - totals[slot, n_channels + channel]
        totals[slot, channel] = old + addend
        totals[slot, n_channels + channel] = ((old + addend) - old) - addend
        tensor[at + channel] = 0.0
    return n_slots


@compiled
def _add_points(
    places: np.ndarray,
    first: int,
    n: int,
    batch: int,
    axes: np.ndarray,
    cells: np.ndarray,
    table: np.ndarray,
    scales: np.ndarray,
    n_rows: int,
    products: np.ndarray,
    envelopes: np.ndarray,
    rates: np.ndarray,
    centres: np.ndarray,
    tensor: np.ndarray,
    n_channels: int,
    slot_of: np.ndarray,
    totals: np.ndarray,
    n_slots: int,
    has_room: bool,
) -> tuple[int, int]:
    """Returns how far it got, which is short of `n` if `totals` must grow, and the slots used."""
    d = len(axes)
    rows = new_tile((n_rows + WIDTH) * batch // WIDTH)
    rows[:batch] = 1.0
    position = np.zeros(batch + WIDTH, np.int64)
    full = np.empty(batch, np.int64)
    outside = np.int64(1) << 59
    n_vector = n_channels if n_channels % WIDTH > 3 else n_channels - n_channels % WIDTH
    far_from_cache = len(tensor) > 2**16
    while first < n and (has_room or n_slots + batch <= len(totals)):
        count = min(batch, n - first)
        for column in range(len(places)):
            read_batch(places, column, first, count, rows, (n_channels + column) * batch)
        first += count
        seen = 0
        for axis in range(d):
            cells_at, table_at, stride = axes[axis, 0], axes[axis, 1], axes[axis, 3]
            origin, per_unit, last = scales[2 * axis], scales[2 * axis + 1], float(axes[axis, 2])
            row = (n_channels + axis) * batch
            if len(envelopes):
                _fill_envelopes(
                    rows, row, count, batch, axis, axes, cells, table, scales, envelopes, rates
                )
            for i in range(count):
                value = item(rows, row + i)
                cell = find_cell(value, cells, cells_at, table, table_at, origin, per_unit, last)
                at = cells_at + cell * CELL_FIELDS
                rows[np.uint64(row + i)] = (value - item(cells, at + 2)) * item(cells, at + 3)
                step = cell * stride if value >= item(cells, at) else outside
                position[i] = step + (position[i] if axis else 0)
                seen |= step
        if seen >= outside:
            count = _drop_outside(rows, n_channels, n_rows, batch, position, count, outside)
        if far_from_cache:
            for i in range(count):
                prefetch(tensor, position[i])
                prefetch(tensor, position[i] + n_channels - 1)
        for column in range(d, len(places)):
            row = (n_channels + column) * batch
            for i in range(row, row + count, WIDTH):
                store(rows, i, load(rows, i) - splat(centres[column]))
        for product in range(len(products)):
            row, left, right = products[product, 0], products[product, 1], products[product, 2]
            for i in range(0, count, WIDTH):
                factor = load(rows, left * batch + i)
                store(rows, row * batch + i, factor * load(rows, right * batch + i))
        for i in range(0, count, WIDTH):
            for channel in range(0, n_vector, WIDTH):
                add_block(
                    rows, channel * batch + i, batch, n_channels - channel,
                    tensor, position, i, count - i, channel,
                )  # fmt: skip
        for channel in range(n_vector, n_channels):
            for i in range(count):
                add_item(tensor, entry(position, i) + channel, item(rows, channel * batch + i))
        n_full = 0
        for i in range(count):
            full[np.uint64(n_full)] = entry(position, i)
            n_full += item(tensor, entry(position, i)) >= _FULL
        for i in range(n_full):
            if tensor[full[i]] >= _FULL:
                n_slots = _hand_on(tensor, full[i], n_channels, slot_of, totals, n_slots)
    return first, n_slots


@inlined
def _drop_outside(
    rows: np.ndarray,
    first_row: int,
    n_rows: int,
    batch: int,
    position: np.ndarray,
    count: int,
    outside: int,
) -> int:
    kept = 0
    for i in range(count):
        if position[i] < outside:
            position[kept] = position[i]
            for row in range(first_row * batch, n_rows * batch, batch):
                rows[np.uint64(row + kept)] = item(rows, row + i)
            kept += 1
    return kept


@compiled
def _fill_envelopes(
    rows: np.ndarray,
    row: int,
    count: int,
    batch: int,
    axis: int,
    axes: np.ndarray,
    cells: np.ndarray,
    table: np.ndarray,
    scales: np.ndarray,
    envelopes: np.ndarray,
    rates: np.ndarray,
) -> None:
    cells_at, table_at = axes[axis, 0], axes[axis, 1]
    origin, per_unit, last = scales[2 * axis], scales[2 * axis + 1], float(axes[axis, 2])
    for i in range(count):
        value = rows[row + i]
        cell = find_cell(value, cells, cells_at, table, table_at, origin, per_unit, last)
        for e in range(len(envelopes)):
            if envelopes[e, 0] == axis:
                anchor = cells[cells_at + cell * CELL_FIELDS + envelopes[e, 1]]
                t = min(max((value - anchor) * rates[e, 0], -FARTHEST), FARTHEST)
                size = np.exp(rates[e, 1] * t) if rates[e, 1] else 1.0
                at = envelopes[e, 2] * batch + i
                rows[at], rows[at + batch] = t, size
                if rates[e, 2]:
                    rows[at + batch] = size * np.cos(rates[e, 2] * t)
                    rows[at + 2 * batch] = size * np.sin(rates[e, 2] * t)
