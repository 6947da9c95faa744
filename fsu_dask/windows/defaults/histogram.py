"""A column's histogram in cells that widen in proportion to their distance from a centre.

The leading bits of a float are a piecewise linear logarithm, so finding a cell takes no search.
"""

import numpy as np

from fsu_dask.simd.columns import BATCH, addresses, read_batch
from fsu_dask.simd.compile import compiled, inlined
from fsu_dask.simd.lanes import WIDTH, entry, item, set_item
from fsu_dask.simd.tiles import new_tile

_DROPPED_BITS = 43  # of the 52 in a fraction, which leaves 512 cells per doubling


def tally(
    values: np.ndarray, centre: float, scale: float, extent: tuple[float, float]
) -> np.ndarray:
    """The rows `(count, least, most)` of each cell. Within `scale` of `centre` cells are even."""
    return _tally(
        addresses([values]), len(values), centre, scale, *extent, new_tile(BATCH // WIDTH)
    )


@inlined
def _leading_bits(value: float) -> int:
    return int(np.float64(value).view(np.int64)) >> _DROPPED_BITS


@inlined
def _cell(value: float, centre: float, scale: float) -> int:
    steps = _leading_bits(abs(value - centre) + scale) - _leading_bits(scale)
    return steps ^ -int(value < centre)  # mirrored below the centre, with no branch to mispredict


@compiled
def _tally(
    places: np.ndarray,
    n: int,
    centre: float,
    scale: float,
    low: float,
    high: float,
    batch: np.ndarray,
) -> np.ndarray:
    first, last = _cell(low, centre, scale), _cell(high, centre, scale)
    cells = np.empty((last - first + 1, 3))
    for cell in range(len(cells)):
        cells[cell, 0], cells[cell, 1], cells[cell, 2] = 0.0, np.inf, -np.inf
    places_in_table = np.empty(BATCH, np.int64)
    for start in range(0, n, BATCH):
        count = min(BATCH, n - start)
        read_batch(places, 0, start, count, batch, 0)
        for i in range(count):  # apart from the updates, so that it runs on vectors
            # Input that changes between passes must not write outside the table.
            cell = min(max(_cell(item(batch, i), centre, scale), first), last)
            set_item(places_in_table, i, 3 * (cell - first))
        for i in range(count):
            value, at = item(batch, i), entry(places_in_table, i)
            set_item(cells, at, item(cells, at) + 1.0)
            set_item(cells, at + 1, min(value, item(cells, at + 1)))
            set_item(cells, at + 2, max(value, item(cells, at + 2)))
    return cells
