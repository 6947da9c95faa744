"""One axis's grid and bounds, as they suit the bandwidths that were chosen along it."""

import math
from collections.abc import Sequence
from dataclasses import replace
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
from fsu_dask.windows.spacing import GridAxis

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
    if axis.rule is None:
        grid = (
            Grid.anywhere(axis.bandwidth)
            if size is None
            else make_grid(job, rows.survey, rows.sorter, k, size, axis.bandwidth)
        )
        return Placed([grid] * len(profiles), boundary)
    padding = 0 if job.model.n_responses else kernel.padding
    covered = covered_by(profiles, padding, rows.summary.span(k))
    reached = within_reach(boundary, *covered)
    if size is None:
        return Placed(
            [_described(Grid.anywhere(np.array([p.typical])), p) for p in profiles], reached
        )
    grid = make_grid(
        job,
        rows.survey,
        rows.sorter,
        k,
        size,
        None,
        (max(covered[0], reached.low), min(covered[1], reached.high)),
    )
    is_generated = axis.coordinates is None and job.options.spacing == "uniform"
    if not (axis.adapts and is_generated and len(grid.points) > 1):
        return Placed(
            [_described(replace(grid, bandwidth=p(grid.points)), p) for p in profiles], reached
        )
    is_walled = math.isfinite(boundary.high - boundary.low) and not boundary.is_natural
    ends = (boundary.low, boundary.high) if is_walled else (axis.low, axis.high)
    along = GridAxis(job.model, profiles, grid.points, ends, boundary, may_vary(job.model))
    is_ours = axis.size is None and job.options.grid_total is None
    spacing = along.best_spacing() if is_ours else along.kept_spacing()
    grid = replace(generated_grid(job, k, spacing.points, None, False), stretched=spacing.stretched)
    grids = [
        replace(grid, bandwidth=spacing.bandwidths(p, grid.points, kernel.reach)) for p in profiles
    ]
    low, high = min(covered[0], grid.points[0]), max(covered[1], grid.points[-1])
    reached = (
        reached
        if axis.low is not None or axis.high is not None
        else within_reach(boundary, low, high)
    )
    return Placed(list(map(_described, grids, profiles)), reached, spacing.error)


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
