"""`quantiles`: the inverse of the cumulative distribution."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fsu_dask.distribution.grid import GridDensity, checked_probabilities
from fsu_dask.errors import InputError
from fsu_dask.results.dimensions import Result
from fsu_dask.stages.solve.cumulative import CDF

_NEGLIGIBLE_TAIL = 1e-4  # an unbounded kernel leaves less than this beyond a padded grid


def quantiles(ds: Result, probabilities: ArrayLike) -> xr.DataArray:
    """Where a density on one axis reaches each probability, along the dimension "probability".

    They are in the column's own units and type, and each group or series has its own. With `cdf`
    they are interpolated from that, and are NaN off the grid. Without it, the probabilities are
    shares of the mass on the grid. A grid that misses over 1% gives a `SmoothingWarning`.

    >>> import fsu_dask as fsu
    >>> ds = fsu.density([0.0], kernel="rectangular", bandwidth=2)
    >>> fsu.quantiles(ds, [0.25, 0.5]).values.round(6) + 0
    array([-1.,  0.])
    """
    asked, grid = (
        checked_probabilities("probabilities", probabilities),
        GridDensity.of(ds, CDF.name),
    )
    if len(columns := grid.dimensions.columns) > 1:
        raise InputError(
            f"quantiles needs a density on one axis, and this has {len(columns)}. Make that of one "
            "column, or use levels for regions."
        )
    (nodes,), heights = grid.nodes, grid.heights
    if CDF.name in grid.ds.data_vars:
        reached = np.maximum.accumulate(grid.at_nodes(grid.ds[CDF.name]), axis=1)
        grid.warn_if_mass_is_missed(np.ptp(reached, axis=1), "the quantiles beyond it are NaN")
    else:
        cells = (heights[:, 1:] + heights[:, :-1]) / 2 * np.diff(nodes)
        reached = np.cumsum(np.pad(cells, ((0, 0), (1, 0))), axis=1)
        grid.warn_if_mass_is_missed(reached[:, -1], "these are the quantiles of that part alone")
        reached = reached / np.where(reached[:, -1:] > 0, reached[:, -1:], np.nan)
    members = zip(heights, reached, strict=True)
    found = np.array([_inverted(nodes, *own, asked.ravel()) for own in members])
    (values,) = grid.in_columns(found[None])
    return grid.by_probability(values, asked, grid.column_attrs(0)).rename(columns[0])


@np.errstate(invalid="ignore", divide="ignore")
def _inverted(
    nodes: np.ndarray, heights: np.ndarray, reached: np.ndarray, asked: np.ndarray
) -> np.ndarray:
    """Within a cell the density is linear, so its integral is a parabola."""
    wanted = asked.clip(reached[0], reached[-1])
    # Zero is reached where the mass begins, and any other share as soon as can be.
    first = np.searchsorted(reached, reached[0], "right")
    cell = np.maximum(np.searchsorted(reached, wanted), first).clip(1, len(nodes) - 1) - 1
    share = np.nan_to_num((wanted - reached[cell]) / (reached[cell + 1] - reached[cell]))
    left = np.nan_to_num(heights[cell] / (heights[cell] + heights[cell + 1]), nan=0.5)
    along = np.nan_to_num(share / (left + np.sqrt(left**2 + share * (1 - 2 * left))))
    places = nodes[cell] + along * (nodes[cell + 1] - nodes[cell])
    return np.where(np.abs(wanted - asked) <= _NEGLIGIBLE_TAIL, places, np.nan)
