"""The weights on a grid of Chebyshev points that stand for the rows of one node."""

from functools import cache
from typing import NamedTuple

import numpy as np

from fsu_dask.points.sums.tree import END, FIRST, Tree
from fsu_dask.simd.arithmetic import times_vectors
from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    add_item,
    entry,
    if_greater,
    item,
    load,
    set_item,
    smaller,
    splat,
    stay_rolled,
    store,
)

_MOST_ROWS, _TERM_VALUES = 128, 2**15  # of a batch of rows


class Chebyshev(NamedTuple):
    """For grids of each size along an axis."""

    places: np.ndarray  # [size, point], from 0 to 2
    matrices: np.ndarray  # [size, polynomial, point]: sums of the first become weights on the last


class WeightRoom(NamedTuple):
    weights: np.ndarray  # [product of columns, *Chebyshev points], without gaps
    totals: np.ndarray  # of each product
    values: np.ndarray  # [polynomial, row], along one axis
    by_row: np.ndarray  # [row, polynomial], along the last
    terms: np.ndarray  # [product and polynomials along the other axes, row]
    product: np.ndarray  # of two matrices, with rows as long as those of `by_row`

    @classmethod
    def of(cls, n_products: int, n_lines: int, n_points: int, longest: int) -> "WeightRoom":
        """For grids with up to so many lines along any axis, points, and points along an axis."""
        width, n_terms = longest + -longest % WIDTH, n_products * n_lines
        n_rows = max(min(_TERM_VALUES // n_terms, _MOST_ROWS) // WIDTH, 1) * WIDTH
        return cls(
            np.empty(n_products * n_points), np.empty(n_products), np.empty((width + 1) * n_rows),
            np.zeros((n_rows, width)), np.empty(n_terms * n_rows), np.empty(n_terms * width),
        )  # fmt: skip


@cache
def chebyshev_tables(longest: int) -> Chebyshev:
    """`longest` is a multiple of `WIDTH`."""
    sizes, each = np.arange(longest + 1).clip(1)[:, None, None], np.arange(longest)
    angles, orders = np.pi * (each + 0.5) / sizes, each[:, None]
    matrices = np.cos(orders * angles) * np.where(orders, 2, 1) / sizes
    return Chebyshev(np.cos(angles[:, 0]) + 1, matrices)


@inlined
def fill_weights(
    tree: Tree, node: int, products: np.ndarray, sizes: np.ndarray, tables: Chebyshev,
    room: WeightRoom,
) -> None:  # fmt: skip
    """`products[product]` lists columns, and then -1. The grid has these `sizes`."""
    d, weights, (step, width), n_points = len(sizes), room.weights, room.by_row.shape, 1
    for k in range(d):
        stay_rolled()
        n_points *= entry(sizes, k)
    for at in range(len(products) * n_points):
        set_item(weights, at, 0.0)
    size, end = entry(sizes, d - 1), entry(tree.nodes, 3 * node + END)
    n_lines = len(products) * n_points // size
    for first in range(entry(tree.nodes, 3 * node + FIRST), end, step):
        depth = _fill_terms(tree, node, first, smaller(step, end - first), products, sizes, room)
        _multiply(room.terms, 0, n_lines, depth, room.by_row, 0, size, room)
        for line in range(n_lines):
            for i in range(size):
                stay_rolled()
                add_item(weights, line * size + i, item(room.product, line * width + i))
    for product in range(len(products)):
        start = product * n_points
        set_item(room.totals, product, item(weights, start))
        for k in range(d - 1, -1, -1):  # each turn brings the next axis last
            size = entry(sizes, k)
            n_lines = n_points // size
            _multiply(
                weights, start, n_lines, size, tables.matrices, size * width * width, size, room
            )
            for line in range(n_lines):
                for i in range(size):
                    stay_rolled()
                    set_item(
                        weights, start + i * n_lines + line, item(room.product, line * width + i)
                    )


@inlined
def _multiply(
    left: np.ndarray, start: int, n_lines: int, depth: int, right: np.ndarray, at: int, size: int,
    room: WeightRoom,
) -> None:  # fmt: skip
    width = room.by_row.shape[1]
    for column in range(0, size, WIDTH):
        times_vectors(left, start, n_lines, depth, right, at + column, width, room.product, column)


@inlined
def _fill_terms(
    tree: Tree, node: int, first: int, count: int, products: np.ndarray, sizes: np.ndarray,
    room: WeightRoom,
) -> int:  # fmt: skip
    """Fill `terms` and `by_row` from some rows. Returns their number, with any spare ones."""
    columns, terms, values, depth = tree.columns, room.terms, room.values, count + -count % WIDTH
    (n_lines, n_factors), d = products.shape, len(sizes)
    for product in range(n_lines):
        for i in range(0, depth, WIDTH):
            value = splat(1.0)
            for factor in range(product * n_factors, (product + 1) * n_factors):
                stay_rolled()
                column = entry(products, factor)
                if column >= 0:
                    value = value * load(columns, column * columns.shape[1] + first + i)
            store(terms, product * depth + i, value)
        for i in range(count, depth):
            stay_rolled()
            set_item(terms, product * depth + i, 0.0)
    for k in range(d):
        size = entry(sizes, k)
        _fill_polynomials(tree, node, k, first, depth, size, values)
        for line in range(n_lines * size - 1 if k < d - 1 else -1, -1, -1):  # so in place
            source, own = line // size * depth, line % size * depth
            for i in range(0, depth, WIDTH):
                stay_rolled()
                store(terms, line * depth + i, load(terms, source + i) * load(values, own + i))
        n_lines *= size
    for order in range(entry(sizes, d - 1)):
        for i in range(depth):
            stay_rolled()
            set_item(room.by_row, i * room.by_row.shape[1] + order, item(values, order * depth + i))
    return depth


@inlined
def _fill_polynomials(
    tree: Tree, node: int, axis: int, first: int, depth: int, size: int, values: np.ndarray
) -> None:
    d, one, at = tree.boxes.shape[2], splat(1.0), axis * tree.columns.shape[1] + first
    low = item(tree.boxes, 2 * d * node + axis)
    half = item(tree.boxes, 2 * d * node + d + axis) / 2 - low / 2
    for i in range(0, depth, WIDTH):
        stay_rolled()
        t = (load(tree.columns, at + i) - splat(low)) / splat(half if half else 1.0) - one
        t = if_greater(t, one, one, if_greater(t, splat(-1.0), t, splat(-1.0)))  # for spare rows
        store(values, i, one)
        store(values, depth + i, t)
    for order in range(2, size):
        for i in range(0, depth, WIDTH):
            stay_rolled()
            t, at = load(values, depth + i), order * depth + i
            store(values, at, (t + t) * load(values, at - depth) - load(values, at - 2 * depth))
