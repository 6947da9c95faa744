"""Noise that all the rows at one value of an axis share, as the flights of one minute do.

Each value's mean is then off the curve by more than its rows' own noise explains. Those quirks are
real, but a fit that follows them shows nothing else.
"""

import numpy as np

from fsu_dask.windows.chooser.glimpses import Column

_FEWEST_VALUES = 40  # a curve through fewer means is still easy to read
_ROWS_PER_VALUE = 10  # at least
_STANDARD_ERRORS = 3
_FARTHEST = 3  # deviations that one slab counts for, so that a few steps or spikes are no noise
_MOST_OF_THE_NOISE = 0.35  # of a row. Larger quirks are what there is to know, as of identifiers.
_TURNS = 12
_ALTERNATES = -0.2  # quirks make the strays of neighbours correlate by -2/3, and a bend by 1


def has_many_ties(column: Column, n_rows: np.ndarray) -> np.ndarray:
    """`[set, 1]`."""
    n_values = column.distinct_ranks[:, -1:] + 1
    are_tied = (n_values < column.counts / 2) & (n_values * _ROWS_PER_VALUE <= n_rows)
    return are_tied & (n_values >= _FEWEST_VALUES)


def dispersion_of(places: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """`[set, 1]`: the variance of the slabs' means, as a multiple of what their rows explain.

    The `sums[term, set, slab]` have the terms of a `Validation`.
    """
    strays, is_judged = _strays(places, sums)
    n_judged = is_judged.sum(axis=-1, keepdims=True).clip(1)

    def mean(values: np.ndarray) -> np.ndarray:
        return values.sum(axis=-1, keepdims=True) / n_judged

    kept, variance = strays, np.ones(n_judged.shape)
    for _ in range(_TURNS):
        kept = np.sign(strays) * np.minimum(abs(strays), _FARTHEST * np.sqrt(variance))
        variance = mean(kept**2).clip(1)
    is_clear = variance > 1 + _STANDARD_ERRORS * 2 / np.sqrt(n_judged)
    alternates = mean(kept[..., 1:] * kept[..., :-1]) < _ALTERNATES * variance
    is_minor = mean(strays**2) < 1 + _MOST_OF_THE_NOISE * mean(sums[0, :, 1:-1] * is_judged)
    return np.where(is_clear & alternates & is_minor, variance, 1.0).min(axis=0)


def _strays(places: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`[response, set, inner slab]`: in standard errors, from the line between those beside it."""
    weights, squared_weights, plain, squares = sums[1], sums[2], sums[3::2], sums[4::2]

    def in_threes(values: np.ndarray) -> np.ndarray:
        return np.array([values[..., :-2], values[..., 1:-1], values[..., 2:]])

    safe, (before, at, after) = weights.clip(1e-150), in_threes(places)
    share = (at - before) / (after - before).clip(1e-300)
    factors = np.array([share - 1, 1 + 0 * share, -share])
    strays = np.sum(factors[:, None] * in_threes(plain / safe), axis=0)
    freedoms = in_threes(weights - squared_weights / safe).sum(axis=0)
    noise = in_threes(squares - plain**2 / safe).sum(axis=0) / freedoms.clip(1e-150)
    is_judged = (in_threes(sums[0] * (weights > 0)) > 1).all(axis=0) & (noise > 1e-12)
    variances = noise * np.sum(factors**2 * in_threes(squared_weights / safe**2), axis=0)
    return np.where(is_judged, strays, 0) / np.sqrt(variances.clip(1e-300)), is_judged
