"""The cells of a batch of points, and each point's place within its cell."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    INDICES,
    INT,
    INT_VECTOR,
    LANES,
    VECTOR,
    WIDTH,
    absolute,
    add_bits,
    add_entry,
    all_below,
    broadcast,
    count_bits,
    entry,
    floor,
    if_greater,
    instruction,
    integers_pointer,
    item,
    lanes_below,
    load,
    load_apart,
    load_whole,
    lowest_bit,
    multiply_add,
    prefetch_at,
    set_item,
    splat,
    stay_rolled,
    store,
    store_whole,
)
from fsu_dask.simd.searching import CELL_FIELDS, CellFinder, find_cell
from fsu_dask.simd.tiles import read_field, read_records
from fsu_dask.simd.workspace import aligned
from fsu_dask.stages.sums.window_lattice import OUTSIDE, find_lattice

# The fields of an axis. Those that end in AT are where its part of an array starts.
CELLS_AT, TABLE_AT, SCALE_AT, LAST_BUCKET, STRIDE, GUESSING, SHAPE_AT, SEGMENTS_AT = range(8)
AXIS_FIELDS = 8
_NO_GUESS, _BY_TABLE, _BY_LATTICE = range(3)
_MOST_NUMBERS = 2**31  # that a guess can point into, since it has 32 bits
# The address of a batch's first value, the bytes to the next, and the bytes to fetch ahead.
Source = tuple[int, int, int]


class Locator(NamedTuple):
    """The `CellFinder`s and `WindowLattice`s of all axes, end to end."""

    axes: np.ndarray
    numbers: np.ndarray
    table: np.ndarray

    @classmethod
    def of(cls, finders: Sequence[CellFinder], shape: Sequence[int], by_lattice: bool) -> "Locator":
        """Make the locator of a tensor of this `shape`, whose last axis is the channels."""
        axes, parts, n_numbers, n_buckets = [], [], 0, 0
        for axis, finder in enumerate(finders):
            stride = math.prod(shape[axis + 1 :])
            lattice = find_lattice(finder, stride) if by_lattice else None
            padding = np.zeros(2)  # keeps the records of a lattice within cache lines
            arrays = [finder.cells, finder.scale, padding, *(lattice or ())]
            cells_at, scale_at = n_numbers, n_numbers + len(finder.cells)
            n_numbers += sum(map(len, arrays))
            guessing = _BY_LATTICE if lattice else _BY_TABLE
            if n_numbers > _MOST_NUMBERS:
                guessing = _NO_GUESS
            axes.append(
                [cells_at, n_buckets, scale_at, len(finder.table) - 2, stride, guessing,
                 scale_at + CELL_FIELDS, scale_at + 2 * CELL_FIELDS]
            )  # fmt: skip
            parts += arrays
            n_buckets += len(finder.table)
        numbers = np.concatenate(parts, out=aligned(n_numbers))
        table = np.concatenate([finder.table for finder in finders])
        return cls(np.array(axes, np.int64), numbers, table)


@inlined
def locate(
    source: Source, count: int, cells: Locator, axis: int,
    values: np.ndarray, row: int, position: np.ndarray, records: np.ndarray,
) -> None:  # fmt: skip
    """Add each value's cell to its `position`, and put its place in the cell in `values[row:]`.

    The `source` must hold whole vectors. All cells are guessed, then checked a vector at a time,
    and searched for only where that fails. Each phase is a short loop, so that the processor can
    overlap many points' loads.
    """
    fields, end = axis * AXIS_FIELDS, count + -count % WIDTH
    guessing = entry(cells.axes, fields + GUESSING)
    if guessing == _BY_LATTICE:
        _guess_segments(source, values, row, end, cells, fields, records)
        missed = _check_segments(values, row, end, cells.numbers, records, position)
        if 2 * WIDTH * count_bits(missed) > count:  # such as whole numbers, all on windows' ends
            set_item(cells.axes, fields + GUESSING, _BY_TABLE)
    elif guessing == _BY_TABLE:
        _guess_cells(source, values, row, end, cells, fields, records)
        missed = _check_cells(values, row, end, cells, fields, records, position)
    else:
        (start, stride, _), missed = source, (1 << end // WIDTH) - 1
        for first in range(0, end, WIDTH):
            stay_rolled()
            store(values, row + first, load_apart(start + first * stride, stride))
    while missed:
        _search(values, row, lowest_bit(missed) * WIDTH, cells, fields, position)
        missed &= missed - 1


@inlined
def _read_units(
    source: Source, first: int, values: np.ndarray, row: int, origin: float, per_unit: float,
    last: float,
) -> Any:  # fmt: skip
    """Copy a vector into its row, and return its units from `origin`, cut to 0 and `last`."""
    start, stride, ahead = source
    prefetch_at(start + first * stride + ahead)
    vector, low, high = load_apart(start + first * stride, stride), splat(0.0), splat(last)
    store(values, row + first, vector)
    units = (vector - splat(origin)) * splat(per_unit)
    units = if_greater(units, low, units, low)
    return if_greater(high, units, units, high)


@inlined
def _guess_segments(
    source: Source, values: np.ndarray, row: int, end: int, cells: Locator, fields: int,
    records: np.ndarray,
) -> None:  # fmt: skip
    """Note in `records` where the numbers are of each value's segment of the lattice."""
    axes, numbers, _ = cells
    shape_at, segments_at = entry(axes, fields + SHAPE_AT), entry(axes, fields + SEGMENTS_AT)
    origin, per_unit = item(numbers, shape_at), item(numbers, shape_at + 1)
    phase, last = splat(item(numbers, shape_at + 2)), item(numbers, shape_at + 3)
    first_segment, second_segment = splat(segments_at * 1.0), splat(segments_at + CELL_FIELDS * 1.0)
    for first in range(0, end, WIDTH):
        periods = _read_units(source, first, values, row, origin, per_unit, last)
        whole = floor(periods)
        segment = if_greater(periods - whole, phase, second_segment, first_segment)
        store_whole(records, first, multiply_add(whole, splat(2.0 * CELL_FIELDS), segment))


@inlined
def _check_segments(
    values: np.ndarray, row: int, end: int, numbers: np.ndarray, records: np.ndarray,
    position: np.ndarray,
) -> int:  # fmt: skip
    """Locate the vectors whose guessed segments hold, and return a bit for each of the others."""
    first, missed = 0, 0
    while first < end:
        stay_rolled()
        centres, per_half, limits, steps = read_records(numbers, records, first)
        places = (load(values, row + first) - centres) * per_half
        if all_below(absolute(places), limits):
            store(values, row + first, places)
            add_bits(position, first, steps)
        else:
            missed |= 1 << first // WIDTH
        first += WIDTH
    return missed


@inlined
def _guess_cells(
    source: Source, values: np.ndarray, row: int, end: int, cells: Locator, fields: int,
    records: np.ndarray,
) -> None:  # fmt: skip
    """Note in `records` where a cell's numbers are. It is never beyond that of `cell_record`."""
    axes, numbers, table = cells
    cells_at, scale_at = entry(axes, fields + CELLS_AT), entry(axes, fields + SCALE_AT)
    origin, per_unit = item(numbers, scale_at), item(numbers, scale_at + 1)
    table_at, last = entry(axes, fields + TABLE_AT), entry(axes, fields + LAST_BUCKET) * 1.0
    for first in range(0, end, WIDTH):
        store_whole(records, first, _read_units(source, first, values, row, origin, per_unit, last))
    for i in range(end):
        cell = entry(table, table_at + entry(records, i))
        set_item(records, i, cells_at + cell * CELL_FIELDS)
    step, zero = splat(CELL_FIELDS * 1.0), splat(0.0)
    for first in range(0, end, WIDTH):  # a bucket seldom reaches into more than three cells
        vector, record = load(values, row + first), load_whole(records, first)
        for high in (1, 1 + CELL_FIELDS):
            highs = read_field(numbers, records, first, high)
            record = record + if_greater(vector, highs, step, zero)
        store_whole(records, first, record)


@inlined
def _check_cells(
    values: np.ndarray, row: int, end: int, cells: Locator, fields: int, records: np.ndarray,
    position: np.ndarray,
) -> int:  # fmt: skip
    """Locate the vectors whose guessed cells hold, and return a bit for each of the others."""
    cells_at, stride = entry(cells.axes, fields + CELLS_AT), entry(cells.axes, fields + STRIDE)
    first, missed = 0, 0
    while first < end:
        stay_rolled()
        lows, highs, centres, per_half = read_records(cells.numbers, records, first)
        vector = load(values, row + first)
        if lanes_below(highs, vector):
            missed |= 1 << first // WIDTH
        else:
            store(values, row + first, (vector - centres) * per_half)
            add_bits(position, first, _steps(records, first, cells_at, stride, vector, lows))
        first += WIDTH
    return missed


@instruction(LANES)
def _steps(
    builder: Any, records: Any, first: Any, cells_at: Any, stride: Any, vector: Any, lows: Any
) -> Any:
    """Return the bits of what eight cells add to a position: `OUTSIDE` below a cell's low end."""
    offsets = builder.load(integers_pointer(builder, records, first), align=4)
    offsets = builder.sub(offsets, broadcast(builder, builder.trunc(cells_at, INDICES.element)))
    cells = builder.udiv(offsets, INDICES([CELL_FIELDS] * WIDTH))
    steps = builder.mul(builder.zext(cells, INT_VECTOR), broadcast(builder, stride))
    is_outside = builder.fcmp_ordered("<", vector, lows)
    steps = builder.select(is_outside, broadcast(builder, INT(OUTSIDE)), steps)
    return builder.bitcast(steps, VECTOR)


@inlined
def _search(
    values: np.ndarray, row: int, first: int, cells: Locator, fields: int, position: np.ndarray
) -> None:
    """Locate the values of one vector without a guess."""
    axes, numbers, _ = cells
    cells_at, stride = entry(axes, fields + CELLS_AT), entry(axes, fields + STRIDE)
    for i in range(first, first + WIDTH):
        value = item(values, row + i)
        at = cell_record(value, cells, fields)
        set_item(values, row + i, (value - item(numbers, at + 2)) * item(numbers, at + 3))
        is_outside = value < item(numbers, at)
        add_entry(position, i, OUTSIDE if is_outside else (at - cells_at) // CELL_FIELDS * stride)


@inlined
def cell_record(value: float, cells: Locator, fields: int) -> int:
    """Return where the numbers are of the first cell whose high end isn't below `value`."""
    axes, numbers, table = cells
    cells_at, scale_at = entry(axes, fields + CELLS_AT), entry(axes, fields + SCALE_AT)
    origin, per_unit = item(numbers, scale_at), item(numbers, scale_at + 1)
    table_at, last = entry(axes, fields + TABLE_AT), entry(axes, fields + LAST_BUCKET) * 1.0
    cell = find_cell(value, numbers, cells_at, table, table_at, origin, per_unit, last)
    return cells_at + cell * CELL_FIELDS
