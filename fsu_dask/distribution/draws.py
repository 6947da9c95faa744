"""`sample`: random points from a density on a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.distribution.grid import GridDensity
from fsu_dask.distribution.loops import place_draws
from fsu_dask.distribution.mass import check_mass
from fsu_dask.errors import InputError
from fsu_dask.results.dimensions import Result
from fsu_dask.results.labelling import POINT
from fsu_dask.runtime.memory import check_memory, for_each_set
from fsu_dask.runtime.resources import find_resources
from fsu_dask.spec.checks import is_real


def sample(ds: Result, n: int, seed: int | np.random.Generator | None = None) -> xr.Dataset:
    """`n` random points from a density: a variable for each original column, along "point".

    They follow the density as it runs linearly between the grid points, and the same `seed` gives
    the same points. Each group or series gets `n` of its own. A grid that misses over 1% of the
    mass gives a `SmoothingWarning`. A mass that isn't one, as with `neighbors`, is refused.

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
    check_mass(grid, "the points come from that part alone")
    n_members = len(grid.masses)
    check_room_for_draws(n, 2 * len(grid.nodes), n_members)  # as drawn, and as columns
    points = grid.wrapped(drawn(grid.nodes, grid.masses, random.random((n_members, n)), random))
    dim, names = grid.free_name(POINT), grid.dimensions.columns
    return xr.Dataset({
        grid.free_name(names[k], [dim]): grid.labelled(values, [dim], grid.column_attrs(k))
        for k, values in enumerate(grid.in_columns(points))
    })  # fmt: skip


def checked_count(name: str, n: Any) -> int:
    if not (is_real(n) and 0 <= n < 2**53 and n == int(n)):
        raise InputError(f"{name} must be a whole number of points, not {n!r}.")
    return int(n)


def check_room_for_draws(n: int, n_arrays: int, n_members: int = 1) -> None:
    """Refuse to draw more points than fit in memory, if each takes a float in `n_arrays`."""
    check_memory(
        f"Drawing {n:,} points{for_each_set(n_members)}",
        f"Draw fewer at a time{', or select some of the groups or series' * (n_members > 1)}.",
        find_resources(),
        result=8 * n * n_members * n_arrays,
    )


def drawn(
    nodes: Sequence[np.ndarray], masses: np.ndarray, shares: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Draw points `[axis, member, point]` from `masses[member, *grid]`.

    Each of `shares[member, point]` picks a node, whose mass lies in a tent around it.
    """
    running = np.cumsum(masses.reshape(len(masses), -1), axis=1)
    reached = running / np.where(running[:, -1:] > 0, running[:, -1:], np.nan)
    points = random.random((len(nodes), *shares.shape))
    starts = np.cumsum([0, *map(len, nodes)])
    place_draws(np.ascontiguousarray(reached), shares, np.concatenate(nodes), starts, points)
    return points
