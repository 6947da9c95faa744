"""`levels`: the heights that bound a density's regions of highest density."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fsu_dask.distribution.grid import GridDensity, checked_probabilities, picked
from fsu_dask.distribution.loops import counts_up_to
from fsu_dask.distribution.mass import check_mass
from fsu_dask.results.dimensions import Result


def levels(ds: Result, probabilities: ArrayLike) -> xr.DataArray:
    """The values of `density` above which lie those shares of the mass, along "probability".

    `ds.density >= levels(ds, 0.95)` is the smallest region that holds 95%. Each group or series
    has its own. They are shares of the mass on the grid, and a grid that misses over 1% gives a
    `SmoothingWarning`. A mass that isn't one, as with `neighbors`, is refused.

    >>> import fsu_dask as fsu
    >>> ds = fsu.density([0.0], kernel="triangular", bandwidth=1)
    >>> fsu.levels(ds, 0.75).values.round(2)
    np.float64(0.5)
    """
    asked, grid = checked_probabilities("probabilities", probabilities), GridDensity.of(ds)
    check_mass(grid, "the levels enclose shares of that part alone")
    found = Ranking.of(grid.at_nodes(grid.ds["density"]), grid.masses).levels(asked.ravel())
    return grid.by_probability(found, asked, grid.ds["density"].attrs).rename("level")


class Ranking(NamedTuple):
    """It holds each member's nodes from the densest down, and last those without mass."""

    values: np.ndarray  # [member, node]
    above: np.ndarray  # the mass before each node, with half of its own
    totals: np.ndarray  # [member, 1]
    counts: np.ndarray  # of the nodes that have mass

    @classmethod
    def of(cls, values: np.ndarray, masses: np.ndarray) -> Ranking:
        """Rank `values[member, *grid]`, whose nodes have these `masses`."""
        values, masses = values.reshape(len(values), -1), masses.reshape(len(masses), -1)
        has_mass = masses > 0
        counts = has_mass.sum(axis=1, keepdims=True)
        falling = np.argsort(np.where(has_mass, -values, np.inf))[:, : counts.max(initial=1)]
        values, masses = picked(values, falling), picked(np.fmax(masses, 0), falling)
        running = np.cumsum(masses, axis=1)
        return cls(values, running - masses / 2, running[:, -1:], counts)

    def levels(self, shares: np.ndarray) -> np.ndarray:
        """Find the values `[member, share]` above which lie these shares, or NaN without mass."""
        wanted, last = shares * self.totals, np.maximum(self.counts - 1, 0)
        passed = counts_up_to(self.above, wanted)
        before, after = (passed - 1).clip(0, last), passed.clip(0, last)
        start, end = picked(self.above, before), picked(self.above, after)
        along = np.divide(wanted - start, end - start, out=np.zeros_like(wanted), where=end > start)
        high, low = picked(self.values, before), picked(self.values, after)
        return np.where(self.counts > 0, high + along * (low - high), np.nan)
