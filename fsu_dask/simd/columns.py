"""Passes over columns of points: extent, moments, rotation and routing.

Columns reach the loops as a table of addresses and strides, so that one compiled version
serves any number of them, in any memory layout, without a copy.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types

from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    INT,
    WIDTH,
    address,
    entry,
    if_greater,
    instruction,
    item,
    item_at,
    load,
    load_apart,
    multiply_add,
    prefetch_at,
    set_item,
    smaller,
    splat,
    stay_rolled,
    store,
)
from fsu_dask.simd.packing import address_of
from fsu_dask.simd.tiles import new_tile

Columns = Sequence[np.ndarray]
BATCH = 256  # points. Its vectors must be fewer than an integer's bits, which flag them.
_FLOAT = np.dtype(np.float64)


def addresses(columns: Columns) -> np.ndarray:
    """Where the columns are. The caller keeps them alive while the table is in use."""
    places, shape = [], columns[0].shape
    for column in columns:
        if column.dtype != _FLOAT or column.shape != shape:
            raise TypeError("Columns must be float64 and equally long.")
        places.append((address_of(column), column.strides[0]))
    return np.array(places, np.int64)


@instruction(types.int64)
def value_address(builder: Any, places: Any, column: Any, point: Any) -> Any:
    place = builder.gep(places, [builder.mul(column, INT(2))])
    start, stride = (builder.load(builder.gep(place, [INT(field)])) for field in range(2))
    return builder.add(start, builder.mul(point, stride))


@inlined
def read_batch(
    places: np.ndarray, column: int, first: int, count: int, batch: np.ndarray, at: int
) -> None:
    """Copy `count` values to `batch[at:]`, repeating the last to fill a whole vector."""
    stride, i = entry(places, 2 * column + 1), 0
    start = value_address(places, column, first)
    while i + WIDTH <= count:
        store(batch, at + i, load_apart(start + i * stride, stride))
        i += WIDTH
    while i < count or i % WIDTH:
        set_item(batch, at + i, item_at(start + smaller(i, count - 1) * stride))
        i += 1


@inlined
def whole_vectors(
    places: np.ndarray, column: int, first: int, count: int, batch: np.ndarray, at: int
) -> tuple[int, int]:
    """Return the address and the stride from which `count` values can be loaded as whole vectors.

    Those are the column's, or else those of the copy that `read_batch` makes.
    """
    if count % WIDTH == 0:
        return value_address(places, column, first), entry(places, 2 * column + 1)
    read_batch(places, column, first, count, batch, at)
    return address(batch) + 8 * at, 8


@inlined
def rescale(batch: np.ndarray, at: int, count: int, origin: float, per_unit: float) -> None:
    for i in range(at, at + count, WIDTH):
        store(batch, i, (load(batch, i) - splat(origin)) * splat(per_unit))


def extents(columns: Columns) -> np.ndarray:
    """The rows `(low, high, Σ v, Σ v²)` of each column, where `v` is a value less the first.

    The ends are NaN if it holds anything that isn't finite. The sums come free, since the pass
    waits for memory, but they may overflow.
    """
    found, batch = np.empty((len(columns), 4)), np.empty(BATCH + 5 * WIDTH * len(columns))
    _extents(addresses(columns), len(columns[0]), batch, found)
    return found


@in_place
def _extents(places: np.ndarray, n: int, batch: np.ndarray, found: np.ndarray) -> None:
    """After its values, `batch` has five vectors for each column: the ends, poison and the sums."""
    for row in range(5 * len(places)):
        neutral = np.inf if row % 5 == 0 else -np.inf if row % 5 == 1 else 0.0
        store(batch, BATCH + row * WIDTH, splat(neutral))
    for first in range(0, n, BATCH):
        count = smaller(BATCH, n - first)
        for column in range(len(places)):
            start, stride = whole_vectors(places, column, first, count, batch, 0)
            at = BATCH + 5 * column * WIDTH
            origin, last = item_at(entry(places, 2 * column)), count
            while last % WIDTH:
                set_item(batch, last, origin)
                last += 1
            low, high = load(batch, at), load(batch, at + WIDTH)
            poison = plain = squares = splat(0.0)
            upcoming = value_address(places, column, first + BATCH + column * WIDTH // len(places))
            for i in range(0, count, WIDTH):
                prefetch_at(upcoming + i * stride)
                x = load_apart(start + i * stride, stride)
                low, high = if_greater(low, x, x, low), if_greater(x, high, x, high)
                poison, v = multiply_add(x, splat(0.0), poison), x - splat(origin)
                plain, squares = plain + v, squares + v * v
            store(batch, at, low)
            store(batch, at + WIDTH, high)
            store(batch, at + 2 * WIDTH, load(batch, at + 2 * WIDTH) + poison)
            store(batch, at + 3 * WIDTH, load(batch, at + 3 * WIDTH) + plain)
            store(batch, at + 4 * WIDTH, load(batch, at + 4 * WIDTH) + squares)
    for column in range(len(places)):
        least, most, spoiled, total, squared = np.inf, -np.inf, 0.0, 0.0, 0.0
        for at in range(BATCH + 5 * column * WIDTH, BATCH + (5 * column + 1) * WIDTH):
            stay_rolled()
            least = item(batch, at) if item(batch, at) < least else least
            most = item(batch, at + WIDTH) if item(batch, at + WIDTH) > most else most
            spoiled, total = (
                spoiled + item(batch, at + 2 * WIDTH),
                total + item(batch, at + 3 * WIDTH),
            )
            squared += item(batch, at + 4 * WIDTH)
        set_item(found, 4 * column, least + spoiled)
        set_item(found, 4 * column + 1, most + spoiled)
        set_item(found, 4 * column + 2, total)
        set_item(found, 4 * column + 3, squared)


def scaled_products(
    columns: Columns, weights: np.ndarray | None, centre: np.ndarray, unit: np.ndarray,
    crossed: bool = True,
) -> np.ndarray:  # fmt: skip
    """`Σ w v vᵀ` for `v = (1, (x - centre) / unit)`, in the lower triangle.

    Unless `crossed`, the products of two different columns are left at zero.
    """
    places, size = addresses([*columns, *([] if weights is None else [weights])]), len(centre) + 1
    batch, sums = new_tile(size * BATCH // WIDTH), np.zeros((size, size, WIDTH))
    batch.fill(1)
    _scaled_products(places, len(columns[0]), crossed, centre, 1 / unit, batch, sums)
    products = sums.sum(axis=2)
    products[0, 0] = len(columns[0]) if weights is None else weights.sum()
    return products


@in_place
def _scaled_products(
    places: np.ndarray, n: int, crossed: bool, centre: np.ndarray, per_unit: np.ndarray,
    batch: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """The rows of `batch` are the columns and the weights."""
    d, weights = len(centre), len(centre) * BATCH
    for first in range(0, n, BATCH):
        count = smaller(BATCH, n - first)
        for k in range(len(places)):
            read_batch(places, k, first, count, batch, k * BATCH)
        last = count
        while last % WIDTH:
            set_item(batch, weights + last, 0.0)
            last += 1
        for j in range(d):
            origin, scale = splat(item(centre, j)), splat(item(per_unit, j))
            stride = entry(places, 2 * j + 1)
            upcoming = value_address(places, j, first + BATCH + j * WIDTH // d)
            row = (j + 1) * (d + 1) * WIDTH
            for k in range(0 if crossed else j, j + 1):
                other_origin, other_scale = splat(item(centre, k)), splat(item(per_unit, k))
                plain = products = splat(0.0)
                for i in range(0, count, WIDTH):
                    scaled = (load(batch, j * BATCH + i) - origin) * scale
                    weighted = scaled * load(batch, weights + i)
                    other = (load(batch, k * BATCH + i) - other_origin) * other_scale
                    prefetch_at(upcoming + i * stride)
                    plain, products = plain + weighted, products + weighted * other
                at = row + (k + 1) * WIDTH
                store(sums, at, load(sums, at) + products)
                if k == j:
                    store(sums, row, load(sums, row) + plain)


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
