"""`quantiles`: the inverse of the cumulative distribution."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fsu_dask.distribution.grid import GridDensity, cell_edges, checked_probabilities, picked
from fsu_dask.distribution.loops import counts_up_to
from fsu_dask.distribution.mass import check_mass, warn_if_mass_is_missed
from fsu_dask.errors import InputError
from fsu_dask.results.dimensions import Result
from fsu_dask.stages.solve.cumulative import CDF

_NEGLIGIBLE_TAIL = 1e-4  # an unbounded kernel leaves less than this beyond a padded grid
_NO_DIRECTION = 1e-6  # a mean on the unit circle that is shorter than this points nowhere


def quantiles(ds: Result, probabilities: ArrayLike) -> xr.DataArray:
    """Where a density on one axis reaches each probability, along the dimension "probability".

    They are in the column's own units and type, and each group or series has its own. With `cdf`
    they are interpolated from that, and are NaN off the grid. Without it, the probabilities are
    shares of the mass on the grid. A grid that misses over 1% gives a `SmoothingWarning`. A
    mass that isn't one, as with `neighbors`, is refused.

    Around a periodic axis, the shares count from the grid point opposite the mean direction.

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
    heights, reached = grid.heights, _reached(grid)
    nodes = np.broadcast_to(grid.nodes[0], heights.shape)
    if _is_a_circle(grid):
        nodes, heights, reached = _cut_open(grid.nodes[0], heights, reached)
    found = _inverted(nodes, heights, reached, asked.ravel())[None]
    (values,) = grid.in_columns(grid.wrapped(found) if _is_a_circle(grid) else found)
    return grid.by_probability(values, asked, grid.column_attrs(0)).rename(columns[0])


def _is_a_circle(grid: GridDensity) -> bool:
    """Tell whether the grid goes all the way round a periodic axis."""
    (nodes,), (period,), (slack,) = grid.nodes, grid.lookup.periods, grid.lookup.slack
    return bool(period and nodes[-1] >= nodes[0] + period - slack)


def _reached(grid: GridDensity) -> np.ndarray:
    """Find the share of the mass up to each node, as `[member, node]`."""
    if (cdf := _stored_cdf(grid)) is not None:
        reached = np.maximum.accumulate(cdf, axis=1)
        warn_if_mass_is_missed(grid, np.ptp(reached, axis=1), "the quantiles beyond it are NaN")
        return reached
    cells = (grid.heights[:, 1:] + grid.heights[:, :-1]) / 2 * np.diff(grid.nodes[0])
    reached = np.cumsum(np.pad(cells, ((0, 0), (1, 0))), axis=1)
    check_mass(grid, "these are the quantiles of that part alone")
    return reached / np.where(reached[:, -1:] > 0, reached[:, -1:], np.nan)


def _stored_cdf(grid: GridDensity) -> np.ndarray | None:
    """Give the result's `cdf` at the nodes, if it has one that holds at all of them."""
    if CDF.name not in grid.ds.data_vars:
        return None
    cdf, (nodes,), (slack,) = grid.at_nodes(grid.ds[CDF.name]), grid.nodes, grid.lookup.slack
    if not grid.lookup.periods[0]:
        return cdf
    # It counts from the low bound to the high one, and says nothing of the turns beyond them.
    bounds, is_a_circle = grid.boundary(0), _is_a_circle(grid)
    if nodes[0] < bounds.low - slack or nodes[-2 if is_a_circle else -1] > bounds.high + slack:
        return None
    cdf[:, nodes >= bounds.high - slack] = 1
    if is_a_circle:
        cdf[:, -1] = cdf[:, 0] + 1
    return cdf


def _cut_open(
    nodes: np.ndarray, heights: np.ndarray, reached: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Start each member's turn around the circle at the node opposite its mean direction."""
    period, n_cells = nodes[-1] - nodes[0], len(nodes) - 1
    angles = 2 * np.pi * (nodes - nodes[0]) / period
    # Not a matrix product, whose rounding would depend on the other members.
    mean = (np.diff(reached) * np.exp(0.5j * (angles[1:] + angles[:-1]))).sum(axis=1)
    opposite = np.where(np.abs(mean) > _NO_DIRECTION, np.angle(mean) + np.pi, 0)
    first = (np.searchsorted(cell_edges(angles)[1:-1], opposite) % n_cells)[:, None]
    turns, places = np.divmod(first + np.arange(len(nodes)), n_cells)
    # Summed anew, so that a stretch without mass stays exactly level across the seam.
    steps = picked(np.diff(reached), places[:, :-1])
    shares = np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1)
    return nodes[places] + turns * period, picked(heights, places), shares


@np.errstate(invalid="ignore", divide="ignore")
def _inverted(
    nodes: np.ndarray, heights: np.ndarray, reached: np.ndarray, asked: np.ndarray
) -> np.ndarray:
    """Find where each member reaches the shares, from three arrays `[member, node]`.

    Within a cell the density is linear, so its integral is a parabola.
    """
    wanted = asked.clip(reached[:, :1], reached[:, -1:])
    # Zero is reached where the mass begins, and any other share as soon as can be.
    below = np.maximum(np.nextafter(wanted, -np.inf), reached[:, :1])
    end = counts_up_to(reached, below).clip(1, nodes.shape[1] - 1)
    (low, high), (first, last), (before, after) = (
        (picked(values, end - 1), picked(values, end)) for values in (nodes, heights, reached)
    )
    share = np.nan_to_num((wanted - before) / (after - before))
    left = np.nan_to_num(first / (first + last), nan=0.5)
    along = np.nan_to_num(share / (left + np.sqrt(left**2 + share * (1 - 2 * left))))
    return np.where(np.abs(wanted - asked) <= _NEGLIGIBLE_TAIL, low + along * (high - low), np.nan)
