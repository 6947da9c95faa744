"""The exponentials that a point adds to its cell, for the kernels that have any."""

from typing import NamedTuple

import numpy as np

from fsu_dask.simd.compile import in_place
from fsu_dask.simd.guessing import cell_record
from fsu_dask.simd.searching import CellFinder
from fsu_dask.spec.kernels.family import Kernel

_UNDERFLOWED = 2000.0  # bandwidths, beyond which every decaying exponential has
_PAST_THE_EDGE = 8.0


def farthest(kernel: Kernel) -> float:
    """Distances are cut to this, so that the unused sums of a cell beside a window stay finite."""
    return _PAST_THE_EDGE if kernel.has_edges else _UNDERFLOWED


class Envelopes(NamedTuple):
    places: np.ndarray  # (axis, field of the cell that is the origin, row of t)
    rates: np.ndarray  # (1 / h, Re λ, Im λ, largest t); the two rows after t get exp(λ t)


@in_place  # inlined, it is a tenth slower
def fill_envelopes(
    rows: np.ndarray,
    row: int,
    count: int,
    size: int,
    finder: CellFinder,
    axis: int,
    envelopes: Envelopes,
) -> None:
    """From the values of an axis, in `rows[row:]`."""
    places, rates = envelopes
    for i in range(count):
        value = rows[row + i]
        record = cell_record(value, finder)
        for e in range(len(places)):
            if places[e, 0] == axis:
                anchor = finder.cells[record + places[e, 1]]
                t = min(max((value - anchor) * rates[e, 0], -rates[e, 3]), rates[e, 3])
                scale, at = np.exp(rates[e, 1] * t) if rates[e, 1] else 1.0, places[e, 2] * size
                rows[at + i], rows[at + size + i] = t, scale
                if rates[e, 2]:
                    rows[at + size + i] = scale * np.cos(rates[e, 2] * t)
                    rows[at + 2 * size + i] = scale * np.sin(rates[e, 2] * t)
