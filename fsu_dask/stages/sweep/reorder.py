"""A result's axes and rows, from the sweep's order into the user's.

On an unsorted grid, each block of a lazy result may need rows of every sweep task. So the whole
result waits in between: in a spool, or on workers, which spill by themselves.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.resources import Resources
from fsu_dask.runtime.shuffle import Dealt, Pieces, add_shuffle, records_in
from fsu_dask.runtime.spool import Spool
from fsu_dask.stages.sweep.split import Variables

_DESTINATION = "destination/row"  # a field of each record, which no variable's name can be


def add_reordering(
    graph: Graph, tasks: Sequence[TaskRef], step: int, places: np.ndarray, resources: Resources
) -> list[TaskRef]:
    """Tasks of `step` rows each give as many, whose row `i` overall is their row `places[i]`."""
    destinations = np.split(np.argsort(places), range(step, len(places), step))
    pairs = zip(tasks, destinations, strict=True)
    dealt = [Task(None, _deal, task, rows, step, len(tasks)) for task, rows in pairs]
    # The sweep still runs while these rows wait, so they get no more memory than one task.
    spool = graph.add("plan", Spool, resources.task_memory) if resources.shared_memory else None
    arrived = add_shuffle(graph, "reorder", dealt, len(tasks), spool)
    return [graph.add("reorder", _unpack, pieces) for pieces in arrived]


def _deal(variables: Variables, destinations: np.ndarray, step: int, n_blocks: int) -> Dealt:
    """Each row travels as one record of all the variables."""
    columns, order = variables | {_DESTINATION: destinations}, np.argsort(destinations)
    fields = [(name, array.dtype, array.shape[1:]) for name, array in columns.items()]
    records = np.empty((len(order), 1), np.dtype(fields, align=True))
    for name, array in columns.items():
        records[name][:, 0] = array[order]
    return Dealt(records, np.searchsorted(destinations[order], np.arange(n_blocks + 1) * step))


def _unpack(pieces: Pieces) -> Variables:
    records = records_in(pieces)[:, 0]
    order = np.argsort(records[_DESTINATION])
    return {name: records[name][order] for name in (records.dtype.names or ())[:-1]}


def in_users_order(array: Any, order: Sequence[int], places: list[np.ndarray | None]) -> Any:
    if list(order) != sorted(order):
        array = array.transpose(*np.argsort(order).tolist(), *range(len(order), array.ndim))
    for k, own in enumerate(places):
        if own is not None:
            index = slice(None, None, -1) if is_reversed(own) else own
            array = array[(slice(None),) * k + (index,)]
    return array


def is_reversed(places: np.ndarray) -> bool:
    return bool((np.diff(places) == -1).all())
