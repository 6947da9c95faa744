"""The kernel sums of rows in memory, within one task."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fsu_dask.simd.columns import Columns
from fsu_dask.simd.workspace import Workspace
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.partition.groups import axis_of_groups
from fsu_dask.stages.solve.outputs import outputs_of
from fsu_dask.stages.sums.centring import recentred
from fsu_dask.stages.sums.channels import KernelChannels
from fsu_dask.stages.sums.tensor import PartitionTensor
from fsu_dask.stages.sweep.many_lines import SweptCells
from fsu_dask.stages.sweep.programs import sweep_program
from fsu_dask.stages.sweep.steps import Program
from fsu_dask.stages.sweep.sweeper import Sweeper


class BatchSummer:
    """For several series at once. Its tables serve every batch of that size."""

    def __init__(
        self, model: Model, options: Options, axes: Sequence[Axis], workspace: Workspace
    ) -> None:
        self.outputs = outputs_of(model, options)
        tensor = PartitionTensor(self.outputs.channels, axes, np.zeros(model.n_responses))
        self._sweeper, self._shape = Sweeper(tensor, workspace), [len(axis.grid) for axis in axes]

    @classmethod
    def apart(
        cls, size: int, model: Model, options: Options, axes: Sequence[Axis], workspace: Workspace
    ) -> "BatchSummer":
        """Each series is a group, whose number comes before the axes."""
        return cls(replace(model, group_axis=0), options, [axis_of_groups(size), *axes], workspace)

    @classmethod
    def together(
        cls, size: int, model: Model, options: Options, axes: Sequence[Axis], workspace: Workspace
    ) -> "BatchSummer":
        """The series are responses of the same rows, so they share all the work on `x`."""
        return cls(replace(model, n_responses=size * model.n_responses), options, axes, workspace)

    @cached_property
    def _program(self) -> Program:
        return sweep_program(self._sweeper.outer, self._sweeper.channels.bases[0])

    def sums(self, columns: Columns) -> np.ndarray:
        """`[place, channel]`, valid until this thread sums again or its turn ends."""
        sweeper, cells = self._sweeper, np.arange(self._sweeper.outer.n_cells)
        sums = sweeper.empty_sums(self._shape)
        if not (len(cells) and all(sweeper.cell_shape) and len(columns[0])):
            return sums
        tensor, slots = sweeper.empty_slab(
            len(cells), len(columns[0]) if sweeper.inner else math.inf
        )
        sweeper.tensor.add_points(tensor, [columns], cells, cells + 1, slots)
        if sweeper.inner:
            swept = sweeper.workspace.empty("swept", (len(cells), *sweeper.swept_shape))
            sweeper.sweep_inner(tensor, slots, swept)
            tensor = swept
        sweeper.sweep_outer(SweptCells(tensor), self._program, self._shape, sums)
        return sums


class SeriesSums(NamedTuple):
    """Of some rows of each series. The last three are as in `Groups`."""

    sums: np.ndarray  # [series, place, channel]
    sizes: np.ndarray
    weights: np.ndarray
    centres: np.ndarray


def added(channels: KernelChannels, first: SeriesSums, second: SeriesSums) -> SeriesSums:
    centres = np.where(first.weights[:, :1] >= second.weights[:, :1], first.centres, second.centres)
    one, other = (
        recentred(
            own.sums, list(channels.outputs), channels.model, (own.centres - centres)[:, None]
        )
        for own in (first, second)
    )
    sizes, weights = first.sizes + second.sizes, first.weights + second.weights
    return SeriesSums(one + other, sizes, weights, centres)
