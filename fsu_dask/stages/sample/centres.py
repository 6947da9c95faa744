"""The value that is taken from `y` before it is summed, so that an offset costs no digits.

It is the value in the range of `y` that is nearest to zero. Taking that away makes no row larger,
so huge values can spoil only the windows that hold them.
"""

import numpy as np

_NARROW = 1 / 16  # of the size of y. Less spread than that is an offset worth taking away.
_HARMLESS = 2**10  # times the least size of y


def nearest_zero(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The centres of these ranges. An empty range has zero."""
    return np.where(low <= high, np.maximum(low, np.minimum(high, 0.0)), 0.0)


def shared_centres(centres: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The centres of several parts' rows together. The parts run along the first axis."""
    counted = np.where(weights > 0, centres, np.nan)
    return nearest_zero(np.fmin.reduce(counted), np.fmax.reduce(counted))


def guessed_centres(ordered: np.ndarray) -> np.ndarray:
    """From `[response, some sorted values]`, while the others are unknown."""
    centres, middle = nearest_zero(ordered[:, 0], ordered[:, -1]), ordered[:, ordered.shape[1] // 2]
    return np.where(abs(middle - centres) <= _NARROW * abs(middle), centres, 0.0)


def corrected_centres(guessed: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """The guesses, apart from those that dwarf some values in `[response, (low, high)]`."""
    centres = nearest_zero(*ranges.T)
    return np.where(abs(guessed) / _HARMLESS > abs(centres), centres, guessed)
