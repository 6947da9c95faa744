"""The partition of every axis, and the order in which they are swept."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.runtime.parts import in_parts
from fsu_dask.runtime.resources import Resources
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.cells import Axis, partition_axis
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.partition.groups import axis_of_groups
from fsu_dask.stages.partition.nodes import axes_of_nodes
from fsu_dask.stages.partition.sizing import sweep_order
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.sort.sorter import Sorter

_GUESSED_ROWS = 10**7  # of a sample that nothing has counted yet
_FEW_VALUES = 64  # a cell with no more of the spread than this isn't worth dividing
_FEW_THREADS = 2  # each take many slabs, which needn't be even
_PICKED_VALUES = 2**13  # show where the others lie


@dataclass(frozen=True)
class Partition:
    model: Model  # as the windows have settled it
    grids: Sequence[Grid]  # these three lists are in the order of the input's columns
    axes: Sequence[Axis]  # and last that of the groups, if there are any
    values: Sequence[np.ndarray | None]  # each axis's sorted sample, where it is known
    order: tuple[int, ...]  # of the axes in the sweep, outermost first
    spread: np.ndarray  # an even choice of the outermost axis's values, sorted, or nothing

    @property
    def sizes(self) -> list[int]:
        return [len(axis.grid) for axis in self.axes]

    @property
    def places(self) -> list[np.ndarray | None]:
        """Of each axis's coordinates among its points, if they aren't in order."""
        return [grid.places for grid in self.grids] + [None] * (len(self.axes) - len(self.grids))

    @property
    def in_sweep_order(self) -> list[Axis]:
        return [self.axes[k] for k in self.order]

    @property
    def swept_grid(self) -> list[Axis]:
        """These are the axes in the order of the sweep, without that of the groups."""
        return [self.axes[k] for k in self.order if k < self.model.n_axes]

    def with_groups(self, n_groups: int, outermost: bool) -> "Partition":
        """Few groups are an inner axis, unless they must be the `outermost`."""
        d, sizes = self.model.n_axes, [len(grid.points) for grid in self.grids]
        own = [k for k in self.order if k < d]
        place = 0 if outermost or not sweep_order([n_groups, *sizes])[0] else 1
        return replace(
            self,
            model=replace(self.model, group_axis=place),
            axes=[*self.axes[:d], axis_of_groups(n_groups)],
            order=(*own[:place], d, *own[place:]),
            spread=self.spread if place else np.empty(0),
        )


def partition_axes(
    job: Job, survey: Survey, sorter: Sorter | None, grids: Sequence[Grid]
) -> Partition:
    resources = survey.sample.resources
    check_volume(_least(grid.widths, resources) for grid in grids)
    model, kernel = job.model, job.model.kernel
    if kernel.has_exponentials and any(np.ptp(grid.widths) for grid in grids):
        kernel = kernel.for_varying_bandwidths()
    extents = [(grid.points, grid.widths, survey.extent(k)) for k, grid in enumerate(grids)]
    n_points, is_grouped = (survey.n_points or _GUESSED_ROWS) // survey.n_sets, bool(job.table.by)
    length, width = kernel.expansion(extents, n_points, model.degree, model.tolerance)
    model = replace(model, kernel=kernel, series_length=length, cell_width=width)
    model = replace(model, group_axis=0) if is_grouped else model

    known, sizes = sorter.known if sorter else {}, [len(grid.points) for grid in grids]
    values = [known[k].values if k in known else None for k in range(len(grids))]
    has_errors = job.options.standard_error or job.options.confidence
    is_plain = not (model.n_responses or has_errors or is_grouped)
    is_plain &= survey.typical_size is None and not model.cumulative
    axes = None
    if is_plain and all(boundary.kind == "open" for boundary in survey.boundaries):
        axes = axes_of_nodes(model, extents, n_points, resources.task_memory)
    model = replace(model, series_length=1, cell_width=0.0) if axes else model
    axes = axes or [
        partition_axis(model, points, widths, survey.boundaries[k], extent, values[k], resources)
        for k, (points, widths, extent) in enumerate(extents)
    ]
    order = sweep_order(sizes)
    outer, spread = order[0], _spread(sorter if model.n_tensor_axes > 1 else None, order[0])
    if model.n_tensor_axes > 1 and model.joins_cells:
        axes[outer] = _without_crowded_cells(axes[outer], spread, resources.n_threads)
    partition = Partition(model, grids, axes, values, order, spread)
    # Sums that are made before all the labels are known travel group by group.
    return partition.with_groups(survey.n_sets, not survey.summary) if is_grouped else partition


def check_volume(least_bandwidths: Iterable[float]) -> None:
    if sum(math.log10(min(h, 1)) for h in least_bandwidths) < -307:
        raise InputError(
            "The bandwidths are so small that a density would overflow float64. "
            "Express the columns in smaller units."
        )


def _spread(sorter: Sorter | None, axis: int) -> np.ndarray:
    if sorter is None:
        return np.empty(0)
    sample, splitters = sorter.sample, sorter.summary.splitters[axis]
    stride = sorter.summary.n_given // _PICKED_VALUES | 1
    if axis in sorter.known and sorter.known[axis].counts is None:
        return sorter.known[axis].low[::stride].copy()
    if len(splitters) or not sample.is_prepared or len(sample.blocks) <= _FEW_THREADS:
        return splitters
    return np.sort(np.concatenate([block.value[axis][::stride] for block in sample.blocks]))


def _without_crowded_cells(axis: Axis, spread: np.ndarray, n_threads: int) -> Axis:
    """Wide windows all share one middle cell, and the other threads would wait for that."""
    if n_threads <= _FEW_THREADS or not axis.n_cells:
        return axis
    # Half a thread's share, unless the cells are so few that this would multiply them.
    most = max(len(spread) // (2 * n_threads), 4 * len(spread) // axis.n_cells, _FEW_VALUES)
    counts, cuts = axis.counts(spread), []
    for cell in np.flatnonzero(counts > most):
        first, parts = np.searchsorted(spread, axis.low[cell]), -(-counts[cell] // most)
        own = np.unique(spread[first + np.arange(1, parts) * counts[cell] // parts])
        cuts.append(own[own > spread[first]])
    return axis.refined(np.concatenate(cuts)) if cuts else axis


def _least(values: np.ndarray, resources: Resources) -> float:
    return min(in_parts(resources, "windows", lambda part: values[part].min(), len(values)))
