"""A regression's error in many axes, put together from its regressions on one axis each.

Their squared biases add up, as they would for an additive function of independent axes. The
variance is the noise, times the share of the sample that one window holds on all axes.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from fsu_dask.plan.channels import Model
from fsu_dask.selection.binning import Bins
from fsu_dask.selection.leave_one_out import LeaveOneOut, Validation

_LEAST_NOISE = 0.05  # of a margin's; correlated axes explain the same variance several times
_VARIANCE_PER_LEVERAGE = 0.75  # about ∫K² / K(0)


class Margins:
    def __init__(self, margins: Sequence[Bins], model: Model, n_effective: float) -> None:
        self.fits = [LeaveOneOut(bins) for bins in margins]
        self.n_effective = n_effective
        # An additive kernel is wider along an axis than its profile.
        deviation = model.kernel.deviation
        self.widening = deviation(model.n_axes, model.additive) / deviation(1, False)
        self._validate = cache(self._validate_margin)
        noises = np.array([self._noise(axis) for axis in range(len(margins))])
        variances = np.array([fit.variances for fit in self.fits])
        unexplained = variances.mean(axis=0) - np.maximum(variances - noises, 0).sum(axis=0)
        self.margin_noises = noises
        self.noise = np.maximum(unexplained, _LEAST_NOISE * noises.min(axis=0))

    def score(self, bandwidths: Sequence[float]) -> float:
        found = [self._validate(axis, h * self.widening) for axis, h in enumerate(bandwidths)]
        biases = np.array([self._without_variance(own) for own in found]) - self.margin_noises
        leverage = math.prod(own.n_windows for own in found) / self.n_effective
        errors = np.maximum(biases, 0).sum(axis=0) + self.noise * (1 + leverage)
        return float(np.log(errors).sum())

    def _validate_margin(self, axis: int, bandwidth: float) -> Validation:
        return self.fits[axis].validate([bandwidth])

    def _without_variance(self, found: Validation) -> np.ndarray:
        return found.errors / (1 + _VARIANCE_PER_LEVERAGE * found.n_windows / self.n_effective)

    def _noise(self, axis: int) -> np.ndarray:
        """What is left of each response at the margin's own best bandwidth."""
        fit = self.fits[axis]
        bandwidths = len(fit.lattice[0]) / 2.0 ** np.arange(10)
        found = [self._validate(axis, h) for h in bandwidths]
        best = np.argmin([own.errors for own in found], axis=0)
        noise = [self._without_variance(found[i])[response] for response, i in enumerate(best)]
        return np.maximum(np.minimum(noise, fit.variances), fit.least_errors)
