"""From box sums to a result's variables: whole arrays, or Dask arrays of the sweep's tasks."""

import math
import operator
from typing import Any, cast

import numpy as np
from dask.task_spec import Task, TaskRef

from fsu_dask.runtime.parts import in_parts
from fsu_dask.runtime.resources import Resources
from fsu_dask.simd.workspace import Workspace
from fsu_dask.stages.partition.axes import Partition
from fsu_dask.stages.sums.box_sums import BoxSums
from fsu_dask.stages.sweep.by_lines import ByLines
from fsu_dask.stages.sweep.by_points import ByPoints
from fsu_dask.stages.sweep.by_rows import ByRows
from fsu_dask.stages.sweep.reorder import add_reordering, in_users_order, is_reversed
from fsu_dask.stages.sweep.split import Finisher, Split, Variables
from fsu_dask.stages.sweep.sweeper import Sweeper

_BYTES_PER_STEP = 16  # that are cleared in the time of a step of a plain pass
_SPLITS: dict[str, type[Split]] = {"rows": ByRows, "lines": ByLines, "points": ByPoints}


def sweep_sums(sums: BoxSums, partition: Partition, solver: Finisher) -> dict[str, Any]:
    """The variables, with axes and grids in the user's order: Dask arrays for lazy input."""
    split, order = _split(sums, solver), partition.order
    if sums.sample.resources.shared_memory:
        split.sweeper.prepare()
    places, outer = partition.places, _shuffled_rows(sums, partition)
    if outer is not None:
        places[order[0]] = None
    variables = _lazy(split, sums, outer) if sums.sample.lazy else _computed(split, sums)
    return {name: in_users_order(array, order, places) for name, array in variables.items()}


def sweep_tasks(sums: BoxSums, partition: Partition) -> list[TaskRef]:
    """The tasks that `sweep_sums` would add. They have no solver, so they can only be counted."""
    split = _split(sums, cast(Finisher, None))
    if sums.sample.lazy:
        return _lazy_tasks(split, sums, _shuffled_rows(sums, partition))
    return split.add_tasks(sums, {} if sums.sample.resources.shared_memory else None)


def _split(sums: BoxSums, solver: Finisher) -> Split:
    shares, resources = sums.schedule.shares, sums.sample.resources
    workspace = Workspace.of(sums.schedule.tasks_at_once, resources.threads_per_process)
    most_cells = math.inf if shares.by_lines else 2 * max(shares.chunks[0])
    sweeper = Sweeper(sums.tensor, workspace, resources.thread_share, most_cells)
    return _SPLITS[shares.split](sweeper, solver, sums.schedule)


def _shuffled_rows(sums: BoxSums, partition: Partition) -> np.ndarray | None:
    """The places of the outermost axis, if tasks must exchange rows to put them in order."""
    places = partition.places[partition.order[0]]
    is_plain = places is None or is_reversed(places) or sums.schedule.shares.by_lines
    return places if sums.sample.lazy and not is_plain else None


def _computed(split: Split, sums: BoxSums) -> Variables:
    whole = split.solver.allocate(tuple(map(sum, split.schedule.shares.chunks)))
    shares_memory = sums.sample.resources.shared_memory
    if shares_memory and split.schedule.shares.by_lines:
        _map_pages(whole, sums.sample.resources)
    tasks = split.add_tasks(sums, whole if shares_memory else None)
    parts = sums.graph.compute(tasks, "sums and sweep", sums.sample.small and len(tasks) == 1)
    if not shares_memory:
        for region, part in zip(split.regions, parts, strict=True):
            for name, array in whole.items():
                array[region] = part[name]
    return whole


def _map_pages(whole: Variables, resources: Resources) -> None:
    """A block of lines crosses every row, so the first would have to wait for all the pages."""

    def clear(rows: slice) -> None:
        for array in whole.values():
            array[rows] = 0

    n_rows = len(next(iter(whole.values())))
    row_bytes = sum(array.nbytes for array in whole.values()) // n_rows
    in_parts(resources, "sweep-clear", clear, n_rows, row_bytes // _BYTES_PER_STEP + 1)


def _lazy_tasks(split: Split, sums: BoxSums, places: np.ndarray | None) -> list[TaskRef]:
    tasks, step = split.add_tasks(sums), sums.schedule.shares.chunks[0][0]
    if places is None:
        return tasks
    return add_reordering(sums.graph, tasks, step, places, sums.sample.resources)


def _lazy(split: Split, sums: BoxSums, places: np.ndarray | None) -> dict[str, Any]:
    """Dask arrays of the variables, with the outermost axis taken at `places` if given."""
    graph, tasks, chunks = sums.graph, _lazy_tasks(split, sums, places), sums.schedule.shares.chunks
    arrays, shared = {}, graph.tasks_for(tasks)
    for name, empty in split.solver.allocate((0,) * len(chunks)).items():
        blocks = [Task(None, operator.getitem, task, name) for task in tasks]
        arrays[name] = graph.lazy_array(name, blocks, chunks, empty, shared)
    return arrays
