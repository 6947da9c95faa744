"""The points of a job as numbered records, which can travel to a tile and find their way back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task

from fsu_dask.inputs import Table
from fsu_dask.inputs.matching import WantedColumn, matched_points
from fsu_dask.inputs.named import has_column
from fsu_dask.inputs.quantities import Conversion
from fsu_dask.inputs.values import chained
from fsu_dask.runtime.fusing import Key
from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.shuffle import Dealt, add_spool
from fsu_dask.runtime.spool import Spool, Stored, kept
from fsu_dask.stages.sample.chunks import Chunk, Preparation, Sample
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.survey import Survey

BLOCK_STEP = 2.0**32  # a row's number is its block's times this, plus its place in the block


class Points(NamedTuple):
    table: Table
    sample: Sample  # it keeps the rows with missing values
    conversions: Sequence[Conversion] = ()  # into the units of the job's columns


class Fields(NamedTuple):
    """A record holds the point's coordinates, its number, and then what else is asked for."""

    n_axes: int
    has_weight: bool  # of its own row, or NaN if that is dropped from the sample
    has_widths: bool

    @property
    def number(self) -> int:
        return self.n_axes

    @property
    def weight(self) -> int:
        return self.n_axes + 1

    @property
    def widths(self) -> slice:
        first = self.weight + self.has_weight
        return slice(first, first + self.n_axes * self.has_widths)


class Located(NamedTuple):
    """The points of a block that have all their coordinates."""

    records: Stored
    n_rows: int  # with the others


@dataclass(frozen=True)
class Records:
    tasks: Mapping[Key, Any]
    blocks: Sequence[Any]  # tasks that give what is `Located`
    fields: Fields

    def held(self, points: Sample) -> "Records":
        """Computed once, for several passes."""
        graph = Graph(self.tasks)
        spool = add_spool(graph, points.resources, points.lazy)
        blocks = [graph.add("locate", spooled_block, block, spool) for block in self.blocks]
        return replace(self, tasks=graph.persist(blocks, "windows").tasks, blocks=blocks)


def numbered_rows(job: Job, survey: Survey) -> Sample:
    """The sample on the job's axes, with each row in its place."""
    return job.sample.prepared(
        missing="keep", boundaries=survey.boundaries, rotation=survey.rotation
    )


def given_points(job: Job, at: Any) -> Points:
    """Not yet on the job's axes, so that a mistake is found before the sample is read."""
    pairs = list(zip(job.table.axes, job.scales, strict=True))
    axes = [
        WantedColumn(c.name, c.name, s.kind, c.calendar, c.attrs.get("units")) for c, s in pairs
    ]
    names, label = (
        tuple(axis.name for axis in axes),
        job.table.by and (job.table.by.name or "group"),
    )
    by = label if label and label not in names and has_column(at, label) else None
    table, conversions = matched_points(at, axes, "at", "x", by)
    converters = tuple(map(chained, conversions, (scale.as_float for scale in job.scales)))
    preparation = Preparation(names, len(axes), converters, "keep", by=table.by)
    return Points(table, Sample.of_table(table, preparation, job.sample.resources), conversions)


def records_of(points: Sample, fields: Fields, weighted: bool) -> Records:
    """The widths are left to be filled in."""
    blocks = [
        Task(None, _locate, Task(None, points.preparation, block), number, fields, weighted)
        for number, block in enumerate(points.blocks)
    ]
    return Records(points.tasks, blocks, fields)


def to_their_blocks(records: np.ndarray, n_blocks: int) -> Dealt:
    """Records that start with their rising numbers."""
    starts = np.searchsorted(records[:, 0], np.arange(n_blocks + 1) * BLOCK_STEP)
    return Dealt(records, starts.tolist())


def complete_rows(columns: Sequence[np.ndarray]) -> np.ndarray:
    return np.logical_and.reduce([np.isfinite(column) for column in columns])


def _locate(chunk: Chunk, number: int, fields: Fields, weighted: bool) -> Located:
    columns, n = chunk.columns[: fields.n_axes], len(chunk.columns[0])
    is_complete = complete_rows(columns)
    columns.append(np.arange(n) + number * BLOCK_STEP)
    if fields.has_weight:
        weights = chunk.columns[-1] if weighted else 1.0
        columns.append(np.where(complete_rows(chunk.columns), weights, np.nan))
    records = np.zeros((n, fields.widths.stop))
    for field, column in enumerate(columns):
        records[:, field] = column
    return Located(records if is_complete.all() else records[is_complete], n)


def spooled_block(located: Located, spool: Spool | None) -> Located:
    return Located(kept(spool, np.asarray(located.records)), located.n_rows)
