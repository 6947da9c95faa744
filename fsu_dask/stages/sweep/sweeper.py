"""The sweep of a partition tensor, as the steps that tasks take on parts of it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fsu_dask.runtime.resources import IN_CACHE
from fsu_dask.runtime.spool import Stored
from fsu_dask.simd.lanes import WIDTH
from fsu_dask.simd.tiles import n_tiles
from fsu_dask.simd.workspace import Workspace, aligned
from fsu_dask.stages.partition.slabs import BRANCHES
from fsu_dask.stages.sums.tensor import PartitionTensor
from fsu_dask.stages.sweep.many_lines import AxisSweep, SweptCells
from fsu_dask.stages.sweep.one_line import sweep_line
from fsu_dask.stages.sweep.programs import joining_program, sweep_program
from fsu_dask.stages.sweep.steps import Program


class Sweeper:
    def __init__(self, tensor: PartitionTensor, workspace: Workspace) -> None:
        self.tensor, self.channels, self.workspace = tensor, tensor.channels, workspace
        self.outer, self.inner, self.cell_shape = tensor.outer, tensor.inner, tensor.cell_shape
        self.inner_shape = tuple(len(axis.grid) for axis in self.inner)
        # What one outer cell is when every inner axis has been swept.
        self.swept_shape = self._tile_shape(0) if self.inner else self.cell_shape

    def _tile_shape(self, axis: int) -> tuple[int, ...]:
        """Of a cell of `axis`, once the later axes have been swept."""
        return n_tiles(self.inner_shape[axis:]), self.channels.wirings[axis].n_in, WIDTH

    @cached_property
    def _inner_programs(self) -> list[Program]:
        return list(map(sweep_program, self.inner, self.channels.bases[1:]))

    def empty_slab(self, n_cells: int, n_points: float) -> tuple[np.ndarray, np.ndarray | None]:
        """Room for the box sums of some outer cells: a tensor, or for few points rows and slots."""
        shape = (n_cells, *self.cell_shape)
        if n_points > (size := math.prod(shape[:-1])) / 2:
            return self.workspace.zeros("cells", shape), None
        slots = self.workspace.zeros("slots", (size // 2 + 1,)).view(np.int32)[:size]
        rows = self.workspace.empty("cells", (int(n_points) + 1, shape[-1]))
        rows[0] = 0.0
        return rows, slots.reshape(shape[:-1])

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
                AxisSweep(program, self.channels.merge, self.workspace).rows_to_rows(source, target)
            else:
                sweep_line(part, tensor, program, self.channels.merge, self.workspace)

    def sweep_inner(
        self, rows: np.ndarray, slots: np.ndarray | None, target: np.ndarray, axis: int = 1
    ) -> None:
        """Fill `target[i]` with the box sums of cell `i`, swept along `axis` and the later ones.

        It goes depth first, so that one axis finds the last one's output still in cache.
        """
        wiring = self.channels.wirings[axis]
        is_counted = self.channels.wirings[axis - 1].counted
        sweep = AxisSweep(self._inner_programs[axis - 1], wiring, self.workspace, is_counted)
        n_cells, n_points = self.cell_shape[axis - 1], self.inner_shape[axis - 1]
        if axis == len(self.inner):
            sweep.rows_to_tiles(rows, slots, target, n_points)
            return
        tiles = self._tile_shape(axis)
        step = max(IN_CACHE // (8 * n_cells * math.prod(tiles)), 1)
        for first in range(0, len(target), step):
            part, some = target[first : first + step], slice(first, first + step)
            if is_counted and slots is not None and not slots[some].any():
                part[:, :, 0] = 0.0
                continue
            source = self.workspace.empty(f"axis{axis}", (len(part) * n_cells, *tiles))
            if slots is None:
                self.sweep_inner(rows[some].reshape(-1, *rows.shape[2:]), None, source, axis + 1)
            else:
                self.sweep_inner(rows, slots[some].reshape(-1, *slots.shape[2:]), source, axis + 1)
            lines = source.reshape(len(part), n_cells, *tiles)
            sweep.tiles_to_tiles(lines, part.reshape(len(part), n_points, -1))

    def join_swept(self, cells: SweptCells, first: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Join each `BRANCHES` swept cells, of which number `i` spans `first[i] <= c < end[i]`."""
        spans = replace(self.outer, low=self.outer.low[first], high=self.outer.high[end - 1])
        starts = np.arange(0, len(first), BRANCHES)
        program = joining_program(spans, starts, starts + BRANCHES, self.channels.bases[0])
        joined, wiring = self.empty_swept(len(starts)), self.channels.merge_swept
        if self.inner:
            AxisSweep(program, wiring, self.workspace).cells_to_tiles(cells, joined)
        else:
            joined.fill(0)
            sweep_line(np.concatenate(cells.runs), joined, program, wiring, self.workspace)
        return joined

    def empty_sums(self, shape: Sequence[int]) -> np.ndarray:
        """Zeroed kernel sums `[point, channel]`, for a region of this `shape`."""
        return self.workspace.zeros("sums", (math.prod(shape), len(self.channels.outputs)))

    def sweep_outer(
        self, cells: SweptCells, program: Program, shape: Sequence[int], sums: np.ndarray,
        first_tile: int = 0,
    ) -> None:  # fmt: skip
        """Add to the kernel `sums` of a region of this `shape`."""
        wiring = self.channels.wirings[0]
        if self.inner:
            rows = sums.reshape(shape[0], -1, shape[-1], wiring.n_out)
            AxisSweep(program, wiring, self.workspace).cells_to_rows(cells, first_tile, rows)
        else:
            sweep_line(np.concatenate(cells.runs), sums, program, wiring, self.workspace)
