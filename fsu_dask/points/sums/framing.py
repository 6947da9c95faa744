"""Which points share a frame, and which are summed directly. Costs are in about nanoseconds."""

import numpy as np

from fsu_dask.points.sums.direct import Direct
from fsu_dask.points.sums.frames import LARGEST_EXPONENT, Frames, row_length
from fsu_dask.points.sums.tree import END, FIRST, NEXT, children, node_boxes

_LEAST_POINTS, _POINTS_ALIKE = 48, 128
_PIECE_COST = 150_000  # of the turns through Python, for each axis
_FRAME_COST = 500_000  # of those for a whole frame, during which other threads wait too
_ROW_COST, _STEP_COST, _CHANNEL_COST = 60, 8, 0.5  # of a row or point: in all, and for each step
_BANDWIDTH_SPREAD = 2.0**16  # so that powers in the unit of one bandwidth stay in range for all
_MOST_CANCELLING = 400.0  # what the powers of an endless kernel may lose by the frame's width


def choose_frames(frames: Frames, direct: Direct, nodes: np.ndarray) -> list[slice]:
    """The runs of points that are cheaper as frames. The points are in the order of `nodes`."""
    view, sizes = frames.view, nodes[:, END] - nodes[:, FIRST]
    # Of a few points that lie together, one stands for all.
    starts = np.arange(0, len(view.own), _POINTS_ALIKE)
    n_near = frames.tree.count_near(
        view.low[:, starts].T, view.high[:, starts].T, view.spans[:, starts]
    )
    before = np.append(0, np.cumsum(np.repeat(n_near, _POINTS_ALIKE)))
    costs = (before[nodes[:, END]] - before[nodes[:, FIRST]]) * direct.row_cost
    hopeful = np.flatnonzero((sizes >= _LEAST_POINTS) & (costs > _FRAME_COST + 300 * sizes))
    if not len(hopeful):
        return []
    as_frame = _frame_costs(frames, nodes, hopeful)
    if not (is_cheaper := as_frame < costs[hopeful]).any():
        return []
    # From the leaves up, each node is either one frame or the best of its two halves.
    above = np.searchsorted(hopeful[is_cheaper], [hopeful, nodes[hopeful, NEXT]])
    is_frame = np.zeros(len(nodes), bool)
    for place in np.flatnonzero(above[0] < above[1])[::-1].tolist():
        node = hopeful[place]
        halves = sum(costs[child] for child in children(nodes, node))
        is_frame[node], costs[node] = as_frame[place] < halves, min(as_frame[place], halves)
    chosen, after = [], 0
    for node in np.flatnonzero(is_frame).tolist():
        if node >= after:
            chosen.append(slice(*nodes[node, :NEXT].tolist()))
            after = nodes[node, NEXT]
    return chosen


@np.errstate(all="ignore")
def _frame_costs(frames: Frames, nodes: np.ndarray, which: np.ndarray) -> np.ndarray:
    """Infinite for a node whose windows can't share an origin."""
    channels, view, costs = frames.channels, frames.view, np.full(len(which), np.inf)
    centre, low, high, h = (
        node_boxes(columns, nodes)[which].transpose(1, 0, 2)
        for columns in (view.centre, view.low, view.high, frames.h)
    )
    n_points, width = nodes[which, END] - nodes[which, FIRST], centre[1] - centre[0]
    fits = (width <= _widest(frames) * h[0]) & (h[1] < _BANDWIDTH_SPREAD * h[0])
    at = np.flatnonzero(fits.all(axis=1) & (n_points <= frames.most_rows))
    low, high = (ends[:, at].clip(*frames.tree.extent) for ends in (low, high))
    spans = view.spans[:, nodes[which[at], FIRST]]
    n_points, n_rows = n_points[at], frames.tree.count_near(low[0], high[1], spans)

    kernel, d = channels.model.kernel, len(frames.z)
    unsettled = (low[1] - low[0]) + (high[1] - high[0]) + width[at] * kernel.two_sided
    shares = np.nan_to_num(unsettled / (high[1] - low[0])).clip(0, 1)[:, :-1]
    shares, levels = np.sort(shares)[:, ::-1], np.log2(n_points / 4)[:, None] / np.arange(1, d)
    row_steps, point_steps = (np.prod(1 + own * levels, axis=1) for own in (shares, shares > 0))
    step = _STEP_COST + _CHANNEL_COST * row_length(channels)
    n_pieces, n_turns = 2 ** (d * kernel.two_sided), 1 + n_rows // frames.most_rows
    contraction = sum(len(wiring.contraction.terms) for wiring in channels.wirings)
    per_piece = d * _PIECE_COST + n_points * (_ROW_COST + contraction + point_steps * step)
    per_row = _ROW_COST + (row_steps + 2) * step * 1.5 ** (d * kernel.two_sided)
    costs[at] = _FRAME_COST + n_pieces * n_turns * per_piece + n_rows * per_row
    return costs


def _widest(frames: Frames) -> float:
    """The most bandwidths between two centres of a frame, along an axis."""
    model = frames.channels.model
    if not model.kernel.is_endless:
        return 1.0 if model.kernel.two_sided else 2.0
    power = max(max(channel.factors) for channel in frames.channels.outputs)
    return min(_MOST_CANCELLING ** (1 / max(power, 1)), LARGEST_EXPONENT / (4 * model.n_axes))
