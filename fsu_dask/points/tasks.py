"""The tasks of a job at points: points and rows go to their tiles, and the values come back."""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from fsu_dask.errors import InputError
from fsu_dask.inputs.weighing import weighing_columns
from fsu_dask.points.layout import Layout
from fsu_dask.points.outline import is_heavy
from fsu_dask.points.own_extremes import RunnersUp
from fsu_dask.points.places import COLUMN, LABELS, WIDTHS, Points
from fsu_dask.points.records import (
    BLOCK_STEP,
    SET,
    Fields,
    Located,
    Records,
    WidthsOfRecords,
    for_each_set,
    to_their_blocks,
)
from fsu_dask.points.sums.summing import Summer
from fsu_dask.points.sums.views import Probes
from fsu_dask.points.tiling import Tiling
from fsu_dask.runtime.graph import Graph, listed
from fsu_dask.runtime.shuffle import Dealt, Pieces, add_spool, records_in, shuffled
from fsu_dask.runtime.spool import Spool, Stored, kept
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Chunk, Preparation, Sample, complete_rows
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.solve.statistic import Places, Solver
from fsu_dask.stages.sweep.split import Variables


@dataclass(frozen=True)
class Worker:
    """It holds what the tasks of one job share. Its methods are those tasks, in their order."""

    summer: Summer
    solver: Solver
    fields: Fields
    units: np.ndarray
    totals: Totals
    light_weights: np.ndarray  # as in `Outline`
    runners_up: RunnersUp | None  # likewise
    block_rows: tuple[int, ...]
    set_offsets: np.ndarray | None  # as in `Points`
    own_widths: WidthsOfRecords | None  # if the sets have windows of their own

    def deal_points(self, located: Located, tiling: Tiling) -> Dealt:
        records, offsets = np.asarray(located.records), self.set_offsets
        if offsets is None:
            return tiling.deal(records)
        records = for_each_set(records, self.fields, offsets)
        return tiling.deal(
            self.own_widths.fill(records, self.fields) if self.own_widths else records
        )

    def deal_rows(self, chunk: Chunk, number: int, tiling: Tiling) -> Dealt:
        return tiling.deal(np.column_stack(self._rows(chunk, number)))

    def arrange(self, pieces: Pieces, spool: Spool | None) -> tuple[Stored, ...]:
        return tuple(kept(spool, array) for array in self._arranged(list(records_in(pieces).T)))

    def add(
        self, points: Pieces, earlier: np.ndarray | None, *parts: Sequence[Stored]
    ) -> np.ndarray:
        return self._summed(self._probes(records_in(points)), earlier, parts)

    def stream(self, points: Pieces, chunk: Chunk, number: int) -> np.ndarray:
        return self.add(points, None, self._arranged(self._rows(chunk, number)))

    def finish(self, points: Pieces, earlier: np.ndarray | None, *parts: Sequence[Stored]) -> Dealt:
        """Add the last rows, if any.

        Each record of the answer has the point's number, its bandwidths and its variables.
        """
        records = records_in(points)
        probes = self._probes(records)
        sums, out = self._summed(probes, earlier, parts), self.solver.allocate((len(records),))
        totals = self.totals if probes.sets is None else self.totals[probes.sets]
        if self.fields.has_weight:
            totals = self._without(totals, np.nan_to_num(records[:, self.fields.weight]), probes)
        if self.runners_up:
            self.runners_up.take_over(totals, records, self.fields)
        if len(records):
            self.solver.finish(out, sums, Places(list(probes.z), list(probes.h), True), totals)
        columns = [records[:, self.fields.number], records[:, self.fields.widths]]
        columns += [array.reshape(len(array), math.prod(array.shape[1:])) for array in out.values()]
        return to_their_blocks(np.column_stack(columns), len(self.block_rows))

    def assemble(self, block: int, pieces: Pieces) -> Variables:
        records, shape = records_in(pieces), self._shape(self.block_rows[block])
        out, first = self._allocate((math.prod(shape),)), 1
        places = (records[:, 0] - block * BLOCK_STEP).astype(np.int64)
        if places.max(initial=-1) >= math.prod(shape):
            raise InputError("The points changed while they were being read. Pass a copy of them.")
        if len(places) < math.prod(shape):
            out.get(WIDTHS, np.empty(0)).fill(np.nan)
            self.solver.blank(out, ...)
        for array in out.values():
            size = math.prod(array.shape[1:])
            array[places] = records[:, first : first + size].reshape(len(places), *array.shape[1:])
            first += size
        out = {name: array.reshape(*shape, *array.shape[1:]) for name, array in out.items()}
        if WIDTHS in out and len(shape) > 1 and not self.own_widths:  # the sets share them
            out[WIDTHS] = out[WIDTHS][:, 0].copy()
        return out

    def empty_block(self) -> Variables:
        are_shared = self.fields.has_widths and not self.own_widths
        return self._allocate(self._shape(0)) | (
            {WIDTHS: np.empty((0, self.fields.n_axes))} if are_shared else {}
        )

    def _summed(
        self, probes: Probes, earlier: np.ndarray | None, parts: Sequence[Sequence[Stored]]
    ) -> np.ndarray:
        """The `earlier` sums stay as they are, for a retry."""
        shape = probes.z.shape[1], len(self.solver.outputs.channels.outputs)
        sums = np.zeros(shape) if earlier is None else earlier.copy()
        if len(sums) and parts:
            self.summer.add(sums, probes, [tuple(map(np.asarray, part)) for part in parts])
        return sums

    def _shape(self, n_points: int) -> tuple[int, ...]:
        return (n_points,) if self.set_offsets is None else (n_points, len(self.set_offsets))

    def _allocate(self, shape: tuple[int, ...]) -> Variables:
        widths = {WIDTHS: np.empty((*shape, self.fields.n_axes))} if self.fields.has_widths else {}
        return widths | self.solver.allocate(shape)

    def _rows(self, chunk: Chunk, number: int) -> list[np.ndarray]:
        """The usable rows have their columns, centred, and then any numbers and any sets."""
        columns, is_complete = list(chunk.columns), complete_rows(chunk.columns)
        model = self.solver.outputs.channels.model
        for place, centres in zip(model.response_columns, self.totals.centres.T, strict=True):
            if centres.any():
                columns[place] = columns[place] - (
                    centres if chunk.sets is None else centres[chunk.sets]
                )
        if self.fields.has_weight:
            columns.append(np.arange(len(is_complete)) + number * BLOCK_STEP)
        if chunk.sets is not None:
            columns.append(chunk.sets)
        columns = columns if is_complete.all() else [column[is_complete] for column in columns]
        return _with_one_copy_apart(columns, model) if self.fields.has_count else columns

    def _arranged(self, columns: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        sets = columns.pop(SET).astype(np.int64) if self.fields.has_set else None
        return self.summer.arrange(columns, sets)

    def _probes(self, records: np.ndarray) -> Probes:
        fields, z = self.fields, np.ascontiguousarray(records[:, : self.fields.n_axes].T)
        h = np.empty_like(z)
        h[:] = records[:, fields.widths].T if fields.has_widths else self.units[:, None]
        own = records[:, fields.number] if fields.has_weight else None
        return Probes(z, h, own, records[:, SET].astype(np.int64) if fields.has_set else None)

    def _without(self, totals: Totals, weights: np.ndarray, probes: Probes) -> Totals:
        """Each point's totals lose the weight of its own row."""
        light = self.light_weights[0 if probes.sets is None else probes.sets].T
        less = totals.weight - weights, totals.squared_weight - weights**2
        heavy = is_heavy(weights, totals.weight)
        return totals.with_weights(
            np.where(heavy, light[0], less[0]), np.where(heavy, light[1], less[1])
        )


@dataclass(frozen=True)
class PointTasks:
    graph: Graph
    blocks: Sequence[TaskRef]  # each has the `Variables` of one block of the points
    worker: Worker
    spool: TaskRef | None
    is_small: bool

    @classmethod
    def of(
        cls, worker: Worker, rows: Sample, records: Records, layout: Layout, is_lazy: bool
    ) -> "PointTasks":
        graph = Graph({**rows.tasks, **records.tasks})
        shared, spool = graph.share(worker), add_spool(graph, rows.resources, is_lazy)
        tiling = graph.share(layout.points)
        dealt = [Task(None, Worker.deal_points, shared, block, tiling) for block in records.blocks]
        tiles = shuffled(graph, "route", dealt, len(layout.points.tiles), spool)
        answers = _add_sums(graph, shared, rows, tiles, layout, spool)
        returned = enumerate(shuffled(graph, "solve", answers, len(worker.block_rows), spool))
        blocks = [graph.add("assemble", Worker.assemble, shared, *block) for block in returned]
        return cls(graph, blocks, worker, spool, rows.small and layout.points.halves is None)

    def computed(self) -> Variables:
        parts = self.graph.compute(self.blocks, "sums", self.is_small)
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def held(self, name: str) -> tuple[Mapping[Any, Any], list[TaskRef]]:
        """One variable is computed and kept. These are the tasks that hold it, and its blocks."""
        values = [self.graph.add("keep", _keep_variable, b, name, self.spool) for b in self.blocks]
        return self.graph.persist(values, f"{name} at the rows").tasks, values

    def lazy(self, points: Points) -> dict[str, Any]:
        """Lazy points add their own columns and labels."""
        empties = self.worker.empty_block()
        tasks = {n: [Task(None, operator.getitem, b, n) for b in self.blocks] for n in empties}
        if points.table.arrays is None:
            dtypes = {COLUMN.format(k): column.dtype for k, column in enumerate(points.table.axes)}
            dtypes |= {LABELS: np.dtype(np.int64)} if points.are_labelled else {}
            held = self._add_held_columns(points.source)
            for place, (name, dtype) in enumerate(dtypes.items()):
                empties[name] = np.empty(0, dtype)
                tasks[name] = [Task(None, column_of_block, block, place, dtype) for block in held]
        chunks = (self.worker.block_rows,)
        return {n: self.graph.lazy_array(n, tasks[n], chunks, empties[n]) for n in empties}

    def _add_held_columns(self, source: Sample) -> list[TaskRef]:
        """On threads, these would otherwise wait in memory for the values."""
        graph = self.graph
        graph.tasks |= source.tasks
        held = [graph.add("keep", _keep, b, source.preparation, self.spool) for b in source.blocks]
        if self.spool is None:
            return held
        every = graph.add("keep-join", listed, *held)  # or saving would fuse each with its write
        return [graph.add("keep-take", operator.getitem, every, n) for n in range(len(held))]


def _add_sums(
    graph: Graph, worker: TaskRef, rows: Sample, tiles: Sequence[Task], layout: Layout,
    spool: TaskRef | None,
) -> list[Task]:  # fmt: skip
    """For each tile of points, what finishes it."""
    chunks = list(enumerate(Task(None, rows.preparation, block) for block in rows.blocks))
    if layout.rows is None:
        parts = [graph.add("reduce", Worker.stream, worker, tiles[0], c, n) for n, c in chunks]
        return [
            Task(None, Worker.finish, worker, tiles[0], *graph.tree("reduce-merge", _added, parts))
        ]
    tiling, answers = graph.share(layout.rows), []
    dealt = [Task(None, Worker.deal_rows, worker, chunk, n, tiling) for n, chunk in chunks]
    arrived = shuffled(graph, "route-rows", dealt, len(layout.rows.tiles), spool)
    arranged = [graph.add("arrange", Worker.arrange, worker, pieces, spool) for pieces in arrived]
    for tile, steps in zip(tiles, layout.steps, strict=True):
        *before, last = [[arranged[t] for t in step] for step in steps or [[]]]
        total = None
        for parts in before:
            total = graph.add("reduce", Worker.add, worker, tile, total, *parts)
        answers.append(Task(None, Worker.finish, worker, tile, total, *last))
    return answers


def _with_one_copy_apart(columns: list[np.ndarray], model: Model) -> list[np.ndarray]:
    """That copy keeps its row's number, and is left out. The others get one that no point has."""
    counts, n = columns[model.weighing_columns.start], len(columns[0])
    others = np.flatnonzero(counts > 1)
    columns = [np.append(column, column[others]) for column in columns]
    weights = model.weighing.weights(columns[: model.n_columns])
    columns[model.weighing_columns] = weighing_columns(
        np.append(np.ones(n), counts[others] - 1), weights
    )
    numbers = columns[model.n_columns]
    numbers[n:] = -1 - numbers[n:]
    return columns


def _added(*parts: np.ndarray) -> np.ndarray:
    return sum(parts[1:], parts[0])


def _keep_variable(variables: Variables, name: str, spool: Spool | None) -> Stored:
    return kept(spool, variables[name].reshape(-1))


def _keep(block: Sequence[Any], preparation: Preparation, spool: Spool | None) -> list[Stored]:
    columns, by, groups = list(block[: preparation.n_axes]), preparation.by, preparation.groups
    if by is not None and groups is not None:
        columns.append(groups.codes(by.of_block(block[-1])))
    return [kept(spool, np.ascontiguousarray(column)) for column in columns]


def column_of_block(held: Sequence[Stored], place: int, dtype: np.dtype) -> np.ndarray:
    return np.asarray(held[place], dtype)
