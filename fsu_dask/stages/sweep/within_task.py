"""Box sums and sweep in one go, for rows that a single task holds."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fsu_dask.simd.columns import Columns
from fsu_dask.simd.lanes import WIDTH
from fsu_dask.simd.packing import address_of
from fsu_dask.simd.runs import Runs
from fsu_dask.simd.workspace import Workspace
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sums.tensor import PartitionTensor
from fsu_dask.stages.sweep.nested import Sweep, SweptCells
from fsu_dask.stages.sweep.programs import sweep_program
from fsu_dask.stages.sweep.steps import Program
from fsu_dask.stages.sweep.sweeper import Sweeper


class TaskSummer:
    """Its tables serve any number of samples. Their responses must come centred."""

    def __init__(
        self, channels: Channels, axes: Sequence[Axis], workspace: Workspace, n_each: float = 0,
        n_rows: float = 0,
    ) -> None:  # fmt: skip
        """Each thread is expected to sum so many samples, of so many rows."""
        centres = np.zeros(channels.model.n_responses)
        tensor = PartitionTensor(channels, axes, centres, n_each * n_rows)
        self._sweeper = Sweeper(tensor, workspace, n_each)
        self._shape = [len(axis.grid) for axis in axes]

    def prepare(self) -> Sweep | Program:
        """Compile what the job will repay. Call it before the tasks, which would wait for that."""
        self._sweeper.tensor.prepare()
        return self._outer

    @cached_property
    def _outer(self) -> Sweep | Program:
        program = sweep_program(self._sweeper.outer, self._sweeper.channels.bases[0])
        return self._sweeper.outer_sweep(program, self._shape[0])

    def sums(self, *chunks: Columns) -> np.ndarray:
        """`[place, channel]`, valid until this thread sums again or its turn ends."""
        sweeper, n_cells = self._sweeper, self._sweeper.outer.n_cells
        sums, n_rows = sweeper.empty_sums(self._shape), sum(len(own[0]) for own in chunks)
        if not (n_cells and all(sweeper.cell_shape) and n_rows):
            return sums
        outer, runs, parts = (
            sweeper.tensor.run_of(0, n_cells),
            list(map(Runs.of_columns, chunks)),
            [],
        )
        if sweeper.outer.nodes is not None or not sweeper.inner:
            swept = sweeper.workspace.zeros("tensor", (n_cells, *sweeper.cell_shape))
            sweeper.tensor.add_points(swept, runs, outer)
            runs, parts = [], [(address_of(swept), 0, n_cells)]
        if sweeper.inner:
            swept = sweeper.workspace.empty("swept", (n_cells, *sweeper.swept_shape))
            points = Runs.together(runs, sweeper.tensor.n_columns)
            sweeper.sum_and_sweep(outer, points, parts, WIDTH if parts else n_cells, swept)
        sweeper.sweep_outer(SweptCells(swept), self._outer, self._shape, sums)
        return sums
