"""Which points share a frame, and which are summed directly. Costs are in about nanoseconds."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fsu_dask.points.sums.direct import Direct
from fsu_dask.points.sums.moments import LARGEST_EXPONENT, Runs, row_length
from fsu_dask.points.sums.tree import END, FIRST, NEXT, Tree, count_near, fill_boxes
from fsu_dask.points.sums.views import View
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import entry, item, larger, set_item, stay_rolled
from fsu_dask.stages.sums.channels import Channels

_LEAST_POINTS, _POINTS_ALIKE = 48, 128
_PYTHON_COST = 150_000  # of all the frames together, for each axis of each piece
_PIECE_COST = 3000  # of one frame
_ROW_COST, _STEP_COST, _CHANNEL_COST = 60, 8, 0.5  # of a row or point: in all, and for each step
_BANDWIDTH_SPREAD = 2.0**16  # so that powers in the unit of one bandwidth stay in range for all
_MOST_CANCELLING = 400.0  # what the powers of an endless kernel may lose by the frame's width


class _Prices(NamedTuple):
    widest: float  # the most bandwidths between two centres of a frame, along an axis
    two_sided: bool
    n_pieces: int
    point: float
    point_step: float
    row_step: float


class _Nodes(NamedTuple):
    """The tree of the points. Its boxes are `[node, low or high, axis]`."""

    nodes: np.ndarray
    centre: np.ndarray
    low: np.ndarray
    high: np.ndarray
    h: np.ndarray
    costs: np.ndarray  # at best
    n_rows: np.ndarray  # that each meets as a frame, or -1 if it is best as none


def choose_frames(
    channels: Channels, direct: Direct, h: np.ndarray, nodes: np.ndarray, memory: int
) -> tuple[Runs, np.ndarray] | None:
    """Any points that are cheaper as frames, and the others. They are in the order of `nodes`."""
    tree, view, prices, (d, n) = direct.tree, direct.view, _prices_of(channels), h.shape
    overhead = prices.n_pieces * d * _PYTHON_COST
    if n < _LEAST_POINTS or n * tree.n_rows * direct.row_cost < overhead:
        return None
    centre, low, high, widths = boxes = np.empty((4, len(nodes), 2, d))
    for columns, own_boxes in zip((view.centre, view.low, view.high, h), boxes, strict=True):
        fill_boxes(columns, nodes, own_boxes)
    own = _Nodes(
        nodes, centre, low, high, widths, np.empty(len(nodes)), np.empty(len(nodes), np.int64)
    )
    room = max(memory // (8 * row_length(channels)), 1)
    bounds, others = np.empty((len(nodes), 2), np.int64), np.empty(n, np.int64)
    scratch = np.empty((3, d))
    saving, n_frames, n_others, most_points, most_rows = _choose(
        tree, view, own, prices, direct.row_cost, (_LEAST_POINTS, room), scratch, bounds, others
    )
    if saving < overhead:
        return None
    rows_at_once = min(2 * most_rows, room, tree.n_rows)  # they were only estimated
    return Runs(bounds[:n_frames], n - n_others, most_points, rows_at_once, room), others[:n_others]


@lru_cache(maxsize=16)
def _prices_of(channels: Channels) -> _Prices:
    kernel, d = channels.model.kernel, channels.model.n_axes
    widest = 1.0 if kernel.two_sided else 2.0
    if kernel.is_endless:
        power = max(max(channel.factors) for channel in channels.outputs)
        widest = min(_MOST_CANCELLING ** (1 / max(power, 1)), LARGEST_EXPONENT / (4 * d))
    step, n_sided = _STEP_COST + _CHANNEL_COST * row_length(channels), d * kernel.two_sided
    point = float(_ROW_COST + sum(len(wiring.contraction.terms) for wiring in channels.wirings))
    return _Prices(widest, kernel.two_sided, 2**n_sided, point, step, step * 1.5**n_sided)


@in_place
def _choose(
    tree: Tree, view: View, own: _Nodes, prices: _Prices, row_cost: float, sizes: tuple[int, int],
    scratch: np.ndarray, bounds: np.ndarray, others: np.ndarray,
) -> tuple[float, int, int, int, int]:  # fmt: skip
    """From the leaves up, each node is either one frame or the best of its two halves.

    Returns the cost that is saved, the number of frames and of other points, and the most points
    and rows of a frame.
    """
    nodes, costs, (d, n) = own.nodes, own.costs, view.low.shape
    saving, n_near, counted, counted_in = 0.0, 0, n + _POINTS_ALIKE, -1
    for node in range(len(nodes) - 1, -1, -1):
        first = entry(nodes, 3 * node + FIRST)
        n_points = entry(nodes, 3 * node + END) - first
        span = entry(view.spans, first), entry(view.spans, n + first)
        if entry(nodes, 3 * node + NEXT) > node + 1:
            cost = item(costs, node + 1) + item(costs, entry(nodes, 3 * node + 3 + NEXT))
        else:  # of a few points that lie together, one stands for all
            if counted - first >= _POINTS_ALIKE or span[0] != counted_in:
                for k in range(d):
                    stay_rolled()
                    set_item(scratch, k, item(view.low, k * n + first))
                    set_item(scratch, d + k, item(view.high, k * n + first))
                n_near, counted, counted_in = count_near(tree, span, scratch), first, span[0]
            cost = n_points * n_near * row_cost
        set_item(own.n_rows, node, -1)
        is_hopeful = cost > prices.n_pieces * (_PIECE_COST + n_points * prices.point)
        if is_hopeful and sizes[0] <= n_points <= sizes[1] and _may_share(own, node, prices):
            row_steps, point_steps = _steps(tree, own, node, n_points, prices, scratch)
            n_rows = count_near(tree, span, scratch)
            per_piece = _PIECE_COST + n_points * (prices.point + point_steps * prices.point_step)
            as_frame = prices.n_pieces * (1 + n_rows // sizes[1]) * per_piece
            as_frame += n_rows * (_ROW_COST + (row_steps + 2) * prices.row_step)
            if as_frame < cost:
                saving, cost = saving + cost - as_frame, as_frame
                set_item(own.n_rows, node, n_rows)
        set_item(costs, node, cost)
    n_frames, n_others, most_points, most_rows = _list_frames(own, bounds, others)
    return saving, n_frames, n_others, most_points, most_rows


@inlined
def _may_share(own: _Nodes, node: int, prices: _Prices) -> bool:
    """Whether a node's windows can share an origin."""
    d, fits = own.h.shape[2], True
    for at in range(2 * d * node, 2 * d * node + d):
        stay_rolled()
        h = item(own.h, at)
        fits &= item(own.centre, at + d) - item(own.centre, at) <= prices.widest * h
        fits &= item(own.h, at + d) < _BANDWIDTH_SPREAD * h
    return fits


@inlined
def _steps(
    tree: Tree, own: _Nodes, node: int, n_points: int, prices: _Prices, scratch: np.ndarray
) -> tuple[float, float]:
    """Those of a row and of a point, in a node's frame. The scratch is left with its box."""
    d = scratch.shape[1]
    for k in range(d):
        stay_rolled()
        at = 2 * d * node + k
        least, most = _clipped(tree, k, own.low, at), _clipped(tree, k, own.high, at + d)
        unsettled = (_clipped(tree, k, own.low, at + d) - least) + (
            most - _clipped(tree, k, own.high, at)
        )
        if prices.two_sided:
            unsettled += item(own.centre, at + d) - item(own.centre, at)
        share = unsettled / (most - least)
        set_item(scratch, k, least)
        set_item(scratch, d + k, most)
        set_item(scratch, 2 * d + k, 1.0 if share > 1 else share if share > 0 else 0.0)
    row_steps, point_steps, levels = 1.0, 1.0, math.log2(n_points / 4)
    for k in range(d - 1):  # the axis with the largest share takes the most levels
        share, rank = item(scratch, 2 * d + k), 1
        for other in range(d - 1):
            stay_rolled()
            theirs = item(scratch, 2 * d + other)
            rank += (theirs > share) | ((theirs == share) & (other < k))
        row_steps *= 1 + share * levels / rank
        point_steps *= 1 + levels / rank if share else 1.0
    return row_steps, point_steps


@inlined
def _clipped(tree: Tree, axis: int, values: np.ndarray, at: int) -> float:
    """A value, within the extent of the rows."""
    low, high = item(tree.extent, axis), item(tree.extent, tree.extent.shape[1] + axis)
    value = item(values, at)
    return low if value < low else high if value > high else value


@inlined
def _list_frames(own: _Nodes, bounds: np.ndarray, others: np.ndarray) -> tuple[int, int, int, int]:
    nodes, node, n_frames, n_others, most_points, most_rows = own.nodes, 0, 0, 0, 0, 0
    while node < len(nodes):
        first, end = entry(nodes, 3 * node + FIRST), entry(nodes, 3 * node + END)
        after, n_rows = entry(nodes, 3 * node + NEXT), entry(own.n_rows, node)
        if n_rows >= 0:
            set_item(bounds, 2 * n_frames, first)
            set_item(bounds, 2 * n_frames + 1, end)
            most_points, most_rows = larger(most_points, end - first), larger(most_rows, n_rows)
            n_frames += 1
        elif after == node + 1:
            for point in range(first, end):
                stay_rolled()
                set_item(others, n_others, point)
                n_others += 1
        node = after if n_rows >= 0 else node + 1
    return n_frames, n_others, most_points, most_rows
