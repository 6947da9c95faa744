"""The tasks of a cube's blocks. Each variable is `[*grid, *the other dimensions, ...]`."""

import math
import operator
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef

from fsu_dask.grid.series.blocks import TOTALS_TABLE, Block, needs_no_copy
from fsu_dask.grid.series.crew import Crew
from fsu_dask.grid.series.layout import Layout
from fsu_dask.inputs.cubes import Cube, cuts_of
from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.parts import even_slices
from fsu_dask.runtime.resources import Resources
from fsu_dask.runtime.schedulers import get_here, shares_memory
from fsu_dask.runtime.shuffle import Dealt, Pieces, add_shuffle, add_spool, records_in
from fsu_dask.stages.sweep.split import Variables, shape_of


class BlockPlan(NamedTuple):
    cube: Cube
    types: Sequence[np.dtype]  # of its columns, as they are summed
    layout: Layout
    crew: Crew
    classes: np.ndarray | None  # with the cube's other dimensions, unless all series have one


def add_block_tasks(
    plan: BlockPlan, resources: Resources, whole: Variables | None = None
) -> tuple[Graph, list[TaskRef]]:
    """Each block gets a task with its `Variables`, in the order of the result's chunks.

    Those are `[series, *grid, ...]`, and parts of the `whole` if that is given.
    """
    cube, _, layout, _, classes = plan
    (graph, chunks), cuts = cube.chunk_tasks(), list(map(cuts_of, layout.chunks))
    crew, tasks, end = graph.share(plan.crew), {}, 0
    spool = add_spool(graph, resources, True) if layout.way == "send" else None
    for column, regions in zip(chunks.T, layout.blocks_by_chunk(), strict=True):
        blocks = {}
        for region, index in regions:
            start, end = end, end + math.prod(shape_of(region))
            own = (
                classes if classes is None else classes[*map(operator.getitem, cuts, index)].ravel()
            )
            # A cube in memory has one chunk across, so its blocks follow each other.
            out = whole and {name: values[start:end] for name, values in whole.items()}
            blocks[index] = Block(region, end - start, own, out)
        if layout.way == "send":
            sent = [(block, _row_type(plan, block)) for block in blocks.values()]
            sizes = map(math.prod, product(*cube.chunks[: len(cube.along)]))
            dealt = [Task(None, _deal, crew, sent, *own) for own in zip(sizes, column, strict=True)]
            pieces = add_shuffle(graph, "route", dealt, len(blocks), spool)
        for number, (index, block) in enumerate(blocks.items()):
            if layout.way == "gather":
                tasks[index] = graph.add("sweep", _of_chunks, crew, block, *column)
            elif layout.way == "send":
                tasks[index] = graph.add("sweep", _of_pieces, crew, *sent[number], pieces[number])
            else:
                parts = [graph.add("reduce", Crew.sums, crew, block, chunk) for chunk in column]
                (total,) = graph.tree("reduce-merge", operator.add, parts, fan_in=2)
                tasks[index] = graph.add("solve", Crew.finish, crew, block, total)
    return graph, [tasks[index] for index in sorted(tasks)]


def lazy_variables(plan: BlockPlan, resources: Resources) -> dict[str, Any]:
    (graph, tasks), arrays = add_block_tasks(plan, resources), {}
    worker, across = plan.crew.workers[0], plan.layout.chunks
    grid, d = [(size,) for size in worker.batches.places.shape], worker.model.n_axes
    for name, empty in worker.allocate(0).items():
        shapes = zip(tasks, product(*across), strict=True)
        blocks = [Task(None, _variable, task, name, shape, d) for task, shape in shapes]
        chunks = [*grid * (name != TOTALS_TABLE), *across]
        like = _variable({name: empty}, name, (0,) * len(across), d)
        arrays[name] = graph.lazy_array(name, blocks, chunks, like)
    return arrays


def computed_variables(plan: BlockPlan, resources: Resources) -> dict[str, Any]:
    """A cube in memory stays in this process: sending it anywhere takes longer than summing it."""
    worker, across = plan.crew.workers[0], tuple(plan.cube.across.values())
    whole = worker.allocate(plan.cube.n_series)
    graph, tasks = _in_place(plan, whole) or add_block_tasks(plan, resources, whole)
    if shares_memory():
        graph.compute(tasks, "sums and sweep", len(tasks) == 1 and plan.layout.way == "gather")
    else:
        get_here(graph.tasks, [task.key for task in tasks])
    return {name: _variable(whole, name, across, worker.model.n_axes) for name in whole}


def _in_place(plan: BlockPlan, whole: Variables) -> tuple[Graph, list[TaskRef]] | None:
    """If the cube can be read as it lies, its tasks have only their series to look at."""
    cube, _, layout, crew, classes = plan
    converters, shape = (
        crew.workers[0].preparation.converters,
        (*cube.along.values(), *cube.across.values()),
    )
    pairs = zip(converters, cube.columns, strict=True)
    if layout.way != "gather" or not all(
        needs_no_copy(*own, shape, len(cube.along)) for own in pairs
    ):
        return None
    everything = Block((slice(None),) * len(cube.across), cube.n_series, None, None)
    reader, graph, tasks = crew.reader(crew.columns(everything, cube.columns), whole), Graph(), []
    # Few classes meet in a task.
    order = np.arange(cube.n_series) if classes is None else np.argsort(classes, None, "stable")
    for part in even_slices(cube.n_series, math.prod(map(len, layout.chunks))):
        own = classes if classes is None else classes.take(order[part])
        tasks.append(graph.add("sweep", crew.fill, reader, order[part], own))
    return graph, tasks


def _variable(block: Variables, name: str, across: Sequence[int], n_axes: int) -> np.ndarray:
    values, n = block[name].reshape(*across, *block[name].shape[1:]), len(across)
    return (
        values if name == TOTALS_TABLE else np.moveaxis(values, range(n), range(n_axes, n_axes + n))
    )


def _of_chunks(crew: Crew, block: Block, *chunks: Sequence[np.ndarray]) -> Variables:
    return crew.smooth(block, crew.columns(block, *chunks))


def _row_type(plan: BlockPlan, block: Block) -> np.dtype:
    """A row of a block travels as one record of its columns."""
    widths = [1 if is_shared else block.n_series for is_shared in plan.cube.is_shared]
    return np.dtype([("", *own) for own in zip(plan.types, zip(widths), strict=True)], align=True)


def _deal(
    crew: Crew, blocks: Sequence[tuple[Block, np.dtype]], n_rows: int, chunk: Sequence[np.ndarray]
) -> Dealt:
    starts = np.cumsum([0, *(n_rows * kind.itemsize for _, kind in blocks)]).tolist()
    sent = np.zeros((starts[-1], 1), np.uint8)
    for (block, kind), start in zip(blocks, starts, strict=False):
        records = np.ndarray(n_rows, kind, sent, start)
        for name, column in zip(kind.names or (), crew.columns(block, chunk), strict=True):
            records[name] = column
    return Dealt(sent, starts)


def _of_pieces(crew: Crew, block: Block, kind: np.dtype, pieces: Pieces) -> Variables:
    records = records_in(pieces).reshape(-1).view(kind)
    return crew.smooth(block, [records[name] for name in kind.names or ()])
