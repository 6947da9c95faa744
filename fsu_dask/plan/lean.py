"""How far a local fit may lean out from its points. docs/interface.md gives the formula.

A fit is the window's mean plus a polynomial. At the rim of the data a few points lie far to one
side of the grid point, and that polynomial explodes. The lean `D²` measures how far.
"""

import math

import numpy as np

from fsu_dask.plan.channels import Model

_POINTS_PER_LEAN = 4  # so that leaning adds about a quarter of the noise's variance at most


def n_terms(model: Model, degree: np.ndarray) -> np.ndarray:
    """The coefficients of polynomials of these degrees. Degree -1 has none."""
    d = model.n_axes
    return np.array([math.comb(d + p, d) for p in range(-1, model.degree + 1)])[degree + 1]


def points_per_mass(model: Model) -> float:
    """Evenly spread points in a window, for each unit of their `Σ 𝒦 / 𝒦(0)`."""
    per_axis = 2 * model.kernel.reach * model.kernel.peak
    return 2 * model.kernel.peak if model.additive else per_axis**model.n_axes


def kept_share(model: Model, lean: np.ndarray, size: np.ndarray, degree: np.ndarray) -> np.ndarray:
    """The share of the polynomial that each fit keeps.

    `size` is the window's `Σ 𝒦 / 𝒦(0)`, or with weights `(Σ w 𝒦)² / (𝒦(0) Σ w² 𝒦)`.
    """
    spare = np.maximum(size * points_per_mass(model) - n_terms(model, degree), 0)
    # A full rectangular window at an edge leans by p (p + 2), and the other kernels by less.
    cap = np.minimum(degree * (degree + 2.0) * model.n_axes, spare / _POINTS_PER_LEAN)
    lean = np.abs(lean)  # a kernel that turns negative can give either sign
    is_over = (lean > cap) & (degree > 0)
    return np.sqrt(np.divide(cap, lean, out=np.ones(len(lean)), where=is_over))
