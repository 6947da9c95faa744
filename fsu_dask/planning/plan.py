"""A job with every window, cell and task settled, but no sums yet."""

from collections.abc import Sequence
from typing import NamedTuple

from fsu_dask.scattered.plan import PointPlan
from fsu_dask.series.plan import SeriesPlan
from fsu_dask.stages.partition.axes import Partition
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.partition.slabs import Schedule
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.solve.statistic import Outputs
from fsu_dask.stages.sort.sorter import Sorter
from fsu_dask.stages.sums.channels import Channels


class Plan(NamedTuple):
    job: Job
    survey: Survey
    partition: Partition
    outputs: Outputs[Channels]
    schedule: Schedule
    n_passes: int  # over the data, the one for the box sums included
    sorter: Sorter | None

    @property
    def grids(self) -> Sequence[Grid]:
        return self.partition.grids


class PanelPlan(NamedTuple):
    """One panel of `pairs`, which a task sums and sweeps whole."""

    job: Job
    survey: Survey
    partition: Partition
    outputs: Outputs[Channels]

    @property
    def grids(self) -> Sequence[Grid]:
        return self.partition.grids


AnyPlan = Plan | PointPlan
JobPlan = AnyPlan | SeriesPlan
ResultPlan = JobPlan | PanelPlan
