"""A result's axes and rows, from the sweep's order into the user's.

On an unsorted grid, each block of a lazy result may need rows of every sweep task. So the whole
result waits in between: in a spool, or on workers, which spill by themselves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.runtime.exchange import Cuts, Exchange
from fsu_dask.runtime.graph import Graph, listed
from fsu_dask.runtime.resources import Resources
from fsu_dask.runtime.spool import Spool, Stored, rows_of
from fsu_dask.stages.sweep.split import Variables


@dataclass(frozen=True)
class Rows:
    """Rows of a result on their way, each as one record of all the variables."""

    record: np.dtype
    destinations: np.ndarray  # rising
    words: Stored  # the records, as float64

    def __sizeof__(self) -> int:
        return self.words.nbytes

    def between(self, first: int, end: int) -> "Rows":
        a, b = np.searchsorted(self.destinations, [first, end]).tolist()
        return Rows(self.record, self.destinations[a:b], rows_of(self.words, a, b))


def add_reordering(
    graph: Graph, tasks: Sequence[TaskRef], step: int, places: np.ndarray, resources: Resources
) -> list[TaskRef]:
    """From tasks of `step` rows each, as many whose row `i` overall is their row `places[i]`."""
    starts, destinations = range(0, len(places), step), np.argsort(places)
    spool = graph.add("plan", Spool, resources.task_memory) if resources.shared_memory else None
    packs = [
        graph.add("reorder-pack", _pack, task, destinations[at : at + step], spool)
        for task, at in zip(tasks, starts, strict=True)
    ]
    if resources.shared_memory:
        every = graph.add("reorder-join", listed, *packs)
        return [
            graph.add("reorder", _take, every, np.unique(places[at : at + step] // step), at, step)
            for at in starts
        ]
    exchange = Exchange(len(tasks))
    dealt = [graph.add("reorder-deal", _deal, step, exchange.first_cuts, pack) for pack in packs]
    blocks = exchange.deliver(graph, "reorder", dealt, _deal, step)
    return [graph.add("reorder", _unpack, block) for block in blocks]


def _pack(variables: Variables, destinations: np.ndarray, spool: Spool | None) -> Rows:
    fields = [(name, array.dtype, array.shape[1:]) for name, array in variables.items()]
    records, order = (
        np.zeros(len(destinations), np.dtype(fields, align=True)),
        np.argsort(destinations),
    )
    for name, array in variables.items():
        records[name] = array[order]
    words = records.view(np.float64).reshape(len(order), -1)
    return Rows(records.dtype, destinations[order], words if spool is None else spool.keep(words))


def _gathered(packs: Sequence[Rows], first: int, end: int) -> Rows:
    own = [pack.between(first, end) for pack in packs]
    destinations = np.concatenate([rows.destinations for rows in own])
    order, words = np.argsort(destinations), np.concatenate([rows.words for rows in own])
    return Rows(packs[0].record, destinations[order], words[order])


def _deal(step: int, cuts: Cuts, *packs: Rows) -> list[Rows]:
    return [_gathered(packs, first * step, end * step) for first, end in pairwise(cuts)]


def _take(packs: list[Rows], sources: np.ndarray, first: int, step: int) -> Variables:
    return _unpack(_gathered([packs[k] for k in sources], first, first + step))


def _unpack(rows: Rows) -> Variables:
    records = np.asarray(rows.words).reshape(-1).view(rows.record)
    return {name: records[name].copy() for name in rows.record.names or ()}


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
