"""The kernel sums of many small sets within one task, a batch of sets at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fsu_dask.runtime.resources import MIB
from fsu_dask.simd.columns import Columns
from fsu_dask.simd.workspace import Workspace
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.partition.groups import axis_of_groups
from fsu_dask.stages.solve.outputs import outputs_of
from fsu_dask.stages.sweep.within_task import TaskSummer

_BATCH_BYTES = 4 * MIB


class BatchSummer(TaskSummer):
    """Its tables serve every batch of one size."""

    def __init__(
        self, model: Model, options: Options, axes: Sequence[Axis], workspace: Workspace
    ) -> None:
        self.outputs = outputs_of(model, options)
        super().__init__(self.outputs.channels, axes, workspace)


@dataclass(frozen=True)
class Batches:
    """The sums that it returns are valid until this thread sums again, or its turn ends."""

    model: Model  # of one set
    options: Options
    axes: Sequence[Axis]  # in the order of the sweep
    set_bytes: int  # of one set's box sums, swept cells and kernel sums
    workspace: Workspace
    _summers: dict[Any, BatchSummer] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_summers": {}}

    def size(self, n_rows: int) -> int:
        """So many sets of `n_rows` each stay near the cache together."""
        fitting = _BATCH_BYTES // (self.set_bytes + 8 * n_rows * self.model.n_columns)
        return 1 << max(fitting.bit_length() - 1, 0)

    def of_one(self, *chunks: Columns) -> np.ndarray:
        """All the rows are one set, whose sums are `[place, channel]`."""
        return self.as_responses(1).sums(*chunks)

    def apart(self, n_sets: int, codes: np.ndarray, columns: Columns) -> np.ndarray:
        """The sets are the outermost axis, and the sums are `[set, place, channel]`."""
        size = rounded_size(n_sets)
        if (key := ("apart", size)) not in self._summers:
            self._add(key, replace(self.model, group_axis=0), [axis_of_groups(size), *self.axes])
        sums = self._summers[key].sums([codes, *columns])
        return sums.reshape(size, -1, sums.shape[-1])[:n_sets]

    def as_responses(self, size: int) -> BatchSummer:
        """The sets are responses of the same rows, so they share all the work on `x`."""
        if (key := ("as responses", size)) not in self._summers:
            self._add(
                key, replace(self.model, n_responses=size * self.model.n_responses), self.axes
            )
        return self._summers[key]

    def _add(self, key: tuple[str, int], model: Model, axes: Sequence[Axis]) -> None:
        self._summers[key] = BatchSummer(model, self.options, axes, self.workspace)


def rounded_size(n_sets: int) -> int:
    """A batch is filled up to a power of two, so that few tables are made."""
    return 1 << (n_sets - 1).bit_length()
