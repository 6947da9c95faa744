"""The functions of one axis that cells sum, and the tables that move and contract those sums."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fsu_dask.spec.kernels import KERNELS
from fsu_dask.spec.kernels.family import Kernel, Terms
from fsu_dask.stages.partition.pieces import WindowPiece
from fsu_dask.stages.sums.coefficients import Coefficients
from fsu_dask.stages.sums.envelopes import farthest


class Element(NamedTuple):
    """The real or imaginary part of `t ** power * exp(rate * t)`."""

    rate: complex
    imaginary: bool
    power: int


class Integrand(NamedTuple):
    """`K(u) ** kernel_power * u ** power`, or with the power `INTEGRATED` a share of its area."""

    kernel_power: int
    power: int


class Frame(NamedTuple):
    """Where sums are anchored. Powers alone count in `unit`; exponentials in the bandwidth."""

    low: np.ndarray
    centre: np.ndarray
    high: np.ndarray
    unit: np.ndarray

    @classmethod
    def of_cells(cls, low: np.ndarray, high: np.ndarray) -> "Frame":
        half = high / 2 - low / 2
        return cls(low, low + half, high, half)

    @classmethod
    def at(cls, place: np.ndarray, unit: np.ndarray) -> "Frame":
        return cls(place, place, place, unit)


ONE = Element(0, False, 0)
INTEGRATED = -1
_Horner = tuple[np.ndarray, np.ndarray]  # as `Coefficients` have them


class Basis:
    """The elements that a job's integrands are made of. All its axes share one basis."""

    def __init__(
        self, kernel: Kernel, integrands: Sequence[Integrand], additive: bool, series_length: int
    ) -> None:
        self.kernel, self.additive, self.series_length = kernel, additive, series_length
        self.parts = {integrand: self._elements_of(integrand) for integrand in integrands}
        pairs = [(whole, part) for whole, parts in self.parts.items() for part in parts]
        elements = dict.fromkeys([ONE, *(part for _, part in pairs)])
        self.rates = list(dict.fromkeys(element.rate for element in elements))
        # Coefficients rows are grouped by rate, as the tables are built.
        pairs.sort(key=lambda pair: self.rates.index(pair[1].rate))
        self.weight_rows = {pair: row for row, pair in enumerate(pairs)}
        self._weight_rates = list(dict.fromkeys(part.rate for _, part in pairs))
        moves = [(new, old) for new in elements for old in self.sources(new)]
        moves.sort(key=lambda pair: self.rates.index(pair[0].rate))
        self.shift_rows = {pair: row for row, pair in enumerate(moves)}

    def _elements_of(self, integrand: Integrand) -> list[Element]:
        lengths = self.kernel.lengths(integrand.kernel_power, self.series_length)
        if integrand.power == INTEGRATED and not self.series_length:
            sides = (self._integral(integrand, side).items() for side in (1, -1))
            lengths = {rate: len(own) for terms in sides for rate, own in terms if rate.imag >= 0}
        return [
            Element(rate, imaginary, power)
            for rate, length in lengths.items()
            for imaginary in ((False, True) if rate.imag else (False,))
            for power in range(length + max(integrand.power, 0))
        ]

    def _integral(self, integrand: Integrand, side: int) -> Terms:
        """Along the other axes, each term of an additive kernel is a box."""
        return (self.kernel if integrand.kernel_power else KERNELS["rectangular"]).integral(side)

    @staticmethod
    def sources(element: Element) -> list[Element]:
        """The elements that make up this one about another origin."""
        return [
            Element(element.rate, imaginary, power)
            for imaginary in ((False, True) if element.rate.imag else (False,))
            for power in range(element.power + 1)
        ]

    @np.errstate(over="ignore", invalid="ignore")
    def shift_table(self, old: Frame, new: Frame, bandwidth: float) -> Coefficients:
        """A column per frame: how sums about `old` become sums about `new`."""
        blocks = []
        for rate in self.rates:
            anchor, pairs = self.kernel.anchor(rate), self._shift_rows_of(rate)[0]
            unit = bandwidth if rate else np.where(new.unit > 1e-300, new.unit, np.inf)
            distance = getattr(old, anchor) - getattr(new, anchor)
            block = self.shift_polynomials(
                variables := self._in_units(rate, distance, old.unit, unit), rate
            )
            if rate:
                block, factor = (
                    Coefficients(block.expanded()),
                    self._envelope(rate, variables[0], most=0),
                )
                for row, (a, b) in zip(block.values, pairs, strict=True):
                    turned = factor * 1j if b.imaginary else factor
                    row *= turned.imag if a.imaginary else turned.real
            blocks.append(block)
        return Coefficients.joined(blocks, axis=0)

    def shift_polynomials(self, variables: np.ndarray, rate: complex = 0) -> Coefficients:
        """The rows of that table for one rate, without its exponential."""
        return Coefficients(variables, *self._shift_rows_of(rate)[1])

    @cache  # noqa: B019 (a basis lives as long as the cache of layouts that holds it)
    def _shift_rows_of(self, rate: complex) -> tuple[list[tuple[Element, Element]], _Horner]:
        pairs = [pair for pair in self.shift_rows if pair[0].rate == rate]
        return pairs, _horner([((0.0,) * a.power + (1.0,), b.power) for a, b in pairs])

    @cache  # noqa: B019
    def _weight_rows_of(
        self, piece: WindowPiece, rate: complex
    ) -> tuple[list[tuple[Integrand, Element]], dict[Integrand, tuple[complex, ...]], _Horner]:
        pairs = [pair for pair in self.weight_rows if pair[1].rate == rate]
        factors = {whole: self._factor(whole, piece, rate) for whole in self.parts}
        polynomials = [
            ((0.0,) * whole.power + ((1.0,) if rate else factors[whole]), part.power)
            for whole, part in pairs
        ]
        return pairs, factors, _horner(polynomials)

    @np.errstate(over="ignore", invalid="ignore")
    def weight_table(
        self,
        piece: WindowPiece,
        frame: Frame,
        centre: np.ndarray,
        centre_error: np.ndarray | float,
        bandwidth: np.ndarray,
    ) -> Coefficients:
        """A column per window: each integrand in terms of the elements about `frame`."""
        blocks = []
        for rate in self._weight_rates:
            distance = getattr(frame, self.kernel.anchor(rate)) - centre
            if isinstance(centre_error, np.ndarray) or centre_error:
                distance -= centre_error
            variables = self._in_units(rate, distance, frame.unit, bandwidth)
            if self.series_length:
                return Coefficients(self._gaussian_table(piece, *variables))
            pairs, factors, horner = self._weight_rows_of(piece, rate)
            block = Coefficients(variables, *horner)
            if rate:
                block = Coefficients(block.expanded())
                envelope = self._envelope(rate, variables[0], most=1) * (2 if rate.imag else 1)
                for row, (whole, part) in zip(block.values, pairs, strict=True):
                    row *= np.real(factors[whole][0] * envelope * (1j if part.imaginary else 1))
            blocks.append(block)
        return Coefficients.joined(blocks, axis=0)

    def plain_tables(self, n_cells: int, n_windows: int) -> tuple[Coefficients, Coefficients]:
        """The shifts and the weights with which each row counts in full, wherever it lies."""
        shifts = np.array([pair == (ONE, ONE) for pair in self.shift_rows], float)
        weights = np.array([part == ONE for _, part in self.weight_rows], float)
        return (
            Coefficients(np.outer(shifts, np.ones(n_cells))),
            Coefficients(np.outer(weights, np.ones(n_windows))),
        )

    def _factor(
        self, integrand: Integrand, piece: WindowPiece, rate: complex
    ) -> tuple[complex, ...]:
        """What multiplies `u ** power * exp(rate * u)` in the integrand, on one piece."""
        if integrand.power == INTEGRATED:
            way, sign = 1 if piece.mirrored else -1, 1 if piece.start is None else -1
            first, *rest = (way * c for c in self._integral(integrand, piece.side).get(rate, (0,)))
            return tuple(sign * c for c in (first + piece.level * (rate == 0), *rest))
        scale = -1.0 if piece.mirrored and integrand.power % 2 else 1.0
        if piece.rim and integrand.kernel_power:
            scale = 0.0
        if self.additive:  # (A + K)ᵐ / m! is the sum of Aᵐ⁻ʳ / (m - r)! times Kʳ / r!
            scale /= math.factorial(integrand.kernel_power)
        own = self.kernel.power(integrand.kernel_power, piece.side).get(rate, (0,))
        return tuple(scale * (value if rate else value.real) for value in own)

    def _in_units(
        self, rate: complex, distance: np.ndarray, old_unit: np.ndarray, unit: np.ndarray | float
    ) -> np.ndarray:
        """The rows `offset` and `ratio`."""
        offset, ratio = variables = np.empty((2, len(distance)))
        np.divide(distance, unit, out=offset)
        if rate:
            np.clip(offset, -farthest(self.kernel), farthest(self.kernel), out=offset)
            ratio.fill(1)
        else:
            np.divide(old_unit, unit, out=ratio)
        return variables

    def _envelope(self, rate: complex, offset: np.ndarray, most: float) -> np.ndarray:
        exponent = rate * offset
        if self.kernel.is_endless:
            # A growing exponential belongs to the other side of the window, and goes unused.
            exponent = np.where(exponent.real > most, -np.inf, exponent)
        return np.exp(exponent)

    def _gaussian_table(
        self, piece: WindowPiece, offset: np.ndarray, ratio: np.ndarray
    ) -> np.ndarray:
        """Taylor coefficients of `exp(-r u² / 2) uᵠ` in `t`, where `u = offset + ratio t`."""
        table = np.empty((len(self.weight_rows), len(offset)))
        sign = -1 if piece.mirrored else 1
        for r in {whole.kernel_power for whole in self.parts}:
            highest = max(max(whole.power, 0) for whole in self.parts if whole.kernel_power == r)
            series = np.zeros((self.series_length + highest, len(offset)))
            series[0] = np.exp(-r * offset**2 / 2)
            for b in range(1, self.series_length):
                before = series[b - 2] if b > 1 else 0
                series[b] = -r / b * ratio * (offset * series[b - 1] + ratio * before)
            for part in self.parts.get(whole := Integrand(r, INTEGRATED), ()):
                own = self._gaussian_integral(piece, part.power, series, offset, ratio)
                table[self.weight_rows[whole, part]] = own if piece.start is None else -own
            for power in range(highest + 1):
                whole = Integrand(r, power)
                for part in self.parts.get(whole, ()):
                    table[self.weight_rows[whole, part]] = series[part.power]
                if power < highest:
                    raised = sign * ratio * series[:-1]
                    series *= sign * offset
                    series[1:] += raised
        return table

    def _gaussian_integral(
        self, piece: WindowPiece, b: int, series: np.ndarray, offset: np.ndarray, ratio: np.ndarray
    ) -> np.ndarray:
        """The coefficient of `t ** b`, from the kernel's own `series`."""
        way = 1 if piece.mirrored else -1
        if b:
            return way * self.kernel.peak / b * ratio * series[b - 1]
        return piece.level + way * self.kernel.area_to(offset)


def _horner(rows: Sequence[tuple[tuple[complex, ...], int]]) -> _Horner:
    """For each `(P, b)`, the coefficient of `(ρ t) ** b` in `P(δ + ρ t)` as a polynomial in δ."""
    horner = np.zeros((len(rows), max(len(own) for own, _ in rows)))
    terms = np.zeros((len(rows), 2), np.int64)
    for row, (own, b) in enumerate(rows):
        falling = [own[a].real * math.comb(a, b) for a in range(len(own) - 1, b - 1, -1)]
        horner[row, : len(falling)] = falling
        terms[row] = len(falling), b
    return horner, terms
