"""A Laplacian density on one axis: the sorted rows are carried to the points by their decay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fsu_dask.points.sums.summing import Arranged
from fsu_dask.points.sums.views import Probes
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import add_item, item
from fsu_dask.stages.sort.whole import in_first_order, sorted_order, sorted_rows

_SHORT = 0.01  # bandwidths, over which seven terms of the exponential's series are exact


@dataclass(frozen=True)
class DecaySummer:
    h: float

    def arrange(self, columns: Sequence[np.ndarray], sets: np.ndarray | None) -> Arranged:
        x, *weights = columns
        return (sorted_rows(np.column_stack([x, weights[-1]])) if weights else np.sort(x)[:, None],)

    def add(self, sums: np.ndarray, probes: Probes, parts: Sequence[Arranged]) -> None:
        order = sorted_order(probes.z[0])
        points, found = probes.z[0, order], np.zeros(len(sums))
        for (rows,) in parts:
            for way in (1, -1):
                _carry(rows, points, way, 1 / self.h, found)
        sums[:, 0] += in_first_order(found, order)


@in_place
def _carry(
    rows: np.ndarray, points: np.ndarray, way: int, per_unit: float, sums: np.ndarray
) -> None:
    """Add to each point the rows behind it on this way. One at the point counts on the way up."""
    (n, width), m = rows.shape, len(points)
    row, end, point = (0, n, 0) if way > 0 else (n - 1, -1, m - 1)
    running, place = 0.0, -np.inf
    while 0 <= point < m:
        z, x = (
            way * item(points, point),
            way * item(rows, row * width) if row != end else np.inf,
        )
        if x < z or (x == z and way > 0):
            weight = item(rows, row * width + 1) if width > 1 else 1.0
            running, place = _decayed(running, (x - place) * per_unit) + weight, x
            row += way
        else:
            if running:
                add_item(sums, point, _decayed(running, (z - place) * per_unit))
            point += way


@inlined
def _decayed(value: float, distance: float) -> float:
    """A factor near one would round the same way at each of many short steps, unlike the loss."""
    if distance > _SHORT:
        return value * math.exp(-distance)
    t = distance
    high = 1 / 24 - t * (1 / 120 - t * (1 / 720 - t * (1 / 5040)))
    return value - value * (t * (1 - t * (1 / 2 - t * (1 / 6 - t * high))))
