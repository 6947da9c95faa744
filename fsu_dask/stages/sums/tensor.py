"""The shape of a job's partition tensor, and how points enter a part of it."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fsu_dask.simd.columns import Columns
from fsu_dask.simd.runs import Runs
from fsu_dask.simd.searching import CellFinder, make_finder
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.sums.adding import Adding, PointAdder
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sums.depositing import BatchShape
from fsu_dask.stages.sums.locating import AxisCells
from fsu_dask.stages.sums.spreading import spread_points


class OuterCells(NamedTuple):
    """The rows of a slab are those of these `cells` from `first` on."""

    cells: AxisCells
    first: int

    def after(self, n_rows: int) -> "OuterCells":
        return OuterCells(self.cells, self.first + n_rows)


class PartitionTensor:
    """`axes` are in sweep order: the first is the outermost, along which work is split."""

    def __init__(
        self, channels: Channels, axes: Sequence[Axis], response_centres: np.ndarray,
        n_expected: float = 0,
    ) -> None:  # fmt: skip
        """Each thread is expected to add so many points."""
        self.channels, self.outer, self.inner = channels, axes[0], tuple(axes[1:])
        self.recipe = channels.recipe([axis.bandwidth[0] for axis in axes], response_centres)
        self.cell_shape = (*(axis.n_cells for axis in self.inner), channels.n_channels)
        model, shape = channels.model, (self.outer.n_cells, *self.cell_shape)
        self.n_columns = len(axes) + model.n_responses + model.weighing.n_columns
        batches = BatchShape.of(self.recipe, shape, len(axes), self.n_columns)
        self._adder = PointAdder(self.recipe, batches, n_expected)
        self._nodes = [axis.nodes for axis in axes if axis.nodes is not None]

    def prepare(self) -> None:
        """Compile what the job will repay. Call it before the tasks, which would wait for that."""
        if not self._nodes:
            self._adder.prepare()

    @cached_property
    def _outer_cells(self) -> AxisCells:
        return AxisCells(make_finder(self.outer.low, self.outer.high))

    @cached_property
    def _inner_cells(self) -> list[AxisCells]:
        return [AxisCells(make_finder(axis.low, axis.high)) for axis in self.inner]

    def finder(self, first: np.ndarray, end: np.ndarray) -> CellFinder:
        """Finds the `i` for which a point lies in the outer cells `first[i] <= c < end[i]`."""
        return make_finder(self.outer.low[first], self.outer.high[end - 1])

    def run_of(self, first: int, end: int) -> OuterCells:
        """For a slab whose rows are the outer cells `first <= c < end`."""
        if self.inner or end - first == self.outer.n_cells:  # a lone axis may be very long
            return OuterCells(self._outer_cells, first)
        own = make_finder(self.outer.low[first:end], self.outer.high[first:end])
        return OuterCells(AxisCells(own), 0)

    def joined(self, first: np.ndarray, end: np.ndarray) -> OuterCells:
        """For a slab whose row `i` joins the outer cells `first[i] <= c < end[i]`."""
        low, high = int(first[0]), int(end[-1])
        if high - low == len(first):
            return self.run_of(low, high)
        return OuterCells(AxisCells(self.finder(first, end)), 0)

    def adding(
        self, outer: OuterCells, n_boxes: int, n_points: int
    ) -> AbstractContextManager[Adding]:
        """With this, a compiled loop adds so many points to slabs of at most `n_boxes`."""
        return self._adder.adding([outer.cells, *self._inner_cells], n_boxes, n_points)

    def add_points(
        self, tensor: np.ndarray, chunks: Iterable[Columns | Runs], outer: OuterCells
    ) -> None:
        """Add points to a slab of zeros. A tensor of nodes takes them only as a whole."""
        runs = (own if isinstance(own, Runs) else Runs.of_columns(own) for own in chunks)
        if self._nodes:
            spread_points(tensor, runs, self._nodes, self.channels.model)
        else:
            self._adder.add(tensor, runs, [outer.cells, *self._inner_cells], outer.first)
