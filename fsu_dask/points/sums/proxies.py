"""The Gaussian at points: a crowded node of the tree acts through weights on a small grid.

Over the node's box, the kernel is interpolated at Chebyshev points. docs/method.md gives the bound.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from fsu_dask.points.sums.direct import Direct
from fsu_dask.points.sums.proxy_sums import proxy_sums
from fsu_dask.points.sums.searching import GAUSSIAN, near_node
from fsu_dask.points.sums.tree import END, FIRST, LEAF, NEXT, children
from fsu_dask.simd.arithmetic import matrix_product
from fsu_dask.spec.kernels.gaussian import CRAMER

_WIDEST = 6.0  # bandwidths, along each axis of a node
_LEAST_ROWS = 2 * LEAF
_BATCH_VALUES = 2**17
# In about nanoseconds: a node's turn through Python, a term of a product, and a table's entry.
_NODE_COST, _TERM_COST, _TABLE_COST = 500_000, 0.3, 3


class GaussianSums:
    def __init__(self, direct: Direct, leaves_out: bool) -> None:
        self.direct, self.leaves_out = direct, leaves_out
        self.tree, self.view, self.channels = direct.tree, direct.view, direct.channels
        self.products = list(dict.fromkeys(own.columns for own in self.channels.outputs))

    @np.errstate(over="ignore")
    def sums(self) -> np.ndarray:
        """`[point, channel]`, for all the view's points."""
        nodes, boxes, view = self.tree.nodes, self.tree.boxes, self.view
        sums, per_unit = np.zeros((len(view.own), len(self.channels.outputs))), abs(view.per_unit)
        widths = boxes[:, 1] - boxes[:, 0]
        may_serve = (widths * per_unit.min(axis=1) <= _WIDEST).all(axis=1)
        may_serve &= nodes[:, END] - nodes[:, FIRST] >= _LEAST_ROWS
        before = np.append(0, np.cumsum(may_serve))
        vary = np.ptp(per_unit, axis=1).any()
        direct, waiting = self._by_set(before)
        sums[direct] = self.direct.sums(direct)
        while waiting:
            node, points = waiting.pop()
            points, spans = near_node(self.tree, node, view, points, GAUSSIAN)
            n_rows = nodes[node, END] - nodes[node, FIRST]
            is_small = n_rows * len(points) * self.direct.row_cost < _NODE_COST
            if is_small or before[node] == before[nodes[node, NEXT]]:
                sums[points] += self.direct.sums(points, node)
                continue
            if len(served := points[spans <= _WIDEST]):
                sharpest = per_unit.take(served if vary else served[:1], axis=1).max(axis=1)
                sums[served] += self._node_sums(node, served, widths[node] * sharpest)
            if len(others := points[spans > _WIDEST]):
                waiting += [(half, others) for half in children(nodes, node)]
        return sums

    def _by_set(self, n_serving: np.ndarray) -> tuple[np.ndarray, list[tuple[int, np.ndarray]]]:
        """The points of small sets are summed directly, all at once. The others start at roots.

        `n_serving` counts the nodes before each that may act through weights.
        """
        nodes, roots, (start, stop) = self.tree.nodes, self.tree.roots, self.view.spans
        # The points come in their sets' order.
        first, end = np.searchsorted(stop, roots, "right"), np.searchsorted(start, roots, "right")
        n_pairs = (nodes[roots, END] - nodes[roots, FIRST]) * (end - first)
        is_large = n_pairs * self.direct.row_cost >= _NODE_COST
        is_large &= n_serving[roots] < n_serving[nodes[roots, NEXT]]
        by_roots = np.isin(self.tree.sets[roots], self.tree.sets[roots[is_large]])
        waiting = [(roots[k], np.arange(first[k], end[k])) for k in np.flatnonzero(by_roots)]
        return np.flatnonzero(~np.isin(start, roots[by_roots]) & (start < stop)), waiting

    def _node_sums(self, node: int, points: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """Over a node that is at most `spans` bandwidths wide."""
        sizes, (first, end) = self._sizes(spans), self.tree.nodes[node, :NEXT].tolist()
        n_passes = len({(*own[:2], own.factors[-1]) for own in self.channels.outputs})
        terms = _TERM_COST * math.prod(sizes)
        cost = len(points) * (n_passes * terms + _TABLE_COST * sum(sizes))
        cost += _NODE_COST + (end - first) * len(self.products) * terms
        if cost > len(points) * (end - first) * self.direct.row_cost:
            return self.direct.sums(points, node)
        low, high = self.tree.boxes[node]
        half = high / 2 - low / 2
        weights = self._weights(self.tree.columns[:, first:end], low, half, sizes)
        places = [own * (_chebyshev(size)[0] + 1) for own, size in zip(half, sizes, strict=True)]
        sums = proxy_sums(self.channels, self.products, weights, low, places, self.view, points)
        return self.direct.left_out(sums, points, node) if self.leaves_out else sums

    def _sizes(self, spans: np.ndarray) -> list[int]:
        """The Chebyshev points along each axis."""
        model, outputs = self.channels.model, self.channels.outputs
        sharpest = math.sqrt(max(own.kernel_power for own in outputs))
        # Each axis's error grows by the others' Lebesgue constants, which are below 3.5.
        allowed = model.tolerance / sum(3.5**k for k in range(model.n_axes))
        power, sizes = max(max(own.factors) for own in outputs), []
        for span in spans.tolist():
            size, error = 0, 2 * CRAMER
            while error > allowed:
                size += 1
                error *= sharpest * span / 4 / math.sqrt(size)
            sizes.append(size + power if span else 1)
        return sizes

    def _weights(
        self, rows: np.ndarray, low: np.ndarray, half: np.ndarray, sizes: Sequence[int]
    ) -> np.ndarray:
        """`[product of columns, *Chebyshev points]`."""
        moments = np.zeros((len(self.products) * math.prod(sizes[:-1]), sizes[-1]))
        step = max(_BATCH_VALUES // max(moments.shape), 8)
        for at in range(0, rows.shape[1], step):
            some = rows[:, at : at + step]
            *outer, last = (
                chebvander((x - start) / (own or 1) - 1, size - 1)
                for x, start, own, size in zip(some, low, half, sizes, strict=False)
            )
            terms = np.array([some[list(columns)].prod(axis=0) for columns in self.products])
            for values in outer:
                terms = (terms[:, None] * values.T).reshape(-1, len(last))
            moments += matrix_product(terms, last)
        for size in reversed(sizes):  # each turn brings the next axis last
            moments = matrix_product(moments.reshape(-1, size), _chebyshev(size)[1]).T
        return np.ascontiguousarray(np.moveaxis(moments.reshape(*sizes, -1), -1, 0))


@cache
def _chebyshev(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The points, and the matrix that turns sums of the polynomials into weights on those."""
    angles, orders = np.pi * (np.arange(size) + 0.5) / size, np.arange(size)[:, None]
    return np.cos(angles), np.cos(orders * angles) * np.where(orders, 2, 1) / size
