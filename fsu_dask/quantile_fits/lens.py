"""How a job's windows weigh the rows, and the levels at which they are read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.points.sums.direct import Profile
from fsu_dask.points.sums.views import reach_of
from fsu_dask.spec.boundary import Boundary, Image
from fsu_dask.spec.model import Model

_FAINTEST = 36.0  # `-log K`, beyond which an unbounded kernel counts as zero
ROUNDING = 1e-10  # of a window's weight
LEAST_TERMS = 3  # of a kernel's polynomial, which take no loop


class Lens(NamedTuple):
    profile: Profile
    reach: float  # in bandwidths
    boundaries: Sequence[Boundary]
    averages: bool  # a quantile is the mean of all the values within its bracket

    @classmethod
    def of(cls, model: Model, boundaries: Sequence[Boundary]) -> "Lens":
        profile, reach = Profile.of(model), reach_of(model, np.array([_FAINTEST])).item()
        padded = np.pad(profile.polynomial, (max(LEAST_TERMS - len(profile.polynomial), 0), 0))
        return cls(profile._replace(polynomial=padded), reach, boundaries, model.degree > 0)

    @property
    def periods(self) -> np.ndarray:
        return np.array(
            [b.high - b.low if b.kind == "periodic" else np.inf for b in self.boundaries]
        )

    def within_bounds(self, z: np.ndarray) -> np.ndarray:
        """A place beyond a boundary has the window of its image within."""
        pairs = zip(z, self.boundaries, strict=True)
        return np.array(
            [np.where((own < b.low) | (own > b.high), b.folded(own), own) for own, b in pairs]
        )

    @np.errstate(over="ignore")
    def images(self, z: np.ndarray, h: np.ndarray) -> list[list[Image]]:
        """Along each axis, those that a window may see."""
        ends = (z - self.reach * h).min(axis=1).tolist(), (z + self.reach * h).max(axis=1).tolist()
        return [b.images(low, high) for b, low, high in zip(self.boundaries, *ends, strict=True)]


def brackets(levels: np.ndarray, blur: np.ndarray | float = 0.0) -> np.ndarray:
    """A quantile is read between two levels.

    Without a `blur`, the values at those differ only where a row ends right at the level.
    """
    half = np.maximum(np.minimum(blur, np.minimum(levels, 1 - levels) / 2), ROUNDING)
    return np.stack([levels - half, levels + half], axis=-1)
