"""Whether the mass on a density's grid is a whole distribution, a part of one, or neither."""

import numpy as np

from fsu_dask.distribution.grid import GridDensity
from fsu_dask.errors import InputError, warn

MOST_MISSED = 0.01  # of the mass
_MOST_OFF = 0.05  # of the mass, where the cause is spread all over the grid
_COARSE = 0.5  # of a window's reach: a longer step can miss the mass of a row by more than that
_CUT = 0.01  # of the peak: a grid that ends on a greater height cuts the density


def check_mass(grid: GridDensity, consequence: str) -> None:
    """Refuse heights that aren't a distribution, and warn if they are only a part of one.

    A slice or a density that was scaled by hand may have any mass, and still has the right shape.
    """
    totals = grid.totals
    if not grid.is_a_slice:
        _check_excess(grid, grid.signed_totals.max(initial=0))
    if not grid.is_a_slice and _is_coarse(grid):
        is_whole = ~_are_cut(grid) & (totals > 0)
        if (least := totals[is_whole].min(initial=1)) < 1 - _MOST_OFF:
            raise _too_coarse(least)
        totals = np.where(is_whole, 1, totals)
    warn_if_mass_is_missed(grid, totals, consequence)


def warn_if_mass_is_missed(grid: GridDensity, totals: np.ndarray, consequence: str) -> None:
    """`totals` are the members' masses on the grid. One without rows has none to miss."""
    has_rows = grid.at_nodes(grid.ds["density"].notnull()).reshape(len(totals), -1).any(axis=1)
    if (least := totals[has_rows].min(initial=1)) < 1 - MOST_MISSED:
        warn(
            f"The grid holds only {least:.1%} of the mass, so {consequence}. Make the density "
            "with wider bounds, or a finer grid."
        )


def _check_excess(grid: GridDensity, most: float) -> None:
    varies = any(np.ptp(h, axis=-1).any() for h in _widths(grid))
    # The excess of such windows lies in the tails, where a little moves a quantile far.
    is_unchecked = "neighbors" in grid.ds.attrs.get("bandwidth_method", ())
    if varies and most > 1 + (MOST_MISSED if is_unchecked else _MOST_OFF):
        raise InputError(
            f"This density has a mass of {most:.3g} on its grid, so it isn't a distribution. "
            "Windows that vary along the grid, as those of neighbors do, don't keep the mass at "
            'one. Make it with one bandwidth for each axis, with scale="log" for a long tail, or '
            'on one axis with point_bandwidth="abramson".'
        )
    if most > 1 + _MOST_OFF and _is_coarse(grid):
        raise _too_coarse(most)


def _too_coarse(mass: float) -> InputError:
    return InputError(
        f"This density has a mass of {mass:.3g} on its grid, so it isn't a distribution. The grid "
        "is too coarse for its windows. Make it with a finer grid or a wider bandwidth."
    )


def _widths(grid: GridDensity) -> list[np.ndarray]:
    """Each axis has its bandwidths at the nodes, along the last axis of an array."""
    return [
        grid.ds[name].transpose(..., dim).to_numpy()[..., places]
        for dim, places in zip(grid.dimensions.dims, grid.places, strict=True)
        if (name := f"bandwidth_{dim}") in grid.ds
    ]


def _is_coarse(grid: GridDensity) -> bool:
    longest = _COARSE * grid.kernel.reach
    return any(
        (np.diff(nodes) > longest * np.minimum(h[..., 1:], h[..., :-1])).any()
        for nodes, h in zip(grid.nodes, _widths(grid), strict=False)
    )


def _are_cut(grid: GridDensity) -> np.ndarray:
    """Tell for each member whether its density goes on beyond an end of the grid."""
    heights, axes = grid.heights, tuple(range(1, grid.heights.ndim))
    is_cut, least = np.zeros(len(heights), bool), _CUT * heights.max(axis=axes)
    for k, (nodes, slack) in enumerate(zip(grid.nodes, grid.lookup.slack, strict=True)):
        walls = grid.boundary(k)
        for end, is_open in (
            (0, nodes[0] > walls.low + slack),
            (-1, nodes[-1] < walls.high - slack),
        ):
            is_cut |= is_open & (heights.take([end], axis=k + 1).max(axis=axes) > least)
    return is_cut
