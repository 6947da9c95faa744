"""What the preview says of each axis, and the lattices that follow from it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.preview import Preview
from fsu_dask.windows.search.lattice import (
    Cells,
    Stretch,
    cut_cells,
    dense_stretches,
    with_margins,
)
from fsu_dask.windows.search.rounding import Rounding, find_rounding

MOST_JOINT_AXES = 3  # beyond this, each axis gets a lattice of its own
_CELLS_PER_ROW = 8
_ROWS_PER_EXTRA_CELL = 64
_FEWEST_CELLS = 2**11
_CELLS_PER_FIXED_DEVIATION = 4


class Size(NamedTuple):
    contrast: float  # tails thinner than a typical density by this factor are left out
    cells: int
    cells_if_large: int
    refined_cells: int


# By the number of axes. A candidate costs a regression far more than a density.
_DENSITY_SIZES = {
    1: Size(400, 2**14, 2**14, 2**19),
    2: Size(50, 2**17, 2**18, 2**20),
    3: Size(25, 2**18, 2**19, 2**21),
}
_REGRESSION_SIZES = {
    1: Size(400, 2**13, 2**14, 2**18),
    2: Size(50, 2**15, 2**16, 2**19),
    3: Size(25, 2**16, 2**18, 2**19),
}
_MARGIN_SIZE = Size(50, 2**11, 2**11, 2**15)


@dataclass(frozen=True)
class Outline:
    stretches: list[Stretch]
    rounding: Rounding
    boundary: Boundary
    has_repeats: bool  # of the value, and for a regression of the responses with it

    @property
    def length(self) -> float:
        return sum(stretch.high - stretch.low for stretch in self.stretches)


def axis_groups(n_axes: int) -> list[list[int]]:
    """The axes of each lattice."""
    axes = list(range(n_axes))
    return [axes] if n_axes <= MOST_JOINT_AXES else [[axis] for axis in axes]


def _size(model: Model) -> Size:
    sizes = _REGRESSION_SIZES if model.n_responses else _DENSITY_SIZES
    return sizes.get(model.n_axes, _MARGIN_SIZE)


def outline_axis(
    preview: Preview,
    axis: int,
    model: Model,
    extent: tuple[float, float],
    boundary: Boundary,
    reference: float,
) -> Outline:
    order = np.argsort(preview.axes[axis])
    ordered = preview.axes[axis][order]
    # A density's squared error is decided at its peaks, a regression's wherever the rows are.
    typical_share = 0.5 if model.n_responses else 0.1
    dense = dense_stretches(ordered, preview.weights[order], typical_share, _size(model).contrast)
    if not len(dense):
        reach = max(reference, 16 * abs(np.spacing(ordered[0])))
        dense = np.clip([[ordered[0] - reach, ordered[0] + reach]], boundary.low, boundary.high)
        extent = dense[0, 0], dense[0, 1]
    stretches = with_margins(dense, extent, boundary)
    covered = (ordered >= stretches[0].low) & (ordered <= stretches[-1].high)
    rounding = find_rounding(ordered[covered], np.diff(dense).sum())
    repeats = np.diff(ordered) == 0
    for response in preview.responses:
        repeats &= np.diff(response[order]) == 0
    has_repeats = repeats.sum() > len(ordered) / 1000
    return Outline(stretches, rounding, boundary, bool(has_repeats))


def cell_budgets(model: Model, n_rows: int, task_memory: int) -> list[int]:
    """The cells of a lattice, and of a finer one in case the optimum is too near that limit."""
    size, n_joint = _size(model), len(axis_groups(model.n_axes)[0])
    effort = max(math.comb(n_joint + model.degree, n_joint) // (n_joint + 1), 1)
    # A large sample takes a narrower kernel, and its fit takes long enough to pay for more cells.
    most = max(size.cells, min(n_rows // _ROWS_PER_EXTRA_CELL, size.cells_if_large))
    first = min(max(_CELLS_PER_ROW * n_rows, _FEWEST_CELLS), most // effort)
    refined = min(32 * first, size.refined_cells // effort)
    cell_bytes = 8 * (3 + 4 * model.n_responses) * len(axis_groups(model.n_axes))
    return [min(cells, max(task_memory // cell_bytes, _FEWEST_CELLS)) for cells in (first, refined)]


def lay_lattice(outlines: list[Outline], fixed: list[float], budget: int) -> list[Cells]:
    """About `budget` cells in all. `fixed` is the kernel's deviation where it is given, else 0."""
    finest = [
        max(deviation / _CELLS_PER_FIXED_DEVIATION, outline.rounding.gap / 2)
        for outline, deviation in zip(outlines, fixed, strict=True)
    ]
    # Axes that have use for only a few cells go first, and leave the rest to the others.
    order = sorted(range(len(outlines)), key=lambda axis: -finest[axis] / outlines[axis].length)
    lattice, left = {}, float(budget)
    for place, axis in enumerate(order):
        outline = outlines[axis]
        width = max(outline.length / left ** (1 / (len(order) - place)), finest[axis])
        lattice[axis] = cut_cells(outline.stretches, width, outline.rounding, outline.boundary)
        left /= len(lattice[axis])
    return [lattice[axis] for axis in range(len(outlines))]
