"""Densities and regression functions whose integrated squared error can be worked out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.stats import beta, lognorm, norm

import fsu_dask as fsu


class Density:
    """It has an even `grid`, and its `heights()` there."""

    variable = "density"
    rules = ("plugin", "cv")

    def fit(self, sample, **options):
        return fsu.density(*sample, grid=self.grid, **options)

    def error(self, values):
        volume = np.prod([z[1] - z[0] for z in self.grid])
        return float(np.sum((values - self.heights()) ** 2) * volume)


@dataclass(frozen=True)
class Mixture(Density):
    """Rows of `(share, means, deviations)`: normals with independent axes."""

    parts: list
    grid: list

    def draw(self, n, random):
        shares, means, deviations = (np.array(own) for own in zip(*self.parts, strict=True))
        part = random.choice(len(shares), n, p=shares)
        return (random.normal(means[part], deviations[part]),)

    def heights(self):
        truth = 0
        for share, means, deviations in self.parts:
            margins = map(norm.pdf, self.grid, means, deviations)
            truth = truth + share * np.prod(np.broadcast_arrays(*np.ix_(*margins)), axis=0)
        return truth


@dataclass(frozen=True)
class Law(Density):
    distribution: object  # of SciPy
    grid: list

    def draw(self, n, random):
        return (self.distribution.rvs((n, 1), random_state=random),)

    def heights(self):
        return self.distribution.pdf(*self.grid)


@dataclass(frozen=True)
class Curve:
    """A function of normal axes. Its error is weighted by their density, within 2.5 σ."""

    function: Callable
    n_axes: int
    deviation: float
    noise: float
    variable = "estimate"
    rules = ("cv",)

    @property
    def grid(self):
        points = {1: 512, 2: 96, 3: 24}.get(self.n_axes, 9)
        return [np.linspace(-2.5, 2.5, points) * self.deviation] * self.n_axes

    def draw(self, n, random):
        x = random.normal(0, self.deviation, (n, self.n_axes))
        return x, self.function(*x.T) + random.normal(0, self.noise, n)

    def fit(self, sample, **options):
        return fsu.regress(*sample, grid=self.grid, **options)

    def error(self, values):
        z = np.meshgrid(*self.grid, indexing="ij")
        squares = np.sum(np.square(z), axis=0) / self.deviation**2
        inside = squares <= 2.5**2
        errors = (values - self.function(*z))[inside] ** 2
        return float(np.average(np.nan_to_num(errors, nan=1), weights=np.exp(-squares[inside] / 2)))


def paper_function(*x):
    return sum(x) + np.exp(-16 * sum(x) ** 2)


def paper_curve(n_axes):
    return Curve(paper_function, n_axes, 0.6**0.5, 0.7**0.5)


_LINE = [np.linspace(-5, 5, 4096)]
_PLANE = [np.linspace(-4.5, 4.5, 384)] * 2
_CLAWS = [k / 2 - 1 for k in range(5)]
_COMB = [(2 / 7, [(12 * k - 15) / 7], [2 / 7]) for k in range(3)]
_COMB += [(1 / 21, [2 * k / 7], [1 / 21]) for k in (8, 9, 10)]

TRUTHS = {
    "normal": Mixture([(1, [0], [1])], _LINE),
    "bimodal": Mixture([(0.5, [-1], [2 / 3]), (0.5, [1], [2 / 3])], _LINE),
    "claw": Mixture([(0.5, [0], [1]), *((0.1, [m], [0.1]) for m in _CLAWS)], _LINE),
    "comb": Mixture(_COMB, _LINE),
    "spike": Mixture([(0.9, [0], [1]), (0.1, [0.5], [0.02])], _LINE),
    "bimodal-2d": Mixture([(0.5, [-1, 0], [0.5, 1]), (0.5, [1, 0.5], [0.5, 1])], _PLANE),
    "claw-2d": Mixture(
        [(0.5, [0, 0], [1, 1]), *((0.1, [m, m], [0.1, 0.25]) for m in _CLAWS)], _PLANE
    ),
    "lognormal": Law(lognorm(0.9), [np.linspace(-1, 12, 4096)]),
    "shares": Law(beta(1, 3), [np.linspace(-0.3, 1.3, 4096)]),
    "line": Curve(lambda x: 1 - x / 2, 1, 1, 1),
    "wave": Curve(lambda x: np.sin(3 * x), 1, 1, 0.7),
    "chirp": Curve(lambda x: np.sin(2 * np.exp(0.8 * x)), 1, 1, 0.4),
    "saddle-2d": Curve(lambda a, b: np.sin(1.5 * a) * np.cos(b) + a * b / 4, 2, 1, 0.5),
    "paper": paper_curve(1),
    "paper-2d": paper_curve(2),
}


def bandwidths_of(ds):
    return np.array([float(ds[f"bandwidth_{axis}"][0]) for axis in ds["density"].dims])


def error_ratios(truth, n, n_samples, **options):
    """Each rule's median error, over that of the fixed bandwidth whose median error is least."""
    samples = [truth.draw(n, np.random.default_rng(seed)) for seed in range(n_samples)]
    rules = truth.rules
    fits = {rule: [truth.fit(s, bandwidth=rule, **options) for s in samples] for rule in rules}

    def median_error(results):
        return np.median([truth.error(ds[truth.variable].values) for ds in results])

    def log_error(octaves):
        fixed = [truth.fit(s, bandwidth=list(2**octaves), **options) for s in samples]
        return np.log(median_error(fixed))

    chosen = np.log2(np.median([bandwidths_of(ds) for ds in fits[rules[0]]], axis=0))
    start = min((chosen + shift for shift in np.arange(-1, 1.1, 0.25)), key=log_error)
    simplex = [start, *(start + np.eye(len(start)) / 8)]
    settings = {"initial_simplex": simplex, "xatol": 0.04, "fatol": 0.005}
    least = np.exp(minimize(log_error, start, method="Nelder-Mead", options=settings).fun)
    return {rule: median_error(own) / least for rule, own in fits.items()}
