"""`levels`: the heights that bound a density's regions of highest density."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fsu_dask.distribution.grid import GridDensity, checked_probabilities
from fsu_dask.results.dimensions import Result


def levels(ds: Result, probabilities: ArrayLike) -> xr.DataArray:
    """The values of `density` above which lie those shares of the mass, along "probability".

    `ds.density >= levels(ds, 0.95)` is the smallest region that holds 95%. Each group or series
    has its own. They are shares of the mass on the grid, and a grid that misses over 1% gives a
    `SmoothingWarning`.

    >>> import fsu_dask as fsu
    >>> ds = fsu.density([0.0], kernel="triangular", bandwidth=1)
    >>> fsu.levels(ds, 0.75).values.round(2)
    np.float64(0.5)
    """
    asked, grid = checked_probabilities("probabilities", probabilities), GridDensity.of(ds)
    grid.warn_if_mass_is_missed(grid.totals, "the levels enclose shares of that part alone")
    members = zip(grid.at_nodes(grid.ds["density"]), grid.masses, strict=True)
    found = np.array([Ranking.of(*own).levels(asked.ravel()) for own in members])
    return grid.by_probability(found, asked, grid.ds["density"].attrs).rename("level")


class Ranking(NamedTuple):
    """The nodes that have mass, from the densest down."""

    values: np.ndarray
    above: np.ndarray  # the mass before each, with half of its own
    total: float

    @classmethod
    def of(cls, values: np.ndarray, masses: np.ndarray) -> Ranking:
        values, masses = values[masses > 0], masses[masses > 0]
        falling = np.argsort(-values)
        return cls(values[falling], np.cumsum(masses[falling]) - masses[falling] / 2, masses.sum())

    def levels(self, shares: np.ndarray) -> np.ndarray:
        """The values above which lie these shares of the mass, or NaN if there is none."""
        if not len(self.values):
            return np.full(len(shares), np.nan)
        return np.interp(shares * self.total, self.above, self.values)
