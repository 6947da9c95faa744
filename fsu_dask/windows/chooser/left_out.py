"""A fit's error at rows that it didn't see, from its sums with those rows still in them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from fsu_dask.spec.model import monomials
from fsu_dask.stages.solve.lean import kept_share
from fsu_dask.stages.solve.least_squares import Equations, Fits, FitUnits, fit_polynomials

_TERM_NOISE = 1e-10
_ALONE = 1e-7  # of a window's mass: less than this is left without the row itself


class LocalFits(NamedTuple):
    estimates: np.ndarray  # [response, place]
    means: np.ndarray  # of the windows
    masses: np.ndarray  # [place]
    leans: np.ndarray


def local_fits(sums: np.ndarray, n_axes: int, top: int, degree: int, ridge: float) -> LocalFits:
    """`sums[place, term]` are the moments up to twice the `top` degree, and each response's."""
    n, powers, n_responses = len(sums), *_powers(n_axes, top, degree, sums.shape[1])
    gram, moments = _places(n_axes, top, degree, n_responses)
    equations = Equations(gram, moments, 0, powers, np.full(len(powers), _TERM_NOISE), ridge)
    units = FitUnits.plain(n_axes)
    fits = Fits(
        np.empty((n, n_responses)), np.empty((n, n_responses, n_axes)), np.empty(n, np.int8),
        np.empty(n), np.empty((0, 0, 0)), False,
    )  # fmt: skip
    fit_polynomials(sums, equations, units, fits)
    masses = sums[:, 0].clip(1e-300)
    means = sums[:, moments[:, 0]].T / masses
    return LocalFits(np.where(fits.degree < 0, 0, fits.estimate.T), means, masses, fits.lean)


@cache
def _powers(n_axes: int, top: int, degree: int, n_terms: int) -> tuple[np.ndarray, int]:
    n_responses = (n_terms - len(monomials(n_axes, 2 * top))) // len(monomials(n_axes, top))
    return np.array(monomials(n_axes, degree), np.int64), n_responses


@cache
def _places(n_axes: int, top: int, degree: int, n_responses: int) -> tuple[np.ndarray, np.ndarray]:
    squares, powers = monomials(n_axes, 2 * top), monomials(n_axes, degree)
    gram = [[squares.index(tuple(np.add(row, column))) for column in powers] for row in powers]
    firsts = len(squares) + len(monomials(n_axes, top)) * np.arange(n_responses)
    return np.array(gram), firsts[:, None] + np.arange(len(powers))


def without_own(
    fits: LocalFits, weight: np.ndarray, own: np.ndarray, fallback: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A row's residual is `factor * (y - centre)`, if the mass `own` leaves its window with it.

    The fit is the limited one, and a row of this `weight` that is all alone gets the `fallback`.
    """
    on_mean = own / fits.masses
    mean_rest = np.maximum(1 - on_mean, _ALONE)
    fit_rest = np.maximum(1 - on_mean * (1 + abs(fits.leans)), _ALONE**2)
    lean = (1 + abs(fits.leans)) * mean_rest / fit_rest - 1
    share = kept_share(lean, fits.masses * mean_rest / weight) * (fit_rest > _ALONE)
    of_fit, of_mean, is_alone = share / fit_rest, (1 - share) / mean_rest, mean_rest <= _ALONE
    factor = of_fit + of_mean
    centre = fits.means + of_fit / factor * (fits.estimates - fits.means)
    return np.where(is_alone, 1.0, factor), np.where(is_alone, fallback, centre)
