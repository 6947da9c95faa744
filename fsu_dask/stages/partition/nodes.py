"""Where a Gaussian density is cheaper spread onto nodes than expanded in cells."""

import math
from collections.abc import Sequence

import numpy as np

from fsu_dask.spec.kernels.family import AxisExtent
from fsu_dask.spec.kernels.gaussian import series_cost
from fsu_dask.spec.kernels.stencils import N_NODES, Nodes, direct_stencil, spline_stencil
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.cells import Axis, Windows
from fsu_dask.stages.partition.pieces import WindowPiece

MOST_AXES = 3  # on one axis the series is as quick
# Costs are in additions to a channel of a cell.
_WEIGHT_COST, _NODE_COST, _FIXED_COST = 0.3, 40, 10**7


def points_at_once(tolerance: float) -> int:
    """So many additions to one node round by a tenth of the tolerance, at the very worst."""
    return int(tolerance / (5 * np.finfo(float).eps))


def axes_of_nodes(
    model: Model, extents: Sequence[AxisExtent], n_points: int, memory: int
) -> list[Axis] | None:
    """Axes whose cells are nodes, or None if the model's series is the better way."""
    d, at_once = model.n_axes, points_at_once(model.tolerance)
    if not (model.series_length and 1 < d <= MOST_AXES and at_once):
        return None
    found = [_place(*extent, 0.85 * model.tolerance / d) for extent in extents]
    nodes = [own for own in found if own is not None]
    n_padded = math.prod(own.size + 2 * N_NODES for own in nodes)
    if len(nodes) < d or 8 * n_padded * (2 + model.weighing.n_given) > memory // 2:
        return None
    per_point = N_NODES**d + sum(own.stencil.polynomials.size for own in nodes) / 3
    cost = _WEIGHT_COST * per_point * n_points + n_padded * (_NODE_COST + 3 * n_points / at_once)
    spans = [own.size * own.stencil.step for own in nodes]
    if cost + _FIXED_COST > series_cost(spans, n_points, 0, model.tolerance, model.cell_width):
        return None
    return [_axis(own, z, h) for own, (z, h, _) in zip(nodes, extents, strict=True)]


def _place(
    z: np.ndarray, widths: np.ndarray, extent: tuple[float, float] | None, tolerance: float
) -> Nodes | None:
    h, first, last = float(widths[0]), float(z[0]), float(z[-1])
    if np.ptp(widths) or not (1e-290 < h < 1e290 and max(-first, last) < 1e290):
        return None
    step = (last - first) / max(len(z) - 1, 1)
    unevenness = np.abs(z - first - step * np.arange(len(z))).max() + 4 * np.spacing(last - first)
    if unevenness < 0.1 * tolerance * h and (direct := direct_stencil(step / h, tolerance)):
        return Nodes(first, step, len(z), direct)
    stencil = spline_stencil(tolerance)
    step, (low, high) = stencil.step * h, extent or (-math.inf, math.inf)
    low = max(low - step * N_NODES / 2, first - stencil.reach * h)
    high = min(high + step * N_NODES / 2, last + stencil.reach * h)
    is_precise = 4 * np.spacing(high - low) < 0.02 * tolerance * h
    if not (low < high and is_precise and 16 * np.spacing(max(-low, high)) < step):
        return None
    return Nodes(low, step, math.ceil((high - low) / step) + 1, stencil)


def _axis(nodes: Nodes, z: np.ndarray, h: np.ndarray) -> Axis:
    positions = nodes.origin + nodes.step * np.arange(nodes.size)
    place = (z - nodes.origin) / nodes.step
    reach = max(nodes.stencil.reach / nodes.stencil.step, 0.25)  # at least the node at the point
    start, stop = np.clip([np.ceil(place - reach), np.floor(place + reach) + 1], 0, nodes.size)
    whole = Windows(WindowPiece(), np.arange(len(z)), start.astype(int), stop.astype(int), 0.0)
    windows = (whole.select(start < stop),) if (start < stop).any() else ()
    return Axis(z, h, positions, positions, windows, nodes)
