"""The parallel sort: exact order statistics, sorting only the buckets that hold them.

Splitters from the scan cut each column into buckets of like size, and every splitter is a bucket
of its own, so ties need no sorting. One pass counts the buckets. Another sends the values of the
wanted ones to tasks that each sort an equal share.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from fsu_dask.runtime.graph import Compute, Graph, add_lists
from fsu_dask.runtime.shuffle import Dealt, Pieces, add_shuffle, add_spool, records_in
from fsu_dask.simd.runs import grouped_by_cell
from fsu_dask.simd.searching import count_below, make_finder
from fsu_dask.stages.sample.chunks import Chunk, end_to_end
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.preview import Previewer
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.sort.buckets import Buckets
from fsu_dask.stages.sort.quartiles import bracketed_quartiles
from fsu_dask.stages.sort.whole import Run, sort_columns, sorted_run

Wanted = Callable[[Buckets], np.ndarray]  # the buckets that must be resolved
MOST_GATHERED = 2**22  # per column, unless the grid is so fine that it needs more
_PER_SORT_TASK = 2**20


class Sorter:
    """Learns as much of each column's order as is asked for, and remembers it."""

    def __init__(self, job: Job, survey: Survey) -> None:
        assert survey.summary is not None
        self.sample, self.summary = survey.sample, survey.summary
        self.weighted = job.table.weighted and any(axis.rule for axis in job.requests)
        # If a preview will be needed, it is picked along with the first pass here.
        self.previewer = Previewer(job, survey)
        will_look = any(axis.needs_preview for axis in job.requests)
        self.compute: Compute = self.previewer.compute_along if will_look else Graph.compute
        self.known: dict[int, Buckets] = {}
        self._quartiles: dict[int, tuple[float, float]] = {}
        self.n_passes = 0

    def quartiles(self, axes: Sequence[int]) -> dict[int, tuple[float, float]]:
        """The lower and the upper one of each axis."""
        if new := [axis for axis in axes if axis not in self._quartiles]:
            self._quartiles |= self._find_quartiles(new)
        return {axis: self._quartiles[axis] for axis in axes}

    def _find_quartiles(self, axes: Sequence[int]) -> dict[int, tuple[float, float]]:
        found = None
        if not (self.sample.small or self.weighted or self.known):
            found = bracketed_quartiles(self.sample, self.summary, axes, self.compute)
        if found is not None:
            axes = [axis for axis in axes if axis not in found]
            self.n_passes += 1
        self.resolve(dict.fromkeys(axes, Buckets.holding_quartiles), 0)
        pairs = {a: self.known[a].low[self.known[a].holding_quartiles()].tolist() for a in axes}
        return (found or {}) | {axis: (lower, upper) for axis, (lower, upper) in pairs.items()}

    def resolve(self, wanted: Mapping[int, Wanted], n_queries: int) -> None:
        """Make the wanted buckets of each axis single values."""
        new = [axis for axis in wanted if axis not in self.known]
        if self.sample.resident:
            self.sort_whole(new)
            return
        summary = self.summary
        ends = np.stack([summary.low, summary.high], axis=1)
        self._count({axis: np.append(summary.splitters[axis], ends[axis]) for axis in new})
        most = max(MOST_GATHERED, 64 * n_queries)
        while True:
            chosen = {}
            for axis, find in wanted.items():
                indices = np.unique(find(self.known[axis]))
                if len(indices := indices[self.known[axis].unresolved[indices]]):
                    chosen[axis] = indices
            if not chosen:
                return
            largest = max(int(self._counts(axis)[at].sum()) for axis, at in chosen.items())
            if largest <= most:
                for axis, found in self._gather(chosen, 1).items():
                    self.known[axis] = _replaced(self.known[axis], chosen[axis], found)
                return
            # Too many to sort: a part of them splits these buckets further.
            finer = self._gather(chosen, -(-16 * largest // most))
            self._count(
                {
                    axis: np.concatenate([found.low, self.known[axis].low, ends[axis]])
                    for axis, found in finer.items()
                }
            )

    def sort_if_sparse(self, sizes: Sequence[int]) -> None:
        """Sorting a small sample pays for itself in the empty cells of a grid that it reveals."""
        d = len(sizes)
        if self.sample.resident and d > 1 and self.summary.n < math.prod(sizes) * 2**d / 4:
            self.sort_whole(range(d))

    def sort_whole(self, axes: Sequence[int]) -> None:
        """Sort columns that are in this process."""
        if axes := [axis for axis in axes if axis not in self.known]:
            chunks = [self.sample.preparation(block.value) for block in self.sample.blocks]
            columns = [[_run(chunk, axis, self.weighted) for chunk in chunks] for axis in axes]
            runs = sort_columns(self.sample.resources, columns)
            self.known |= {a: Buckets(v, v, None, w) for a, (v, w) in zip(axes, runs, strict=True)}

    def _counts(self, axis: int) -> np.ndarray:
        counts = self.known[axis].counts
        assert counts is not None
        return counts

    def _count(self, splitters: Mapping[int, np.ndarray]) -> None:
        if not splitters:
            return
        splitters = {axis: np.unique(values) for axis, values in splitters.items()}
        graph = self.sample.graph()
        shared = graph.share(splitters), self.weighted
        parts = self.sample.map_groups(graph, "sort-count", _count, *shared)
        added = graph.tree("sort-add", add_lists, parts, fan_in=4)
        (totals,) = self.compute(graph, added, "sort: count")
        self.n_passes += 1
        for (axis, values), total in zip(splitters.items(), totals, strict=True):
            low, high = np.repeat(values, 2)[:-1], np.repeat(values, 2)[1:]
            low[1::2], high[1::2] = (
                np.nextafter(values[:-1], np.inf),
                np.nextafter(values[1:], -np.inf),
            )
            held = total[0] > 0
            weights = total[1, held] if self.weighted else None
            self.known[axis] = Buckets(low[held], high[held], total[0, held].astype(int), weights)

    def _gather(self, chosen: Mapping[int, np.ndarray], stride: int) -> dict[int, Buckets]:
        """The distinct values in the chosen buckets, or those of every `stride`-th point."""
        ranges: list[tuple[int, list[tuple[np.ndarray, np.ndarray]]]] = []
        for axis, at in chosen.items():
            known, ends = self.known[axis], np.cumsum(self._counts(axis)[at])
            n_shares = max(
                ends[-1] // stride // _PER_SORT_TASK + 1, min(len(self.sample.blocks), 4)
            )
            cuts = np.searchsorted(ends, ends[-1] * np.arange(1, n_shares) / n_shares)
            ranges.append((axis, [(known.low[s], known.high[s]) for s in np.split(at, cuts)]))
        graph = self.sample.graph()
        shared = graph.share(ranges), stride, self.weighted
        picks = self.sample.map_groups(graph, "sort-pick", _pick, *shared)
        owners = [axis for axis, shares in ranges for _ in shares]
        spool = add_spool(graph, self.sample.resources, self.sample.lazy)
        shares = add_shuffle(graph, "sort", picks, len(owners), spool, are_small=True)
        tasks = [graph.add("sort", _distinct, share) for share in shares]
        found = graph.compute(tasks, "sort: gather")
        self.n_passes += 1
        return {
            axis: _concatenated(
                [f for f, owner in zip(found, owners, strict=True) if owner == axis]
            )
            for axis in chosen
        }


def _run(chunk: Chunk, axis: int, weighted: bool) -> Run:
    return chunk.columns[axis], chunk.columns[-1] if weighted else None


def _count(
    chunks: Iterable[Chunk], splitters: Mapping[int, np.ndarray], weighted: bool
) -> list[np.ndarray]:
    """For each axis, the count and the weight at each splitter and between each two."""
    totals, chunks = [], list(chunks)
    for axis, cuts in splitters.items():
        values, weights = sorted_run([_run(chunk, axis, weighted) for chunk in chunks])
        ends = np.stack([count_below(values, cuts, closed) for closed in (False, True)], 1).ravel()
        rows = [np.diff(ends)]
        if weights is not None:
            rows.append(np.diff(np.append(0, np.cumsum(weights))[ends]))
        totals.append(np.array(rows))
    return totals


def _pick(
    chunks: Iterable[Chunk],
    ranges: Sequence[tuple[int, Sequence[tuple[np.ndarray, np.ndarray]]]],
    stride: int,
    weighted: bool,
) -> Dealt:
    """A record is a value, and its weight if that is wanted."""
    whole, picked = end_to_end(chunks), []
    for axis, shares in ranges:
        columns = [whole[axis], *whole[-1:] * weighted]
        finder = make_finder(*(np.concatenate(ends) for ends in zip(*shares, strict=True)))
        points, edges = grouped_by_cell(columns, finder)
        ends = edges[np.cumsum([0, *(len(low) for low, _ in shares)])]
        picked += [points[first:end:stride] for first, end in pairwise(ends)]
    return Dealt(np.concatenate(picked), np.cumsum([0, *map(len, picked)]))


def _distinct(pieces: Pieces) -> Buckets:
    unsorted, *masses = records_in(pieces).T
    values, weights = sorted_run([(unsorted, masses[0] if masses else None)])
    first = np.flatnonzero(np.append(True, values[1:] > values[:-1])[: len(values)])
    if weights is not None and len(first):
        weights = np.add.reduceat(weights, first)
    distinct = values[first]
    return Buckets(distinct, distinct, np.diff(first, append=len(values)), weights)


def _concatenated(parts: Sequence[Buckets], order: slice | np.ndarray = slice(None)) -> Buckets:
    def field(name: str) -> np.ndarray:
        return np.concatenate([getattr(part, name) for part in parts])[order]

    weights = None if parts[0].weights is None else field("weights")
    return Buckets(field("low"), field("high"), field("counts"), weights)


def _replaced(known: Buckets, chosen: np.ndarray, found: Buckets) -> Buckets:
    """`known`, with the chosen buckets replaced by the values found in them."""
    order = np.argsort(np.concatenate([known.low, found.low]), kind="stable")
    kept = np.ones(len(order), bool)
    kept[chosen] = False
    return _concatenated([known, found], order[kept[order]])
