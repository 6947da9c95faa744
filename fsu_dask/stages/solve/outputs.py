"""The list of statistics, and those of one job."""

from contextlib import suppress
from functools import lru_cache

from fsu_dask.errors import InputError
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.axes import Partition
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.solve.density import Density
from fsu_dask.stages.solve.fit import LocalFit
from fsu_dask.stages.solve.point_count import PointCount
from fsu_dask.stages.solve.standard_error import DensityStandardError, FitStandardError
from fsu_dask.stages.solve.statistic import GridSolver, Outputs, Solver, Statistic, Variable
from fsu_dask.stages.sums.channels import Channels, KernelChannels

# In the order in which they are finished, and in which the result lists their variables.
STATISTICS = (Density(), PointCount(), LocalFit(), DensityStandardError(), FitStandardError())


def outputs_of(model: Model, options: Options) -> Outputs[Channels]:
    statistics, variables = _offered(model, options)
    return Outputs(statistics, variables, _channels_of(model, statistics))


def outputs_at_points(model: Model, options: Options, most: int) -> Outputs[KernelChannels]:
    """Direct sums need no wirings, so there are some only if a cell has at `most` so many sums."""
    statistics, variables = _offered(model, options)
    return Outputs(statistics, variables, _channels_at_points(model, statistics, most))


def _offered(model: Model, options: Options) -> tuple[tuple[Statistic, ...], list[Variable]]:
    offered = {statistic: list(statistic.variables(model, options)) for statistic in STATISTICS}
    statistics = tuple(statistic for statistic in STATISTICS if offered[statistic])
    return statistics, [variable for own in offered.values() for variable in own]


def solver_for(
    job: Job, survey: Survey, partition: Partition, outputs: Outputs[Channels], summary: Summary
) -> GridSolver:
    order, axes = list(partition.order), partition.in_sweep_order
    extents = [(axis.low[0], axis.high[-1]) if axis.n_cells else None for axis in axes]
    solver = Solver(
        outputs, job.options, extents, [survey.boundaries[k] for k in order],
        survey.transform[order], job.response_centres, summary.weight, summary.squared_weight,
    )  # fmt: skip
    return GridSolver(solver, axes)


@lru_cache(maxsize=16)
def _channels_of(model: Model, statistics: tuple[Statistic, ...]) -> Channels:
    return Channels(model, (channel for own in statistics for channel in own.channels(model)))


@lru_cache(maxsize=16)
def _channels_at_points(
    model: Model, statistics: tuple[Statistic, ...], most: int
) -> KernelChannels:
    wanted = [channel for own in statistics for channel in own.channels(model)]
    with suppress(InputError):
        if len(wanted) <= most:
            return Channels(model, wanted, most)
    return KernelChannels(model, wanted)
