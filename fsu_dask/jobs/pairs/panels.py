"""One column or one pair: its plan, its sums of some rows, and its estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fsu_dask.bands.limits import with_limits
from fsu_dask.bands.sites import Sites
from fsu_dask.grid.batches import Batches
from fsu_dask.grid.memory import Footprint
from fsu_dask.inputs.values import as_float
from fsu_dask.rows.rows import Rows
from fsu_dask.simd.columns import Columns
from fsu_dask.simd.workspace import Workspace
from fsu_dask.smoother import Estimates
from fsu_dask.stages.partition.axes import Partition, partition_axes
from fsu_dask.stages.sample.chunks import Preparation
from fsu_dask.stages.sample.groups import Groups
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.scan import ScanSettings, Summary, merge_summaries, summarise
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.solve.cumulative import INTEGRAL_ALONE
from fsu_dask.stages.solve.outputs import outputs_of, solver_on
from fsu_dask.stages.solve.statistic import Outputs, places_of
from fsu_dask.stages.solve.sums import Sums
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sweep.reorder import in_users_order
from fsu_dask.windows.windows import Windows


class PanelSums(NamedTuple):
    """They are of some of the rows."""

    summary: Summary
    sums: list[Sums]  # of the density, and of any cdf

    def plus(self, other: "PanelSums") -> "PanelSums":
        sums = [mine + theirs for mine, theirs in zip(self.sums, other.sums, strict=True)]
        return PanelSums(merge_summaries(self.summary, other.summary), sums)


@dataclass(frozen=True)
class PanelSummer:
    """It holds what a task needs of a panel."""

    preparation: Preparation  # from all the table's columns, as floats
    order: tuple[int, ...]  # of the axes in the sweep
    batches: Sequence[Sequence[Batches]]  # as `Panel.tensors`
    classes: np.ndarray | None  # of the groups, if they have windows of their own
    settings: ScanSettings

    def sums(self, blocks: Sequence[Columns]) -> PanelSums:
        """With groups there is one block, whose rows are in the order of their codes."""
        d, chunks = len(self.order), list(map(self.preparation, blocks))
        summary = merge_summaries(*(summarise(chunk, d, self.settings) for chunk in chunks))
        swept = [[*(columns[k] for k in self.order), *columns[d:]] for columns, *_ in chunks]
        totals, found = summary.totals(np.empty(0)), []
        for each in self.batches:
            batches = each[0]
            if summary.groups is None:
                values = batches.of_one(*swept).copy()
            else:
                values = _by_group(each, self.classes, swept[0], summary.groups.n_given)
            shape = (*totals.weight.shape, *places_of(batches.axes).shape, -1)
            channels = outputs_of(batches.model, batches.options).channels
            found.append(Sums(channels, values.reshape(shape), totals))
        return PanelSums(summary, found)


def _by_group(
    each: Sequence[Batches], classes: np.ndarray | None, columns: Columns, sizes: np.ndarray
) -> np.ndarray:
    """The rows are in the order of the groups, which have these `sizes`."""
    classes, parts = np.zeros(len(sizes), int) if classes is None else classes, []
    starts, order = np.cumsum(sizes) - sizes, np.argsort(classes, kind="stable")
    for batches, groups in zip(
        each, np.split(order, np.cumsum(np.bincount(classes, minlength=len(each)))), strict=False
    ):
        step = batches.size(int(sizes.mean()))
        for batch in (groups[first : first + step] for first in range(0, len(groups), step)):
            codes, ends = np.arange(len(batch)).repeat(sizes[batch]), np.cumsum(sizes[batch])
            rows: slice | np.ndarray = slice(starts[batch[0]], starts[batch[0]] + len(codes))
            if batch[-1] - batch[0] >= len(batch):
                rows = np.arange(len(codes)) + (starts[batch] + sizes[batch] - ends)[codes]
            parts.append(batches.apart(len(batch), codes * 1.0, [c[rows] for c in columns]).copy())
    return np.concatenate(parts)[np.argsort(order)]


class _Tensor(NamedTuple):
    """A task sums and sweeps it whole. Groups come in batches, so it has no axis for them yet."""

    job: Job
    partition: Partition
    outputs: Outputs[Channels]

    @classmethod
    def of(cls, job: Job, survey: Survey, windows: Windows) -> "_Tensor":
        ungrouped = replace(job, table=replace(job.table, by=None))
        partition = partition_axes(ungrouped, survey, None, windows.grids)
        return cls(job, partition, outputs_of(partition.model, job.options))

    def batches(self, workspace: Workspace) -> Batches:
        model, axes = self.partition.model, self.partition.swept_grid
        return Batches(model, self.job.options, axes, self.footprint[0], workspace)

    @property
    def footprint(self) -> tuple[int, int]:
        """It takes so many bytes while one group is summed, and so many for that group's sums."""
        footprint = Footprint.of_partition(self.outputs, self.partition)
        outer = self.partition.in_sweep_order[0]
        return footprint.whole_task(outer), len(outer.grid) * footprint.sums


@dataclass(frozen=True)
class Panel:
    places: tuple[int, ...]  # of its columns
    rows: Rows
    windows: Windows
    tensors: Sequence[Sequence[_Tensor]]  # of the density and of any cdf, for each class of sets

    @classmethod
    def of(cls, places: tuple[int, ...], rows: Rows, windows: Windows) -> "Panel":
        job, members = rows.job, windows.members
        jobs = [job, *[job.asking(**INTEGRAL_ALONE)] * job.options.cumulative]
        tensors = [[_Tensor.of(one, rows.survey, own) for own in members] for one in jobs]
        return cls(places, rows, windows, tensors)

    def summer(self, workspace: Workspace, groups: Groups | None) -> PanelSummer:
        """A block of its rows has all the table's axes, then any weighing, and then any codes."""
        job, boundaries = self.rows.job, self.rows.survey.boundaries
        by = None if groups is None else groups.as_column
        labels, weighing = job.sample.preparation.labels, job.table.weighing
        picked = (*self.places, *range(-weighing.n_columns, 0)[: weighing.n_given])
        preparation = Preparation(
            labels, len(self.places), (as_float,) * len(picked), job.options.missing, boundaries,
            by=by, picked=picked, weighing=weighing,
        )  # fmt: skip
        batches = [[tensor.batches(workspace) for tensor in each] for each in self.tensors]
        settings = ScanSettings(job.table.weighted, checksum=job.options.keep_sums)
        order = self.tensors[0][0].partition.order
        return PanelSummer(preparation, order, batches, self.windows.classes, settings)

    def footprint(self) -> tuple[int, int]:
        working, kept = np.max([[t.footprint for t in each] for each in self.tensors], axis=1).T
        return int(working.max()), int(kept.sum())

    def estimates(self, found: PanelSums) -> Estimates:
        rows, variables = self.rows.knowing(found.summary), {}
        for each, sums in zip(self.tensors, found.sums, strict=True):
            (_, partition, outputs), places = (
                each[0],
                [places_of(t.partition.swept_grid) for t in each],
            )
            solver = solver_on(partition, rows.survey, outputs)
            for name, values in sums.finished(solver, places, self.windows.classes).items():
                values = np.moveaxis(values, 0, len(self.places)) if rows.has_sets else values
                variables[name] = in_users_order(values, partition.order, partition.places)
        if (job := rows.job).options.confidence:
            sites = Sites.on_grid(self.windows, rows.totals.weight.shape)
            variables = with_limits(variables, job.options, job.model, rows.totals, sites)
        return Estimates(variables, rows.totals, rows)
