"""The Gaussian at points: a crowded node of the tree acts through weights on a small grid.

Over the node's box, the kernel is interpolated at Chebyshev points. docs/method.md gives the bound.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fsu_dask.points.sums.direct import Direct, add_to_rows
from fsu_dask.points.sums.proxy_sums import products_of, proxy_sums
from fsu_dask.points.sums.searching import GAUSSIAN, meets_node
from fsu_dask.points.sums.tree import END, FIRST, LEAF, NEXT, Tree
from fsu_dask.points.sums.views import View
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import entry, item, set_item, stay_rolled
from fsu_dask.spec.kernels.gaussian import CRAMER
from fsu_dask.stages.sums.channels import KernelChannels

_WIDEST = 6.0  # bandwidths, along each axis of a node
_LEAST_ROWS = 2 * LEAF
_BATCH_VALUES = 2**19
# In about nanoseconds: the turns through Python, a node, a term of a product, and a table's entry.
_PYTHON_COST, _NODE_COST, _TERM_COST, _TABLE_COST = 500_000, 20_000, 0.3, 3
# Some points wait for a node, and for those beside it up to a stop.
_NODE, _STOP, _POINTS, _POINTS_END = range(4)


class _Needs(NamedTuple):
    """What a job's channels ask of a grid."""

    allowed: float  # error along one axis
    sharpest: float  # of the kernel's powers
    power: int  # of `u`, at most
    n_passes: int  # over the weights, for each point
    n_products: int


class _Walk(NamedTuple):
    n_serving: np.ndarray  # the nodes before each that may act through weights
    points: np.ndarray  # each run that waits is rearranged in place
    waiting: np.ndarray
    per_unit: np.ndarray  # along each axis, of the narrowest window that a node serves


class _Pairs(NamedTuple):
    """Points with nodes. Those to be summed directly fill the arrays from their ends."""

    points: np.ndarray
    nodes: np.ndarray
    sizes: np.ndarray  # [node that serves, in turn; axis]: its Chebyshev points


def gaussian_sums(direct: Direct, leaves_out: bool) -> np.ndarray:
    """`[point, channel]`, for all the view's points."""
    tree, view, channels, (d, n) = direct.tree, direct.view, direct.channels, direct.view.low.shape
    is_small = n * tree.n_rows * direct.row_cost < _PYTHON_COST
    if is_small or not (n_serving := _count_serving(tree, view))[-1]:
        return direct.sums(np.arange(n))
    waiting, top = _at_the_roots(view.spans, len(tree.nodes))
    walk = _Walk(n_serving, np.arange(n), waiting, np.empty(d))
    sums, size = (
        np.zeros((n, len(channels.outputs))),
        n + _BATCH_VALUES // (len(channels.outputs) + 2),
    )
    pairs = _Pairs(
        np.empty(size, np.int64), np.empty(size, np.int64), np.empty((len(tree.nodes), d), np.int64)
    )
    while top:
        top, n_grids, n_served, first_direct = _pair_up(
            tree, view, _needs_of(channels), direct.row_cost, walk, top, pairs
        )
        points, nodes = pairs.points[first_direct:], pairs.nodes[first_direct:]
        add_to_rows(sums, points, direct.sums(points, nodes))
        if n_served:
            points, nodes = pairs.points[:n_served], pairs.nodes[:n_served]
            found = proxy_sums(channels, tree, view, pairs.sizes[:n_grids], nodes, points)
            add_to_rows(
                sums, points, direct.left_out(found, points, nodes) if leaves_out else found
            )
    return sums


@np.errstate(over="ignore")
def _count_serving(tree: Tree, view: View) -> np.ndarray:
    may_serve = tree.nodes[:, END] - tree.nodes[:, FIRST] >= _LEAST_ROWS
    for k, per_unit in enumerate(abs(view.per_unit).min(axis=1).tolist()):
        may_serve &= (tree.boxes[:, 1, k] - tree.boxes[:, 0, k]) * per_unit <= _WIDEST
    counts = np.zeros(len(may_serve) + 1, np.int64)
    may_serve.cumsum(out=counts[1:])
    return counts


def _at_the_roots(spans: np.ndarray, n_nodes: int) -> tuple[np.ndarray, int]:
    """The points come in their sets' order, and those of each set wait for its roots."""
    ends = spans[0] + spans[1]
    cuts = [0, *((ends[1:] != ends[:-1]).nonzero()[0] + 1).tolist(), len(ends)]
    waiting, top = np.empty((len(cuts) + n_nodes, 4), np.int64), len(cuts) - 1
    waiting[:top, :_POINTS] = spans[:, cuts[:-1]].T
    waiting[:top, _POINTS], waiting[:top, _POINTS_END] = cuts[:-1], cuts[1:]
    return waiting, top


@lru_cache(maxsize=16)
def _needs_of(channels: KernelChannels) -> _Needs:
    model, outputs = channels.model, channels.outputs
    return _Needs(
        # Each axis's error grows by the others' Lebesgue constants, which are below 3.5.
        model.tolerance / sum(3.5**k for k in range(model.n_axes)),
        math.sqrt(max(own.kernel_power for own in outputs)),
        max(max(own.factors) for own in outputs),
        len({(*own[:2], own.factors[-1]) for own in outputs if own.kernel_power}),
        len(products_of(channels)),
    )


@in_place
def _pair_up(
    tree: Tree, view: View, needs: _Needs, row_cost: float, walk: _Walk, top: int, pairs: _Pairs
) -> tuple[int, int, int, int]:
    """Walk down the tree while the pairs have room.

    Returns how many runs still wait, how many nodes serve, and where the pairs' free room lies.
    """
    nodes, waiting, n_grids, n_served, first_direct = (
        tree.nodes,
        walk.waiting,
        0,
        0,
        len(pairs.points),
    )
    while top:
        at = 4 * (top - 1)
        node, first, end = (
            entry(waiting, at + _NODE),
            entry(waiting, at + _POINTS),
            entry(waiting, at + _POINTS_END),
        )
        if node >= entry(waiting, at + _STOP):
            top -= 1
            continue
        if n_served + end - first > first_direct:
            break
        after, n_rows = (
            entry(nodes, 3 * node + NEXT),
            entry(nodes, 3 * node + END) - entry(nodes, 3 * node + FIRST),
        )
        set_item(waiting, at + _NODE, after)
        middle, end = _sort_out(tree, node, view, walk, first, end)
        is_served = False
        if n_rows * (end - first) * row_cost < _NODE_COST or entry(walk.n_serving, node) == entry(
            walk.n_serving, after
        ):
            middle = first
        elif middle < end:
            cost = _size_grid(tree, node, needs, walk.per_unit, end - middle, pairs.sizes, n_grids)
            is_served = cost <= (end - middle) * n_rows * row_cost
        place = n_served if is_served else first_direct - (end - middle)
        for i in range(end - middle):
            stay_rolled()
            set_item(pairs.points, place + i, entry(walk.points, middle + i))
            set_item(pairs.nodes, place + i, node)
        n_grids += is_served
        n_served, first_direct = (
            (place + end - middle, first_direct) if is_served else (n_served, place)
        )
        if first < middle:
            set_item(waiting, 4 * top + _NODE, node + 1)
            set_item(waiting, 4 * top + _STOP, after)
            set_item(waiting, 4 * top + _POINTS, first)
            set_item(waiting, 4 * top + _POINTS_END, middle)
            top += 1
    return top, n_grids, n_served, first_direct


@inlined
def _sort_out(
    tree: Tree, node: int, view: View, walk: _Walk, first: int, end: int
) -> tuple[int, int]:
    """First come the points that meet the node but find it too wide, and then those it may serve.

    Returns where each of those two runs ends.
    """
    (d, m), points, boxes, n_near, middle = view.low.shape, walk.points, tree.boxes, first, first
    for k in range(d):
        stay_rolled()
        set_item(walk.per_unit, k, 0.0)
    for i in range(first, end):
        point = entry(points, i)
        set_item(points, i, entry(points, n_near))
        set_item(points, n_near, point)
        n_near += meets_node(tree, node, view, point, GAUSSIAN)
    for i in range(first, n_near):
        point, is_wide = entry(points, i), False
        for k in range(d):
            stay_rolled()
            side = item(boxes, 2 * d * node + d + k) - item(boxes, 2 * d * node + k)
            is_wide |= side * abs(item(view.per_unit, k * m + point)) > _WIDEST
        set_item(points, i, entry(points, middle))
        set_item(points, middle, point)
        middle += is_wide
        for k in range(0 if is_wide else d):
            stay_rolled()
            own = abs(item(view.per_unit, k * m + point))
            if own > item(walk.per_unit, k):
                set_item(walk.per_unit, k, own)
    return middle, n_near


@inlined
def _size_grid(
    tree: Tree, node: int, needs: _Needs, per_unit: np.ndarray, n_points: int, sizes: np.ndarray,
    grid: int,
) -> float:  # fmt: skip
    """Note a node's Chebyshev points along each axis, and return what it costs to serve by them."""
    d, terms, tables = len(per_unit), _TERM_COST, 0
    for k in range(d):
        side = item(tree.boxes, 2 * d * node + d + k) - item(tree.boxes, 2 * d * node + k)
        span, size, error = side * item(per_unit, k), 0, 2 * CRAMER
        while error > needs.allowed:
            size += 1
            error *= needs.sharpest * span / 4 / math.sqrt(size)
        size = size + needs.power if span else 1
        set_item(sizes, grid * d + k, size)
        terms, tables = terms * size, tables + size
    n_rows = entry(tree.nodes, 3 * node + END) - entry(tree.nodes, 3 * node + FIRST)
    for_weights = _NODE_COST + (n_rows + tables) * needs.n_products * terms
    return for_weights + n_points * (needs.n_passes * terms + _TABLE_COST * tables)
