"""One column or one pair: its plan, its sums of some rows, and its Dataset."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from fsu_dask.grid.batches import Batches
from fsu_dask.grid.memory import Footprint
from fsu_dask.inputs.values import as_float
from fsu_dask.jobs.pairs.columns import ColumnWindows, job_of
from fsu_dask.results.dataset import as_dataset
from fsu_dask.rows.rows import Rows
from fsu_dask.simd.columns import Columns
from fsu_dask.simd.workspace import Workspace
from fsu_dask.smoother import Estimates
from fsu_dask.stages.partition.axes import Partition, partition_axes
from fsu_dask.stages.sample.chunks import Chunk, Preparation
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
    batches: Sequence[Batches]
    settings: ScanSettings

    def sums(self, blocks: Sequence[Columns]) -> PanelSums:
        """With groups there is one block, whose rows are in the order of their codes."""
        d, chunks = len(self.order), list(map(self.preparation, blocks))
        summary = merge_summaries(*(summarise(chunk, d, self.settings) for chunk in chunks))
        swept = [[*(columns[k] for k in self.order), *columns[d:]] for columns, *_ in chunks]
        totals, found = summary.totals(np.empty(0)), []
        for batches in self.batches:
            if summary.groups is None:
                values = batches.of_one(*swept).copy()
            else:
                values = _by_group(batches, chunks[0], swept[0], summary.groups)
            shape = (*totals.weight.shape, *places_of(batches.axes).shape, -1)
            channels = outputs_of(batches.model, batches.options).channels
            found.append(Sums(channels, values.reshape(shape), totals))
        return PanelSums(summary, found)


def _by_group(batches: Batches, chunk: Chunk, columns: Columns, groups: Groups) -> np.ndarray:
    assert chunk.labels is not None
    starts, n = np.append(0, np.cumsum(groups.sizes)), len(groups)
    step, parts = batches.size(int(starts[-1]) // n), []
    for first in range(0, n, step):
        end = min(first + step, n)
        rows = slice(starts[first], starts[end])
        codes = chunk.labels.codes[rows] - float(first)
        parts.append(batches.apart(end - first, codes, [c[rows] for c in columns]).copy())
    return np.concatenate(parts)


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
    tensors: Sequence[_Tensor]  # of the density, and of any cdf

    @classmethod
    def of(cls, wide: Job, columns: Sequence[ColumnWindows]) -> "Panel":
        places = tuple(column.place for column in columns)
        job, survey = job_of(wide, places), _joined([column.rows.survey for column in columns])
        windows = Windows([column.paired if places[1:] else column.alone for column in columns])
        jobs = [job, *[job.asking(**INTEGRAL_ALONE)] * job.options.cumulative]
        rows = Rows(job, survey, None, columns[0].rows.series)
        return cls(places, rows, windows, [_Tensor.of(one, survey, windows) for one in jobs])

    def summer(self, workspace: Workspace, groups: Groups | None) -> PanelSummer:
        """A block of its rows has all the table's axes, then any weights, and then any codes."""
        job, boundaries = self.rows.job, self.rows.survey.boundaries
        by = None if groups is None else groups.as_column
        labels, picked = job.sample.preparation.labels, (*self.places, *[-1] * job.table.weighted)
        preparation = Preparation(
            labels, len(self.places), (as_float,) * len(labels), job.options.missing, boundaries,
            by=by, picked=picked,
        )  # fmt: skip
        batches = [
            Batches(
                t.partition.model, t.job.options, t.partition.swept_grid, t.footprint[0], workspace
            )
            for t in self.tensors
        ]
        settings = ScanSettings(job.table.weighted, checksum=job.options.keep_sums)
        return PanelSummer(preparation, self.tensors[0].partition.order, batches, settings)

    def footprint(self) -> tuple[int, int]:
        working, kept = zip(*(tensor.footprint for tensor in self.tensors), strict=True)
        return max(working), sum(kept)

    def dataset(self, found: PanelSums) -> xr.Dataset:
        rows, variables = self.rows.knowing(found.summary), {}
        for (_, partition, outputs), sums in zip(self.tensors, found.sums, strict=True):
            solver = solver_on(partition, rows.survey, outputs)
            for name, values in sums.finished(solver, places_of(partition.swept_grid)).items():
                values = np.moveaxis(values, 0, len(self.places)) if rows.has_sets else values
                variables[name] = in_users_order(values, partition.order, partition.places)
        return as_dataset(Estimates(variables, rows.totals, rows), self.windows)


def _joined(surveys: Sequence[Survey]) -> Survey:
    """A pair's rows lie within the extents of its columns."""
    summaries, summary = [survey.summary for survey in surveys if survey.summary], None
    if len(summaries) == len(surveys):
        low, high = np.array([(column.low[0], column.high[0]) for column in summaries]).T
        summary = replace(summaries[0], low=low, high=high)
    return replace(surveys[0], summary=summary, boundaries=tuple(s.boundaries[0] for s in surveys))
