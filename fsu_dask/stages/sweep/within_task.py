"""Box sums and sweep in one go, for rows that a single task holds."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fsu_dask.simd.columns import Columns
from fsu_dask.simd.workspace import Workspace
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sums.tensor import PartitionTensor
from fsu_dask.stages.sweep.nested import SweptCells
from fsu_dask.stages.sweep.programs import sweep_program
from fsu_dask.stages.sweep.steps import Program
from fsu_dask.stages.sweep.sweeper import Sweeper


class TaskSummer:
    """Its tables serve any number of samples. Their responses must come centred."""

    def __init__(self, channels: Channels, axes: Sequence[Axis], workspace: Workspace) -> None:
        tensor = PartitionTensor(channels, axes, np.zeros(channels.model.n_responses))
        self._sweeper, self._shape = Sweeper(tensor, workspace), [len(axis.grid) for axis in axes]

    @cached_property
    def _program(self) -> Program:
        return sweep_program(self._sweeper.outer, self._sweeper.channels.bases[0])

    def sums(self, *chunks: Columns) -> np.ndarray:
        """`[place, channel]`, valid until this thread sums again or its turn ends."""
        sweeper, cells = self._sweeper, np.arange(self._sweeper.outer.n_cells)
        sums, n_rows = sweeper.empty_sums(self._shape), sum(len(own[0]) for own in chunks)
        if not (len(cells) and all(sweeper.cell_shape) and n_rows):
            return sums
        may_be_sparse = sweeper.inner and sweeper.outer.nodes is None
        tensor, slots = sweeper.empty_slab(len(cells), n_rows if may_be_sparse else math.inf)
        sweeper.tensor.add_points(tensor, chunks, sweeper.tensor.run_of(0, len(cells)), slots)
        if sweeper.inner:
            swept = sweeper.workspace.empty("swept", (len(cells), *sweeper.swept_shape))
            sweeper.sweep_inner(tensor, slots, swept)
            tensor = swept
        sweeper.sweep_outer(SweptCells(tensor), self._program, self._shape, sums)
        return sums
