"""The sample's power spectrum, on which a density's squared error is a plain sum."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from fsu_dask.spec.model import Model
from fsu_dask.windows.search.binning import Bins, outer_product
from fsu_dask.windows.search.lattice import Cells
from fsu_dask.windows.search.profiles import BOX, roughness

_LEAST_PADDING = 8  # cells


@dataclass(frozen=True)
class Spectrum:
    """Lengths are in cells, and the whole sample weighs one."""

    axes: Sequence[int]
    frequencies: list[np.ndarray]
    power: np.ndarray
    self_pairs: float  # the part of the total power that pairs each point with itself
    deviations: np.ndarray  # of the points on the lattice

    @classmethod
    def of(cls, bins: Bins, n_rows: int) -> "Spectrum":
        factor = outer_product([cells.taper * cells.evenness for cells in bins.lattice]) / n_rows
        masses = bins.sum(1) * factor
        waves = np.pad(masses, [_padding(cells) for cells in bins.lattice])
        frequencies = []
        # Cosines are the waves of reflecting walls. An open end has its wall far away.
        for axis, cells in enumerate(bins.lattice):
            n = waves.shape[axis]
            transform = fft.fft if cells.periodic else fft.dct
            waves = transform(waves, axis=axis, norm="ortho", overwrite_x=True)
            turns = 2 * np.abs(fft.fftfreq(n)) if cells.periodic else np.arange(n) / n
            frequencies.append(np.pi * turns)
        self_pairs = float(np.sum(bins.sum(2) * factor**2))
        deviations = np.array([_deviation(masses, axis) for axis in range(masses.ndim)])
        return cls(bins.axes, frequencies, np.abs(waves) ** 2, self_pairs, deviations)

    def total(self, gains: Sequence[np.ndarray]) -> float:
        """The sum of the power, times one gain per axis and frequency."""
        rest = self.power
        for gain in reversed(gains):
            rest = np.einsum("...i,i->...", rest, gain)
        return float(rest)

    def left_out(self, n_effective: float) -> "Spectrum":
        """Without each point's pair with itself, which makes the error cross-validation's."""
        others = self.power - self.self_pairs / self.power.size
        return replace(self, power=others / max(1 - 1 / n_effective, 0.5))


def squared_error(
    spectra: Sequence[Spectrum], model: Model, n_effective: float, bandwidths: Sequence[float]
) -> float:
    """The mean integrated squared error, but for a constant, of a density with these spectra."""
    d = model.n_axes
    frequencies = [own for spectrum in spectra for own in spectrum.frequencies]
    scaled = [own * h for own, h in zip(frequencies, bandwidths, strict=True)]
    terms = [[model.kernel.transfer(own) for own in scaled]]
    if model.additive and d > 1:  # the mean of d products, each of the kernel and d - 1 boxes
        boxes = [BOX.transfer(own) for own in scaled]
        terms = [[*boxes[:axis], terms[0][axis], *boxes[axis + 1 :]] for axis in range(d)]

    def total(gains: Sequence[np.ndarray]) -> float:
        return math.prod(s.total([gains[axis] for axis in s.axes]) for s in spectra)

    once = sum(map(total, terms)) / len(terms)
    twice = (
        sum(
            total([a * b for a, b in zip(left, right, strict=True)]) * (1 if left is right else 2)
            for left, right in itertools.combinations_with_replacement(terms, 2)
        )
        / len(terms) ** 2
    )
    variance = roughness(model.kernel, d, model.additive) / math.prod(bandwidths)
    return (variance - twice) / n_effective + twice - 2 * once


def _padding(cells: Cells) -> tuple[int, int]:
    if cells.periodic or all(cells.walls):
        return 0, 0
    n_open = 2 - sum(cells.walls)
    wanted = len(cells) + n_open * max(len(cells) // 4, _LEAST_PADDING)
    extra = fft.next_fast_len(wanted, real=True) - len(cells)
    before = 0 if cells.walls[0] else extra // n_open
    return before, extra - before


def _deviation(masses: np.ndarray, axis: int) -> float:
    margin = np.moveaxis(masses, axis, 0).reshape(masses.shape[axis], -1).sum(axis=1)
    shares, places = margin / (margin.sum() or 1), np.arange(len(margin))
    return math.sqrt(np.sum(shares * (places - np.sum(shares * places)) ** 2) + 1 / 12)
