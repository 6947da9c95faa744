"""Rows in the order of a k-d tree, so that those near a point lie in a few short runs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import WIDTH, add_entry, entry, item, set_item, stay_rolled
from fsu_dask.stages.sample.codes import order_by_code

LEAF = 32  # rows at most
FIRST, END, NEXT = range(3)  # of a node: its run of rows, and the node after all below it
_N_SAMPLED = 9  # rows of a node, which tell its widest axis and about its median
_SMALL = 0.25  # of a box's sides. Such a node on its edge is taken to lie half inside.


class Tree(NamedTuple):
    """Each node is followed by those below it. There may be several roots, in their sets' order."""

    columns: np.ndarray  # [column, row], with the axes first, and a vector of spare rows
    nodes: np.ndarray
    boxes: np.ndarray  # [node, low or high, axis]
    sets: np.ndarray  # of each node
    extent: np.ndarray  # [low or high, axis]

    @classmethod
    def of(
        cls, columns: Sequence[np.ndarray], units: np.ndarray, sets: np.ndarray | None
    ) -> "Tree":
        """Nodes are about as wide on each axis, in these `units`."""
        order, nodes = tree_order(np.array(columns[: len(units)]), units, sets)
        ordered = np.zeros((len(columns), len(order) + WIDTH))
        for column, target in zip(columns, ordered, strict=True):
            target[: len(order)] = column[order]
        of_nodes = np.zeros(len(nodes), np.int64) if sets is None else sets[order[nodes[:, FIRST]]]
        boxes, extent = np.empty((len(nodes), 2, len(units))), np.empty((2, len(units)))
        fill_boxes(ordered[: len(units)], nodes, boxes)
        tree = cls(ordered, nodes, boxes, of_nodes, extent)
        outer = boxes[:1] if sets is None else boxes[tree.roots]
        extent[0], extent[1] = (
            outer[:, 0].min(0, initial=np.inf),
            outer[:, 1].max(0, initial=-np.inf),
        )
        return tree

    @classmethod
    def joined(cls, trees: Sequence["Tree"]) -> "Tree":
        if len(trees) == 1:
            return trees[0]
        columns, nodes, boxes, sets, extents = zip(*trees, strict=True)
        moved, rows = np.concatenate(nodes), [own[:, :-WIDTH] for own in columns[:-1]]
        _renumber(moved, np.array([(tree.n_rows, len(tree.nodes)) for tree in trees]))
        ends, joined = np.array(extents), np.concatenate([*rows, columns[-1]], axis=1)
        extent = np.minimum.reduce(ends)
        np.maximum.reduce(ends[:, 1], out=extent[1])
        tree = cls(joined, moved, np.concatenate(boxes), np.concatenate(sets), extent)
        if not any(len(own) and own[-1] for own in sets):
            return tree
        order = np.argsort(tree.sets, kind="stable")
        moved = moved.take(order, axis=0)
        moved[:, NEXT] += np.arange(len(order)) - order
        return cls(joined, moved, tree.boxes.take(order, axis=0), tree.sets[order], extent)

    @property
    def n_rows(self) -> int:
        return self.columns.shape[1] - WIDTH

    @property
    def roots(self) -> np.ndarray:
        reached = np.maximum.accumulate(self.nodes[:, NEXT])
        return np.flatnonzero(np.append(0, reached[:-1]) == np.arange(len(reached)))

    def spans_of(self, sets: np.ndarray | None, n_points: int) -> np.ndarray:
        """Each point searches only the nodes of its set, from `[0, point]` up to `[1, point]`."""
        if sets is None:
            spans = np.zeros((2, n_points), np.int64)
            spans[1] = len(self.nodes)
            return spans
        starts = np.searchsorted(self.sets, np.arange(sets.min(), sets.max() + 2))
        return starts[sets - sets.min() + np.arange(2)[:, None]]


@in_place
def _renumber(nodes: np.ndarray, sizes: np.ndarray) -> None:
    """The nodes and the rows are end to end, of trees with `sizes[tree, rows or nodes]`."""
    n_rows = n_nodes = 0
    for tree in range(len(sizes)):
        for node in range(n_nodes, n_nodes + entry(sizes, 2 * tree + 1)):
            stay_rolled()
            add_entry(nodes, 3 * node + FIRST, n_rows)
            add_entry(nodes, 3 * node + END, n_rows)
            add_entry(nodes, 3 * node + NEXT, n_nodes)
        n_rows, n_nodes = n_rows + entry(sizes, 2 * tree), n_nodes + entry(sizes, 2 * tree + 1)


def tree_order(
    points: np.ndarray, units: np.ndarray, sets: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """This gives the order of `points[axis, point]`, and the nodes. Each set has its own root."""
    n = points.shape[1]
    if sets is not None and n:
        order, starts = order_by_code(sets - sets.min(), int(np.ptp(sets)) + 1)
        roots = np.column_stack([starts[:-1], starts[1:]])[starts[:-1] < starts[1:]]
    else:
        order, roots = np.arange(n), np.array([[0, n]])[:n]
    # Only in the worst case is more than a small part of these two touched.
    nodes, waiting = np.empty((2 * n, 3), np.int64), np.empty((n + 1, 2), np.int64)
    waiting[: len(roots)], sampled = roots[::-1], np.empty(_N_SAMPLED)
    points = np.ascontiguousarray(points)
    n_nodes = _grow(points, 1 / units, order, nodes, waiting, len(roots), sampled)
    return order, nodes[:n_nodes].copy()


@in_place
def _grow(
    points: np.ndarray, per_unit: np.ndarray, order: np.ndarray, nodes: np.ndarray,
    waiting: np.ndarray, n_waiting: int, sampled: np.ndarray,
) -> int:  # fmt: skip
    n_nodes = 0
    while n_waiting:
        n_waiting -= 1
        first, end = entry(waiting, 2 * n_waiting), entry(waiting, 2 * n_waiting + 1)
        set_item(nodes, 3 * n_nodes + FIRST, first)
        set_item(nodes, 3 * n_nodes + END, end)
        n_nodes += 1
        if end - first > LEAF:
            middle = _halve(points, per_unit, order, first, end, sampled)
            set_item(waiting, 2 * n_waiting, middle)
            set_item(waiting, 2 * n_waiting + 2, first)
            set_item(waiting, 2 * n_waiting + 3, middle)
            n_waiting += 2
    for node in range(n_nodes - 1, -1, -1):
        after = node + 1
        if entry(nodes, 3 * node + END) - entry(nodes, 3 * node + FIRST) > LEAF:
            after = entry(nodes, 3 * entry(nodes, 3 * after + NEXT) + NEXT)
        set_item(nodes, 3 * node + NEXT, after)
    return n_nodes


@inlined
def _halve(
    points: np.ndarray, per_unit: np.ndarray, order: np.ndarray, first: int, end: int,
    sampled: np.ndarray,
) -> int:  # fmt: skip
    """Part a run of the order along its widest axis, and return where the second half starts."""
    n, step, column, widest = len(order), (end - 1 - first) // (_N_SAMPLED - 1), 0, 0.0
    for axis in range(len(per_unit)):
        low, high = np.inf, -np.inf
        for i in range(_N_SAMPLED):
            value = item(points, axis * n + entry(order, first + i * step))
            low, high = value if value < low else low, value if value > high else high
        if (high - low) * item(per_unit, axis) > widest:
            column, widest = axis * n, (high - low) * item(per_unit, axis)
    if not widest:
        return (first + end) >> 1
    for i in range(_N_SAMPLED):
        value, place = item(points, column + entry(order, first + i * step)), i
        while place and item(sampled, place - 1) > value:
            set_item(sampled, place, item(sampled, place - 1))
            place -= 1
        set_item(sampled, place, value)
    place = _N_SAMPLED // 2
    while item(sampled, place) == item(sampled, 0):  # so that neither half is empty
        place += 1
    pivot, middle = item(sampled, place), first
    for i in range(first, end):
        own = entry(order, i)
        set_item(order, i, entry(order, middle))
        set_item(order, middle, own)
        middle += item(points, column + own) < pivot
    return middle


@in_place
def fill_boxes(columns: np.ndarray, nodes: np.ndarray, boxes: np.ndarray) -> None:
    """`boxes[node, low or high, column]`, for contiguous columns in the tree's order."""
    d, n = columns.shape
    for node in range(len(nodes) - 1, -1, -1):
        for k in range(d):
            if entry(nodes, 3 * node + NEXT) == node + 1:
                low, high = np.inf, -np.inf
                for row in range(entry(nodes, 3 * node + FIRST), entry(nodes, 3 * node + END)):
                    value = item(columns, k * n + row)
                    low, high = value if value < low else low, value if value > high else high
            else:
                left, right = 2 * d * (node + 1) + k, 2 * d * entry(nodes, 3 * node + 3 + NEXT) + k
                low = item(boxes, left if item(boxes, left) < item(boxes, right) else right)
                left, right = left + d, right + d
                high = item(boxes, left if item(boxes, left) > item(boxes, right) else right)
            set_item(boxes, 2 * d * node + k, low)
            set_item(boxes, 2 * d * node + d + k, high)


@inlined
def count_near(tree: Tree, span: tuple[int, int], box: np.ndarray) -> int:
    """A box `[low or high, axis]` meets leaves of about so many rows, in a span of nodes."""
    nodes, boxes, d, node, count = tree.nodes, tree.boxes, tree.boxes.shape[2], span[0], 0
    while node < span[1]:
        meets, is_inside, is_small = True, True, True
        for k in range(d):
            stay_rolled()
            low, high = item(box, k), item(box, d + k)
            least, most = item(boxes, 2 * d * node + k), item(boxes, 2 * d * node + d + k)
            meets &= (low <= most) & (least <= high)
            is_inside &= (low <= least) & (most <= high)
            is_small &= most - least < _SMALL * (high - low)
        after = entry(nodes, 3 * node + NEXT)
        is_whole = is_inside | (after == node + 1)
        if meets & (is_whole | is_small):
            size = entry(nodes, 3 * node + END) - entry(nodes, 3 * node + FIRST)
            count += size if is_whole else size >> 1
        node = node + 1 if meets & ~(is_inside | is_small) else after
    return count
