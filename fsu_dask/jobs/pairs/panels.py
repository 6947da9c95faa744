"""One column or one pair: its plan, its sums of some rows, and its Dataset."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from fsu_dask.inputs.values import as_float
from fsu_dask.jobs.pairs.columns import ColumnWindows, job_of
from fsu_dask.planning.memory import Footprint
from fsu_dask.planning.plan import PanelPlan
from fsu_dask.results.dataset import as_dataset
from fsu_dask.simd.columns import Columns
from fsu_dask.simd.workspace import Workspace
from fsu_dask.stages.partition.axes import partition_axes
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.sample.chunks import Preparation
from fsu_dask.stages.sample.groups import Groups
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.scan import ScanSettings, Summary, merge_summaries, summarise
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.solve.cumulative import integrated
from fsu_dask.stages.solve.outputs import outputs_of, solver_for
from fsu_dask.stages.sweep.reorder import in_users_order
from fsu_dask.stages.sweep.within_task import TaskSummer


class PanelSums(NamedTuple):
    """Of some rows. Without `by`, those are all one group."""

    summaries: list[Summary]  # of each group
    sums: list[np.ndarray]  # `[group, place, channel]`: of the density, and of any cdf

    def plus(self, other: "PanelSums") -> "PanelSums":
        summaries = list(map(merge_summaries, self.summaries, other.summaries))
        return PanelSums(summaries, list(map(np.add, self.sums, other.sums)))


@dataclass(frozen=True)
class PanelSummer:
    """What a task needs of a panel."""

    preparation: Preparation  # from all the table's columns, as floats
    order: tuple[int, ...]  # of the axes in the sweep
    summers: Sequence[TaskSummer]
    settings: ScanSettings

    def sums(self, by_group: Sequence[Sequence[Columns]]) -> PanelSums:
        d, settings, summaries, sums = len(self.order), self.settings, [], []
        for blocks in by_group:
            chunks = list(map(self.preparation, blocks))
            summaries.append(merge_summaries(*(summarise(own, d, settings) for own in chunks)))
            swept = [[*(own[k] for k in self.order), *own[d:]] for own, *_ in chunks]
            sums.append([summer.sums(*swept).copy() for summer in self.summers])
        return PanelSums(
            summaries,
            [np.stack(own) if own[1:] else own[0][None] for own in zip(*sums, strict=True)],
        )


@dataclass(frozen=True)
class Panel:
    places: tuple[int, ...]  # of its columns
    plans: Sequence[PanelPlan]  # of the density, and of any cdf

    @classmethod
    def of(cls, wide: Job, columns: Sequence[ColumnWindows], places: tuple[int, ...]) -> "Panel":
        job, own = job_of(wide, places), [columns[k] for k in places]
        grids = [column.paired if places[1:] else column.alone for column in own]
        survey = _joined([column.survey for column in own])
        jobs = [job, *[integrated(job)] * job.options.cumulative]
        return cls(places, [_plan(one, survey, grids) for one in jobs])

    def summer(self, workspace: Workspace) -> PanelSummer:
        job, survey, partition, _ = self.plans[0]
        labels, picked = job.sample.preparation.labels, (*self.places, *[-1] * job.table.weighted)
        preparation = Preparation(
            labels, len(self.places), (as_float,) * len(labels), job.options.missing,
            survey.boundaries, picked=picked,
        )  # fmt: skip
        summers = [
            TaskSummer(own.outputs.channels, own.partition.in_sweep_order, workspace)
            for own in self.plans
        ]
        settings = ScanSettings(job.table.weighted, checksum=job.options.keep_sums)
        return PanelSummer(preparation, partition.order, summers, settings)

    def footprint(self) -> tuple[int, int]:
        """The bytes while it is summed, and those of one group's sums."""
        working = kept = 0
        for _, _, partition, outputs in self.plans:
            axes = partition.in_sweep_order
            own = Footprint.of(outputs, [a.n_cells for a in axes], [len(a.grid) for a in axes])
            working = max(working, own.whole_task(axes[0]))
            kept += len(axes[0].grid) * own.sums
        return working, kept

    def dataset(self, found: PanelSums, summary: Summary) -> xr.Dataset:
        weights = np.array([(own.weight, own.squared_weight) for own in found.summaries])
        variables, d = {}, len(self.places)
        for (job, survey, partition, outputs), sums in zip(self.plans, found.sums, strict=True):
            grid = solver_for(job, survey, partition, outputs, None)
            out = grid.allocate((len(weights), *grid.places().shape))
            grid.solver.finish_groups(out, sums, grid.places(), weights, weights[:, :0])
            for name, values in out.items():
                values = values[0] if summary.groups is None else np.moveaxis(values, 0, d)
                variables[name] = in_users_order(values, partition.order, partition.places)
        return as_dataset(self.plans[0], variables, summary)


def summary_of(found: PanelSums, groups: Groups | None, n_unlabelled: int) -> Summary:
    whole = merge_summaries(*found.summaries)
    if groups is not None:
        totals = np.array([(own.n, own.weight, own.squared_weight) for own in found.summaries])
        groups = replace(groups, sizes=totals[:, 0].astype(np.int64), weights=totals[:, 1:])
    return replace(whole, n_dropped=whole.n_dropped + n_unlabelled, groups=groups)


def _joined(surveys: Sequence[Survey]) -> Survey:
    """A pair's rows lie within the extents of its columns."""
    summaries, summary = [own.summary for own in surveys if own.summary], None
    if len(summaries) == len(surveys):
        low, high = np.array([(own.low[0], own.high[0]) for own in summaries]).T
        summary = replace(summaries[0], low=low, high=high)
    return replace(surveys[0], summary=summary, boundaries=tuple(s.boundaries[0] for s in surveys))


def _plan(job: Job, survey: Survey, grids: Sequence[Grid]) -> PanelPlan:
    """Groups are summed one after another, so the tensor has no axis for them."""
    partition = partition_axes(replace(job, table=replace(job.table, by=None)), survey, None, grids)
    return PanelPlan(job, survey, partition, outputs_of(partition.model, job.options))
