"""The cells of a batch of points, and each point's place within its cell."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    absolute,
    add_bits,
    add_entry,
    all_below,
    all_within,
    entry,
    floor,
    if_greater,
    item,
    load,
    multiply_add,
    prefetch_at,
    set_item,
    splat,
    store,
    store_whole,
)
from fsu_dask.simd.searching import CELL_FIELDS, CellFinder, bucket_of, find_cell
from fsu_dask.simd.tiles import read_records
from fsu_dask.simd.workspace import aligned
from fsu_dask.stages.sums.window_lattice import OUTSIDE, find_lattice

# The fields of an axis. Those that end in AT are where its part of an array starts.
CELLS_AT, TABLE_AT, SCALE_AT, LAST_BUCKET, STRIDE, ON_LATTICE, SHAPE_AT, SEGMENTS_AT = range(8)
AXIS_FIELDS = 8


class Locator(NamedTuple):
    """The `CellFinder`s and `WindowLattice`s of all axes, end to end."""

    axes: np.ndarray
    numbers: np.ndarray
    table: np.ndarray

    @classmethod
    def of(cls, finders: Sequence[CellFinder], shape: Sequence[int], by_lattice: bool) -> "Locator":
        """For a tensor of this `shape`, whose last axis is the channels."""
        axes, parts, n_numbers, n_buckets = [], [], 0, 0
        for axis, finder in enumerate(finders):
            stride = math.prod(shape[axis + 1 :])
            lattice = find_lattice(finder, stride) if by_lattice else None
            own = [finder.cells, finder.scale, np.zeros(2), *(lattice or ())]  # keeps records whole
            cells_at, scale_at = n_numbers, n_numbers + len(finder.cells)
            axes.append(
                [cells_at, n_buckets, scale_at, len(finder.table) - 2, stride, bool(lattice),
                 scale_at + CELL_FIELDS, scale_at + 2 * CELL_FIELDS]
            )  # fmt: skip
            parts += own
            n_numbers, n_buckets = n_numbers + sum(map(len, own)), n_buckets + len(finder.table)
        numbers = np.concatenate(parts, out=aligned(n_numbers))
        table = np.concatenate([finder.table for finder in finders])
        return cls(np.array(axes, np.int64), numbers, table)


@inlined
def locate(
    values: np.ndarray, row: int, count: int, cells: Locator, axis: int,
    position: np.ndarray, records: np.ndarray, upcoming: int, value_stride: int,
) -> None:  # fmt: skip
    """Add each value's cell to its position, and replace the value by its place in the cell.

    A guess is checked for a vector at a time. The loops are short, so that the processor can
    overlap many points' loads. Meanwhile the values at the address `upcoming` are fetched.
    """
    (axes, numbers, _), fields = cells, axis * AXIS_FIELDS
    on_lattice, n_missed = entry(axes, fields + ON_LATTICE), 0
    cells_at, stride = entry(axes, fields + CELLS_AT), entry(axes, fields + STRIDE)
    if on_lattice:
        shape_at, segments_at = entry(axes, fields + SHAPE_AT), entry(axes, fields + SEGMENTS_AT)
        _guess_by_lattice(values, row, count, numbers, shape_at, segments_at, records)
    else:
        _guess_by_table(values, row, count + -count % WIDTH, cells, fields, records)
    for first in range(0, count, WIDTH):
        prefetch_at(upcoming + first * value_stride)
        own = load(values, row + first)
        if on_lattice:
            centres, per_half, limits, steps = read_records(numbers, records, first)
            places = (own - centres) * per_half
            if all_below(absolute(places), limits):
                store(values, row + first, places)
                add_bits(position, first, steps)
                continue
        else:
            lows, highs, centres, per_half = read_records(numbers, records, first)
            if all_within(own, lows, highs):
                store(values, row + first, (own - centres) * per_half)
                for i in range(first, first + WIDTH):
                    add_entry(position, i, ((entry(records, i) - cells_at) >> 2) * stride)
                continue
        n_missed += WIDTH
        for i in range(first, first + WIDTH):
            value = item(values, row + i)
            at = cell_record(value, cells, fields)
            set_item(values, row + i, (value - item(numbers, at + 2)) * item(numbers, at + 3))
            is_outside = value < item(numbers, at)
            add_entry(position, i, OUTSIDE if is_outside else ((at - cells_at) >> 2) * stride)
    if 2 * n_missed > count:  # such as whole numbers, all on the ends of windows
        set_item(axes, fields + ON_LATTICE, 0)


@inlined
def cell_record(value: float, cells: Locator, fields: int) -> int:
    """Where the numbers are of the first cell whose high end isn't below `value`."""
    axes, numbers, table = cells
    cells_at, scale_at = entry(axes, fields + CELLS_AT), entry(axes, fields + SCALE_AT)
    origin, per_unit = item(numbers, scale_at), item(numbers, scale_at + 1)
    table_at, last = entry(axes, fields + TABLE_AT), entry(axes, fields + LAST_BUCKET) * 1.0
    cell = find_cell(value, numbers, cells_at, table, table_at, origin, per_unit, last)
    return cells_at + cell * CELL_FIELDS


@inlined
def _guess_by_lattice(
    values: np.ndarray, row: int, count: int, numbers: np.ndarray, shape_at: int, segments_at: int,
    records: np.ndarray,
) -> None:  # fmt: skip
    origin, per_unit = splat(item(numbers, shape_at)), splat(item(numbers, shape_at + 1))
    phase, last = splat(item(numbers, shape_at + 2)), splat(item(numbers, shape_at + 3))
    first_segment, second_segment = splat(segments_at * 1.0), splat(segments_at + CELL_FIELDS * 1.0)
    zero, both = splat(0.0), splat(2.0 * CELL_FIELDS)
    for i in range(0, count, WIDTH):
        periods = (load(values, row + i) - origin) * per_unit
        periods = if_greater(periods, zero, periods, zero)
        periods = if_greater(last, periods, periods, last)
        whole = floor(periods)
        segment = if_greater(periods - whole, phase, second_segment, first_segment)
        store_whole(records, i, multiply_add(whole, both, segment))


@inlined
def _guess_by_table(
    values: np.ndarray, row: int, count: int, cells: Locator, fields: int, records: np.ndarray
) -> None:
    axes, numbers, table = cells
    cells_at, scale_at = entry(axes, fields + CELLS_AT), entry(axes, fields + SCALE_AT)
    origin, per_unit = item(numbers, scale_at), item(numbers, scale_at + 1)
    table_at, last = entry(axes, fields + TABLE_AT), entry(axes, fields + LAST_BUCKET) * 1.0
    for i in range(count):
        set_item(records, i, table_at + bucket_of(item(values, row + i), origin, per_unit, last))
    for i in range(count):
        value, at = item(values, row + i), cells_at + entry(table, entry(records, i)) * CELL_FIELDS
        steps = (value > item(numbers, at + 1)) + (value > item(numbers, at + 1 + CELL_FIELDS))
        set_item(records, i, at + steps * CELL_FIELDS)
