"""Box sums of groups in a single pass, while further labels may still turn up.

Each chunk numbers its own groups, and keeps each as box sums or as points, whichever is smaller.
Once all the labels are known, the slabs collect theirs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.inputs.groups import places_among
from fsu_dask.runtime.exchange import Cuts, Exchange
from fsu_dask.runtime.graph import Graph, listed
from fsu_dask.runtime.shuffle import add_spool
from fsu_dask.runtime.spool import Spool, rows_of
from fsu_dask.stages.partition.axes import Partition
from fsu_dask.stages.partition.groups import axis_of_groups
from fsu_dask.stages.partition.slabs import Schedule
from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.stages.sample.groups import Groups
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.scan import Summary, groups_in
from fsu_dask.stages.sums.box_sums import BoxSums, held_with_summary, tensor_of
from fsu_dask.stages.sums.centring import recentred
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sums.parcels import Parcel, summed, worth_summing
from fsu_dask.stages.sums.routing import Routed, deal_parcels, routed_chunks, slab_finder
from fsu_dask.stages.sums.tensor import PartitionTensor


class _Part(NamedTuple):
    """A chunk, by its own groups and about their own centres."""

    groups: Groups
    routed: Routed | None  # None if it has no groups


class _Placed(NamedTuple):
    routed: Routed
    places: np.ndarray  # of its groups among all
    gaps: np.ndarray  # from the centres of those to its own


@dataclass(frozen=True)
class EarlySums:
    sample: Sample
    graph: Graph
    parts: Sequence[TaskRef]
    summary: Summary

    @classmethod
    def of(cls, job: Job, sample: Sample, partition: Partition, channels: Channels) -> "EarlySums":
        """The groups must be the outermost axis."""
        graph = sample.graph()
        shared = graph.share(tensor_of(job, partition, channels)), partition.order
        spool = add_spool(graph, sample.resources, sample.lazy)
        parts = sample.map(graph, "reduce", _by_own_groups, *shared, spool)
        graph, summary = held_with_summary(graph, parts, sample, job)
        return cls(sample, graph, parts, summary)

    def by_slab(self, tensor: PartitionTensor, schedule: Schedule) -> BoxSums:
        graph, edges = self.graph, schedule.shares.slab_edges
        shared, groups = graph.share(tensor), graph.share(self.summary.groups)
        placed = [graph.add("reduce-place", _placed, part, groups) for part in self.parts]
        if self.sample.resources.shared_memory:
            every, slabs = graph.add("reduce-join", listed, *placed), pairwise(edges.tolist())
            parcels = [graph.add("reduce-merge", _collected, shared, every, *own) for own in slabs]
        else:
            exchange, cells = Exchange(schedule.shares.n_slabs), graph.share(edges)
            cuts = exchange.first_cuts
            dealt = [graph.add("reduce", _dealt, shared, cells, cuts, own) for own in placed]
            parcels = exchange.deliver(graph, "reduce", dealt, deal_parcels, shared, cells)
        return BoxSums(tensor, schedule, self.sample, graph, parcels)


def _by_own_groups(
    chunk: Chunk, like: PartitionTensor, order: Sequence[int], spool: Spool | None
) -> _Part:
    model = like.channels.model
    groups = groups_in(chunk, model.n_axes, model.weighted)
    assert groups is not None and chunk.labels is not None
    if not len(groups):
        return _Part(groups, None)
    columns = groups.joined_to(chunk.columns, model.n_axes, chunk.labels)
    columns[: len(order)] = [columns[axis] for axis in order]
    axes = [axis_of_groups(len(groups)), *like.inner]
    tensor = PartitionTensor(like.channels, axes, np.zeros(model.n_responses))
    edges = np.arange(len(groups) + 1)
    return _Part(
        groups,
        routed_chunks([Chunk(columns)], tensor, edges, slab_finder(tensor, edges), spool, True),
    )


def _placed(part: _Part, every: Groups) -> _Placed | None:
    if part.routed is None:
        return None
    places = places_among(every.names, part.groups.names)
    return _Placed(part.routed, places, part.groups.centres - every.centres[places])


def _dealt(
    tensor: PartitionTensor, edges: np.ndarray, cuts: Cuts, part: _Placed | None
) -> list[Parcel]:
    return [_collected(tensor, [part], *band) for band in pairwise(edges[cuts].tolist())]


def _collected(
    tensor: PartitionTensor, parts: Sequence[_Placed | None], first: int, end: int
) -> Parcel:
    """The groups `first <= g < end`."""
    channels, total, n_points, found = tensor.channels, None, 0, []
    for part in filter(None, parts):
        is_inside = (part.places >= first) & (part.places < end)
        n_points += int(np.diff(part.routed.starts)[is_inside].sum())
        found.append((part, is_inside))
        for own in (own for own in part.routed.sums if is_inside[own]):
            total = np.zeros((end - first, *tensor.cell_shape)) if total is None else total
            sums = np.asarray(part.routed.sums[own])[0]
            moved = recentred(sums, channels.boxed, channels.model, part.gaps[own])
            total[part.places[own] - first] += moved
    model = channels.model
    pieces = (piece for own in found for piece in _points_of(*own, model.n_tensor_axes))
    n_bytes = 8 * n_points * (model.n_tensor_axes + model.n_responses + model.weighing.n_columns)
    if total is None and not worth_summing(tensor, end - first, n_bytes):
        return Parcel(first, end, points=tuple(pieces))
    sums_so_far = [] if total is None else [total]
    return summed(tensor, first, end, sums_so_far, (list(piece.T) for piece in pieces))


def _points_of(part: _Placed, is_wanted: np.ndarray, n_axes: int) -> Iterator[np.ndarray]:
    points, starts, *_ = part.routed
    for first, end in np.flatnonzero(np.diff(is_wanted, prepend=False, append=False)).reshape(
        -1, 2
    ):
        if starts[first] < starts[end]:
            piece = np.array(rows_of(points, starts[first], starts[end]))
            own = piece[:, 0].astype(np.int64)
            piece[:, 0] = part.places[own]
            piece[:, n_axes : n_axes + part.gaps.shape[1]] += part.gaps[own]
            yield piece
