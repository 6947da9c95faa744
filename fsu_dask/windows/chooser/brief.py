"""What the chooser is asked for, and what it answers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from fsu_dask.rows.clusters import Clustering
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.kernels import KERNELS
from fsu_dask.spec.kernels.family import Kernel
from fsu_dask.spec.model import Model
from fsu_dask.spec.rules import SELECTORS

MOST_JOINT_AXES = 3  # beyond this, rows are too sparse to be summed in cells


@dataclass(frozen=True)
class Brief:
    """The sequences have an entry for each axis."""

    model: Model
    rules: Sequence[str | float]  # a rule's name, or a bandwidth that is settled
    varies: Sequence[bool]  # the width may change along the axis
    boundaries: Sequence[Boundary]
    degrees: tuple[int, ...]  # to choose from
    is_rough: bool = False  # the sets are many, so each must be quick, and its widths get rounded
    clustering: Clustering | None = None
    is_robust: bool = False

    @property
    def is_searched(self) -> list[bool]:
        return [rule in SELECTORS for rule in self.rules]

    @property
    def takes_cells(self) -> bool:
        return any(self.is_searched) and self.model.n_axes <= MOST_JOINT_AXES

    def of_axis(self, axis: int) -> "Brief":
        """As if there were no other."""
        own, model = slice(axis, axis + 1), replace(self.model, n_axes=1, additive=False)
        rules, varies, boundaries = self.rules[own], self.varies[own], self.boundaries[own]
        alone = replace(self, model=model, rules=rules, varies=varies, boundaries=boundaries)
        return replace(alone, clustering=None)

    @property
    def bandwidth_per_width(self) -> float:
        """The job's kernel then strikes the same balance of bias and variance as the chooser's."""
        kernel, own, d = self.model.kernel, KERNELS["epanechnikov"], self.model.n_axes
        ratio = own.deviation(d, False) / kernel.deviation(d, self.model.additive)
        if self.model.additive or kernel.negative:
            return ratio
        return ratio * (_roughness(kernel) / _roughness(own)) ** (d / (d + 4))

    @property
    def for_parabolas(self) -> float:
        """A further factor for those, whose bias grows with a kernel's fourth moment."""
        kernel, own = self.model.kernel, KERNELS["epanechnikov"]
        if self.model.additive or kernel.negative or kernel is own:
            return 1.0
        alone = replace(self, model=replace(self.model, n_axes=1))
        return _parabola_width(kernel) / _parabola_width(own) / alone.bandwidth_per_width


@cache
def _parabola_width(kernel: Kernel) -> float:
    """The best bandwidth of a local parabola, apart from a factor that all kernels share."""
    u, step = np.linspace(0, 3 * kernel.padding, 12_289, retstep=True)
    squares, masses = (u[1:] - step / 2) ** 2, 2 * step * kernel(u[1:] - step / 2)
    second, fourth = masses @ squares, masses @ squares**2
    masses *= (fourth - second * squares) / (fourth - second**2)
    return float((masses @ masses / (2 * step) / (masses @ squares**2) ** 2) ** (1 / 9))


@cache
def _roughness(kernel: Kernel) -> float:
    """`∫ K²`, at a standard deviation of one."""
    u, step = np.linspace(0, kernel.padding, 4097, retstep=True)
    return float(2 * np.sum(kernel(u[1:] - step / 2) ** 2) * step * math.sqrt(kernel.variance))


class Chosen(NamedTuple):
    """It is in the columns' own units, and the bandwidths are those of the job's kernel."""

    knots: np.ndarray  # [set, axis, knot], rising
    bandwidths: np.ndarray  # [set, degree, axis, knot]: linear in between, and level beyond
    scores: np.ndarray  # [set, degree]: the lower, the better
    places: np.ndarray  # [set, axis, place]: of the rows, at even ranks from the first to the last
    ruled: np.ndarray  # [set, axis]: the normal reference rule's bandwidth
    is_cramped: np.ndarray  # [set]: finer cells may give narrower windows

    @classmethod
    def joined(cls, parts: Sequence["Chosen"]) -> "Chosen":
        def padded(own: np.ndarray, like: Sequence[np.ndarray]) -> np.ndarray:
            more = max(other.shape[-1] for other in like) - own.shape[-1]
            if not more or own.ndim == 1:
                return own
            return np.pad(own, [*[(0, 0)] * (own.ndim - 1), (0, more)], "edge")

        fields = zip(*parts, strict=True)
        return cls(*(np.concatenate([padded(a, like) for a in like]) for like in fields))

    def of_sets(self, sets: np.ndarray) -> "Chosen":
        return Chosen(*(field[sets] for field in self))


class Found(NamedTuple):
    """It is in the chooser's units. Each sequence has `[set, cell]` or `[set, 1]` for each axis."""

    places: Sequence[np.ndarray]
    widths: Sequence[Sequence[np.ndarray]]  # for each degree
    scores: Sequence[np.ndarray]
    is_cramped: np.ndarray
