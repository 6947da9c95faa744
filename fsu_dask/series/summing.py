"""The kernel sums of a batch of series, and of parts of their rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fsu_dask.simd.workspace import Workspace
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.partition.groups import axis_of_groups
from fsu_dask.stages.sample.centres import shared_centres
from fsu_dask.stages.solve.outputs import outputs_of
from fsu_dask.stages.sums.centring import recentred
from fsu_dask.stages.sums.channels import KernelChannels
from fsu_dask.stages.sweep.within_task import TaskSummer


class BatchSummer(TaskSummer):
    """For several series at once. Its tables serve every batch of that size."""

    def __init__(
        self, model: Model, options: Options, axes: Sequence[Axis], workspace: Workspace
    ) -> None:
        self.outputs = outputs_of(model, options)
        super().__init__(self.outputs.channels, axes, workspace)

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


class SeriesSums(NamedTuple):
    """Of some rows of each series. The last three are as in `Groups`."""

    sums: np.ndarray  # [series, place, channel]
    sizes: np.ndarray
    weights: np.ndarray
    centres: np.ndarray


def added(channels: KernelChannels, first: SeriesSums, second: SeriesSums) -> SeriesSums:
    weighed = np.stack([first.weights[:, :1], second.weights[:, :1]])
    centres = shared_centres(np.stack([first.centres, second.centres]), weighed)
    one, other = (
        recentred(
            own.sums, list(channels.outputs), channels.model, (own.centres - centres)[:, None]
        )
        for own in (first, second)
    )
    sizes, weights = first.sizes + second.sizes, first.weights + second.weights
    return SeriesSums(one + other, sizes, weights, centres)
