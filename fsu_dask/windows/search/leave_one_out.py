"""A regression's leave-one-out error, with each point moved to the centre of its cell."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fsu_dask.spec.model import monomials
from fsu_dask.stages.solve.lean import kept_share
from fsu_dask.windows.search.binning import Bins, outer_product
from fsu_dask.windows.search.windows import LatticeWindows

Rows = list[list[np.ndarray]]  # of a matrix, with each entry for all the scored cells

_SINGULAR = 1e-9  # a diagonal entry below this share of the window's mass is rounding
_EXACT_FIT = 1e-11  # likewise a squared error below this share of the response's square


class Validation(NamedTuple):
    errors: np.ndarray  # the mean squared error of each response
    n_windows: np.ndarray  # how many like the one around each scored cell would hold the sample


class LeaveOneOut:
    def __init__(self, bins: Bins) -> None:
        self.model, self.lattice = replace(bins.model, n_axes=len(bins.axes)), bins.lattice
        responses = range(self.model.n_responses)
        self.weights, self.totals = bins.sum(1), [bins.sum(1, r, 1) for r in responses]
        taper = outer_product([cells.taper for cells in bins.lattice])
        self.scored = np.flatnonzero(bins.sum(2) * taper > 0)
        self.taper = taper.take(self.scored)
        # [power of the weight - 1, response, power of the response, cell]
        self.sums = np.array(
            [
                [[bins.sum(w, r, power).take(self.scored) for power in range(3)] for r in responses]
                for w in (1, 2)
            ]
        )
        self.scored_weights = self.taper * self.sums[0, 0, 0]
        self.weight = float(self.scored_weights.sum()) or 1.0
        means, squares = np.sum(self.taper * self.sums[0, :, 1:], axis=-1).T / self.weight
        self.variances = squares - means**2
        self.least_errors = _EXACT_FIT * squares + np.finfo(float).tiny

    def score(self, bandwidths: Sequence[float]) -> float:
        """Each response counts by its relative error, so that its units don't matter."""
        return float(np.log(self.validate(bandwidths).errors).sum())

    def validate(self, bandwidths: Sequence[float]) -> Validation:
        model = self.model
        windows = LatticeWindows.of(
            self.lattice, model.kernel, model.additive, bandwidths, 2 * model.degree
        )
        gram, sides = self._normal_equations(windows)
        fits, diagonal, mass = self._fit(list(gram), [list(side) for side in sides], windows.centre)
        influence = windows.centre / diagonal
        if model.limits_lean:
            means = np.array([side[0] for side in sides]) / mass
            fits, influence = self._limit(fits, means, influence, windows.centre / mass)
        errors = [self._error(r, fit, influence) for r, fit in enumerate(fits)]
        n_windows = self.weight * windows.centre / mass
        return Validation(np.maximum(errors, self.least_errors), n_windows)

    def _normal_equations(self, windows: LatticeWindows) -> tuple[Rows, Rows]:
        """The lower triangle of the matrix, and each response's right-hand side."""
        degree = self.model.degree
        powers = monomials(len(self.lattice), degree)

        def moments(values: np.ndarray, top: int) -> dict[tuple[int, ...], np.ndarray]:
            return {p: own.take(self.scored) for p, own in windows.moments(values, top).items()}

        of_weights = moments(self.weights, 2 * degree)
        gram = [
            [of_weights[tuple(np.add(row, column))] for column in powers[: i + 1]]
            for i, row in enumerate(powers)
        ]
        of_totals = [moments(total, degree) for total in self.totals]
        return gram, [[own[p] for p in powers] for own in of_totals]

    def _fit(
        self, gram: Rows, sides: Rows, centre: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The estimates, and the window's mass after and before the slopes have taken theirs."""
        mass = np.abs(gram[0][0])
        for last in range(len(gram) - 1, 0, -1):
            diagonal = gram[last][last] + self.model.ridge * mass
            inverse = 1 / np.where(np.abs(diagonal) > _SINGULAR * mass, diagonal, np.inf)
            for i in range(last):
                factor = gram[last][i] * inverse
                gram[i] = [own - factor * gram[last][j] for j, own in enumerate(gram[i])]
                for side in sides:
                    side[i] = side[i] - factor * side[last]
        own_mass = centre * self.sums[0, 0, 0]  # only rounding or K < 0 gives less
        diagonal = np.maximum(gram[0][0], own_mass)
        fits = [np.where(gram[0][0] > own_mass / 2, side[0] / diagonal, 0) for side in sides]
        return np.array(fits), diagonal, np.maximum(mass, own_mass)

    def _limit(
        self, fits: np.ndarray, means: np.ndarray, on_fit: np.ndarray, on_mean: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The fits and influences that give the residuals of a limited fit without the point.

        Leaving it out divides the residual from the fit, and that from the mean, by one less its
        leverage on each. The limited fit's residual is a blend of the two.
        """
        weight = self.sums[1, 0, 0] / self.sums[0, 0, 0]  # typical of the cell
        fit_rest, mean_rest = (np.maximum(1 - weight * own, _SINGULAR) for own in (on_fit, on_mean))
        lean = on_fit / on_mean * mean_rest / fit_rest - 1
        share = kept_share(lean, mean_rest / (weight.min() * on_mean))
        of_fit, of_mean = share / fit_rest, (1 - share) / mean_rest
        pull = of_mean / (of_fit + of_mean)
        return fits + pull * (means - fits), on_fit + pull * (on_mean - on_fit)

    def _error(self, response: int, fit: np.ndarray, influence: np.ndarray) -> float:
        def squared_residuals(sums: np.ndarray) -> np.ndarray:
            return np.maximum(sums[2] - fit * (2 * sums[1] - fit * sums[0]), 0)

        once, twice = self.sums[:, response]
        residuals, leverage = squared_residuals(once), influence
        if (
            self.model.weighted
        ):  # one weight stands for a cell's points, by their share of its error
            typical = twice[0] / once[0]
            slack = self.least_errors[response] * once[0]
            leverage = (
                influence * (squared_residuals(twice) + slack * typical) / (residuals + slack)
            )
        # A point that largely decides its own fit has a wild residual when it is left out. It is
        # charged what an interpolated point costs on average: twice the noise.
        trust = self.taper * np.clip(2 - 3 * leverage, 0, 1)
        trusted = float(np.sum(trust * once[0])) / self.weight
        if trusted < 0.5:
            return math.inf
        total = np.sum(trust * residuals / np.maximum(1 - leverage, 1 / 3) ** 2)
        return float(total) / (self.weight * trusted) * (2 - trusted)
