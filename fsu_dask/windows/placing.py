"""One axis's grid and bounds, as they suit the bandwidths that were chosen along it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.rows.rows import Rows
from fsu_dask.spec.boundary import Boundary
from fsu_dask.stages.partition.grids import Grid, generated_grid, make_grid
from fsu_dask.stages.sample.job import Job
from fsu_dask.windows.choice import may_vary
from fsu_dask.windows.natural_bounds import covered_by, within_reach
from fsu_dask.windows.profiles import Profile
from fsu_dask.windows.spacing import GridAxis, Spacing

_MOST_MASS_ERROR = 0.05


class Placed(NamedTuple):
    grids: Sequence[Grid]  # the same points, with the bandwidths of each profile
    boundary: Boundary
    error: float = 0.0  # of a density's integral along this axis


def place_axis(
    rows: Rows, k: int, profiles: Sequence[Profile], boundary: Boundary, size: int | None
) -> Placed:
    """Without a `size`, it is for scattered points."""
    job, axis, kernel = rows.job, rows.job.requests[k], rows.job.model.kernel
    grid_of = partial(make_grid, job, rows.survey, rows.sorter, k)
    if axis.rule is None:
        grid = Grid.anywhere(axis.bandwidth) if size is None else grid_of(size, axis.bandwidth)
        return Placed([grid] * len(profiles), boundary)
    padding = 0 if job.model.n_responses else kernel.padding
    low, high = covered_by(profiles, padding, rows.summary.span(k))
    reached = within_reach(boundary, low, high)
    if size is None:
        grids = [Grid.anywhere(np.array([own.typical])) for own in profiles]
        return Placed(list(map(_described, grids, profiles)), reached)
    grid = grid_of(size, None, (max(low, reached.low), min(high, reached.high)))
    is_generated = axis.coordinates is None and job.options.spacing == "uniform"
    if not (axis.adapts and is_generated and len(grid.points) > 1):
        grids = [replace(grid, bandwidth=own(grid.points)) for own in profiles]
        return Placed(list(map(_described, grids, profiles)), reached)
    spacing = _spacing(job, k, profiles, grid, boundary)
    grid = replace(generated_grid(job, k, spacing.points, None, False), stretched=spacing.stretched)
    z = grid.points
    grids = [replace(grid, bandwidth=spacing.bandwidths(p, z, kernel.reach)) for p in profiles]
    if axis.low is None and axis.high is None:  # the windows may have grown
        reached = within_reach(boundary, min(low, z[0]), max(high, z[-1]))
    return Placed(list(map(_described, grids, profiles)), reached, spacing.error)


def _spacing(
    job: Job, k: int, profiles: Sequence[Profile], uniform: Grid, boundary: Boundary
) -> Spacing:
    axis = job.requests[k]
    is_walled = math.isfinite(boundary.high - boundary.low) and not boundary.is_natural
    ends = (boundary.low, boundary.high) if is_walled else (axis.low, axis.high)
    along = GridAxis(job.model, profiles, uniform.points, ends, boundary, may_vary(job.model))
    is_ours = axis.size is None and job.options.grid_total is None
    return along.best_spacing() if is_ours else along.kept_spacing()


def check_mass(job: Job, axes: Sequence[Placed]) -> None:
    mass = math.prod(1 + axis.error for axis in axes)
    if abs(mass - 1) > _MOST_MASS_ERROR:
        worst = job.requests[int(np.argmax([abs(axis.error) for axis in axes]))]
        raise InputError(
            f"The default grid is too coarse for these rows, above all along {worst.name!r}: the "
            f"density on it would integrate to about {mass:.2g}. Use at= for exact values at "
            'points, give a skewed column scale="log", narrow the grid with bounds, or smooth '
            "fewer axes."
        )


def _described(grid: Grid, profile: Profile) -> Grid:
    return replace(grid, factor=profile.typical / profile.ruled)
