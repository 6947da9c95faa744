"""Cells that repeat, so that arithmetic can tell a point's cell in place of a search.

On a uniform grid with one bandwidth, the windows' left ends form one lattice and their right ends
another. Each period of the two is two *segments*. A segment names the cell that covers most of it,
and a test that no rounding can fool tells whether a point lies there.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fsu_dask.simd.searching import CELL_FIELDS, CellFinder
from fsu_dask.simd.workspace import aligned

OUTSIDE = 2**59  # added to the position of a point that is in no cell
_LEAST_CELLS = 12
_SLIVER = 1e-4  # of a typical cell. Where the two lattices meet, rounding leaves such cells.
_MOST_UNCOVERED = 0.004  # of the length. A point there sends its whole vector to the search.
_GUARD = 2  # periods beyond the cells, so that the first and last segments are surely outside


class WindowLattice(NamedTuple):
    shape: np.ndarray  # (origin, periods per unit, where the second segment starts, last period)
    segments: np.ndarray  # rows of (the cell's centre, 1 / half-width, limit, bits of its position)


def find_lattice(finder: CellFinder, stride: int) -> WindowLattice | None:
    """For cells that lie `stride` apart in the tensor, if they are regular enough."""
    low, high, centre, per_half = finder.cells.reshape(-1, CELL_FIELDS)[:-2].T
    with np.errstate(all="ignore"):  # cells that reach to the end of the floats fail the tests
        if len(low) < _LEAST_CELLS or (repeat := _repeat(low, high)) is None:
            return None
        edge, period, phase = repeat
        before, after = np.ceil(np.array([edge - low[0], high[-1] - edge]) / period) + _GUARD
        if not before + after < 2 * len(low) + 4 * _GUARD:
            return None
        origin = edge - before * period
        ends = origin + period * (np.arange(before + after + 1)[:, None] + [0, phase]).ravel()
        starts, stops = ends[:-2].clip(low[0], high[-1]), ends[1:-1].clip(low[0], high[-1])
        cells = np.searchsorted(high, starts / 2 + stops / 2).clip(max=len(low) - 1)
        covered = np.minimum(stops, high[cells]) - np.maximum(starts, low[cells])
        if not covered.clip(0).sum() >= (1 - _MOST_UNCOVERED) * (high[-1] - low[0]):
            return None
    segments = _records(low, high, centre, per_half, np.arange(len(low)) * stride)[cells]
    # Just beyond the cells, a point is tested against the gap that it would lie in.
    first = np.array([low[0] - 2 * period, np.nextafter(high[-1], np.inf)])
    last = np.array([np.nextafter(low[0], -np.inf), high[-1] + 2 * period])
    below, above = _records(first, last, first + period, np.full(2, 1 / period), [OUTSIDE] * 2)
    segments[ends[1:-1] < low[0] + _SLIVER * period] = below
    segments[ends[:-2] > high[-1] - _SLIVER * period] = above
    is_outside = (ends[1:-1] < low[0] - period / 2) | (ends[:-2] > high[-1] + period / 2)
    segments[is_outside] = 0.0, 0.0, 1.0, np.int64(OUTSIDE).view(np.float64)
    records = aligned(segments.size)  # so that none straddles two cache lines
    records[:] = segments.ravel()
    return WindowLattice(np.array([origin, 1 / period, phase, before + after - 1]), records)


def _records(
    low: np.ndarray,
    high: np.ndarray,
    centre: np.ndarray,
    per_half: np.ndarray,
    positions: ArrayLike,
) -> np.ndarray:
    # A point's place in its cell rises with the point, so one nearer than both ends is inside.
    limit = np.minimum((centre - low) * per_half, (high - centre) * per_half)
    return np.column_stack(
        [centre, per_half, limit, np.asarray(positions, np.int64).view(np.float64)]
    )


def _repeat(low: np.ndarray, high: np.ndarray) -> tuple[float, float, float] | None:
    """An edge, the length of the two cells after it, and the first one's share of that."""
    middle = len(low) // 2
    edges = low[high - low > _SLIVER * (high[middle + 2] - low[middle - 2])]
    if len(edges) < _LEAST_CELLS:
        return None
    middle, n_pairs = len(edges) // 2, len(edges) // 8
    first, second, third = edges[middle : middle + 3]
    period = third - first
    if not period > 1000 * np.spacing(max(-low[0], high[-1])):
        return None
    longer = edges[middle + 2 * n_pairs] - first  # many periods tell the length more precisely
    period = longer / np.round(longer / period)
    return first, period, min((second - first) / period, 1.0)
