"""The list of statistics, and those of one job."""

from contextlib import suppress
from functools import lru_cache
from typing import TypeVar

from fsu_dask.errors import InputError
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.axes import Partition
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.solve.band_parts import PARTS, DensityBand, FitBand, band_variables
from fsu_dask.stages.solve.cumulative import CDF, Cumulative
from fsu_dask.stages.solve.density import Density
from fsu_dask.stages.solve.fit import LocalFit
from fsu_dask.stages.solve.kept_sums import FOLDS, KeptSums, kept_terms
from fsu_dask.stages.solve.point_count import PointCount
from fsu_dask.stages.solve.standard_error import DensityStandardError, FitStandardError
from fsu_dask.stages.solve.statistic import Outputs, Solver, Statistic, Variable
from fsu_dask.stages.solve.stretches import STRETCHES, Stretches
from fsu_dask.stages.sums.channels import Channels, KernelChannels

_Channels = TypeVar("_Channels", bound=KernelChannels)
# In the order in which they are finished, and in which the result lists their variables.
STATISTICS = (
    Density(), PointCount(), LocalFit(), DensityStandardError(), FitStandardError(),
    DensityBand(), FitBand(), KeptSums(),
)  # fmt: skip
# By `Model.sums_for`. The noise of clusters shows in how the folds differ, so they need no squares.
_FOR_BANDS = {
    FOLDS: (Density(), LocalFit(), DensityBand(False), FitBand(False), KeptSums()),
    STRETCHES: (Stretches(),),
}


def outputs_of(model: Model, options: Options) -> Outputs[Channels]:
    statistics, variables = _offered(model, options)
    return _outputs(statistics, variables, _channels_of(model, statistics))


def outputs_at_points(model: Model, options: Options, most: int) -> Outputs[KernelChannels]:
    """Direct sums need no wirings, so there are some only if a cell has at `most` so many sums."""
    statistics, variables = _offered(model, options)
    return _outputs(statistics, variables, _channels_at_points(model, statistics, most))


def result_variables(model: Model, options: Options) -> list[Variable]:
    """These include the `cdf`, which has sums of its own, and a band in place of its parts."""
    variables = [own for own in _offered(model, options)[1] if own.name not in PARTS]
    return variables + band_variables(model) * bool(options.confidence) + [CDF] * options.cumulative


def _outputs(
    statistics: tuple[Statistic, ...], variables: list[Variable], channels: _Channels
) -> Outputs[_Channels]:
    if channels.model.sums_for == FOLDS and KeptSums() in statistics:  # to be finished later
        statistics, variables = statistics[-1:], variables[-1:]
    sized = [own._replace(n_terms=own.n_terms or len(kept_terms(channels))) for own in variables]
    return Outputs(statistics, sized, channels)


def _offered(model: Model, options: Options) -> tuple[tuple[Statistic, ...], list[Variable]]:
    listed = (Cumulative(),) if model.cumulative else _FOR_BANDS.get(model.sums_for, STATISTICS)
    offered = {statistic: list(statistic.variables(model, options)) for statistic in listed}
    statistics = tuple(statistic for statistic in listed if offered[statistic])
    return statistics, [variable for own in offered.values() for variable in own]


def solver_on(partition: Partition, survey: Survey, outputs: Outputs[Channels]) -> Solver:
    """The solver takes the axes of the partition's grid in the order of the sweep."""
    order = [k for k in partition.order if k < partition.model.n_axes]
    extents = [(a.low[0], a.high[-1]) if a.n_cells else None for a in partition.swept_grid]
    boundaries = [survey.boundaries[k] for k in order]
    (grid, *_), is_curve = partition.grids, partition.model.within_rows
    line = grid.points if is_curve and not grid.stands_for_points else None
    return Solver(outputs, extents, boundaries, survey.transform[order], order, line)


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
