"""Walking a tree for the rows of one window, or for the nearest row."""

import numpy as np

from fsu_dask.points.sums.tree import END, FIRST, NEXT, Tree
from fsu_dask.points.sums.views import View
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    absolute,
    count_bits,
    entry,
    item,
    lane_of,
    lanes_below,
    load,
    multiply_add,
    set_item,
    smaller,
    splat,
)

# How `-log K` grows along an axis: as `u² / 2`, or else as `|u|` times a positive rate.
BOUNDED, GAUSSIAN = 0.0, -1.0


@inlined
def meets_node(tree: Tree, node: int, view: View, point: int, decay: float) -> bool:
    if decay != BOUNDED:
        return _node_exponent(tree, node, view, point, decay) <= item(view.limit, point)
    (d, m), boxes, meets = view.low.shape, tree.boxes, True
    for k in range(d):
        meets &= item(view.low, k * m + point) <= item(boxes, 2 * d * node + d + k)
        meets &= item(boxes, 2 * d * node + k) <= item(view.high, k * m + point)
    return meets


@inlined
def take_members(
    tree: Tree, first: int, end: int, view: View, point: int, decay: float, skipped: int,
    found: np.ndarray, count: int,
) -> int:  # fmt: skip
    """Add those of a leaf's rows that lie in the window to the `count` that are `found`."""
    (d, m), columns, outside = view.low.shape, tree.columns, 0
    for row in range(first, end, WIDTH):
        if decay != BOUNDED:
            exponents = _exponents(tree, row, view, point, decay)
            outside |= lanes_below(splat(item(view.limit, point)), exponents) << (row - first)
            continue
        for k in range(d):
            x, at = load(columns, k * columns.shape[1] + row), k * m + point
            below = lanes_below(x, splat(item(view.low, at)))
            outside |= (below | lanes_below(splat(item(view.high, at)), x)) << (row - first)
    if first <= skipped < end:
        outside |= 1 << (skipped - first)
    inside = ~outside & ((1 << (end - first)) - 1)
    while inside:
        rest = inside & (inside - 1)
        set_item(found, count, first + count_bits((inside ^ rest) - 1))
        inside, count = rest, count + 1
    return count


@inlined
def _node_exponent(tree: Tree, node: int, view: View, point: int, decay: float) -> float:
    """The least `-log K` of any row in a node's box."""
    (d, m), total = view.low.shape, 0.0
    for k in range(d):
        centre = item(view.centre, k * m + point)
        before = item(tree.boxes, 2 * d * node + k) - centre
        after = centre - item(tree.boxes, 2 * d * node + d + k)
        gap = before if before > after else after
        u = (gap if gap > 0 else 0.0) * abs(item(view.per_unit, k * m + point))
        total += u * (0.5 * u if decay == GAUSSIAN else decay)
    return total


@inlined
def _exponents(tree: Tree, row: int, view: View, point: int, decay: float) -> np.ndarray:
    """`-log K` of eight rows."""
    (d, m), total = view.low.shape, splat(0.0)
    for k in range(d):
        x, at = load(tree.columns, k * tree.columns.shape[1] + row), k * m + point
        u = absolute((x - splat(item(view.centre, at))) * splat(item(view.per_unit, at)))
        total = multiply_add(u, u * splat(0.5) if decay == GAUSSIAN else splat(decay), total)
    return total


def nearest_rows(tree: Tree, view: View, decay: float) -> tuple[np.ndarray, np.ndarray]:
    """Each point's nearest row within its limit, or -1, and that row's `-log K`."""
    rows, exponents = np.full(len(view.limit), -1), view.limit.copy()
    _find_nearest(tree, view, decay, rows, exponents)
    return rows, exponents


@in_place
def _find_nearest(
    tree: Tree, view: View, decay: float, rows: np.ndarray, exponents: np.ndarray
) -> None:
    nodes, latest = tree.nodes, 0
    for point in range(len(rows)):
        # The last point's leaf is a good start, since the points come in a tree's order too.
        start, stop = entry(view.spans, point), entry(view.spans, len(rows) + point)
        best, is_started = item(exponents, point), False
        node = latest if start <= latest < stop else start
        while node < stop:
            after = entry(nodes, 3 * node + NEXT)
            is_near = _node_exponent(tree, node, view, point, decay) < best
            if is_near and after == node + 1:
                first, end = entry(nodes, 3 * node + FIRST), entry(nodes, 3 * node + END)
                for row in range(first, end, WIDTH):
                    found = _exponents(tree, row, view, point, decay)
                    for lane in range(smaller(WIDTH, end - row)):
                        if lane_of(found, lane) < best and row + lane != entry(view.own, point):
                            best, latest = lane_of(found, lane), node
                            set_item(rows, point, row + lane)
            node = (node + 1 if is_near else after) if is_started else start
            is_started = True
        set_item(exponents, point, best)
