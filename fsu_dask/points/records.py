"""The points of a job as numbered records, which can travel to a tile and find their way back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task

from fsu_dask.runtime.fusing import Key
from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.shuffle import Dealt, add_spool
from fsu_dask.runtime.spool import Spool, Stored, kept
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Chunk, Sample, complete_rows
from fsu_dask.windows.windows import Windows

BLOCK_STEP = 2.0**32  # a row's number is its block's times this, plus its place in the block
SET = -1  # the field of a record that holds its set, if there are any


class Fields(NamedTuple):
    """A record holds the point's coordinates, its number, and then what else is asked for."""

    n_axes: int
    has_weight: bool = False  # of its own row, or NaN if that is dropped from the sample
    has_widths: bool = False
    has_set: bool = False
    n_responses: int = 0  # of its own row, if a limited fit must leave those out of its range
    has_count: bool = False  # of its own row, whose weight is then that of one copy

    @property
    def number(self) -> int:
        return self.n_axes

    @property
    def weight(self) -> int:
        return self.n_axes + 1

    @property
    def responses(self) -> slice:
        first = self.weight + self.has_weight + self.has_count
        return slice(first, first + self.n_responses)

    @property
    def widths(self) -> slice:
        first = self.responses.stop
        return slice(first, first + self.n_axes * self.has_widths)

    @property
    def length(self) -> int:
        return self.widths.stop + self.has_set

    @property
    def tiled(self) -> list[int]:
        """Tiles are boxes in these fields."""
        return [*range(self.n_axes), *[SET] * self.has_set]

    def counts(self, records: np.ndarray) -> np.ndarray | None:
        return records[:, self.weight + 1] if self.has_count else None

    def sets(self, records: np.ndarray) -> np.ndarray:
        """Without sets, all the records are in the first."""
        return records[:, SET].astype(np.intp) if self.has_set else np.zeros(len(records), np.intp)


class Located(NamedTuple):
    """The points of a block that have all their coordinates."""

    records: Stored
    n_rows: int  # with the others


class WidthsOfRecords(NamedTuple):
    windows: Windows
    have_sets: bool = True  # else each is still to be repeated for several, and takes the widest

    def fill(self, records: np.ndarray, fields: Fields) -> np.ndarray:
        z, own = records[:, : fields.n_axes].T, self.windows.own
        if len(records) and own is None:
            records[:, fields.widths] = self.windows.widths_at(z).T
        elif len(records) and own is not None:
            sets = fields.sets(records) if self.have_sets else None
            records[:, fields.widths] = own.at_points(z, sets).T
        return records


@dataclass(frozen=True)
class Records:
    tasks: Mapping[Key, Any]
    blocks: Sequence[Any]  # tasks that give what is `Located`
    fields: Fields

    def with_widths(self, widths: WidthsOfRecords) -> "Records":
        graph = Graph(self.tasks)
        shared = graph.share(widths)
        blocks = [Task(None, _with_widths, block, self.fields, shared) for block in self.blocks]
        return replace(self, tasks=graph.tasks, blocks=blocks)

    def held(self, points: Sample) -> "Records":
        """They are computed once, for several passes."""
        graph = Graph(self.tasks)
        spool = add_spool(graph, points.resources, points.lazy)
        blocks = [graph.add("locate", spooled_block, block, spool) for block in self.blocks]
        return replace(self, tasks=graph.persist(blocks, "windows").tasks, blocks=blocks)


def records_of(points: Sample, fields: Fields, model: Model) -> Records:
    """The widths are left to be filled in."""
    blocks = [
        Task(None, _locate, Task(None, points.preparation, block), number, fields, model)
        for number, block in enumerate(points.blocks)
    ]
    return Records(points.tasks, blocks, fields)


def for_each_set(records: np.ndarray, fields: Fields, offsets: np.ndarray) -> np.ndarray:
    """Each record is repeated for some sets, and the copies are numbered in turn."""
    copies = np.repeat(records[:, None], len(offsets), axis=1)
    in_block = records[:, fields.number, None] % BLOCK_STEP
    copies[..., fields.number] += in_block * (len(offsets) - 1) + np.arange(len(offsets))
    copies[..., SET] += offsets
    return copies.reshape(-1, fields.length)


def to_their_blocks(records: np.ndarray, n_blocks: int) -> Dealt:
    """These records start with their rising numbers."""
    starts = np.searchsorted(records[:, 0], np.arange(n_blocks + 1) * BLOCK_STEP)
    return Dealt(records, starts.tolist())


def spooled_block(located: Located, spool: Spool | None) -> Located:
    return Located(kept(spool, np.asarray(located.records)), located.n_rows)


def _locate(chunk: Chunk, number: int, fields: Fields, model: Model) -> Located:
    columns, n = chunk.columns[: fields.n_axes], len(chunk.columns[0])
    is_complete = complete_rows(columns)
    columns.append(np.arange(n) + number * BLOCK_STEP)
    if fields.has_weight:
        own, weighing = chunk.columns[: model.n_columns], model.weighing
        weights, counts = weighing.weights(own), weighing.counts(own)
        is_usable = complete_rows(chunk.columns)
        columns.append(np.where(is_usable, 1.0 if weights is None else weights, np.nan))
        columns += [] if counts is None else [np.where(is_usable, counts, 0.0)]
        columns += chunk.columns[fields.n_axes :][: fields.n_responses]
    records = np.zeros((n, fields.length))
    for field, column in enumerate(columns):
        records[:, field] = column
    if chunk.sets is not None:
        records[:, SET] = chunk.sets
    return Located(records if is_complete.all() else records[is_complete], n)


def _with_widths(located: Located, fields: Fields, widths: WidthsOfRecords) -> Located:
    widths.fill(np.asarray(located.records), fields)
    return located
