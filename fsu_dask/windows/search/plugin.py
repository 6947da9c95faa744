"""The pilot density of the improved Sheather–Jones method, in any number of axes.

The best pilot for the roughness `ψₛ = ∫ |ω|²ˢ |φ(ω)|²` depends on `ψₛ₊₁`, and so on upwards.
Instead of ending that chain at a normal density, it is closed into a loop. A Gaussian pilot of
variance `t` damps the power by `exp(-t |ω|²)`.
"""

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from fsu_dask.windows.search.binning import outer_product
from fsu_dask.windows.search.spectrum import Spectrum

_HIGHEST_ORDER = 7
_SHAPE_ROUNDS = 3
_MOST_TURNS = 200
_SHELLS_PER_E_FOLD = 32


def pilot_spectrum(spectrum: Spectrum) -> Spectrum:
    """The spectrum of the pilot density, whose error stands in for that of the true one."""
    d = len(spectrum.axes)
    if not spectrum.self_pairs:
        return spectrum
    units = spectrum.deviations
    gains = _pilot_gains(spectrum, units)
    for _ in range(_SHAPE_ROUNDS - 1 if d > 1 else 0):
        # The pilot is round in units in which the density curves alike along every axis.
        curvatures = [
            spectrum.total([*gains[:axis], gains[axis] * own**4, *gains[axis + 1 :]])
            for axis, own in enumerate(spectrum.frequencies)
        ]
        normal = 0.75 * spectrum.total(gains) / spectrum.deviations**4
        units = np.maximum(curvatures, normal / 4) ** -0.25
        gains = _pilot_gains(spectrum, units)
    return replace(spectrum, power=spectrum.power * outer_product(gains))


def _pilot_gains(spectrum: Spectrum, units: np.ndarray) -> list[np.ndarray]:
    units = units / np.prod(units) ** (1 / len(units))
    squares = [(own * unit) ** 2 for own, unit in zip(spectrum.frequencies, units, strict=True)]
    radii, power = _shells(reduce(np.add.outer, squares).ravel(), spectrum.power.ravel())
    widest = float(np.max(spectrum.deviations / units)) ** 2
    t = _pilot_variance(radii, power, len(units), spectrum.self_pairs, widest)
    return [np.exp(-t * own) for own in squares]


def _shells(squares: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The power in thin shells of `|ω|²`, apart from the constant wave."""
    levels = np.round(_SHELLS_PER_E_FOLD * np.log(squares[1:])).astype(np.int64)
    lowest = levels.min(initial=0)
    totals = np.bincount(levels - lowest, power[1:])
    return np.exp((lowest + np.arange(len(totals))) / _SHELLS_PER_E_FOLD), totals


def _pilot_variance(
    squares: np.ndarray, power: np.ndarray, d: int, self_pairs: float, widest: float
) -> float:
    def spike(order: int) -> float:
        """`ψ` of a single point under the damping `exp(-|ω|² / 2)`."""
        return math.prod(range(d, d + 2 * order, 2)) / (2 * math.pi) ** (d / 2)

    def roughness(order: int, t: float) -> float:
        # Hardly any density is sweeper than the normal. This keeps small samples in bounds.
        least = spike(order) / (2 * widest) ** (order + d / 2)
        return max(float(np.sum(power * squares**order * np.exp(-t * squares))), least)

    def balanced(order: int, next_roughness: float, factor: float) -> float:
        return (factor * spike(order) * self_pairs / next_roughness) ** (1 / (order + 1 + d / 2))

    # From below, the loop stops at the finest structure that stands out from the noise.
    variance = 0.25
    for _ in range(_MOST_TURNS):
        t = previous = variance
        for order in range(_HIGHEST_ORDER - 1, 1, -1):
            higher = roughness(order + 1, t)
            t = balanced(order, higher, (1 + 2 ** -(order + d / 2)) * 2 / 3)
        variance = (d * self_pairs / (4 * math.pi) ** (d / 2) / roughness(2, t)) ** (2 / (d + 4))
        if variance < previous * 1.001:
            break
    # Sheather and Jones's last stage: the self-pairs make up for what the pilot smooths away.
    return balanced(2, higher, 2 ** -(2 + d / 2))
