"""From a plan to its variables, each `[*grid, *the other dimensions, ...]`."""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from fsu_dask.inputs.cubes import cuts_of
from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.layers import portable
from fsu_dask.runtime.shuffle import Dealt, Pieces, add_shuffle, add_spool, records_in
from fsu_dask.series.blocks import Columns, columns_of
from fsu_dask.series.layout import Region
from fsu_dask.series.plan import SeriesPlan
from fsu_dask.series.summing import SeriesSums, added
from fsu_dask.series.worker import Worker
from fsu_dask.stages.sweep.reorder import in_users_order
from fsu_dask.stages.sweep.split import Variables, shape_of


def series_variables(plan: SeriesPlan) -> dict[str, Any]:
    """Whole arrays, or Dask arrays if the cube is lazy."""
    variables = _lazy(plan) if plan.cube.is_lazy else _computed(plan)
    if plan.cube.is_lazy and plan.layout.way == "send" and plan.job.sample.resources.shared_memory:
        job = replace(plan.job, sample=plan.job.sample.for_workers())
        variables = portable(variables, partial(_lazy, replace(plan, job=job)))
    order, places = plan.partition.order, plan.partition.places
    on_grid = {
        v.name: in_users_order(variables[v.name], order, places) for v in plan.outputs.variables
    }
    return variables | on_grid


def add_block_tasks(plan: SeriesPlan) -> tuple[Graph, list[TaskRef]]:
    """A task with the `Variables` of each block, in the order of the result's chunks."""
    (graph, chunks), layout, resources = (
        plan.cube.chunk_tasks(),
        plan.layout,
        plan.job.sample.resources,
    )
    worker, tasks = graph.share(plan.worker), {}
    spool = add_spool(graph, resources, True) if layout.way == "send" else None
    merge = partial(added, plan.outputs.channels)
    for column, blocks in zip(chunks.T, layout.blocks_by_chunk(), strict=True):
        regions = [region for region, _ in blocks]
        if layout.way == "send":
            dealt = [Task(None, _deal, worker, regions, chunk) for chunk in column]
            pieces = add_shuffle(graph, "route", dealt, len(regions), spool)
        for number, (region, index) in enumerate(blocks):
            if layout.way == "gather":
                tasks[index] = graph.add("sweep", _of_chunks, worker, region, *column)
            elif layout.way == "send":
                shared = plan.cube.n_rows, plan.cube.is_shared
                tasks[index] = graph.add(
                    "sweep", _of_pieces, worker, region, *shared, pieces[number]
                )
            else:
                parts = [graph.add("reduce", _sums, worker, region, chunk) for chunk in column]
                (whole,) = graph.tree("reduce-merge", merge, parts, fan_in=2)
                tasks[index] = graph.add("solve", _of_sums, worker, region, whole)
    return graph, [tasks[index] for index in sorted(tasks)]


def _lazy(plan: SeriesPlan) -> dict[str, Any]:
    (graph, tasks), arrays = add_block_tasks(plan), {}
    grid = [(size,) for size in plan.worker.solver.places().shape]
    on_grid = {variable.name for variable in plan.outputs.variables}
    for name, empty in plan.worker.allocate((0,) * len(plan.cube.across)).items():
        blocks = [Task(None, operator.getitem, task, name) for task in tasks]
        chunks = [*grid * (name in on_grid), *plan.layout.chunks]
        arrays[name] = graph.lazy_array(name, blocks, chunks, empty)
    return arrays


def _computed(plan: SeriesPlan) -> Variables:
    (graph, tasks), chunks = add_block_tasks(plan), plan.layout.chunks
    whole = plan.worker.allocate(tuple(plan.cube.across.values()))
    grids = {
        variable.name: (slice(None),) * plan.job.model.n_axes for variable in plan.outputs.variables
    }
    regions = list(product(*map(cuts_of, chunks)))

    def write(region: Region, block: Variables) -> None:
        for name, values in block.items():
            whole[name][(*grids.get(name, ()), *region)] = values

    if plan.job.sample.resources.shared_memory:
        writes = [graph.add("sweep-write", write, *own) for own in zip(regions, tasks, strict=True)]
        graph.compute(writes, "sums and sweep", len(writes) == 1)
    else:
        for region, block in zip(regions, graph.compute(tasks, "sums and sweep"), strict=True):
            write(region, block)
    return whole


def _filled(worker: Worker, region: Region, fill: Any, source: Any) -> Variables:
    shape = shape_of(region)
    fill(source, out := worker.allocate((math.prod(shape),)))
    shapes = {name: own.shape for name, own in worker.allocate((0,) * len(shape)).items()}
    return {
        name: values.reshape([size or next(sizes) for size in shapes[name]])
        for name, values in out.items()
        for sizes in [iter(shape)]
    }


def _columns(worker: Worker, region: Region, *chunks: Sequence[np.ndarray]) -> Columns:
    return columns_of(worker.preparation.converters, region, chunks)


def _of_chunks(worker: Worker, region: Region, *chunks: Sequence[np.ndarray]) -> Variables:
    return _filled(worker, region, worker.smooth, _columns(worker, region, *chunks))


def _sums(worker: Worker, region: Region, chunk: Sequence[np.ndarray]) -> SeriesSums:
    return worker.sums(_columns(worker, region, chunk))


def _of_sums(worker: Worker, region: Region, whole: SeriesSums) -> Variables:
    return _filled(worker, region, worker.finish, whole)


def _deal(worker: Worker, regions: Sequence[Region], chunk: Sequence[np.ndarray]) -> Dealt:
    parts = [np.hstack(_columns(worker, region, chunk)).reshape(-1, 1) for region in regions]
    return Dealt(np.concatenate(parts), np.cumsum([0, *map(len, parts)]).tolist())


def _of_pieces(
    worker: Worker, region: Region, n_rows: int, is_shared: Sequence[bool], pieces: Pieces
) -> Variables:
    ends = np.cumsum([1 if own else math.prod(shape_of(region)) for own in is_shared])
    columns = np.split(records_in(pieces).reshape(n_rows, -1), ends[:-1], axis=1)
    return _filled(worker, region, worker.smooth, columns)
