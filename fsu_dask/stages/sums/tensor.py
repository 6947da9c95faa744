"""The shape of a job's partition tensor, and how points enter a part of it."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from fsu_dask.simd.columns import Columns
from fsu_dask.simd.searching import CellFinder, make_finder
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.sums.adding import add_points
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sums.spreading import spread_points


class PartitionTensor:
    """`axes` are in sweep order: the first is the outermost, along which work is split."""

    def __init__(
        self, channels: Channels, axes: Sequence[Axis], response_centres: np.ndarray
    ) -> None:
        self.channels, self.outer, self.inner = channels, axes[0], tuple(axes[1:])
        self.recipe = channels.recipe([axis.bandwidth[0] for axis in axes], response_centres)
        self.cell_shape = (*(axis.n_cells for axis in self.inner), channels.n_channels)

    @cached_property
    def _inner_finders(self) -> list[CellFinder]:
        return [make_finder(axis.low, axis.high) for axis in self.inner]

    def finder(self, first: np.ndarray, end: np.ndarray) -> CellFinder:
        """Finds the `i` for which a point lies in the outer cells `first[i] <= c < end[i]`."""
        return make_finder(self.outer.low[first], self.outer.high[end - 1])

    def add_points(
        self,
        tensor: np.ndarray,
        chunks: Iterable[Columns],
        first: np.ndarray,
        end: np.ndarray,
        slots: np.ndarray | None = None,
    ) -> None:
        """Add points to a slab whose row `i` joins the outer cells `first[i] <= c < end[i]`.

        A tensor of nodes takes points only as a whole.
        """
        if nodes := [axis.nodes for axis in (self.outer, *self.inner) if axis.nodes is not None]:
            spread_points(tensor, chunks, nodes, self.channels.model)
            return
        finders = [self.finder(first, end), *self._inner_finders]
        add_points(tensor, chunks, finders, self.recipe, slots)
