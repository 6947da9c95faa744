"""The Gaussian as weights on the eight nodes nearest to a point. docs/method.md derives them.

Lengths are in bandwidths, and tolerances are for one axis, as shares of `K(0)`.
"""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev, hermite_e

from fsu_dask.spec.kernels.gaussian import GAUSSIAN

N_NODES = 8
_PLACES = np.arange(N_NODES) - (N_NODES - 1) / 2  # in steps from the middle of a point's interval
_MOST_DEGREE = 20
_CORRECTION_TERMS = 9
_LONGEST_SPLINE_STEP, _LONGEST_DIRECT_STEP = 0.5, 10


class Stencil(NamedTuple):
    step: float
    # Row `i` is each node's coefficient of `τ ** i`, where `τ` runs from -1 to 1 between two nodes.
    polynomials: np.ndarray
    correction: np.ndarray  # the Hermite series that multiplies the Gaussian, in `share`
    reach: float  # of a node

    def share(self, u: np.ndarray) -> np.ndarray:
        """How much of a node's sum goes to a grid point at the distance `u`."""
        return hermite_e.hermeval(u, self.correction) * np.exp(-(u**2) / 2)


@lru_cache(maxsize=64)
def direct_stencil(step: float, tolerance: float) -> Stencil | None:
    """The kernel itself, for nodes that are the grid, if eight of them hold it."""
    if not GAUSSIAN.cut_off(tolerance) / (N_NODES / 2) <= step <= _LONGEST_DIRECT_STEP:
        return None
    tau = chebyshev.chebpts1(3 * _MOST_DEGREE)
    weights = np.exp(-(((_PLACES - tau[:, None] / 2) * step) ** 2) / 2)
    series = 2 / len(tau) * chebyshev.chebvander(tau, len(tau) - 1).T @ weights
    series[0] /= 2
    left_out = np.cumsum(np.abs(series[::-1]), axis=0)[::-1].max(axis=1)
    n_terms = max(int(np.sum(left_out > tolerance / 2)), 1)
    if n_terms > _MOST_DEGREE + 1:
        return None
    return Stencil(step, _columns([Chebyshev(own[:n_terms]) for own in series.T]), np.ones(1), 0.0)


@lru_cache(maxsize=64)
def spline_stencil(tolerance: float) -> Stencil:
    """A B-spline on nodes as far apart as the tolerance allows. `share` completes the Gaussian."""
    step = _LONGEST_SPLINE_STEP
    while _aliasing(step) > 0.7 * tolerance:
        step *= 0.97
    # A factor ω² on the Gaussian's transform is a factor -He₂(u) on the Gaussian.
    powers = (1j * step) ** np.arange(2 * _CORRECTION_TERMS - 1)
    correction = powers.real * _inverse_transform().coef.astype(float)
    stencil, u = Stencil(step, _spline(), correction, 0.0), np.linspace(0, 12, 1201)
    farthest = u[np.abs(stencil.share(u)) > 0.25 * tolerance].max(initial=0)
    return stencil._replace(reach=farthest + step / 4)


def _aliasing(step: float) -> float:
    """A bound on one point's error at any grid point, if no node is out of reach."""
    frequencies, spacing = np.linspace(0, 12, 241, retstep=True)
    inverse, turns = _inverse_transform()(frequencies * step), frequencies * step / (2 * np.pi)
    passed = inverse * np.sinc(turns + np.arange(-6, 7)[:, None]) ** N_NODES
    passed[6] -= 1
    return float(2 * spacing * np.sum(np.abs(passed) * GAUSSIAN(frequencies)))


@cache
def _inverse_transform() -> Polynomial:
    """The first terms of `(θ / 2 / sin(θ / 2)) ** N_NODES`."""
    sinc = [(-1 / 4) ** k / math.factorial(2 * k + 1) for k in range(_CORRECTION_TERMS)]
    inverse = [1.0]
    for k in range(1, _CORRECTION_TERMS):
        inverse.append(-sum(sinc[j] * inverse[k - j] for j in range(1, k + 1)))
    return (Polynomial(inverse) ** N_NODES).truncate(_CORRECTION_TERMS)(Polynomial([0, 0, 1]))


@cache
def _spline() -> np.ndarray:
    """The pieces of the cardinal B-spline, by the recurrence of Cox and de Boor."""
    fraction, zero, pieces = Polynomial([0.5, 0.5]), Polynomial([0.0]), [Polynomial([1.0])]
    for degree in range(1, N_NODES):
        padded = [zero, *pieces, zero]
        pieces = [
            ((fraction + degree - j) * padded[j] + (j + 1 - fraction) * padded[j + 1]) / degree
            for j in range(degree + 1)
        ]
    return _columns(pieces)


def _columns(pieces: list[Polynomial] | list[Chebyshev]) -> np.ndarray:
    table = np.zeros((max(map(len, pieces)), N_NODES))
    for node, piece in enumerate(pieces):
        powers = chebyshev.cheb2poly(piece.coef) if isinstance(piece, Chebyshev) else piece.coef
        table[: len(powers), node] = powers
    return table


class Nodes(NamedTuple):
    """Where one axis's nodes are, in the data's units."""

    origin: float
    step: float
    size: int
    stencil: Stencil

    def distances(self, positions: np.ndarray, z: np.ndarray) -> np.ndarray:
        """From nodes to grid points. Far from zero, the nodes' own `positions` are rounded."""
        return (z - self.origin) - np.rint((positions - self.origin) / self.step) * self.step
