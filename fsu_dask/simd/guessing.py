"""Guessing the cells of a batch of values, in short loops whose loads the processor can overlap."""

from typing import Any

import numpy as np

from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    entry,
    if_greater,
    item,
    load,
    load_apart,
    load_whole,
    prefetch_at,
    set_item,
    splat,
    store,
    store_whole,
)
from fsu_dask.simd.searching import CELL_FIELDS, CellFinder, find_cell
from fsu_dask.simd.tiles import read_field

# The address of a batch's first value, the bytes to the next, and the bytes to fetch ahead.
Source = tuple[int, int, int]


@inlined
def read_units(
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
def guess_cells(
    source: Source, values: np.ndarray, row: int, end: int, finder: CellFinder, records: np.ndarray
) -> None:
    """Note in `records` where a cell's numbers are. It is never beyond that of `cell_record`."""
    numbers, table, scale = finder
    origin, per_unit, last = item(scale, 0), item(scale, 1), len(table) - 2.0
    for first in range(0, end, WIDTH):
        store_whole(records, first, read_units(source, first, values, row, origin, per_unit, last))
    for i in range(end):
        set_item(records, i, entry(table, entry(records, i)) * CELL_FIELDS)
    step, zero = splat(CELL_FIELDS * 1.0), splat(0.0)
    for first in range(0, end, WIDTH):  # a bucket seldom reaches into more than three cells
        vector, record = load(values, row + first), load_whole(records, first)
        for high in (1, 1 + CELL_FIELDS):
            highs = read_field(numbers, records, first, high)
            record = record + if_greater(vector, highs, step, zero)
        store_whole(records, first, record)


@inlined
def cell_record(value: float, finder: CellFinder) -> int:
    """Return where the numbers are of the first cell whose high end isn't below `value`."""
    cells, table, scale = finder
    return find_cell(value, cells, table, item(scale, 0), item(scale, 1)) * CELL_FIELDS
