"""Equal cells along one axis, only where the data is.

Sparse tails are left out and wide gaps are closed, so that neither coarsens the cells.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fsu_dask.spec.boundary import Boundary
from fsu_dask.windows.search.rounding import Rounding

_SHARES = 256  # the axis is judged in this many stretches of equal weight
_MARGIN = 1 / 8  # of the dense length, on either side of it


class Stretch(NamedTuple):
    """Cells cover `[low, high]`. They count less and less outside `[full_low, full_high]`."""

    low: float
    high: float
    full_low: float
    full_high: float


@dataclass(frozen=True)
class Cells:
    """Closed intervals, which the search takes to be adjacent and `width` apart."""

    low: np.ndarray
    high: np.ndarray
    width: float
    taper: np.ndarray  # falls to zero towards a cut, which would otherwise look like a jump
    evenness: np.ndarray  # makes up for cells that hold more or fewer rounded values
    walls: tuple[bool, bool]  # whether each end reflects
    periodic: bool

    def __len__(self) -> int:
        return len(self.low)

    @property
    def length(self) -> float:
        return len(self) * self.width


def dense_stretches(
    ordered: np.ndarray, weights: np.ndarray, typical_share: float, contrast: float
) -> np.ndarray:
    """Rows `(low, high)` where the density is over `1 / contrast` of a typical one.

    That is the density which `typical_share` of the weight exceeds.
    """
    n_shares = min(max(len(ordered) // 8, 16), _SHARES)
    cumulative = np.cumsum(weights / weights.max())
    places = np.searchsorted(cumulative, np.arange(n_shares) / n_shares * cumulative[-1])
    knots = np.unique(np.append(ordered[places], ordered[-1]))
    if len(knots) < 2:
        return np.empty((0, 2))
    widths = np.diff(knots)
    share = min(max(typical_share, 8 / len(widths)), 0.5)  # a few widths are a noisy guide
    dense = widths / contrast <= np.quantile(widths, share, method="lower")
    return knots[np.flatnonzero(np.diff(dense, prepend=False, append=False))].reshape(-1, 2)


def with_margins(
    dense: np.ndarray, extent: tuple[float, float], boundary: Boundary
) -> list[Stretch]:
    """Widen the dense stretches, and join those that then meet."""
    length = np.diff(dense).sum()
    margin = _MARGIN * length
    while True:
        apart = dense[1:, 0] - dense[:-1, 1] > 2 * margin
        lows, highs = dense[np.append(True, apart), 0], dense[np.append(apart, True), 1]
        if (highs - lows + 2 * margin).sum() <= 2.5 * length:
            break
        margin /= 2

    def end(full: float, way: int, *limits: float) -> tuple[float, float]:
        for limit in limits:
            if way * (limit - full) <= margin:
                return limit, limit
        return full + way * margin, full

    starts = [end(low, -1, boundary.low, extent[0]) for low in lows]
    stops = [end(high, 1, boundary.high, extent[1]) for high in highs]
    return [Stretch(a[0], b[0], a[1], b[1]) for a, b in zip(starts, stops, strict=True)]


def cut_cells(
    stretches: list[Stretch], width: float, rounding: Rounding, boundary: Boundary
) -> Cells:
    """Cells of about `width`. On evenly rounded data each holds a whole number of steps."""
    width = max(width, 4 * np.spacing(max(-stretches[0].low, stretches[-1].high)))
    if rounding.origin is None:
        edges = [
            np.linspace(s.low, s.high, max(round((s.high - s.low) / width), 1) + 1)
            for s in stretches
        ]
    else:
        steps_per_cell = math.ceil(width / rounding.gap)
        width = steps_per_cell * rounding.gap
        edges = [
            _between_steps(s, rounding.origin, rounding.gap, steps_per_cell, boundary)
            for s in stretches
        ]
    low, high = np.concatenate([e[:-1] for e in edges]), np.concatenate([e[1:] for e in edges])
    evenness = np.ones(len(low)) if rounding.origin is None else width / (high - low)
    high[:-1] = np.minimum(high[:-1], np.nextafter(low[1:], -np.inf))
    taper = np.concatenate([_taper(s, e) for s, e in zip(stretches, edges, strict=True)])
    touches = stretches[0].low == boundary.low, stretches[-1].high == boundary.high
    walls = touches if boundary.kind == "reflect" else (False, False)
    periodic = boundary.kind == "periodic" and all(touches)
    return Cells(low, high, float(width), taper, evenness, walls, periodic)


def _between_steps(
    stretch: Stretch, origin: float, step: float, steps_per_cell: int, boundary: Boundary
) -> np.ndarray:
    """Edges halfway between rounded values, or cells would beat against them."""
    slack = 0.1  # of a step, for a value that lies on an end
    is_wrapped = boundary.kind == "periodic" and stretch.high == boundary.high
    first = math.ceil((stretch.low - origin) / step - slack)
    last = math.floor((stretch.high - origin) / step + (-slack if is_wrapped else slack))
    n_steps = max(last - first + 1, 1)
    n_cells = math.ceil(n_steps / steps_per_cell)
    if stretch.high != boundary.high:
        n_steps = n_cells * steps_per_cell
    edges = origin + (first - 0.5 + np.linspace(0, n_steps, n_cells + 1).round()) * step
    return np.clip(edges, boundary.low, boundary.high) if boundary.kind == "reflect" else edges


def _taper(stretch: Stretch, edges: np.ndarray) -> np.ndarray:
    centres, depth = edges[:-1] + np.diff(edges) / 2, np.zeros(len(edges) - 1)
    for full, end in ((stretch.full_low, stretch.low), (stretch.full_high, stretch.high)):
        if full != end:
            depth += np.clip((centres - full) / (end - full), 0, 1)
    return np.cos(np.pi / 2 * depth) ** 2
