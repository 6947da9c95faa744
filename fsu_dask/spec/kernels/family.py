"""What the stages ask of a kernel. Each family answers in a file of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import ClassVar, Literal

import numpy as np
from numpy.polynomial import polynomial

# For each rate λ, the coefficients of the polynomial that multiplies exp(λu), lowest first.
# Complex rates come in conjugate pairs.
Terms = dict[complex, tuple[complex, ...]]
# An axis's grid points and bandwidths, and the extent of the data along it if that is known.
AxisExtent = tuple[np.ndarray, np.ndarray, tuple[float, float] | None]


@dataclass(frozen=True)
class Kernel:
    """The methods here suit an exact kernel: on each side of zero, a sum of `uᵖ exp(λu)`."""

    name: str
    peak: float  # K(0)
    terms: Terms = field(compare=False)  # K(u) / K(0) for u >= 0
    variance: float
    aliases: str = ""  # with spaces between them
    two_sided: bool = False  # whether the formula holds |u|
    padding: float = 1.0  # bandwidths beyond the data that a density's grid covers
    negative: bool = False
    as_series: bool = False

    # How the sweep gets from cells to grid points.
    walk: ClassVar[Literal["pivots", "decay", "cells"]]
    # A window ends at h, so its points can be counted, and several axes' kernels can be added.
    has_edges: ClassVar[bool] = False
    # A window is the whole axis, so it has no count or weight of its own.
    is_endless: ClassVar[bool] = False
    # Over each cell, a series stands for the kernel, to within a tolerance.
    is_approximate: ClassVar[bool] = False

    def __call__(self, u: np.ndarray) -> np.ndarray:
        distance = np.abs(u)
        inside = distance <= (1 if self.has_edges else np.inf)
        return self.peak * _evaluated(self.terms, np.where(inside, distance, 0)) * inside

    def area_to(self, u: np.ndarray) -> np.ndarray:
        """The integral from zero to `u`, which runs from -1/2 to 1/2."""
        distance = np.minimum(np.abs(u), self.cut_off(0.0))
        return np.sign(u) * _evaluated(self.integral(1), distance)

    def integral(self, side: int) -> Terms:
        """`area_to` left (`side < 0`) or right of zero, up to a bounded kernel's edge."""
        sign, plain = -1 if side < 0 else 1, self.terms.get(0, (0,))
        terms: Terms = {
            sign * rate: (sign * self.peak * own[0] / rate,)
            for rate, own in self.terms.items()
            if rate
        }
        start = sign / 2 if self.is_endless else -sum(own[0] for own in terms.values()).real
        powers = (self.peak * c * sign**p / (p + 1) for p, c in enumerate(plain) if 0 in self.terms)
        return {0: (start, *powers), **terms}

    def transfer(self, frequencies: np.ndarray) -> np.ndarray:
        """`∫ K(u) cos(ωu) du`, for `ω >= 0`."""
        raise NotImplementedError

    def cut_off(self, tolerance: float) -> float:
        """The number of bandwidths beyond which a point adds nothing that matters."""
        raise NotImplementedError

    @property
    def has_exponentials(self) -> bool:
        return any(self.terms)

    @property
    def reach(self) -> float:
        """A window's half-width in bandwidths. An unbounded kernel counts as an Epanechnikov."""
        return 1.0 if self.has_edges else math.sqrt(5 * self.variance)

    def deviation(self, n_axes: int, additive: bool) -> float:
        """The standard deviation along one axis at `h = 1`, by which rules scale to a kernel."""
        return math.sqrt((self.variance + (n_axes - 1) / 3) / n_axes if additive else self.variance)

    def noise(self, order: np.ndarray, tolerance: float) -> np.ndarray:
        """The share of a window's weight below which a term of each order may be only error."""
        up_to_quadratic = not self.has_exponentials and len(self.terms.get(0, ())) <= 3
        return (2e-13 if up_to_quadratic else 4e-12) * np.where(order, 30 * 3.0**order, 1)

    def for_varying_bandwidths(self) -> "Kernel":
        return self

    def expansion(
        self, axes: Sequence[AxisExtent], n_points: int, degree: int, tolerance: float
    ) -> tuple[int, float]:
        """The length of the series over a cell, and a cell's width in bandwidths."""
        return 0, 0.0

    def cuts(
        self, low: np.ndarray, high: np.ndarray, bandwidth: np.ndarray, cell_width: float
    ) -> np.ndarray:
        """Where cells must begin, for windows from `low` to `high`."""
        return np.concatenate([low, np.nextafter(high, np.inf)])

    def anchor(self, rate: complex) -> str:
        """The point of a cell about which it sums a rate's terms."""
        return "centre"

    def lengths(self, exponent: int, series_length: int) -> dict[complex, int]:
        """For each rate, how many powers a cell must sum for `K ** exponent`."""
        sides = (self.power(exponent, side).items() for side in (1, -1))
        return {rate: len(own) for terms in sides for rate, own in terms if rate.imag >= 0}

    def power(self, exponent: int, side: int) -> Terms:
        """`(K / K(0)) ** exponent` left (`side < 0`) or right of zero."""
        sign = -1 if side < 0 else 1
        result: Terms = {0: (1,)}
        for _ in range(exponent):
            product: Terms = {}
            for rate, factor in result.items():
                for own_rate, own in self.terms.items():
                    signed = [value * sign**p for p, value in enumerate(own)]
                    total = rate + sign * own_rate
                    term = polynomial.polymul(factor, signed)
                    product[total] = tuple(polynomial.polyadd(product.get(total, (0,)), term))
            result = product
        return result


def _evaluated(terms: Terms, u: np.ndarray) -> np.ndarray:
    parts = (
        polynomial.polyval(u, own) * np.exp(rate * u) if rate else polynomial.polyval(u, own)
        for rate, own in terms.items()
    )
    return reduce(np.add, parts).real
