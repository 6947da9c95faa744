"""The Gaussian, as a short series over narrow cells. docs/method.md derives the bound."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from fsu_dask.spec.kernels.family import AxisExtent, Kernel

CRAMER = 1.0865  # |Heₙ(u)| exp(-u² / 4) <= CRAMER √(n!)
_CELL_WIDTHS = (0.125, 0.25, 0.5, 1.0, 2.0)
_CELL_COST = 12  # sweeping a cell costs about as much as adding this many points


class Gaussian(Kernel):
    walk = "cells"
    is_approximate = True

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self.peak * np.exp(-(np.abs(u) ** 2) / 2)

    def area_to(self, u: np.ndarray) -> np.ndarray:
        from scipy.special import erf  # SciPy loads slowly

        return erf(u / math.sqrt(2)) / 2

    def transfer(self, frequencies: np.ndarray) -> np.ndarray:
        return np.exp(-(frequencies**2) / 2)

    def cut_off(self, tolerance: float) -> float:
        return math.sqrt(-2 * math.log(tolerance))

    def noise(self, order: np.ndarray, tolerance: float) -> np.ndarray:
        return np.where(order, tolerance + 1e-11, min(30 * tolerance, 0.03))

    def lengths(self, exponent: int, series_length: int) -> dict[complex, int]:
        return {0: series_length if exponent else 1}

    def cuts(
        self, low: np.ndarray, high: np.ndarray, bandwidth: np.ndarray, cell_width: float
    ) -> np.ndarray:
        """Cuts that cover each window with cells of at most `cell_width` of its bandwidth."""
        meets = low <= high
        if not meets.any():
            return np.empty(0)
        low, high, bandwidth = low[meets], high[meets], bandwidth[meets]
        # Widths differ by powers of two, so that neighbouring windows share their cuts.
        width = (
            cell_width * bandwidth.min() * np.exp2(np.floor(np.log2(bandwidth / bandwidth.min())))
        )
        # Where floats are nearly as coarse as the cells, a rounded cut would make one too wide.
        grain = np.spacing(np.minimum(np.abs(low), np.abs(high)))
        coarse = grain > 1e-9 * width
        width[coarse] = np.maximum(width[coarse] // grain[coarse], 1) * grain[coarse]
        first, last = np.floor(low / width) - 1, np.ceil(high / width) + 1
        is_new = np.append(
            True, (np.diff(first) != 0) | (np.diff(last) != 0) | (np.diff(width) != 0)
        )
        first, last, width = first[is_new], last[is_new], width[is_new]
        steps = first[:, None] + np.arange(int((last - first).max()) + 1)
        return (steps * width[:, None])[steps <= last[:, None]]

    def expansion(
        self, axes: Sequence[AxisExtent], n_points: int, degree: int, tolerance: float
    ) -> tuple[int, float]:
        spans, window = [], 2 * self.cut_off(tolerance)
        for points, h, extent in axes:
            low, high = extent or (-np.inf, np.inf)
            with np.errstate(over="ignore"):
                steps = np.diff(np.clip(points, low, high)) / h[1:]
                covered = np.minimum(steps, window).sum() + window
                spans.append(float(min(covered, (high - low) / h.min())))
        # Wide cells lose relative accuracy in the tails, which a regression divides by.
        widths = _CELL_WIDTHS[:-1] if degree else _CELL_WIDTHS
        width = min(widths, key=partial(series_cost, spans, n_points, degree, tolerance))
        return _series_length(width, len(axes), tolerance), width


GAUSSIAN = Gaussian("gaussian", (2 * math.pi) ** -0.5, {}, 1, "normal gauss", padding=5)


def _series_length(cell_width: float, n_axes: int, tolerance: float) -> int:
    radius = cell_width / 2 * math.sqrt(n_axes)
    length, error = 0, CRAMER
    while error > tolerance:
        length += 1
        error *= radius / math.sqrt(length)
    return length


def series_cost(
    spans: Sequence[float], n_points: int, degree: int, tolerance: float, width: float
) -> float:
    """In additions to a channel, for cells of this `width` over axes of so many bandwidths."""
    d = len(spans)
    n_sums = math.comb(_series_length(width, d, tolerance) - 1 + 2 * degree + d, d)
    return n_sums * (n_points + _CELL_COST * math.prod(span / width + 1 for span in spans))
