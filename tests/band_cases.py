"""Known truths with each kind of noise, on which a band's coverage can be counted."""

from typing import NamedTuple

import numpy as np
from scipy import signal, special, stats

import fsu_dask as fsu

INNER = np.linspace(0.025, 0.975, 96)  # the quantiles of x at which a band is judged
ROWS_PER_CLUSTER, CORRELATION = 20, 0.8


class Shape(NamedTuple):
    design: object
    curve: object
    deviation: object


SHAPES = {
    "line": Shape(stats.uniform(-2, 4), lambda x: 0.5 * x, lambda x: 1 + 0 * x),
    "peak": Shape(
        stats.uniform(-2, 4),
        lambda x: np.sin(2 * x) + 2 * np.exp(-16 * x**2),
        lambda x: 0.4 + 0 * x,
    ),
    "skewed": Shape(stats.lognorm(0.7), lambda x: 4 * x / (1 + x) - 2, lambda x: 0.3 + 0.2 * x),
}
NOISES = ("independent", "robust", "clustered", "lingering", "outcomes")
DENSITIES = {  # by the same names. A normal density is the plainest.
    "line": [(1.0, stats.norm())],
    "peak": [(0.7, stats.norm()), (0.3, stats.norm(1, 0.2))],
    "skewed": [(1.0, stats.lognorm(0.7))],
}


class Draw(NamedTuple):
    columns: tuple
    keywords: dict
    truth: object
    inner: np.ndarray

    def result(self, **keywords):
        call = fsu.regress if self.columns[1:] else fsu.density
        return call(*self.columns, **self.keywords, **keywords)


def draw(shape, noise, n, rng):
    """A density has the `noise` "density"."""
    if noise == "density":
        return _of_a_density(DENSITIES[shape], n, rng)
    (design, curve, deviation), keywords = SHAPES[shape], {}
    ranks, errors = rng.random(n), rng.standard_normal(n)
    if (
        noise == "clustered"
    ):  # the rows of a cluster lie near each other, and share half their noise
        labels = rng.permutation(n) // ROWS_PER_CLUSTER
        near, shared = rng.standard_normal((2, labels.max() + 1))[:, labels]
        ranks = special.ndtr(0.8 * near + 0.6 * rng.standard_normal(n))
        errors, keywords = (errors + shared) / np.sqrt(2), {"cluster": labels}
    elif noise == "lingering":
        errors[1:] *= np.sqrt(1 - CORRELATION**2)
        ranks, errors = np.sort(ranks), signal.lfilter([1], [1, -CORRELATION], errors)
    elif noise == "robust":
        errors, keywords = errors * np.where(rng.random(n) < 0.1, 10, 1), {"robust": 3}
    x, inner = design.ppf(ranks), design.ppf(INNER)
    if noise == "outcomes":
        outcomes = rng.random(n) < special.expit(curve(x) - 1)
        return Draw((x, outcomes), {}, lambda z: special.expit(curve(z) - 1), inner)
    return Draw((x, curve(x) + deviation(x) * errors), keywords, curve, inner)


def _of_a_density(parts, n, rng):
    sizes = rng.multinomial(n, [share for share, _ in parts])
    x = np.concatenate([part.rvs(size, rng) for (_, part), size in zip(parts, sizes, strict=True)])
    z = np.linspace(-6, 12, 4001)
    inner = np.interp(INNER, sum(share * part.cdf(z) for share, part in parts), z)
    return Draw((rng.permutation(x),), {}, lambda z: sum(s * p.pdf(z) for s, p in parts), inner)


def judged(sample, **keywords):
    """At the inner points, whether a 95% band covers the truth, and its width. Last comes whether
    a simultaneous band holds the truth at all its grid points.
    """
    ds = sample.result(confidence=0.95, **keywords)
    whole = sample.result(simultaneous=True, like=ds)
    z, truth = ds["x0"].values, sample.truth(sample.inner)
    lower, upper = (np.interp(sample.inner, z, ds[name]) for name in ("lower", "upper"))
    on_grid, is_blank = sample.truth(z), whole.get("estimate", whole.density).isnull()
    holds = ((whole.lower <= on_grid) & (on_grid <= whole.upper)) | is_blank
    return (lower <= truth) & (truth <= upper), upper - lower, bool(holds.all())
