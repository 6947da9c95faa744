"""A robust curve's windows should suit the noise that is left once its outliers are discounted."""

from dataclasses import replace

import numpy as np

from fsu_dask.windows.chooser.glimpses import Glimpses
from fsu_dask.windows.chooser.rowwise import taken, total

_BESIDE = np.array([-4, -3, -2, -1, 1, 2, 3, 4])  # rows along the axis, whose median a row is near
_STRIDE, _FOR_A_SCALE = 8, np.arange(-20, 28)  # so many rows share a scale, from these rows
_TO_DEVIATION, _FAR = 1.48, 4.0
_FEWEST_ROWS = 32


def without_outliers(glimpses: Glimpses) -> tuple[Glimpses, np.ndarray]:
    """Those move to within a deviation of their neighbours, which leaves a share of the noise.

    That share is `[set, 1]`. Where most values are tied there is no deviation, and nothing moves.
    """
    (column,), counts = glimpses.columns, glimpses.counts
    ranks = np.arange(column.values.shape[1])
    order = np.argsort(np.where(ranks < counts, column.values, np.inf), axis=1, kind="stable")
    weights, responses, shares = taken(glimpses.weights, order), glimpses.responses.copy(), []
    for response in responses:
        y = taken(response, order)
        medians = _running_medians(y, ranks[:, None] + _BESIDE, counts)
        residuals = y - medians
        scales = _running_medians(abs(residuals), ranks[::_STRIDE, None] + _FOR_A_SCALE, counts)
        scales = _TO_DEVIATION * scales[:, ranks // _STRIDE]
        is_far = (abs(residuals) > _FAR * scales) & (scales > 0) & (counts >= _FEWEST_ROWS)
        kept = np.where(is_far, np.sign(residuals) * scales, residuals)
        np.put_along_axis(response, order, np.where(is_far, medians + kept, y), axis=1)
        before, after = (total(weights * own**2) + 1e-300 for own in (residuals, kept))
        shares.append(after / before)
    return replace(glimpses, responses=responses), np.max(shares, axis=0)


def _running_medians(values: np.ndarray, ranks: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of the values at each row of `ranks`, which are mirrored at the ends of each set."""
    places = abs(ranks.ravel())
    places = np.minimum(places, 2 * (counts - 1) - places)
    return np.median(taken(values, places).reshape(len(values), *ranks.shape), axis=2)
