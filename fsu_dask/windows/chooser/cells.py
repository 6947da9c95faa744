"""The cells into which the chooser sums the rows: fine where those are dense, and never abrupt."""

import numpy as np

from fsu_dask.windows.chooser.brief import Brief
from fsu_dask.windows.chooser.glimpses import Column
from fsu_dask.windows.chooser.rowwise import at_ranks, places_in, taken

# For a density and for a fit, by axes: `factor * rows ** power` cells, at most, and how much finer.
_SIZES = (
    ((20, 0.26, 768, 16), (11, 0.18, 112, 3), (7, 0.13, 40, 2)),
    ((4, 0.72, 1024, 16), (6, 0.27, 80, 3), (4.5, 0.17, 28, 2)),
)
_ROUGH_SIZES = (
    ((8, 0.28, 128, 8), (7, 0.18, 40, 2), (6, 0.13, 24, 2)),
    ((14, 0.27, 192, 8), (4, 0.22, 36, 2), (4, 0.15, 18, 2)),
)
_FEWEST_CELLS, _MORE_FOR_VALIDATION = 12, 8
_OCTAVES, _STEP = 20, 0.4  # of the distances from a knot at which edges are proposed
_OUTLINE = 48  # edges, between which the cells are even
_PADDING = 0.4  # of the rows' extent: a density's cells go so far beyond an open end


def cells_per_axis(brief: Brief, n_rows: int, finer: bool = False) -> int:
    """A larger sample has narrower windows, and its job takes long enough to pay for more cells."""
    model = brief.model
    sizes = (_ROUGH_SIZES if brief.is_rough else _SIZES)[bool(model.n_responses)]
    factor, power, most, refined = sizes[min(model.n_axes, 3) - 1]
    n_cells = min(round(factor * n_rows**power), most) * (refined if finer else 1)
    if "cv" in brief.rules and not (model.n_responses or finer):  # it has no wider pilot
        n_cells = round(n_cells * _MORE_FOR_VALIDATION ** (1 / model.n_axes**2))
    return max(n_cells, _FEWEST_CELLS)


def cells_beside(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, the last before it and the first after it that have some length."""
    cells = np.arange(lengths.shape[1])
    before = np.maximum.accumulate(np.where(lengths > 0, cells, 0), axis=1)
    after = np.minimum.accumulate(np.where(lengths > 0, cells, cells[-1])[:, ::-1], axis=1)
    return taken(before, cells[None] - 1), taken(after[:, ::-1], cells[None] + 1)


def cell_edges(column: Column, n_cells: int, is_density: bool) -> np.ndarray:
    """`[set, edge]`. Each knot proposes edges, ever farther apart, and all have an equal say.

    So the cells follow the quantiles in the bulk, and grow geometrically into tails and gaps.
    """
    low, high = _ends(column, is_density)
    knots = column.knots
    gaps = np.diff(knots, prepend=-np.inf, append=np.inf)
    gaps = np.where(gaps > 0, gaps, np.inf)
    nearest = np.minimum(np.minimum(gaps[:, 1:], gaps[:, :-1]), high - low)
    phases = (np.arange(knots.shape[1])[:, None] * 0.618 % 1 - 0.5) * _STEP
    distances = np.sinh(np.arange(-_OCTAVES, _OCTAVES + _STEP / 2, _STEP) + phases)
    proposed = np.sort(
        (knots[..., None] + 2 * nearest[..., None] * distances).reshape(len(low), -1)
    )
    first, last = places_in(proposed, low) - 1, places_in(proposed, high)
    shares = np.linspace(0, 1, min(n_cells, _OUTLINE) + 1)
    outline = at_ranks(proposed.clip(low, high), first + shares * (last - first))
    outline[:, :1], outline[:, -1:] = low, high
    edges = at_ranks(outline, np.linspace(0, len(shares) - 1, n_cells + 1) + 0 * low)
    return between_heaps(column, edges) if is_density else edges


def _ends(column: Column, is_density: bool) -> tuple[np.ndarray, np.ndarray]:
    low, high, (start, end) = column.low, column.high, column.walls
    if column.boundary.kind == "periodic":
        return start.clip(min=-1e6), end.clip(max=1e6)
    extent = np.where(high > low, high - low, 1.0)
    padding = extent * (_PADDING if is_density else 1e-6)
    return np.maximum(low - padding, start), np.minimum(high + padding, end)


def between_heaps(column: Column, edges: np.ndarray) -> np.ndarray:
    """An edge between two repeated values moves to their middle, so rounding leaves no comb."""
    ordered, after = column.ordered, places_in(column.ordered, edges)
    below, above = taken(ordered, after - 1), taken(ordered, after)
    are_heaps = (taken(ordered, after - 2) == below) & (taken(ordered, after + 1) == above)
    are_heaps &= (after >= 2) & (after + 1 < column.counts)
    are_heaps[:, [0, -1]] = False
    return np.where(are_heaps, below / 2 + above / 2, edges)
