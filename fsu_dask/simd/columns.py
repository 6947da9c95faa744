"""Passes over columns of points: extent, moments, rotation and routing.

Columns reach the loops as a table of addresses and strides, so that one compiled version
serves any number of them, in any memory layout, without a copy.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fsu_dask.simd.compile import compiled, in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    entry,
    if_greater,
    item,
    item_at,
    load,
    load_apart,
    load_at,
    set_item,
    smaller,
    splat,
    store,
)
from fsu_dask.simd.searching import CELL_FIELDS, CellFinder, find_cell
from fsu_dask.simd.tiles import new_tile

Columns = Sequence[np.ndarray]
BATCH = 256


def addresses(columns: Columns) -> np.ndarray:
    """Where the columns are. The caller keeps them alive while the table is in use."""
    if any(column.dtype != np.float64 or column.shape != columns[0].shape for column in columns):
        raise TypeError("Columns must be float64 and equally long.")
    places = [(column.__array_interface__["data"][0], column.strides[0]) for column in columns]
    return np.array(places, np.int64)


@inlined
def read_batch(
    places: np.ndarray, column: int, first: int, count: int, batch: np.ndarray, at: int
) -> None:
    """Copy `count` values to `batch[at:]`, repeating the last to fill a whole vector."""
    stride, i = entry(places, 2 * column + 1), 0
    address = entry(places, 2 * column) + first * stride
    while i + WIDTH <= count:
        start = address + i * stride
        store(batch, at + i, load_at(start) if stride == 8 else load_apart(start, stride))
        i += WIDTH
    while i < count or i % WIDTH:
        set_item(batch, at + i, item_at(address + smaller(i, count - 1) * stride))
        i += 1


@inlined
def rescale(batch: np.ndarray, at: int, count: int, origin: float, per_unit: float) -> None:
    for i in range(at, at + count, WIDTH):
        store(batch, i, (load(batch, i) - splat(origin)) * splat(per_unit))


def extents(columns: Columns) -> np.ndarray:
    """The rows `(low, high)` of each column, both NaN if it holds anything that isn't finite."""
    found = np.empty((len(columns), 3, WIDTH))
    found[:] = [[np.inf], [-np.inf], [0.0]]
    _extents(addresses(columns), len(columns[0]), new_tile(BATCH // WIDTH), found)
    lows, highs, poison = found.transpose(1, 0, 2)
    return (np.array([lows.min(axis=1), highs.max(axis=1)]) + poison.sum(axis=1)).T


@in_place
def _extents(places: np.ndarray, n: int, batch: np.ndarray, found: np.ndarray) -> None:
    for first in range(0, n, BATCH):
        count = smaller(BATCH, n - first)
        for column in range(len(places)):
            read_batch(places, column, first, count, batch, 0)
            at = 3 * column * WIDTH
            low, high = load(found, at), load(found, at + WIDTH)
            poison = load(found, at + 2 * WIDTH)
            for i in range(0, count, WIDTH):
                x = load(batch, i)
                low, high = if_greater(low, x, x, low), if_greater(x, high, x, high)
                poison = poison + (x - x)
            store(found, at, low)
            store(found, at + WIDTH, high)
            store(found, at + 2 * WIDTH, poison)


def scaled_products(
    columns: Columns, weights: np.ndarray | None, centre: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """`Σ w v vᵀ` for `v = (1, (x - centre) / unit)`, in the lower triangle."""
    places, size = (
        addresses([*columns, columns[0] if weights is None else weights]),
        len(centre) + 1,
    )
    batch, sums = new_tile((size + 1) * BATCH // WIDTH), np.zeros((size, size, WIDTH))
    batch.fill(1)
    _scaled_products(places, len(columns[0]), weights is not None, centre, 1 / unit, batch, sums)
    return sums.sum(axis=2)


@in_place
def _scaled_products(
    places: np.ndarray, n: int, weighted: bool, centre: np.ndarray, per_unit: np.ndarray,
    batch: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """The rows of `batch` are ones, the columns, and the weights."""
    size, weights = len(places), len(places) * BATCH
    for first in range(0, n, BATCH):
        count = smaller(BATCH, n - first)
        for k in range(size - 1 + weighted):
            read_batch(places, k, first, count, batch, (k + 1) * BATCH)
        for i in range(count, count + -count % WIDTH):
            set_item(batch, weights + i, 0.0)
        for k in range(1, size):
            rescale(batch, k * BATCH, count, item(centre, k - 1), item(per_unit, k - 1))
        for j in range(size):
            for k in range(j + 1):
                total = splat(0.0)
                for i in range(0, count, WIDTH):
                    product = load(batch, j * BATCH + i) * load(batch, k * BATCH + i)
                    total = total + product * load(batch, weights + i)
                at = (j * size + k) * WIDTH
                store(sums, at, load(sums, at) + total)


def rotated(columns: Columns, origin: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """`transform @ (x - origin)`. Unlike BLAS, it gives a point the same bits in any chunk."""
    result = np.empty((len(columns), len(columns[0])))
    _rotate(
        addresses(columns),
        origin,
        np.ascontiguousarray(transform),
        new_tile(BATCH // WIDTH),
        result,
    )
    return result


@in_place
def _rotate(
    places: np.ndarray,
    origin: np.ndarray,
    transform: np.ndarray,
    batch: np.ndarray,
    result: np.ndarray,
) -> None:
    d, n = result.shape
    for first in range(0, n, BATCH):
        count = smaller(BATCH, n - first)
        for j in range(d):
            read_batch(places, j, first, count, batch, 0)
            for k in range(d):
                row, factor, centre = result[k, first : first + count], transform[k, j], origin[j]
                for i in range(count):
                    row[i] = (row[i] if j else 0.0) + factor * (batch[i] - centre)


def grouped_by_cell(columns: Columns, finder: CellFinder) -> tuple[np.ndarray, np.ndarray]:
    """The `(point, column)` array of the points in the first column's cells, and their edges."""
    n = len(columns[0])
    destination, edges = np.empty(n, np.int32), np.zeros(len(finder.cells) // CELL_FIELDS, np.int64)
    places = addresses(columns)
    _find_destinations(places, *finder, destination, edges[2:])
    edges = np.cumsum(edges)
    points = np.empty((edges[-1], len(columns)))
    _route(places, destination, edges[1:], points)
    return points, edges[:-1]


def route(columns: Columns, finder: CellFinder) -> list[np.ndarray]:
    """The points of each of the first column's cells."""
    points, edges = grouped_by_cell(columns, finder)
    return [points[first:end] for first, end in pairwise(edges.tolist())]


@compiled
def _find_destinations(
    places: np.ndarray,
    cells: np.ndarray,
    table: np.ndarray,
    scale: np.ndarray,
    destination: np.ndarray,
    counts: np.ndarray,
) -> None:
    start, stride, origin, per_unit = places[0, 0], places[0, 1], scale[0], scale[1]
    for i in range(len(destination)):
        value = item_at(start + i * stride)
        cell = find_cell(value, cells, 0, table, 0, origin, per_unit, len(table) - 2.0)
        destination[i] = cell if value >= item(cells, cell * CELL_FIELDS) else -1
    for cell in destination:
        if cell >= 0:
            set_item(counts, cell, entry(counts, cell) + 1)


@compiled
def _route(
    places: np.ndarray, destination: np.ndarray, cursors: np.ndarray, points: np.ndarray
) -> None:
    width = len(places)
    for i in range(len(destination)):
        cell = entry(destination, i)
        if cell >= 0:
            at, column = entry(cursors, cell), 0
            set_item(cursors, cell, at + 1)
            while column < width:
                address = entry(places, 2 * column) + i * entry(places, 2 * column + 1)
                set_item(points, at * width + column, item_at(address))
                column += 1


def near_bracket(values: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """How many values are below `low`, at `low` and at `high`, and the values between the two."""
    near = np.empty(len(values) + 1)
    n_below, n_near = _near_bracket(addresses([values]), len(values), low, high, near)
    near = near[:n_near]
    inside, at_low = near[(near > low) & (near < high)], np.count_nonzero(near == low)
    return np.array([n_below, at_low, n_near - len(inside) - at_low]), inside


@compiled
def _near_bracket(
    places: np.ndarray, n: int, low: float, high: float, near: np.ndarray
) -> tuple[int, int]:
    start, stride, n_below, n_near = places[0, 0], places[0, 1], 0, 0
    for i in range(n):
        value = item_at(start + i * stride)
        set_item(near, n_near, value)
        n_below += value < low
        n_near += (value >= low) & (value <= high)
    return n_below, n_near
