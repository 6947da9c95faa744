"""The chance that each place may leave out, if a band is to hold at all of them at once."""

import math
from collections.abc import Sequence
from functools import cache
from statistics import NormalDist

import numpy as np
from numpy.polynomial import hermite_e, legendre

from fsu_dask.bands.sites import Sites
from fsu_dask.spec.kernels.family import Kernel
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.solve.band_parts import centre_degree

_NORMAL = NormalDist()
_LENGTH_PER_DEGREE = 1.75  # a polynomial through all the rows has as much freedom as this length
_STEPS = 64  # per reach of the kernel


def tail_chances(options: Options, model: Model, sites: Sites) -> np.ndarray:
    """For each class of sets: the chance that the truth lies above the band at one place."""
    assert options.confidence is not None
    chance = (1 - options.confidence) / 2
    if not options.simultaneous:
        return np.full(len(sites.outlines), chance)
    degree = centre_degree(model) if model.n_responses else 2
    rate, found = _turning_rate(model.kernel, degree), []
    for number in range(len(sites.outlines)):
        spans = (in_bandwidths(*sites.along(k, number)).max(initial=0) for k in range(model.n_axes))
        by_tube = _by_tube([rate * span + _LENGTH_PER_DEGREE * degree for span in spans], chance)
        found.append(max(by_tube, chance / max(sites.n_places, 1)))
    return np.array(found)


def in_bandwidths(z: np.ndarray, h: np.ndarray) -> np.ndarray:
    """`∫ dz / h`, from the first place to each."""
    with np.errstate(over="ignore"):
        steps = np.minimum(np.diff(z) / (h[:-1] / 2 + h[1:] / 2), 1e12)
    return np.append(0, np.cumsum(steps))[: len(z)]


@cache
def _turning_rate(kernel: Kernel, degree: int) -> float:
    """The angle by which the rows' weights on a band's centre turn, per bandwidth that it moves."""
    step = kernel.reach / _STEPS
    u = np.arange(-round(kernel.padding / step) - 1, round(kernel.padding / step) + 1) + 0.5
    weights = kernel(u * step)
    if not kernel.negative:
        terms = legendre.legvander(np.append(u / _STEPS, 0), degree)
        weights *= terms[:-1] @ np.linalg.solve(terms[:-1].T * weights @ terms[:-1], terms[-1])
    return math.acos(weights[1:] @ weights[:-1] / (weights @ weights)) / step


def _by_tube(lengths: Sequence[float], chance: float) -> float:
    """A smooth normal field on a box of these lengths passes a high level about as often as its
    excursions have pieces, whose mean number is known (Adler and Taylor, 2007).
    """
    volumes = np.poly(-np.array(lengths))[1:] / (2 * math.pi) ** (np.arange(len(lengths)) / 2 + 1)
    levels = np.linspace(-_NORMAL.inv_cdf(chance), 16, 2048)
    tails = np.array([math.erfc(level / math.sqrt(2)) / 2 for level in levels.tolist()])
    passes = tails + hermite_e.hermeval(levels, volumes) * np.exp(-(levels**2) / 2)
    falling = np.maximum.accumulate(passes[::-1])
    return math.exp(np.interp(math.log(chance), np.log(falling), np.log(tails[::-1])))
