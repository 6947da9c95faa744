"""`levels`: the heights that bound a density's regions of highest density."""

from __future__ import annotations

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
    masses, values = grid.masses, grid.at_nodes(grid.ds["density"])
    totals = masses.reshape(len(masses), -1).sum(axis=1)
    grid.warn_if_mass_is_missed(totals, "the levels enclose shares of that part alone")
    found = np.array([enclosing(*own, asked.ravel()) for own in zip(values, masses, strict=True)])
    return grid.by_probability(found, asked, grid.ds["density"].attrs).rename("level")


def enclosing(values: np.ndarray, masses: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The values above which lie these shares of the masses, or NaN if there are none."""
    values, masses = values[masses > 0], masses[masses > 0]
    if not len(values):
        return np.full(len(shares), np.nan)
    falling = np.argsort(-values)
    above = np.cumsum(masses[falling])
    return np.interp(shares * above[-1], above - masses[falling] / 2, values[falling])
