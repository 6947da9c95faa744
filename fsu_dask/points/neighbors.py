"""Nearest-neighbour bandwidths at as many points as there are rows, with neither in memory.

Along each axis, the sample's values are sorted in shares. The points go to tasks by their own
value, and each task takes the few shares in which its windows end. The others only count.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef

from fsu_dask.points.outline import outline_points
from fsu_dask.points.records import (
    Fields,
    Located,
    Records,
    spooled_block,
    to_their_blocks,
)
from fsu_dask.points.tiling import Tiling
from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.shuffle import Dealt, Pieces, add_shuffle, add_spool, records_in
from fsu_dask.runtime.spool import Spool, Stored, kept
from fsu_dask.spec.boundary import Boundary
from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.stages.sort.buckets import Buckets
from fsu_dask.stages.sort.whole import sorted_columns, sorted_order
from fsu_dask.windows.windows import Neighbors

_BYTES_PER_VALUE = 1024  # of a share, since a task takes a dozen of them, and copies those


class _AlongAxis(NamedTuple):
    known: Buckets
    k: int
    boundary: Boundary

    def at(self, z: np.ndarray, own_weights: np.ndarray | None) -> np.ndarray:
        """A point that has an own weight is a row of the sample, and no neighbour of itself."""
        h, order = np.empty(len(z)), sorted_order(z)
        n_own = np.zeros(len(z)) if own_weights is None else np.isfinite(own_weights[order])
        for n in (0, 1):
            if len(some := order[n_own == n]):
                h[some] = self.known.neighbor_bandwidths(z[some], self.k, self.boundary, None, n)
        return h


def with_neighbors(
    records: Records, neighbors: Neighbors, boundaries: Sequence[Boundary]
) -> Records:
    counts, sorter = neighbors
    sorter.resolve(dict.fromkeys(range(len(counts)), lambda _: np.empty(0, int)), 0)
    axes = [
        _AlongAxis(sorter.known[k], *own)
        for k, own in enumerate(zip(counts, boundaries, strict=True))
    ]
    sample, graph, fields = sorter.sample, Graph(records.tasks), records.fields
    if sample.resident:
        shared = graph.share(axes)
        filled = [Task(None, _from_memory, block, fields, shared) for block in records.blocks]
        return replace(records, tasks=graph.tasks, blocks=filled)
    graph.tasks |= sample.tasks
    outline, spool = outline_points(records, None, False), add_spool(graph, sample.resources, True)
    size = max(sample.resources.task_memory // _BYTES_PER_VALUE, 1)
    blocks, widths = [graph.add("locate", spooled_block, b, spool) for b in records.blocks], []
    for k, axis in enumerate(axes):
        coarse = axis._replace(known=_coarsened(axis.known, size))
        shares = _add_sorted_shares(graph, sample, k, coarse.known.high, spool)
        box, picks = (outline.low[[k]], outline.high[[k]]), outline.picks[:, [k]]
        tiling = Tiling.of(picks, outline.counts, box, np.ones(1), outline.n_points // size + 1)
        shared_tiling, shared_axis = graph.share(tiling), graph.share(coarse)
        dealt = [Task(None, _deal_points, block, k, fields, shared_tiling) for block in blocks]
        arrived, answers = add_shuffle(graph, "windows", dealt, len(tiling.tiles), spool), []
        for tile, pieces in zip(tiling.tiles, arrived, strict=True):
            ends = np.append(tile.low, tile.high) if outline.n_points else np.zeros(2)
            needed = coarse.known.deciding_neighbors(ends, axis.k, axis.boundary, True)
            inputs = pieces, shared_axis, len(blocks), needed, *(shares[s] for s in needed)
            answers.append(Task(None, _bandwidths, *inputs))
        widths.append(add_shuffle(graph, "windows-return", answers, len(blocks), spool))
    filled = [Task(None, _with_widths, fields, *own) for own in zip(blocks, *widths, strict=True)]
    return replace(records, tasks=graph.tasks, blocks=filled)


def _add_sorted_shares(
    graph: Graph, sample: Sample, axis: int, highs: np.ndarray, spool: TaskRef | None
) -> list[TaskRef]:
    """For each share, which ends at one of the `highs`, its distinct values and their counts."""
    shared, chunks = graph.share(highs), (Task(None, sample.preparation, b) for b in sample.blocks)
    dealt = [Task(None, _deal_values, chunk, axis, shared) for chunk in chunks]
    shares = add_shuffle(graph, "sort", dealt, len(highs), spool)
    return [graph.add("sort", _distinct, share, spool) for share in shares]


def _from_memory(located: Located, fields: Fields, axes: Sequence[_AlongAxis]) -> Located:
    records = np.asarray(located.records)
    for k, axis in enumerate(axes):
        own = records[:, fields.weight] if fields.has_weight else None
        records[:, fields.widths.start + k] = axis.at(records[:, k], own)
    return located


def _coarsened(known: Buckets, size: int) -> Buckets:
    """Runs of buckets with about `size` distinct values at most."""
    assert known.counts is not None
    share_of = np.cumsum(np.where(known.unresolved, known.sizes, 1)) // size
    first = np.flatnonzero(np.diff(share_of, prepend=-1))
    last = np.append(first[1:], len(share_of)) - 1
    return Buckets(known.low[first], known.high[last], np.add.reduceat(known.counts, first))


def _deal_values(chunk: Chunk, axis: int, highs: np.ndarray) -> Dealt:
    if chunk.counts is None:
        values, counts = np.unique(chunk.columns[axis], return_counts=True)
    else:
        values, counts = sorted_columns([chunk.columns[axis], chunk.counts])
    starts = np.searchsorted(values, highs, "right")
    return Dealt(np.column_stack([values, counts]), [0, *starts.tolist()])


def _distinct(pieces: Pieces, spool: Spool | None) -> Stored:
    values, counts = records_in(pieces).T
    distinct, places = np.unique(values, return_inverse=True)
    return kept(spool, np.array([distinct, np.bincount(places, counts)]))


def _deal_points(located: Located, axis: int, fields: Fields, tiling: Tiling) -> Dealt:
    wanted = [axis, fields.number, *[fields.weight] * fields.has_weight]
    return tiling.deal(np.asarray(located.records).take(wanted, axis=1))


def _bandwidths(
    pieces: Pieces, axis: _AlongAxis, n_blocks: int, needed: np.ndarray, *shares: Stored
) -> Dealt:
    z, numbers, *own_weights = records_in(pieces).T
    low, high, counts = axis.known.low, axis.known.high, np.asarray(axis.known.counts)
    runs = []
    for (before, place), share in zip(pairwise([-1, *needed.tolist()]), shares, strict=True):
        values, repeats = np.asarray(share)
        runs += [
            [own[before + 1 : place] for own in (low, high, counts)],
            [values, values, repeats],
        ]
    runs.append([own[needed[-1] + 1 :] for own in (low, high, counts)])
    low, high, counts = map(np.concatenate, zip(*runs, strict=True))
    h = axis._replace(known=Buckets(low, high, counts.astype(np.int64))).at(
        z, next(iter(own_weights), None)
    )
    return to_their_blocks(np.column_stack([numbers, h]), n_blocks)


def _with_widths(fields: Fields, located: Located, *each_axis: Pieces) -> Located:
    records = np.array(located.records)
    for k, pieces in enumerate(each_axis):
        numbers, h = records_in(pieces).T
        records[:, fields.widths.start + k] = h[sorted_order(numbers)]
    return Located(records, located.n_rows)
