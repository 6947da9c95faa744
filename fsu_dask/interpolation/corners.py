"""Interpolation between the corners of the grid cell that holds each point."""

import numpy as np

from fsu_dask.simd.compile import compiled, inlined


@inlined
def _cell_of(nodes: np.ndarray, first: int, last: int, x: float) -> int:
    """The i in [first, last) with nodes[i] <= x <= nodes[i + 1]: at once on an even grid."""
    share = (x - nodes[first]) / (nodes[last] - nodes[first])
    guess = min(first + int(share * (last - first)), last - 1)
    if nodes[guess] <= x < nodes[guess + 1]:
        return guess
    while last - first > 1:
        middle = (first + last) // 2
        if nodes[middle] <= x:
            first = middle
        else:
            last = middle
    return first


@compiled
def interpolate_points(
    points: np.ndarray,
    sets: np.ndarray | None,
    rows_per_set: int,
    nodes: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
    slack: np.ndarray,
    values: np.ndarray,
    first_row: int,
    inverse_distance: bool,
    out: np.ndarray,
    masses: np.ndarray | None,
) -> None:
    """Fill `out` (points, fields) from `values` (grid points, fields) at `points` (axes, points).

    Axis k has the ascending `nodes[starts[k]:starts[k + 1]]`, and a corner's row in `values` is
    the sum of its nodes' `offsets`. A point within `slack[k]` of an end counts as on that end.
    Corners that are NaN are left out, and the others share their weight.

    With `sets`, `values` holds one grid after another, and each point reads that of its own set.
    The set -1 has no rows, and so gives NaN.

    `values` may be a slab that starts at `first_row`. If given, `masses` receives the
    weight behind each entry of `out`, with which the slabs' answers can be averaged.
    """
    n_axes, n_points = points.shape
    rows = np.empty(1 << n_axes, np.int64)
    weights = np.empty(1 << n_axes)
    for point in range(n_points):
        # Each axis doubles the corners. Until all have, inverse distance holds squared distances.
        n_corners = 1
        rows[0] = -first_row
        if sets is not None:
            rows[0] += sets[point] * rows_per_set
        weights[0] = 0.0 if inverse_distance else 1.0
        for axis in range(n_axes):
            first, last = starts[axis], starts[axis + 1] - 1
            x = points[axis, point]
            if not (
                np.isfinite(x) and nodes[first] - slack[axis] <= x <= nodes[last] + slack[axis]
            ):
                n_corners = 0
                break
            if first == last:
                continue
            x = min(max(x, nodes[first]), nodes[last])
            cell = _cell_of(nodes, first, last, x)
            share = (x - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
            for corner in range(n_corners):
                rows[n_corners + corner] = rows[corner] + offsets[cell + 1]
                rows[corner] += offsets[cell]
                if inverse_distance:
                    weights[n_corners + corner] = weights[corner] + (1.0 - share) ** 2
                    weights[corner] += share**2
                else:
                    weights[n_corners + corner] = weights[corner] * share
                    weights[corner] *= 1.0 - share
            n_corners *= 2
        if inverse_distance and n_corners:
            nearest = weights[:n_corners].min()
            for corner in range(n_corners):
                weights[corner] = 1.0 if weights[corner] == nearest else nearest / weights[corner]
        for field in range(values.shape[1]):
            total = mass = 0.0
            for corner in range(n_corners):
                if weights[corner] == 0.0 or not 0 <= rows[corner] < len(values):
                    continue
                value = values[rows[corner], field]
                if not np.isnan(value):
                    total += weights[corner] * value
                    mass += weights[corner]
            out[point, field] = total / mass if mass > 0.0 else np.nan
            if masses is not None:
                masses[point, field] = mass
