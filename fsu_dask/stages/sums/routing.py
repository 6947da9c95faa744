"""The reduction for a large or sparse tensor: points are routed to its slabs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.runtime.exchange import Cuts, Exchange
from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.shuffle import add_spool
from fsu_dask.runtime.spool import Spool, Spooled, Stored, kept, rows_of
from fsu_dask.simd.runs import Runs
from fsu_dask.simd.searching import CellFinder
from fsu_dask.stages.partition.slabs import Schedule
from fsu_dask.stages.sample.chunks import Chunk, Sample, Tally
from fsu_dask.stages.sums.parcels import Parcel, joined, merged, summed, worth_summing
from fsu_dask.stages.sums.tensor import PartitionTensor

_ROUTING_COST = 4  # of a value, in the steps of a plain pass


class Routed(NamedTuple):
    """Some chunks in the order of the slabs, from which tasks in this process take their own."""

    points: Stored
    starts: np.ndarray  # of each slab's points
    sums: dict[int, Stored]  # of the slabs whose points were larger than that
    surplus: int  # of the chunks


class AllRouted:
    """What all the chunks have routed. A slab's points in memory are one row of a table."""

    def __init__(self, *routed: Routed) -> None:
        self._routed, self._surplus = routed, sum(own.surplus for own in routed)
        self._spooled = [own for own in routed if isinstance(own.points, Spooled)]
        self._sums: dict[int, list[Stored]] = defaultdict(list)
        for own in routed:
            for slab, sums in own.sums.items():
                self._sums[slab].append(sums)
        held = [(own.points, own.starts) for own in routed if isinstance(own.points, np.ndarray)]
        self._runs = Runs.of_rows([points for points, _ in held]) if held else None
        self._starts = np.ascontiguousarray(np.array([starts for _, starts in held]).T)
        self._before = self._starts.sum(axis=-1).tolist()

    def __reduce__(self) -> tuple[Any, ...]:
        return AllRouted, self._routed

    def parcel(self, edges: np.ndarray, slab: int) -> Parcel:
        runs, spooled = (
            None,
            tuple(
                rows_of(points, starts[slab], starts[slab + 1])
                for points, starts, *_ in self._spooled
                if starts[slab] < starts[slab + 1]
            ),
        )
        if self._runs and (size := self._before[slab + 1] - self._before[slab]):
            runs = Runs(self._runs.places, self._starts[slab], self._starts[slab + 1], size, self)
        sums = tuple(self._sums.get(slab, ()))
        return Parcel(int(edges[slab]), int(edges[slab + 1]), sums, spooled, self._surplus, runs)


def add_routing(graph: Graph, sample: Sample, tensor: TaskRef, schedule: Schedule) -> list[TaskRef]:
    """For each slab, the task that gives its parcel, or everything that is `Routed`."""
    edges, resources = graph.share(schedule.shares.slab_edges), sample.resources
    if resources.shared_memory:
        spool = add_spool(graph, resources, sample.lazy)
        # Points that stay in memory, for slabs of equal work, are best added by each slab's task.
        may_sum = not (sample.resident and schedule.shares.is_even)
        shared = tensor, edges, graph.add("plan", slab_finder, tensor, edges), spool, may_sum
        groups = sample.runs_for(_ROUTING_COST) if sample.resident else None
        routed = sample.map_groups(graph, "reduce", routed_chunks, *shared, groups=groups)
        return [graph.add("reduce-join", AllRouted, *routed)] * schedule.shares.n_slabs
    exchange = Exchange(schedule.shares.n_slabs)
    known, groups = (tensor, edges, exchange.first_cuts), sample.handy_groups()
    dealt = sample.map_groups(graph, "reduce", _deal_chunks, *known, groups=groups)
    return exchange.deliver(graph, "reduce", dealt, deal_parcels, tensor, edges)


def slab_finder(tensor: PartitionTensor, edges: np.ndarray) -> CellFinder:
    return tensor.finder(edges[:-1], edges[1:])


def routed_chunks(
    chunks: Iterable[Chunk],
    tensor: PartitionTensor,
    edges: np.ndarray,
    finder: CellFinder,
    spool: Spool | None,
    may_sum: bool,
) -> Routed:
    tally = Tally(chunks)
    runs = Runs.together(list(map(Runs.of_columns, tally)), tensor.n_columns)
    points, starts = runs.grouped(finder)
    if not may_sum:
        return Routed(kept(spool, points), starts, {}, tally.surplus)
    counts, sums = np.diff(starts), {}
    is_full = worth_summing(tensor, np.diff(edges), 8 * tensor.n_columns * counts)
    stretches = (
        np.flatnonzero(np.diff(is_full, prepend=False, append=False)).reshape(-1, 2).tolist()
    )
    for first, end in stretches:
        own, cells = points[starts[first] : starts[end]], edges[first : end + 1].tolist()
        total = kept(spool, summed(tensor, cells[0], cells[-1], (), [list(own.T)]).sums[0])
        for slab, (low, high) in enumerate(pairwise(cells), first):
            sums[slab] = rows_of(total, low - cells[0], high - cells[0])
    if stretches:
        points = np.concatenate(np.split(points, starts[np.ravel(stretches)])[::2])
        starts = np.append(0, np.cumsum(counts * ~is_full))
    return Routed(kept(spool, points), starts, sums, tally.surplus)


def _deal_chunks(
    chunks: Iterable[Chunk], tensor: PartitionTensor, edges: np.ndarray, cuts: Cuts
) -> list[Parcel]:
    tally = Tally(chunks)
    return [
        replace(own, surplus=tally.surplus)
        for own in _bands(tensor, edges[cuts], (), map(Runs.of_columns, tally))
    ]


def deal_parcels(
    tensor: PartitionTensor, edges: np.ndarray, cuts: Cuts, *parcels: Parcel
) -> list[Parcel]:
    if len(cuts) == 2:
        return [merged(tensor, False, *parcels)]
    whole = joined(*parcels)
    bands = _bands(tensor, edges[cuts], whole.sums, whole.chunks())
    return [replace(band, surplus=whole.surplus) for band in bands]


def _bands(
    tensor: PartitionTensor, edges: np.ndarray, sums: Sequence[Stored], chunks: Iterable[Runs]
) -> list[Parcel]:
    """A parcel with memory of its own between each two `edges`, all of which `sums` span."""
    finder, parcels = slab_finder(tensor, edges), []
    routed = [runs.split(finder) for runs in chunks]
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
