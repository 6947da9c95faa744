"""How widely a column's values spread, along a line or around a circle."""

from collections.abc import Sequence

import numpy as np

from fsu_dask.spec.boundary import Boundary

QUARTILES = np.array([0.25, 0.75])
_EPSILON = float(np.finfo(float).eps)
_SEAM_MATTERS = 1.05  # a deviation this close to that of the best cut leaves the seam where it is


def is_constant(low: float, high: float, dtype: np.dtype | None = None) -> bool:
    """Whether the ends are no farther apart than a few operations leave equal values."""
    stored = float(np.finfo(dtype).eps) if dtype is not None and dtype.kind == "f" else 0.0
    return high - low <= max(8 * _EPSILON, 2 * stored) * max(-low, high)


def spanning(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The `[..., (low, high)]` of some parts together."""
    each = np.array(parts)
    return np.stack([each[..., 0].min(axis=0), each[..., 1].max(axis=0)], axis=-1)


def weighted_quartiles(values: np.ndarray, weights: np.ndarray) -> list[float]:
    shares = weights / weights.sum()
    return np.quantile(values, QUARTILES, weights=shares, method="inverted_cdf").tolist()


def deviation(values: np.ndarray, weights: np.ndarray) -> float:
    unit = float(np.ptp(values)) or 1.0
    scaled = (values - values[0]) / unit
    shares = weights / weights.sum()
    return float(np.sqrt(np.sum(shares * np.square(scaled - np.sum(shares * scaled))))) * unit


def unrolled(values: np.ndarray, weights: np.ndarray, boundary: Boundary) -> np.ndarray:
    """A periodic axis's values, with the circle cut where that leaves them least spread.

    Those before the cut move up by a period.
    """
    if boundary.kind != "periodic":
        return values
    period, order = boundary.high - boundary.low, np.argsort(values)
    turns, shares = (values[order] - boundary.low) / period, weights[order] / weights.sum()
    turns -= np.sum(shares * turns)
    moved, moved_turns = np.cumsum(shares), np.cumsum(shares * turns)
    at_seam = np.sum(shares * turns**2)
    variances = at_seam + 2 * moved_turns + moved * (1 - moved)
    variances[np.append(np.diff(turns) == 0, True)] = np.inf  # equal values move together
    best = np.argmin(variances)
    if not variances[best] * _SEAM_MATTERS**2 < at_seam:
        return values
    return np.where(values <= values[order[best]], values + period, values)
