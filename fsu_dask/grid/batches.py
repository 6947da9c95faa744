"""The kernel sums of many small sets within one task, a batch of sets at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from fsu_dask.runtime.resources import MIB, Resources
from fsu_dask.simd.columns import Columns
from fsu_dask.simd.lanes import WIDTH
from fsu_dask.simd.workspace import Workspace
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.partition.groups import axis_of_groups
from fsu_dask.stages.solve.outputs import outputs_of
from fsu_dask.stages.solve.statistic import Places, places_of
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sweep.within_task import TaskSummer

_BATCH_BYTES = 8 * MIB
_THREADS_PER_BATCH = 16  # that keep Python's lock busy with batches of that size


def batch_bytes(resources: Resources) -> int:
    """Larger batches leave the cache, but many threads would otherwise wait for Python."""
    wanted = _BATCH_BYTES * resources.threads_per_process // _THREADS_PER_BATCH
    return max(min(wanted, resources.task_memory // 2), _BATCH_BYTES)


@dataclass(frozen=True)
class Batches:
    """The sums that it returns are valid until this thread sums again, or its turn ends."""

    model: Model  # of one set
    options: Options
    axes: Sequence[Axis]  # in the order of the sweep
    set_bytes: int  # of one set's box sums, swept cells and kernel sums
    workspace: Workspace
    n_each: float = 0  # the sets that each thread is expected to sum
    n_rows: float = 0  # of such a set
    n_bytes: int = _BATCH_BYTES  # of a batch
    _summers: dict[int, TaskSummer] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)} | {"_summers": {}}

    @cached_property
    def channels(self) -> Channels:
        return outputs_of(self.model, self.options).channels

    @cached_property
    def places(self) -> Places:
        return places_of(self.axes)

    @cached_property
    def size_in_lanes(self) -> int:
        """Of a batch of sets of which only the kernel sums wait, and the variables."""
        n_sums = math.prod(self.places.shape) * len(self.channels.outputs)
        return max(self.n_bytes // (16 * n_sums * WIDTH), 1) * WIDTH

    def prepare(self) -> None:
        """Make the tables of a whole batch, and compile what the job will repay."""
        if self.n_each >= (size := self.size(int(self.n_rows))):
            self._summer(size).prepare()

    def size(self, n_rows: int) -> int:
        """So many sets of `n_rows` each stay near the cache together."""
        fitting = self.n_bytes // (self.set_bytes + 8 * n_rows * self.model.n_columns)
        return 1 << max(fitting.bit_length() - 1, 0)

    def of_one(self, *chunks: Columns) -> np.ndarray:
        """All the rows are one set, whose sums are `[place, channel]`."""
        return self._summer(1).sums(*chunks)

    def apart(self, n_sets: int, codes: np.ndarray, columns: Columns) -> np.ndarray:
        """The sets are the outermost axis, and the sums are `[set, place, channel]`."""
        size = 1 << max(n_sets - 1, 0).bit_length()  # filled up, so that few tables are made
        sums = self._summer(size).sums([codes, *columns] if size > 1 else columns)
        return sums.reshape(size, -1, sums.shape[-1])[:n_sets]

    def _summer(self, n_sets: int) -> TaskSummer:
        """Its tables serve every batch of that size."""
        if n_sets not in self._summers:
            model, axes = self.model, self.axes
            if n_sets > 1:
                model, axes = replace(model, group_axis=0), [axis_of_groups(n_sets), *axes]
            channels = outputs_of(model, self.options).channels
            self._summers[n_sets] = TaskSummer(
                channels, axes, self.workspace, self.n_each / n_sets, self.n_rows * n_sets
            )
        return self._summers[n_sets]
