"""The compiled loops that go through all the members of a density in one call."""

import math

import numpy as np

from fsu_dask.simd.compile import in_place, inlined


@inlined
def _count_up_to(rising: np.ndarray, member: int, limit: float) -> int:
    low, high = 0, rising.shape[1]
    while low < high:
        middle = (low + high) // 2
        if rising[member, middle] <= limit:
            low = middle + 1
        else:
            high = middle
    return low


@in_place
def _fill_counts(rising: np.ndarray, limits: np.ndarray, counts: np.ndarray) -> None:
    for member in range(limits.shape[0]):
        for k in range(limits.shape[1]):
            counts[member, k] = _count_up_to(rising, member, limits[member, k])


def counts_up_to(rising: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Count the entries of `rising[member]` that are at most each of `limits[member]`."""
    counts = np.empty(limits.shape, np.int64)
    _fill_counts(np.ascontiguousarray(rising), np.ascontiguousarray(limits), counts)
    return counts


@inlined
def _in_tent(low: float, peak: float, high: float, share: float) -> float:
    """Invert the triangular distribution."""
    width = high - low
    if share <= (peak - low) / width:
        return low + math.sqrt(share * ((peak - low) * width))
    return high - math.sqrt((1.0 - share) * ((high - peak) * width))


@in_place
def place_draws(
    reached: np.ndarray,
    shares: np.ndarray,
    nodes: np.ndarray,
    starts: np.ndarray,
    points: np.ndarray,
) -> None:
    """Turn the uniform numbers in `points[axis, member, point]` into places on the grid.

    `reached[member]` is the running share of the mass, over the flattened grid. Each of
    `shares[member]` picks a node by it, and the point falls in the tent around that node. Axis k
    has the `nodes[starts[k]:starts[k + 1]]`. A member whose `reached` is NaN gets NaN.
    """
    n_axes, n_members, n_points = points.shape
    for member in range(n_members):
        has_mass = reached[member, -1] > 0
        for point in range(n_points):
            rest = _count_up_to(reached, member, shares[member, point])
            for axis in range(n_axes - 1, -1, -1):
                first, size = starts[axis], starts[axis + 1] - starts[axis]
                node, rest = first + rest % size, rest // size
                low = nodes[node - 1 if node > first else node]
                high = nodes[node + 1 if node < first + size - 1 else node]
                place = _in_tent(low, nodes[node], high, points[axis, member, point])
                points[axis, member, point] = place if has_mass else np.nan
