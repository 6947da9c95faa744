"""From a plan to its variables: points and rows go to their tiles, and the values come back."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from fsu_dask.errors import InputError
from fsu_dask.runtime.graph import Graph, listed
from fsu_dask.runtime.layers import portable
from fsu_dask.runtime.shuffle import Dealt, Pieces, add_shuffle, add_spool, records_in
from fsu_dask.runtime.spool import Spool, Stored, kept
from fsu_dask.scattered.outline import Heaviest
from fsu_dask.scattered.plan import PointPlan
from fsu_dask.scattered.points import (
    BLOCK_STEP,
    Fields,
    Located,
    Points,
    complete_rows,
    to_their_blocks,
)
from fsu_dask.scattered.sums.summing import Summer
from fsu_dask.scattered.sums.views import Probes
from fsu_dask.scattered.tiling import Tiling
from fsu_dask.stages.sample.chunks import Chunk
from fsu_dask.stages.solve.statistic import Places, Solver
from fsu_dask.stages.sweep.split import Variables

WIDTHS = "bandwidths/axis"  # among the variables, where they vary. No name can have a slash.
COLUMN = "column/{}"  # the same, for the points' own columns where those are lazy
LABELS = "column/by"  # the same, for each point's place among the groups, or -1


@dataclass(frozen=True)
class _Worker:
    """What the tasks of one job share."""

    summer: Summer
    solver: Solver
    fields: Fields
    units: np.ndarray
    heaviest: Heaviest
    block_rows: tuple[int, ...]

    def rows(self, chunk: Chunk, number: int) -> list[np.ndarray]:
        columns, is_complete = list(chunk.columns), complete_rows(chunk.columns)
        if self.fields.has_weight:
            columns.append(np.arange(len(is_complete)) + number * BLOCK_STEP)
        return columns if is_complete.all() else [column[is_complete] for column in columns]

    def deal_rows(self, chunk: Chunk, number: int, tiling: Tiling) -> Dealt:
        return tiling.deal(np.column_stack(self.rows(chunk, number)))

    def arrange(self, pieces: Pieces, spool: Spool | None) -> tuple[Stored, ...]:
        return tuple(kept(spool, own) for own in self.summer.arrange(list(records_in(pieces).T)))

    def add(
        self, points: Pieces, earlier: np.ndarray | None, *parts: Sequence[Stored]
    ) -> np.ndarray:
        """The `earlier` sums stay as they are, for a retry."""
        records = records_in(points)
        shape = len(records), len(self.solver.outputs.channels.outputs)
        sums = np.zeros(shape) if earlier is None else earlier.copy()
        if len(records) and parts:
            self.summer.add(sums, self._probes(records), [tuple(map(np.asarray, p)) for p in parts])
        return sums

    def stream(self, points: Pieces, chunk: Chunk, number: int) -> np.ndarray:
        return self.add(points, None, self.summer.arrange(self.rows(chunk, number)))

    def finish(self, points: Pieces, sums: np.ndarray) -> Dealt:
        """Records of each point's number and its variables."""
        records, solver = records_in(points), self.solver
        probes, out = self._probes(records), self.solver.allocate((len(records),))
        if self.fields.has_weight:
            solver = self._without(np.nan_to_num(records[:, self.fields.weight]))
        if len(records):
            solver.finish(out, sums, Places(list(probes.z), list(probes.h), True))
        columns = [records[:, self.fields.number], records[:, self.fields.widths]]
        columns += [own.reshape(len(own), math.prod(own.shape[1:])) for own in out.values()]
        return to_their_blocks(np.column_stack(columns), len(self.block_rows))

    def assemble(self, block: int, pieces: Pieces) -> Variables:
        records, out, first = records_in(pieces), self.allocate(self.block_rows[block]), 1
        rows = (records[:, 0] - block * BLOCK_STEP).astype(np.int64)
        if rows.max(initial=-1) >= self.block_rows[block]:
            raise InputError("The points changed while they were being read. Pass a copy of them.")
        if len(rows) < self.block_rows[block]:
            out.get(WIDTHS, np.empty(0)).fill(np.nan)
            self.solver.blank(out, ...)
        for array in out.values():
            size = math.prod(array.shape[1:])
            array[rows] = records[:, first : first + size].reshape(len(rows), *array.shape[1:])
            first += size
        return out

    def allocate(self, n: int) -> Variables:
        widths = {WIDTHS: np.empty((n, self.fields.n_axes))} if self.fields.has_widths else {}
        return widths | self.solver.allocate((n,))

    def _probes(self, records: np.ndarray) -> Probes:
        fields, z = self.fields, np.ascontiguousarray(records[:, : self.fields.n_axes].T)
        h = np.broadcast_to(self.units[:, None], z.shape)
        if fields.has_widths:
            h = np.ascontiguousarray(records[:, fields.widths].T)
        return Probes(z, h, records[:, fields.number] if fields.has_weight else None)

    def _without(self, own: np.ndarray) -> Solver:
        largest, others, squares = self.heaviest
        weight = np.where(own == largest, others, others + largest - own)
        squared = np.where(own == largest, squares, squares + largest**2 - own**2)
        return replace(
            self.solver, weight=np.where(weight > 0, weight, np.nan), squared_weight=squared
        )


def add_point_tasks(plan: PointPlan) -> tuple[Graph, list[TaskRef], TaskRef | None]:
    """A task with the `Variables` of each block of points, and the spool that they use."""
    graph, layout, rows = Graph({**plan.rows.tasks, **plan.records.tasks}), plan.layout, plan.rows
    worker, spool = graph.share(_worker(plan)), add_spool(graph, rows.resources, plan.is_lazy)
    chunks = list(enumerate(Task(None, rows.preparation, block) for block in rows.blocks))
    tiling = graph.share(layout.points)
    dealt = [Task(None, _deal_points, block, tiling) for block in plan.records.blocks]
    points, sums = add_shuffle(graph, "route", dealt, len(layout.points.tiles), spool), []
    if layout.rows is None:
        parts = [graph.add("reduce", _Worker.stream, worker, points[0], c, n) for n, c in chunks]
        sums = graph.tree("reduce-merge", _added, parts)
    else:
        tiling = graph.share(layout.rows)
        dealt = [Task(None, _Worker.deal_rows, worker, chunk, n, tiling) for n, chunk in chunks]
        arrived = add_shuffle(graph, "route-rows", dealt, len(layout.rows.tiles), spool)
        arranged = [graph.add("arrange", _Worker.arrange, worker, own, spool) for own in arrived]
        for own, steps in zip(points, layout.steps, strict=True):
            total = None
            for step in steps or [[]]:
                parts = [arranged[tile] for tile in step]
                total = graph.add("reduce", _Worker.add, worker, own, total, *parts)
            sums.append(total)
    answers = [Task(None, _Worker.finish, worker, *pair) for pair in zip(points, sums, strict=True)]
    returned = add_shuffle(graph, "solve", answers, len(plan.outline.block_rows), spool)
    blocks = [graph.add("assemble", _Worker.assemble, worker, *own) for own in enumerate(returned)]
    return graph, blocks, spool


def point_variables(plan: PointPlan) -> dict[str, Any]:
    """Whole arrays, or Dask arrays if the sample or the points are lazy."""
    if not plan.is_lazy:
        graph, blocks, _ = add_point_tasks(plan)
        is_small = plan.rows.small and plan.layout.points.halves is None
        parts = graph.compute(blocks, "sums", is_small)
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if not plan.rows.resources.shared_memory:
        return _lazy(plan)
    return portable(_lazy(plan), lambda: _lazy(replace(plan, rows=plan.rows.for_workers())))


def _lazy(plan: PointPlan) -> dict[str, Any]:
    graph, blocks, spool = add_point_tasks(plan)
    empties = _worker(plan).allocate(0)
    tasks = {name: [Task(None, operator.getitem, own, name) for own in blocks] for name in empties}
    if plan.points.sample.lazy:
        held = _add_held_columns(graph, plan.points, spool)
        for k, column in enumerate(plan.points.table.axes):
            empties[COLUMN.format(k)] = np.empty(0, column.dtype)
            tasks[COLUMN.format(k)] = [
                Task(None, column_of_block, own, k, column.dtype) for own in held
            ]
    chunks = (plan.outline.block_rows,)
    return {name: graph.lazy_array(name, tasks[name], chunks, own) for name, own in empties.items()}


def _worker(plan: PointPlan) -> _Worker:
    job, survey, summary = plan.job, plan.survey, plan.sorter.summary
    extents = [survey.extent(k) for k in range(job.model.n_axes)]
    solver = Solver(
        plan.outputs, job.options, extents, survey.boundaries, survey.transform,
        job.response_centres, summary.weight, summary.squared_weight,
    )  # fmt: skip
    outline = plan.outline
    return _Worker(
        plan.summer, solver, plan.records.fields, plan.units, outline.heaviest, outline.block_rows
    )


def _deal_points(located: Located, tiling: Tiling) -> Dealt:
    return tiling.deal(np.asarray(located.records))


def _added(*parts: np.ndarray) -> np.ndarray:
    return sum(parts[1:], parts[0])


def _add_held_columns(graph: Graph, points: Points, spool: TaskRef | None) -> list[TaskRef]:
    """The points' own columns, which on threads would wait in memory for the values."""
    graph.tasks |= points.sample.tasks
    held = [
        graph.add("keep", _keep, b, len(points.table.axes), spool) for b in points.sample.blocks
    ]
    if spool is None:
        return held
    every = graph.add("keep-join", listed, *held)  # or saving would fuse each with its write
    return [graph.add("keep-take", operator.getitem, every, n) for n in range(len(held))]


def _keep(block: Sequence[np.ndarray], n_axes: int, spool: Spool | None) -> list[Stored]:
    return [kept(spool, np.ascontiguousarray(column)) for column in block[:n_axes]]


def column_of_block(held: Sequence[Stored], place: int, dtype: np.dtype) -> np.ndarray:
    return np.asarray(held[place], dtype)
