"""The tasks of a cube's blocks. Each variable is `[*grid, *the other dimensions, ...]`."""

import math
import operator
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef

from fsu_dask.grid.series.blocks import Columns, columns_of
from fsu_dask.grid.series.layout import Layout, Region
from fsu_dask.grid.series.mixed import MixedWorker
from fsu_dask.grid.series.worker import TOTALS_TABLE, Worker
from fsu_dask.inputs.cubes import Cube, cuts_of
from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.resources import Resources
from fsu_dask.runtime.shuffle import Dealt, Pieces, add_shuffle, add_spool, records_in
from fsu_dask.stages.solve.sums import Sums
from fsu_dask.stages.sweep.split import Variables, shape_of


class Crew(NamedTuple):
    workers: Sequence[Worker]  # one for each class of series that have the same windows
    classes: np.ndarray | None  # with the cube's other dimensions, unless they all do


AnyWorker = Worker | MixedWorker


def add_block_tasks(
    cube: Cube, layout: Layout, crew: Crew, resources: Resources
) -> tuple[Graph, list[TaskRef]]:
    """Each block gets a task with its `Variables`, in the order of the result's chunks."""
    graph, chunks = cube.chunk_tasks()
    first, tasks, cuts = graph.share(crew.workers[0]), {}, list(map(cuts_of, layout.chunks))
    every = None if crew.classes is None else graph.share(crew.workers)
    spool = add_spool(graph, resources, True) if layout.way == "send" else None
    for column, blocks in zip(chunks.T, layout.blocks_by_chunk(), strict=True):
        regions = [region for region, _ in blocks]
        if layout.way == "send":
            dealt = [Task(None, _deal, first, regions, chunk) for chunk in column]
            pieces = add_shuffle(graph, "route", dealt, len(regions), spool)
        for number, (region, index) in enumerate(blocks):
            worker: Any = first
            if crew.classes is not None:
                classes = crew.classes[tuple(map(operator.getitem, cuts, index))]
                worker = Task(None, MixedWorker, every, classes.ravel())
            if layout.way == "gather":
                tasks[index] = graph.add("sweep", _of_chunks, worker, region, *column)
            elif layout.way == "send":
                sent = cube.n_rows, cube.is_shared, pieces[number]
                tasks[index] = graph.add("sweep", _of_pieces, worker, region, *sent)
            else:
                parts = [graph.add("reduce", _sums, worker, region, chunk) for chunk in column]
                (whole,) = graph.tree("reduce-merge", operator.add, parts, fan_in=2)
                tasks[index] = graph.add("solve", _of_sums, worker, region, whole)
    return graph, [tasks[index] for index in sorted(tasks)]


def lazy_variables(cube: Cube, layout: Layout, crew: Crew, resources: Resources) -> dict[str, Any]:
    (graph, tasks), arrays = add_block_tasks(cube, layout, crew, resources), {}
    worker = crew.workers[0]
    grid = [(size,) for size in worker.places.shape]
    for name, empty in worker.allocate((0,) * len(cube.across)).items():
        blocks = [Task(None, operator.getitem, task, name) for task in tasks]
        chunks = [*grid * (name != TOTALS_TABLE), *layout.chunks]
        arrays[name] = graph.lazy_array(name, blocks, chunks, empty)
    return arrays


def computed_variables(
    cube: Cube, layout: Layout, crew: Crew, resources: Resources
) -> dict[str, Any]:
    (graph, tasks), chunks = add_block_tasks(cube, layout, crew, resources), layout.chunks
    worker = crew.workers[0]
    whole, grid = worker.allocate(tuple(cube.across.values())), (slice(None),) * worker.model.n_axes
    regions = list(product(*map(cuts_of, chunks)))

    def write(region: Region, block: Variables) -> None:
        for name, values in block.items():
            whole[name][(*grid * (name != TOTALS_TABLE), *region)] = values

    if resources.shared_memory:
        writes = [graph.add("sweep-write", write, *own) for own in zip(regions, tasks, strict=True)]
        graph.compute(writes, "sums and sweep", len(writes) == 1)
    else:
        for region, block in zip(regions, graph.compute(tasks, "sums and sweep"), strict=True):
            write(region, block)
    return whole


def _filled(worker: AnyWorker, region: Region, fill: Any, source: Any) -> Variables:
    shape = shape_of(region)
    fill(source, out := worker.allocate((math.prod(shape),)))
    shapes = {name: own.shape for name, own in worker.allocate((0,) * len(shape)).items()}
    return {
        name: values.reshape([size or next(sizes) for size in shapes[name]])
        for name, values in out.items()
        for sizes in [iter(shape)]
    }


def _columns(worker: AnyWorker, region: Region, *chunks: Sequence[np.ndarray]) -> Columns:
    return columns_of(worker.preparation.converters, region, chunks)


def _of_chunks(worker: AnyWorker, region: Region, *chunks: Sequence[np.ndarray]) -> Variables:
    return _filled(worker, region, worker.smooth, _columns(worker, region, *chunks))


def _sums(worker: AnyWorker, region: Region, chunk: Sequence[np.ndarray]) -> Sums:
    return worker.sums(_columns(worker, region, chunk))


def _of_sums(worker: AnyWorker, region: Region, whole: Sums) -> Variables:
    return _filled(worker, region, worker.finish, whole)


def _deal(worker: Worker, regions: Sequence[Region], chunk: Sequence[np.ndarray]) -> Dealt:
    parts = [np.hstack(_columns(worker, region, chunk)).reshape(-1, 1) for region in regions]
    return Dealt(np.concatenate(parts), np.cumsum([0, *map(len, parts)]).tolist())


def _of_pieces(
    worker: AnyWorker, region: Region, n_rows: int, is_shared: Sequence[bool], pieces: Pieces
) -> Variables:
    ends = np.cumsum([1 if own else math.prod(shape_of(region)) for own in is_shared])
    columns = np.split(records_in(pieces).reshape(n_rows, -1), ends[:-1], axis=1)
    return _filled(worker, region, worker.smooth, columns)
