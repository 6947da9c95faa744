"""The sweep of a partition tensor, as the steps that tasks take on parts of it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import numpy as np

from fsu_dask.runtime.spool import Stored
from fsu_dask.simd.lanes import WIDTH
from fsu_dask.simd.runs import Runs
from fsu_dask.simd.tiles import n_tiles
from fsu_dask.simd.workspace import Workspace, aligned
from fsu_dask.stages.partition.slabs import BRANCHES
from fsu_dask.stages.sums.tensor import OuterCells, PartitionTensor
from fsu_dask.stages.sums.wiring import AxisWiring
from fsu_dask.stages.sweep.nested import AxisSweep, Sweep, SweptCells, lines_of
from fsu_dask.stages.sweep.one_line import sweep_line
from fsu_dask.stages.sweep.pipeline import Part, sum_and_sweep
from fsu_dask.stages.sweep.programs import is_compensated, joining_program, sweep_program
from fsu_dask.stages.sweep.steps import Program
from fsu_dask.stages.sweep.unrolling import ADD, ADD_COMPENSATED, CONTRACT, unroll_if_due


class Sweeper:
    def __init__(
        self,
        tensor: PartitionTensor,
        workspace: Workspace,
        share: float = 0,
        most_cells: float = math.inf,
    ) -> None:
        """A thread may sweep this `share` of the tensor, at most so many outer cells at a time."""
        self._share, self._most_cells, self._inner = share, most_cells, cast(Sweep | None, None)
        self.tensor, self.channels, self.workspace = tensor, tensor.channels, workspace
        self.outer, self.inner, self.cell_shape = tensor.outer, tensor.inner, tensor.cell_shape
        self.inner_shape = tuple(len(axis.grid) for axis in self.inner)
        # What one outer cell is when every inner axis has been swept.
        self.swept_shape = self.cell_shape
        if self.inner:
            self.swept_shape = n_tiles(self.inner_shape), self.channels.wirings[0].n_in, WIDTH

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_inner": None}  # another process has compiled code of its own

    @cached_property
    def _inner_sweeps(self) -> list[AxisSweep]:
        wirings = self.channels.wirings
        return [
            AxisSweep(sweep_program(axis, basis), own, axis.n_cells, len(axis.grid), before.counted)
            for axis, basis, (before, own) in zip(
                self.inner, self.channels.bases[1:], pairwise(wirings), strict=True
            )
        ]

    def prepare(self) -> Sweep | None:
        """Make the tables of the inner axes, and compile what the job will repay.

        Call it before the tasks, which would wait for that.
        """
        if self._inner is None and self.inner:
            self._unroll()
            self._inner = Sweep(self._inner_sweeps, self.workspace)
        return self._inner

    def _unroll(self) -> None:
        channels, outer, axes, share = self.channels, self.outer, self._inner_sweeps, self._share
        for place, axis in enumerate(axes):
            n_lines = share * outer.n_cells * lines_of(axes, place)
            n_lines /= WIDTH if axis is axes[-1] else 1
            unroll_if_due(axis.wiring, {action: n * n_lines for action, n in axis.n_uses.items()})
        n_lines = share * n_tiles(self.inner_shape)
        adding = ADD_COMPENSATED if is_compensated(outer, self._most_cells) else ADD
        n_uses = {adding: outer.n_cells * n_lines, CONTRACT: 2 * len(outer.grid) * n_lines}
        unroll_if_due(channels.wirings[0], n_uses)
        for wiring in (channels.merge, channels.merge_swept):
            unroll_if_due(wiring, {})

    def empty_swept(self, n_cells: int) -> np.ndarray:
        """Room for swept cells that outlive their task."""
        return aligned(n_cells * math.prod(self.swept_shape)).reshape(n_cells, *self.swept_shape)

    def add_sums(
        self, tensor: np.ndarray, parts: Iterable[Stored], first: np.ndarray, end: np.ndarray
    ) -> None:
        """Add box sums to a slab whose row `i` joins the outer cells `first[i] <= c < end[i]`.

        Each part holds the cells from `first[0]` to `end[-1]`.
        """
        if end[-1] - first[0] == len(first):
            for part in parts:
                tensor += part
            return
        program = joining_program(self.outer, first, end, self.channels.bases[0])
        shape = (math.prod(self.cell_shape[:-1]), self.cell_shape[-1])
        for part in map(np.ascontiguousarray, parts):
            if self.inner:
                source, target = part.reshape(len(part), *shape), tensor.reshape(len(first), *shape)
                self._along_outer(program, self.channels.merge, len(first)).rows_to_rows(
                    source, target
                )
            else:
                sweep_line(part, tensor, program, self.channels.merge, self.workspace)

    def sum_and_sweep(
        self, outer: OuterCells, runs: Runs, parts: Sequence[Part], step: int, target: np.ndarray
    ) -> None:
        """Fill `target[i]` from row `i` of the `outer` cells, swept along the inner axes."""
        sweep = self.prepare()
        assert sweep is not None
        sum_and_sweep(self.tensor, sweep, self.workspace, outer, runs, parts, step, target)

    def join_swept(self, cells: SweptCells, first: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Join each `BRANCHES` swept cells, of which number `i` spans `first[i] <= c < end[i]`."""
        spans = replace(self.outer, low=self.outer.low[first], high=self.outer.high[end - 1])
        starts = np.arange(0, len(first), BRANCHES)
        program = joining_program(spans, starts, starts + BRANCHES, self.channels.bases[0])
        joined, wiring = self.empty_swept(len(starts)), self.channels.merge_swept
        if self.inner:
            self._along_outer(program, wiring, len(starts)).cells_to_tiles(cells, joined)
        else:
            joined.fill(0)
            sweep_line(np.concatenate(cells.runs), joined, program, wiring, self.workspace)
        return joined

    def empty_sums(self, shape: Sequence[int]) -> np.ndarray:
        """Zeroed kernel sums `[point, channel]`, for a region of this `shape`."""
        return self.workspace.zeros("sums", (math.prod(shape), len(self.channels.outputs)))

    def outer_sweep(self, program: Program, n_rows: int) -> Sweep | Program:
        """What `sweep_outer` takes, for so many rows of the grid."""
        return (
            self._along_outer(program, self.channels.wirings[0], n_rows) if self.inner else program
        )

    def sweep_outer(
        self, cells: SweptCells, sweep: Sweep | Program, shape: Sequence[int], sums: np.ndarray,
        first_tile: int = 0,
    ) -> None:  # fmt: skip
        """Add to the kernel `sums` of a region of this `shape`."""
        sweep = sweep if isinstance(sweep, Sweep) else self.outer_sweep(sweep, shape[0])
        wiring = self.channels.wirings[0]
        if isinstance(sweep, Sweep):
            sweep.cells_to_rows(
                cells, first_tile, sums.reshape(shape[0], -1, shape[-1], wiring.n_out)
            )
        else:
            sweep_line(np.concatenate(cells.runs), sums, sweep, wiring, self.workspace)

    def _along_outer(self, program: Program, wiring: AxisWiring, n_rows: int) -> Sweep:
        self.prepare()
        return Sweep([AxisSweep(program, wiring, 0, n_rows)], self.workspace)
