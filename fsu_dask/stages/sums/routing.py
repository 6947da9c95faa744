"""The reduction for a large or sparse tensor: points are routed to its slabs."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.errors import InputError
from fsu_dask.runtime.exchange import Cuts, Exchange
from fsu_dask.runtime.graph import Graph, listed
from fsu_dask.runtime.parts import even_slices
from fsu_dask.runtime.shuffle import add_spool
from fsu_dask.runtime.spool import Spool, Stored, kept, rows_of
from fsu_dask.simd.columns import Columns, grouped_by_cell, route
from fsu_dask.stages.partition.slabs import Schedule
from fsu_dask.stages.sample.chunks import Chunk, Sample, Tally, end_to_end
from fsu_dask.stages.sort.whole import sorted_rows
from fsu_dask.stages.sums.parcels import Parcel, joined, merged, summed, worth_summing
from fsu_dask.stages.sums.tensor import PartitionTensor

_SORTS_PER_THREAD = 2


class Routed(NamedTuple):
    """Some chunks in the order of the slabs, from which tasks in this process take their own."""

    points: Stored
    starts: list[int]  # of each slab's points
    sums: dict[int, Stored]  # of the slabs whose points were larger than that
    surplus: int  # of the chunks


def add_routing(graph: Graph, sample: Sample, tensor: TaskRef, schedule: Schedule) -> list[TaskRef]:
    """For each slab, the task that gives its parcel, or everything that is `Routed`."""
    edges, resources = graph.share(schedule.shares.slab_edges), sample.resources
    if resources.shared_memory:
        spool = add_spool(graph, resources, sample.lazy)
        # Points that stay in memory, for slabs of equal work, are best added by each slab's task.
        may_sum = not (sample.resident and schedule.shares.is_even)
        routed = sample.map_groups(graph, "reduce", routed_chunks, tensor, edges, spool, may_sum)
        every, slabs = graph.add("reduce-join", listed, *routed), range(schedule.shares.n_slabs)
        if schedule.sorts_slabs:
            tasks = []
            for some in even_slices(len(slabs), _SORTS_PER_THREAD * resources.n_threads):
                task = graph.add("reduce-sort", _sorted_parcels, every, edges, slabs[some])
                tasks += [task] * len(slabs[some])
            return tasks
        return [every] * len(slabs)
    exchange = Exchange(schedule.shares.n_slabs)
    shared = tensor, edges, exchange.first_cuts
    dealt = sample.map_groups(graph, "reduce", _deal_chunks, *shared, groups=sample.handy_groups())
    return exchange.deliver(graph, "reduce", dealt, deal_parcels, tensor, edges)


def parcel_of(routed: Sequence[Routed], edges: np.ndarray, slab: int) -> Parcel:
    points = tuple(
        rows_of(points, starts[slab], starts[slab + 1])
        for points, starts, *_ in routed
        if starts[slab] < starts[slab + 1]
    )
    sums = tuple(own.sums[slab] for own in routed if slab in own.sums)
    surplus = sum(own.surplus for own in routed)
    return Parcel(int(edges[slab]), int(edges[slab + 1]), sums, points, surplus)


def _sorted_parcels(
    routed: Sequence[Routed], edges: np.ndarray, slabs: range
) -> tuple[Parcel, ...]:
    return tuple(_sorted(parcel_of(routed, edges, slab)) for slab in slabs)


def _sorted(parcel: Parcel) -> Parcel:
    first, end, points = parcel.first, parcel.end, np.concatenate(parcel.points)
    if len(points) != end - first:
        raise InputError("The input changed while it was being read. Pass a copy of it.")
    return Parcel(first, end, points=(sorted_rows(points),))


def routed_chunks(
    chunks: Iterable[Chunk],
    tensor: PartitionTensor,
    edges: np.ndarray,
    spool: Spool | None,
    may_sum: bool,
) -> Routed:
    tally = Tally(chunks)
    columns = end_to_end(map(Chunk, tally))
    points, starts = grouped_by_cell(columns, tensor.finder(edges[:-1], edges[1:]))
    counts, sums = np.diff(starts), {}
    is_full = may_sum & worth_summing(tensor, np.diff(edges), 8 * len(columns) * counts)
    runs = np.flatnonzero(np.diff(is_full, prepend=False, append=False)).reshape(-1, 2).tolist()
    for first, end in runs:
        own, cells = points[starts[first] : starts[end]], edges[first : end + 1].tolist()
        total = kept(spool, summed(tensor, cells[0], cells[-1], (), [list(own.T)]).sums[0])
        for slab, (low, high) in enumerate(pairwise(cells), first):
            sums[slab] = rows_of(total, low - cells[0], high - cells[0])
    if runs:
        points = np.concatenate(np.split(points, starts[np.ravel(runs)])[::2])
        starts = np.append(0, np.cumsum(counts * ~is_full))
    return Routed(kept(spool, points), starts.tolist(), sums, tally.surplus)


def _deal_chunks(
    chunks: Iterable[Chunk], tensor: PartitionTensor, edges: np.ndarray, cuts: Cuts
) -> list[Parcel]:
    tally = Tally(chunks)
    return [replace(own, surplus=tally.surplus) for own in _bands(tensor, edges[cuts], (), tally)]


def deal_parcels(
    tensor: PartitionTensor, edges: np.ndarray, cuts: Cuts, *parcels: Parcel
) -> list[Parcel]:
    if len(cuts) == 2:
        return [merged(tensor, False, *parcels)]
    whole = joined(*parcels)
    bands = _bands(tensor, edges[cuts], whole.sums, whole.chunks())
    return [replace(band, surplus=whole.surplus) for band in bands]


def _bands(
    tensor: PartitionTensor, edges: np.ndarray, sums: Sequence[Stored], chunks: Iterable[Columns]
) -> list[Parcel]:
    """A parcel with memory of its own between each two `edges`, all of which `sums` span."""
    finder, parcels = tensor.finder(edges[:-1], edges[1:]), []
    routed = [route(columns, finder) for columns in chunks]
    for band, (first, end) in enumerate(pairwise(edges.tolist())):
        pieces = tuple(own[band] for own in routed if len(own[band]))
        parcel = Parcel(first, end, points=pieces)
        if sums or worth_summing(tensor, end - first, parcel.point_bytes):  # evens out skew
            parts = [rows_of(part, first - edges[0], end - edges[0]) for part in sums]
            parcel = summed(tensor, first, end, parts, parcel.chunks())
        elif pieces:
            parcel = Parcel(first, end, points=(np.concatenate(pieces),))
        parcels.append(parcel)
    return parcels
