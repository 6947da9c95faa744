"""A job's fixed parts, and what tasks do with them: sum points, sweep slabs, sweep rows."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from fsu_dask.core.box_sums import add_points
from fsu_dask.core.columns import Columns
from fsu_dask.core.search import Lookup, make_lookup
from fsu_dask.core.sweep import Program, sweep_axis
from fsu_dask.core.workspace import Workspace
from fsu_dask.plan.channels import Layout
from fsu_dask.plan.partition import Axis
from fsu_dask.plan.programs import joining_program, sweep_program


class Smoother:
    """`axes` are in sweep order: the first is the outermost, along which work is split."""

    def __init__(self, layout: Layout, axes: Sequence[Axis], response_centres: np.ndarray) -> None:
        self.layout, self.outer, self.inner = layout, axes[0], tuple(axes[1:])
        self.recipe = layout.recipe([axis.bandwidth[0] for axis in axes], response_centres)
        self.workspace = Workspace()
        self.cell_shape = (*(axis.n_cells for axis in self.inner), layout.n_channels)
        self.inner_shape = tuple(len(axis.grid) for axis in self.inner)
        self.swept_shape = (int(np.prod(self.inner_shape)), layout.stages[0].n_in)

    @cached_property
    def _inner_lookups(self) -> list[Lookup]:
        return [make_lookup(axis.low, axis.high) for axis in self.inner]

    @cached_property
    def _inner_programs(self) -> list[Program]:
        return [sweep_program(axis, self.layout.basis) for axis in self.inner]

    def add_points(
        self, tensor: np.ndarray, chunks: Iterable[Columns], first: np.ndarray, end: np.ndarray
    ) -> None:
        """Add points to a slab whose row `i` joins the outer cells `first[i] <= c < end[i]`."""
        lookup = make_lookup(self.outer.low[first], self.outer.high[end - 1])
        add_points(tensor, chunks, [lookup, *self._inner_lookups], self.recipe)

    def add_sums(
        self, tensor: np.ndarray, parts: Iterable[np.ndarray], first: np.ndarray, end: np.ndarray
    ) -> None:
        """Likewise add box sums, each part holding the outer cells `first[0] <= c < end[-1]`."""
        if end[-1] - first[0] == len(first):
            for part in parts:
                tensor += part
            return
        program = joining_program(self.outer, first, end, self.layout.basis)
        shape = (int(np.prod(self.cell_shape[:-1])), self.cell_shape[-1])
        for part in parts:
            source = np.ascontiguousarray(part).reshape(1, len(part), *shape)
            sweep_axis(source, tensor.reshape(1, len(tensor), *shape), program, *self.layout.merge)

    def sweep_inner(self, tensor: np.ndarray, target: np.ndarray) -> None:
        """Add the slab, swept along every inner axis, to `target[cell, inner point, channel]`."""
        if not tensor.size:
            return
        n_after = 1
        for axis in range(len(self.inner), 0, -1):
            stage, own = self.layout.stages[axis], self.inner[axis - 1]
            source = tensor.reshape(-1, own.n_cells, n_after, stage.n_in)
            shape = (len(source), len(own.grid), n_after, stage.n_out)
            if axis == 1:
                tensor = target.reshape(shape)
            else:
                tensor = self.workspace.zeros(f"inner{axis % 2}", shape)
            sweep_axis(source, tensor, self._inner_programs[axis - 1], *stage)
            n_after *= len(own.grid)

    def sweep_outer(self, swept: np.ndarray, local: Axis, first: int, end: int) -> np.ndarray:
        """The kernel sums `[point, channel]` of the grid rows `first <= j < end`."""
        stage = self.layout.stages[0]
        sums = self.workspace.zeros("sums", (1, end - first, self.swept_shape[0], stage.n_out))
        sweep_axis(swept[None], sums, sweep_program(local, self.layout.basis, first), *stage)
        return sums.reshape(-1, stage.n_out)
