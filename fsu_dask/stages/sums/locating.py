"""The cells of a batch of points, and each point's place within its cell."""

from typing import Any, NamedTuple

import numpy as np

from fsu_dask.simd.compile import inlined
from fsu_dask.simd.guessing import Source, cell_record, guess_cells, read_units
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
    floor,
    if_greater,
    instruction,
    integers_pointer,
    item,
    lanes_below,
    load,
    load_apart,
    lowest_bit,
    multiply_add,
    set_item,
    splat,
    stay_rolled,
    store,
    store_whole,
)
from fsu_dask.simd.packing import Packer
from fsu_dask.simd.searching import CELL_FIELDS, CellFinder
from fsu_dask.simd.tiles import read_records
from fsu_dask.stages.sums.window_lattice import OUTSIDE, WindowLattice, find_lattice

NO_GUESS, BY_TABLE, BY_LATTICE = range(3)
_MOST_NUMBERS = 2**31  # that a guess can point into, since it has 32 bits
# The points that repay the search for a lattice: in all, and for each cell.
_LEAST_FOR_LATTICE, _POINTS_PER_CELL = 2**19, 16
_NO_LATTICE = WindowLattice(np.empty(0), np.empty(0))


class Locator(NamedTuple):
    """Of one axis."""

    finder: CellFinder
    lattice: WindowLattice
    stride: int  # of its cells in the tensor
    guessing: int  # last, so that a loop can change it in a table of locators


LOCATORS = Packer(
    Locator(CellFinder(np.empty(0), np.empty(0, np.int32), np.empty(0)), _NO_LATTICE, 0, 0)
)
read_locator = LOCATORS.read


class AxisCells:
    """The cells of one axis of a tensor. Their locators are made once, and serve all threads."""

    def __init__(self, finder: CellFinder) -> None:
        self.finder, self.n_cells, self._n_located = finder, len(finder.cells) // CELL_FIELDS - 2, 0
        self._least = max(_LEAST_FOR_LATTICE, _POINTS_PER_CELL * self.n_cells)
        self._packed: dict[tuple[int, bool], tuple[list[int], Locator]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return AxisCells, (self.finder,)

    def locator(self, stride: int, n_points: int) -> list[int]:
        """A row of `LOCATORS`, with which so many points are about to be located."""
        self._n_located += n_points
        key = stride, self._n_located >= self._least
        if key not in self._packed:
            lattice = find_lattice(self.finder, stride) if key[1] else None
            guessing = BY_LATTICE if lattice else BY_TABLE
            if max(len(self.finder.cells), len((lattice or _NO_LATTICE).segments)) > _MOST_NUMBERS:
                guessing = NO_GUESS
            locator = Locator(self.finder, lattice or _NO_LATTICE, stride, guessing)
            self._packed.setdefault(key, (LOCATORS.row(locator), locator))  # the first stays alive
        return self._packed[key][0]


@inlined
def locate(
    source: Source, count: int, locator: Locator, values: np.ndarray, row: int,
    position: np.ndarray, records: np.ndarray,
) -> int:  # fmt: skip
    """Add each value's cell to its `position`, and put its place in the cell in `values[row:]`.

    The `source` must hold whole vectors. All cells are guessed, then checked a vector at a time,
    and searched for only where that fails. Each phase is a short loop, so that the processor can
    overlap many points' loads. Returns the way of guessing that the next batch should take.
    """
    (finder, lattice, step, guessing), end = locator, count + -count % WIDTH
    if guessing == BY_LATTICE:
        _guess_segments(source, values, row, end, lattice.shape, records)
        missed = _check_segments(values, row, end, lattice.segments, records, position)
        if 2 * WIDTH * count_bits(missed) > count:  # such as whole numbers, all on windows' ends
            guessing = BY_TABLE
    elif guessing == BY_TABLE:
        guess_cells(source, values, row, end, finder, records)
        missed = _check_cells(values, row, end, finder.cells, step, records, position)
    else:
        (start, stride, _), missed = source, (1 << end // WIDTH) - 1
        for first in range(0, end, WIDTH):
            stay_rolled()
            store(values, row + first, load_apart(start + first * stride, stride))
    while missed:
        _search(values, row, lowest_bit(missed) * WIDTH, finder, step, position)
        missed &= missed - 1
    return guessing


@inlined
def _guess_segments(
    source: Source, values: np.ndarray, row: int, end: int, shape: np.ndarray, records: np.ndarray
) -> None:
    """Note in `records` where the numbers are of each value's segment of the lattice."""
    origin, per_unit = item(shape, 0), item(shape, 1)
    phase, last = splat(item(shape, 2)), item(shape, 3)
    first_segment, second_segment = splat(0.0), splat(CELL_FIELDS * 1.0)
    for first in range(0, end, WIDTH):
        periods = read_units(source, first, values, row, origin, per_unit, last)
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
def _check_cells(
    values: np.ndarray, row: int, end: int, cells: np.ndarray, stride: int, records: np.ndarray,
    position: np.ndarray,
) -> int:  # fmt: skip
    """Locate the vectors whose guessed cells hold, and return a bit for each of the others."""
    first, missed = 0, 0
    while first < end:
        stay_rolled()
        lows, highs, centres, per_half = read_records(cells, records, first)
        vector = load(values, row + first)
        if lanes_below(highs, vector):
            missed |= 1 << first // WIDTH
        else:
            store(values, row + first, (vector - centres) * per_half)
            add_bits(position, first, _steps(records, first, stride, vector, lows))
        first += WIDTH
    return missed


@instruction(LANES)
def _steps(builder: Any, records: Any, first: Any, stride: Any, vector: Any, lows: Any) -> Any:
    """Return the bits of what eight cells add to a position: `OUTSIDE` below a cell's low end."""
    offsets = builder.load(integers_pointer(builder, records, first), align=4)
    cells = builder.udiv(offsets, INDICES([CELL_FIELDS] * WIDTH))
    steps = builder.mul(builder.zext(cells, INT_VECTOR), broadcast(builder, stride))
    is_outside = builder.fcmp_ordered("<", vector, lows)
    steps = builder.select(is_outside, broadcast(builder, INT(OUTSIDE)), steps)
    return builder.bitcast(steps, VECTOR)


@inlined
def _search(
    values: np.ndarray, row: int, first: int, finder: CellFinder, stride: int, position: np.ndarray
) -> None:
    """Locate the values of one vector without a guess."""
    numbers = finder.cells
    for i in range(first, first + WIDTH):
        value = item(values, row + i)
        at = cell_record(value, finder)
        set_item(values, row + i, (value - item(numbers, at + 2)) * item(numbers, at + 3))
        add_entry(position, i, OUTSIDE if value < item(numbers, at) else at // CELL_FIELDS * stride)
