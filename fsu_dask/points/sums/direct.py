"""Kernel sums taken row by row, for windows that hold few rows or have many axes."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fsu_dask.points.sums.searching import BOUNDED, GAUSSIAN, meets_node, take_members
from fsu_dask.points.sums.tree import END, FIRST, LEAF, NEXT, Tree
from fsu_dask.points.sums.views import View, decay_rate
from fsu_dask.simd.arithmetic import exponential, lane_sum
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    absolute,
    add_item,
    entry,
    if_greater,
    item,
    load,
    multiply_add,
    set_item,
    splat,
    stay_rolled,
    store,
)
from fsu_dask.simd.tiles import new_tile
from fsu_dask.spec.model import Model
from fsu_dask.stages.sums.channels import KernelChannels, kernel_sum
from fsu_dask.stages.sums.products import multiplied_out

_BATCH = 4 * LEAF
_WHOLE = -1  # in place of a node: all those of the point's set
_PRESENT, _KERNEL, _COLUMNS = range(3)  # rows of a batch. An axis's column holds its `u`.


class Profile(NamedTuple):
    """`K / K(0)`, for a compiled loop."""

    decay: float  # as `searching` takes it
    polynomial: np.ndarray  # in `|u|`, highest power first, if the kernel is bounded
    at_edge: float  # and beyond it, where a row is in the window by rounding alone
    additive: bool
    oscillates: bool

    @classmethod
    def of(cls, model: Model) -> "Profile":
        kernel = model.kernel
        if not kernel.has_edges:
            decay = GAUSSIAN if kernel.is_approximate else decay_rate(model)
            return cls(decay, np.zeros(1), 0.0, False, kernel.negative)
        polynomial = np.real(kernel.for_varying_bandwidths().terms[0])[::-1].astype(float)
        return cls(BOUNDED, polynomial, float(len(polynomial) == 1), model.additive, False)


class _Terms(NamedTuple):
    n_columns: int
    products: np.ndarray  # the two rows whose product is each further row of a batch
    outputs: np.ndarray  # the product that each channel sums
    scales: np.ndarray  # of each channel


@lru_cache(maxsize=16)
def _terms_of(channels: KernelChannels) -> _Terms:
    model, terms, first_free = channels.model, [], _COLUMNS + channels.model.n_columns
    for columns, kernel_power, powers in channels.outputs:
        axes = [k for k, power in enumerate(powers) for _ in range(power)]
        factors = [_KERNEL] * kernel_power + [_COLUMNS + k for k in (*columns[::-1], *axes)]
        terms.append(tuple(factors) or (_PRESENT,))  # only a product is added up
    steps, rows, _ = multiplied_out(terms, first_free)
    scales = [1 / math.factorial(c.kernel_power * model.additive) for c in channels.outputs]
    return _Terms(
        model.n_columns, steps[:, 1:].copy(), np.array(rows) - first_free, np.array(scales)
    )


@lru_cache(maxsize=16)
def _profile_of(channels: KernelChannels) -> Profile:
    return Profile.of(channels.model)


class Direct:
    """The direct sums of any of a view's points, over a tree or one of its nodes."""

    def __init__(self, channels: KernelChannels, tree: Tree, view: View) -> None:
        self.channels, self.tree, self.view = channels, tree, view
        self.profile, self._terms = _profile_of(channels), _terms_of(channels)

    def _scratch(self) -> tuple[np.ndarray, ...]:
        n_products = len(self._terms.products)
        batch = new_tile((_COLUMNS + self._terms.n_columns + n_products) * _BATCH // WIDTH)
        return np.empty(_BATCH + WIDTH, np.int64), batch, new_tile(n_products)

    @property
    def row_cost(self) -> float:
        """Of one row in one window, in about nanoseconds."""
        per_axis = 1.5 + 0.2 * len(self.profile.polynomial) + 40 * self.profile.oscillates
        return 1 + self.channels.model.n_axes * per_axis + 0.5 * len(self._terms.products)

    def sums(
        self, points: np.ndarray, nodes: np.ndarray | None = None, boosts: np.ndarray | None = None,
        own_alone: bool = False,
    ) -> np.ndarray:  # fmt: skip
        """`[point, channel]`, over each one's node if there are `nodes`.

        An unbounded kernel is multiplied by `exp(boosts)`.
        """
        sums = np.zeros((len(points), len(self.channels.outputs)))
        if len(points):
            nodes = np.full(len(points), _WHOLE) if nodes is None else nodes
            boosts = np.zeros(len(points)) if boosts is None else boosts
            _sum_rows(
                self.tree, nodes, self.view, points, boosts, own_alone, self.profile, self._terms,
                self._scratch(), sums,
            )  # fmt: skip
        return sums

    def left_out(
        self, sums: np.ndarray, points: np.ndarray, nodes: np.ndarray | None = None
    ) -> np.ndarray:
        """Take each point's own row out of `sums` that were made in another way."""
        model, own = self.channels.model, self.view.own[points]
        first, end, _ = (
            (0, self.tree.n_rows, 0) if nodes is None else self.tree.nodes.take(nodes, axis=0).T
        )
        places = ((own >= first) & (own < end)).nonzero()[0]
        surplus = self.sums(points[places], own_alone=True)
        add_to_rows(sums, places, -surplus)
        # Where that row outweighs the others, subtracting it leaves too few digits.
        weight = self.channels.outputs[kernel_sum(model, (), int(not model.kernel.has_edges))]
        again = places[abs(surplus[:, weight]) > abs(sums[:, weight][places])]
        sums[again] = self.sums(points[again], None if nodes is None else nodes[again])
        return sums


@in_place
def add_to_rows(sums: np.ndarray, rows: np.ndarray, terms: np.ndarray) -> None:
    """NumPy's `sums[rows] += terms` takes some five times as long, and would drop repeats."""
    width = sums.shape[1]
    for place in range(len(rows)):
        for channel in range(width):
            stay_rolled()
            add_item(
                sums, entry(rows, place) * width + channel, item(terms, place * width + channel)
            )


@in_place
def _sum_rows(
    tree: Tree, tops: np.ndarray, view: View, points: np.ndarray, boosts: np.ndarray,
    own_alone: bool, profile: Profile, terms: _Terms, scratch: tuple[np.ndarray, ...],
    sums: np.ndarray,
) -> None:  # fmt: skip
    (found, batch, totals), nodes, decay = scratch, tree.nodes, profile.decay
    for place in range(len(points)):
        point, is_empty = entry(points, place), True
        node, stop = entry(view.spans, point), entry(view.spans, len(view.own) + point)
        top = entry(tops, place)
        if top != _WHOLE:
            node, stop = top, entry(nodes, 3 * top + NEXT)
        own = entry(view.own, point)
        while node < stop:
            count = 0
            while node < stop and count <= _BATCH - LEAF:
                first, end = entry(nodes, 3 * node + FIRST), entry(nodes, 3 * node + END)
                after, skipped = entry(nodes, 3 * node + NEXT), own
                if own_alone:
                    first, end, skipped, node = own, own + 1, -1, stop
                elif not meets_node(tree, node, view, point, decay):
                    node = after
                    continue
                else:
                    node += 1
                    if node != after:
                        continue
                count = take_members(tree, first, end, view, point, decay, skipped, found, count)
            if count:
                _gather(tree, found, count, view, point, terms.n_columns, batch)
                _weigh(batch, count, len(view.low), profile, item(boosts, place))
                _add_products(batch, count, terms, totals, is_empty)
                is_empty = False
        for channel in range(0 if is_empty else len(terms.outputs)):
            total = lane_sum(load(totals, entry(terms.outputs, channel) * WIDTH))
            add_item(sums, place * sums.shape[1] + channel, total * item(terms.scales, channel))


@inlined
def _gather(
    tree: Tree, found: np.ndarray, count: int, view: View, point: int, n_columns: int,
    batch: np.ndarray,
) -> None:  # fmt: skip
    """Fill the batch's columns. The last vector is filled up with a row that isn't present."""
    (d, m), columns, padded = view.low.shape, tree.columns, count + -count % WIDTH
    for i in range(0, count, WIDTH):
        store(batch, _PRESENT * _BATCH + i, splat(1.0))
    for i in range(count, padded):
        set_item(found, i, entry(found, 0))
        set_item(batch, _PRESENT * _BATCH + i, 0.0)
    for k in range(n_columns):
        at, start = (_COLUMNS + k) * _BATCH, k * columns.shape[1]
        for i in range(padded):
            set_item(batch, at + i, item(columns, start + entry(found, i)))
    for k in range(d):
        own, at = k * m + point, (_COLUMNS + k) * _BATCH
        centre, error = splat(item(view.centre, own)), splat(item(view.error, own))
        for i in range(at, at + count, WIDTH):
            store(batch, i, (load(batch, i) - centre - error) * splat(item(view.per_unit, own)))


@inlined
def _weigh(batch: np.ndarray, count: int, d: int, profile: Profile, boost: float) -> None:
    """Fill the batch's row of the kernel."""
    (decay, polynomial, at_edge, additive, oscillates), zero = profile, splat(0.0)
    for i in range(0, count, WIDTH):
        kernel, exponent = splat(0.0 if additive else 1.0), splat(boost)
        for k in range(d):
            u = absolute(load(batch, (_COLUMNS + k) * _BATCH + i))
            if decay != BOUNDED:
                exponent = exponent - u * (u * splat(0.5) if decay == GAUSSIAN else splat(decay))
                continue
            value = splat(item(polynomial, 0))
            for term in range(1, len(polynomial)):
                value = multiply_add(value, u, splat(item(polynomial, term)))
            value = if_greater(splat(1.0), u, value, splat(at_edge))
            kernel = kernel + value if additive else kernel * value
        if decay != BOUNDED:
            kernel = exponential(if_greater(exponent, zero, zero, exponent))
        store(batch, _KERNEL * _BATCH + i, kernel)
    for k in range(d if oscillates else 0):
        for i in range(count):
            angle, at = abs(item(batch, (_COLUMNS + k) * _BATCH + i)) * decay, _KERNEL * _BATCH + i
            set_item(batch, at, item(batch, at) * math.sqrt(2) * math.sin(angle + math.pi / 4))


@inlined
def _add_products(
    batch: np.ndarray, count: int, terms: _Terms, totals: np.ndarray, is_first: bool
) -> None:
    for product in range(len(terms.products)):
        left, right = entry(terms.products, 2 * product), entry(terms.products, 2 * product + 1)
        at, running = (_COLUMNS + terms.n_columns + product) * _BATCH, splat(0.0)
        for i in range(0, count, WIDTH):
            value = load(batch, left * _BATCH + i) * load(batch, right * _BATCH + i)
            store(batch, at + i, value)
            running = running + value
        own = product * WIDTH
        store(totals, own, running if is_first else running + load(totals, own))
