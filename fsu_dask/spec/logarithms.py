"""To decades and back, without losing the round numbers that people give."""

import numpy as np

_LEAST = float(np.finfo(float).tiny)
_DECADES = (-307.0, 308.0)  # that float64 holds
_DIGITS = 13  # survive the logarithm and its inverse, for all but extreme values


def decades(values: np.ndarray) -> np.ndarray:
    """Zero and negative values lie below all others, and so off any grid."""
    return np.log10(np.where(values <= 0, _LEAST, values))


@np.errstate(over="ignore", invalid="ignore")
def powers_of_ten(exponents: np.ndarray) -> np.ndarray:
    """Where several floats have the same logarithm, such as 300 and its neighbours, a round one."""
    exponents = np.clip(exponents, *_DECADES)
    plain, places = 10.0**exponents, _DIGITS - 1 - np.floor(exponents)
    up, down = 10.0 ** places.clip(min=0), 10.0 ** (-places).clip(min=0)
    found, rounded = plain, np.rint(plain * up / down) * down / up
    for candidate in (np.nextafter(plain, np.inf), np.nextafter(plain, 0), plain, rounded):
        found = np.where(np.log10(candidate) == exponents, candidate, found)
    return found
