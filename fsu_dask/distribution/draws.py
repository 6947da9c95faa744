"""`sample`: random points from a density on a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.distribution.grid import GridDensity
from fsu_dask.errors import InputError
from fsu_dask.results.dimensions import Result, boundary_of
from fsu_dask.results.labelling import POINT
from fsu_dask.spec.checks import is_real


def sample(ds: Result, n: int, seed: int | np.random.Generator | None = None) -> xr.Dataset:
    """`n` random points from a density: a variable for each original column, along "point".

    They follow the density as it runs linearly between the grid points, and the same `seed` gives
    the same points. Each group or series gets `n` of its own. A grid that misses over 1% of the
    mass gives a `SmoothingWarning`.

    >>> import fsu_dask as fsu
    >>> ds = fsu.density({"length": [1.0, 1.5, 4.0]}, bandwidth=1)
    >>> fsu.sample(ds, 100, seed=0).length.shape
    (100,)
    """
    n, grid = checked_count("n", n), GridDensity.of(ds)
    try:
        random = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a whole number from 0 on, a NumPy Generator or None, not {seed!r}."
        ) from None
    grid.warn_if_mass_is_missed(grid.totals, "the points come from that part alone")
    points = np.stack([drawn(grid.nodes, own, random.random(n), random) for own in grid.masses], 1)
    for k in np.flatnonzero(grid.lookup.periods):
        points[k] = boundary_of(grid.ds[grid.dimensions.dims[k]], grid.lookup.epochs[k]).wrap(
            points[k]
        )
    dim, names = grid.free_name(POINT), grid.dimensions.columns
    return xr.Dataset({
        grid.free_name(names[k], [dim]): grid.labelled(values, [dim], grid.column_attrs(k))
        for k, values in enumerate(grid.in_columns(points))
    })  # fmt: skip


def checked_count(name: str, n: Any) -> int:
    if not (is_real(n) and 0 <= n < 2**53 and n == int(n)):
        raise InputError(f"{name} must be a whole number of points, not {n!r}.")
    return int(n)


def drawn(
    nodes: Sequence[np.ndarray], masses: np.ndarray, shares: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """`[axis, point]`. Each of the `shares` picks a node, whose mass lies in a tent around it."""
    running = np.cumsum(masses)
    if not running[-1] > 0:
        return np.full((len(nodes), len(shares)), np.nan)
    chosen = np.searchsorted(running / running[-1], shares, "right")
    points = []
    for along, node in zip(nodes, np.unravel_index(chosen, masses.shape), strict=True):
        low, peak, high = (along[(node + step).clip(0, len(along) - 1)] for step in (-1, 0, 1))
        points.append(random.triangular(low, peak, high))
    return np.array(points)
