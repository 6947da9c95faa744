"""Totals: each slab as one swept cell, and a tree that joins neighbouring ones.

Any run of slabs is a few nodes of the tree, so a task takes few totals however wide its windows.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.runtime.graph import distinct
from fsu_dask.runtime.resources import MIB
from fsu_dask.runtime.spool import Spool, Stored, rows_of
from fsu_dask.stages.partition.slabs import BRANCHES, Span, branches
from fsu_dask.stages.sums.box_sums import BoxSums, Source, parcels_in
from fsu_dask.stages.sweep.feeding import SlabRows, sweep_cells
from fsu_dask.stages.sweep.nested import SweptCells
from fsu_dask.stages.sweep.split import Split

Totals = dict[Span, Stored]
_LEAST_JOINED = 8 * MIB  # that a further task must read to repay its overhead
_TOTAL_OVERHEAD = 2**13  # Python's time for one, as bytes read
_SMALL_TRANSFER = MIB // 4  # on a cluster, a task gets all of another's totals or none
_TASKS_PER_TOTALS, _FEW_TASKS = 2, 8  # the totals are a small part of the sweep's work


def add_totals(sums: BoxSums, split: TaskRef) -> dict[Span, TaskRef]:
    """For each total that is needed, a task that gives it among its `Totals`."""
    graph, schedule, resources = sums.graph, sums.schedule, sums.sample.resources
    spool, n_tasks = None, max(resources.n_threads, 4)
    if resources.shared_memory:
        spool = graph.add("plan", Spool, resources.task_memory * max(resources.n_threads, 2))
        n_tasks = min(n_tasks, max(len(schedule.shares.needs) // _TASKS_PER_TOTALS, _FEW_TASKS))
    holders: dict[Span, TaskRef] = {}
    for spans in _levels(span for needs in schedule.shares.needs for span in needs.totals):
        is_leaf, size = spans[0][1] - spans[0][0] == 1, -(-len(spans) // n_tasks)
        if not resources.shared_memory:
            size = 1 if is_leaf else _SMALL_TRANSFER // schedule.swept_bytes + 1
        elif is_leaf:  # a total is one line of a sweep that could take many
            size = min(size, schedule.shares.cells_at_once)
        else:
            size = _LEAST_JOINED // (BRANCHES * (schedule.swept_bytes + _TOTAL_OVERHEAD)) + 1
        for some in (spans[at : at + size] for at in range(0, len(spans), size)):
            if is_leaf:
                sources = sums.sources(slab for slab, _ in some)
                task = graph.add("sweep-total", _sweep_slabs, split, some, spool, *sources)
            else:
                below = holders_of(holders, (branch for span in some for branch in branches(span)))
                task = graph.add("sweep-total-join", _join, split, some, spool, *below)
            holders |= dict.fromkeys(some, task)
    return holders


def holders_of(holders: Mapping[Span, TaskRef], spans: Iterable[Span]) -> list[TaskRef]:
    return distinct(holders[span] for span in dict.fromkeys(spans))


def together(held: Iterable[Totals]) -> Totals:
    return dict(chain.from_iterable(own.items() for own in held))


def _levels(wanted: Iterable[Span]) -> Iterator[list[Span]]:
    """The wanted nodes and all below them, level by level from the slabs up."""
    by_size: dict[int, set[Span]] = defaultdict(set)
    for first, end in set(wanted):
        by_size[end - first].add((first, end))
    size = max(by_size, default=0)
    while size > 1:
        by_size[size // BRANCHES].update(*map(branches, by_size[size]))
        size //= BRANCHES
    return (sorted(by_size[size]) for size in sorted(by_size))


def _sweep_slabs(split: Split, spans: list[Span], spool: Spool | None, *sources: Source) -> Totals:
    sweeper, edges = split.sweeper, split.schedule.shares.slab_edges
    parcels = parcels_in(sources, edges, [slab for slab, _ in spans])
    with sweeper.workspace.turn():
        totals = sweeper.empty_swept(len(spans))
        rows = SlabRows.of(sweeper.tensor, *edges[np.transpose(spans)])
        sweep_cells(sweeper, split.schedule, parcels, rows, totals)
    return _kept(spans, totals, spool)


def _join(split: Split, spans: list[Span], spool: Spool | None, *held: Totals) -> Totals:
    below, known = [branch for span in spans for branch in branches(span)], together(held)
    with split.sweeper.workspace.turn():
        cells = SweptCells(*(known[branch] for branch in below))
        first, end = split.schedule.shares.slab_edges[np.transpose(below)]
        totals = split.sweeper.join_swept(cells, first, end)
    return _kept(spans, totals, spool)


def _kept(spans: Sequence[Span], totals: np.ndarray, spool: Spool | None) -> Totals:
    stored = totals if spool is None else spool.keep(totals)
    return {span: rows_of(stored, place, place + 1) for place, span in enumerate(spans)}
