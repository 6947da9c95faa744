"""A regression's error in many axes, put together from its regressions on one axis each.

Their squared biases add up, as they would for an additive function of independent axes. The
variance is the noise, times the share of the sample that one window holds on all axes.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from fsu_dask.spec.model import Model
from fsu_dask.windows.search.binning import Bins
from fsu_dask.windows.search.leave_one_out import LeaveOneOut, Validation

_LEAST_NOISE = 0.05  # of a margin's; correlated axes explain the same variance several times
_VARIANCE_PER_LEVERAGE = 0.75  # about ∫K² / K(0)
_PLACES = 2048  # at which the leverage is averaged
_NOISE_OCTAVES = 10


class Margins:
    def __init__(self, margins: Sequence[Bins], model: Model, n_effective: float) -> None:
        self.fits = [LeaveOneOut(bins) for bins in margins]
        self.n_effective = n_effective
        # An additive kernel is wider along an axis than its profile.
        deviation = model.kernel.deviation
        self.widening = deviation(model.n_axes, model.additive) / deviation(1, False)
        random, shares = np.random.default_rng(0), (np.arange(_PLACES) + 0.5) / _PLACES
        self.places = [
            np.searchsorted(np.cumsum(fit.scored_weights) / fit.weight, random.permutation(shares))
            for fit in self.fits
        ]
        self._margin = cache(self._validate_margin)
        self.margin_noises = np.array([self._noise(axis) for axis in range(len(margins))])
        variances = np.array([fit.variances for fit in self.fits])
        unexplained = variances.mean(axis=0) - (variances - self.margin_noises).sum(axis=0)
        self.noise = np.maximum(unexplained, _LEAST_NOISE * self.margin_noises.min(axis=0))

    def score(self, bandwidths: Sequence[float]) -> float:
        found = [self._margin(axis, h * self.widening) for axis, h in enumerate(bandwidths)]
        biases = np.array([own.errors for own in found]) - self.margin_noises
        variance = self.noise * self._inflation(math.prod(own.n_windows for own in found))
        return float(np.log(np.maximum(biases, 0).sum(axis=0) + variance).sum())

    def _validate_margin(self, axis: int, bandwidth: float) -> Validation:
        """The errors without the fit's own variance, and the windows at the chosen places."""
        errors, n_windows = self.fits[axis].validate([bandwidth])
        n_windows = n_windows[self.places[axis]]
        return Validation(errors / self._inflation(n_windows), n_windows)

    def _inflation(self, n_windows: np.ndarray | int) -> float:
        """The error of a fit without bias, over the noise. One point alone doubles it."""
        leverage = _VARIANCE_PER_LEVERAGE * n_windows / self.n_effective
        return 1 + float(np.mean(np.minimum(leverage, 1)))

    def _noise(self, axis: int) -> np.ndarray:
        """What is left of each response at the margin's own best bandwidth."""
        fit = self.fits[axis]
        bandwidths = len(fit.lattice[0]) / 2.0 ** np.arange(_NOISE_OCTAVES)
        least = np.min([self._margin(axis, h).errors for h in bandwidths], axis=0)
        return np.maximum(np.minimum(least, fit.variances), fit.least_errors)
