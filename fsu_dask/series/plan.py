"""A job on many series with every window and block settled, but no sums yet."""

from collections.abc import Sequence
from dataclasses import dataclass

from fsu_dask.inputs.cubes import Cube
from fsu_dask.series.layout import Layout
from fsu_dask.series.worker import Worker
from fsu_dask.stages.partition.axes import Partition
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.solve.statistic import Outputs
from fsu_dask.stages.sums.channels import Channels


@dataclass(frozen=True)
class SeriesPlan:
    job: Job  # its sample is the shared `x`, or else all the series together
    cube: Cube
    survey: Survey
    partition: Partition
    outputs: Outputs[Channels]
    worker: Worker
    layout: Layout
    result_bytes: int
    n_passes: int

    @property
    def grids(self) -> Sequence[Grid]:
        return self.partition.grids
