"""The parallel sort: exact order statistics, sorting only the buckets that hold them.

Splitters from the scan cut each column into buckets of like size, and every splitter is a bucket
of its own, so ties need no sorting. One pass counts the buckets, and keeps the values of those that
may be wanted. The wanted ones then go to tasks that each sort an equal share.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.runtime.graph import Graph, add_lists
from fsu_dask.runtime.shuffle import Dealt, Pieces, add_shuffle, add_spool, records_in
from fsu_dask.simd.runs import grouped_by_cell
from fsu_dask.simd.searching import make_finder
from fsu_dask.spec.rules import NORMAL_REFERENCE
from fsu_dask.stages.sample.chunks import Chunk, end_to_end
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.preview import Previewer
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.sort.buckets import Buckets
from fsu_dask.stages.sort.counting import Columns, Cuts, Wanted, count, count_and_keep
from fsu_dask.stages.sort.quartiles import bracketed_quartiles
from fsu_dask.stages.sort.whole import Run, columns_of, run_of, sort_columns, sorted_columns

Ranges = list[tuple[int, list[tuple[np.ndarray, np.ndarray]]]]  # by axis, each share's buckets
MOST_GATHERED = 2**22  # per column, unless the grid is so fine that it needs more
_PER_SORT_TASK = 2**20


class _Kept(NamedTuple):
    tasks: Mapping[Any, Any]
    runs: Sequence[TaskRef]  # each has `Columns`
    cuts: Mapping[int, Cuts]


class Sorter:
    """Learns as much of each column's order as is asked for, and remembers it."""

    def __init__(self, job: Job, survey: Survey) -> None:
        assert survey.summary is not None
        self.sample, self.summary = survey.sample, survey.summary
        weighing = job.table.weighing
        self.counted = weighing.has_counts
        weighs = weighing.has_weights and any(axis.rule for axis in job.requests)
        # These columns go along with the values: the counts, and for quartiles the weights.
        self._masses = [-weighing.n_columns] * self.counted + [-1] * weighs
        self.previewer, options = Previewer(job, survey), job.options
        # Later questions depend on the answers to the first, so nothing tells what they will want.
        asked = options.neighbors is not None, options.spacing == "quantile"
        is_ruled = any(axis.rule == NORMAL_REFERENCE for axis in job.requests)
        self._is_ranked = any(asked)
        self._keeps_all = all(asked) or (asked[1] and is_ruled) or (asked[0] and options.robust > 0)
        self._keeps_all |= self.counted and any(asked)  # the splitters don't tell copies' ranks
        self._kept: _Kept | None = None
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
        if not (self.sample.small or self._masses or self.known or self._is_ranked):
            found = bracketed_quartiles(self.sample, self.summary, axes)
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
        if new:
            axes = range(len(self.summary.low)) if self._keeps_all else new
            likely = {axis: None if self._keeps_all else wanted[axis] for axis in axes}
            self._count_and_keep(self.sample.graph(), likely, [], "sort: count")
            self.n_passes += 1
        most = max(MOST_GATHERED, 64 * n_queries)
        while True:
            chosen = {}
            for axis, find in wanted.items():
                indices = np.unique(find(self.known[axis]))
                if len(indices := indices[self.known[axis].unresolved[indices]]):
                    chosen[axis] = indices
            if not chosen:
                return
            largest = max(int(self.known[axis].sizes[at].sum()) for axis, at in chosen.items())
            if largest <= most:
                for axis, found in self._gather(chosen, 1).items():
                    self.known[axis] = _replaced(self.known[axis], chosen[axis], found)
                return
            # Too many to sort: a part of them splits these buckets further.
            self._split(chosen, self._gather(chosen, -(-16 * largest // most)))

    def compute_along(
        self, graph: Graph, wanted: Sequence[TaskRef], stage: str, small: bool
    ) -> list[Any]:
        """`graph.compute` for a pass, which also serves any ranks that will be asked for."""
        if not self._is_ranked or self.sample.resident or self.known:
            return graph.compute(wanted, stage, small)
        return self._count_and_keep(
            graph, dict.fromkeys(range(len(self.summary.low))), wanted, stage
        )

    def drop_kept_values(self) -> None:
        """Any further question then takes a pass."""
        self._kept = None

    def sort_if_sparse(self, sizes: Sequence[int]) -> None:
        """Sorting a small sample pays for itself in the empty cells of a grid that it reveals."""
        d = len(sizes)
        if self.sample.resident and d > 1 and self.summary.n_given < math.prod(sizes) * 2**d / 4:
            self.sort_whole(range(d))

    def sort_whole(self, axes: Sequence[int]) -> None:
        """Sort columns that are in this process."""
        if axes := [axis for axis in axes if axis not in self.known]:
            chunks = [self.sample.preparation(block.value) for block in self.sample.blocks]
            columns = [[_run(chunk, axis, *self._masses) for chunk in chunks] for axis in axes]
            for axis, run in zip(axes, sort_columns(self.sample.resources, columns), strict=True):
                values, *masses = columns_of(run)
                self.known[axis] = Buckets.of(values, values, None, masses, self.counted)

    def _count_and_keep(
        self,
        graph: Graph,
        likely: Mapping[int, Wanted | None],
        along: Sequence[TaskRef],
        stage: str,
    ) -> list[Any]:
        """It keeps the values near the buckets that look wanted by the splitters, or else all."""
        summary, cuts = self.summary, {}
        for axis, find in likely.items():
            values = np.concatenate(
                [summary.low[[axis]], summary.splitters[axis], summary.high[[axis]]]
            )
            cuts[axis] = Cuts.of(values, summary.n, summary.slack, find)
        parts = self.sample.map_groups(
            graph, "sort-count", _of_chunks, count_and_keep, list(cuts), self._masses,
            graph.share(cuts), add_spool(graph, self.sample.resources, self.sample.lazy),
        )  # fmt: skip
        counts, runs = ([graph.add("sort-part", getitem, own, k) for own in parts] for k in (0, 1))
        added = graph.tree("sort-add", add_lists, counts, fan_in=4)
        graph = graph.persist([*added, *along, *runs], stage)
        totals, *found = graph.compute([*added, *along], stage, self.sample.resources.shared_memory)
        for (axis, own), total in zip(cuts.items(), totals, strict=True):
            self.known[axis] = own.buckets(total, self.counted)
        self._kept = _Kept({own.key: graph.tasks[own.key] for own in runs}, runs, cuts)
        return found

    def _map(
        self, chosen: Mapping[int, np.ndarray], kind: str, function: Callable[..., Any], plan: Any
    ) -> tuple[Graph, list[TaskRef]]:
        """Tasks `function(runs, plan)` see the chosen buckets in what was kept, or in a pass."""
        kept = self._kept
        if kept is not None and all(
            axis in kept.cuts and kept.cuts[axis].keeps(self.known[axis].low[at])
            for axis, at in chosen.items()
        ):
            shared = (graph := Graph(kept.tasks)).share(plan)
            return graph, [graph.add(kind, function, own, shared) for own in kept.runs]
        graph, self.n_passes = self.sample.graph(), self.n_passes + 1
        arguments = function, list(chosen), self._masses, graph.share(plan)
        return graph, self.sample.map_groups(graph, kind, _of_chunks, *arguments)

    def _split(self, chosen: Mapping[int, np.ndarray], finer: Mapping[int, Buckets]) -> None:
        ends = {a: (self.known[a].low[at], self.known[a].high[at]) for a, at in chosen.items()}
        cuts = {a: Cuts(np.unique(np.concatenate([finer[a].low, *ends[a]]))) for a in chosen}
        graph, parts = self._map(chosen, "sort-count", count, cuts)
        (totals,) = graph.compute(graph.tree("sort-add", add_lists, parts, fan_in=4), "sort: count")
        for (axis, (low, high)), total in zip(ends.items(), totals, strict=True):
            found = cuts[axis].buckets(total, self.counted)
            is_inside = found.low <= high[np.searchsorted(low, found.low, "right") - 1]
            inside = _concatenated([found], np.flatnonzero(is_inside))
            self.known[axis] = _replaced(self.known[axis], chosen[axis], inside)

    def _gather(self, chosen: Mapping[int, np.ndarray], stride: int) -> dict[int, Buckets]:
        """The distinct values in the chosen buckets, or those of every `stride`-th point."""
        ranges: Ranges = []
        for axis, at in chosen.items():
            known, ends = self.known[axis], np.cumsum(self.known[axis].sizes[at])
            n_shares = max(
                ends[-1] // stride // _PER_SORT_TASK + 1, min(len(self.sample.blocks), 4)
            )
            cuts = np.searchsorted(ends, ends[-1] * np.arange(1, n_shares) / n_shares)
            ranges.append((axis, [(known.low[s], known.high[s]) for s in np.split(at, cuts)]))
        graph, picks = self._map(chosen, "sort-pick", _pick, (ranges, stride))
        owners = [axis for axis, shares in ranges for _ in shares]
        spool = add_spool(graph, self.sample.resources, self.sample.lazy)
        shares = add_shuffle(graph, "sort", picks, len(owners), spool, are_small=True)
        tasks = [graph.add("sort", _distinct, share, self.counted) for share in shares]
        found = graph.compute(tasks, "sort: gather")
        return {
            axis: _concatenated(
                [f for f, owner in zip(found, owners, strict=True) if owner == axis]
            )
            for axis in chosen
        }


def _run(chunk: Chunk, *places: int) -> Run:
    return run_of(*(chunk.columns[k] for k in places))


def _of_chunks(
    chunks: Iterable[Chunk], function: Callable[..., Any], axes: Sequence[int],
    masses: Sequence[int], *arguments: Any,
) -> Any:  # fmt: skip
    whole = end_to_end(chunks)
    return function({axis: [whole[k] for k in (axis, *masses)] for axis in axes}, *arguments)


def _pick(runs: Columns, plan: tuple[Ranges, int]) -> Dealt:
    """A record is a value, and any count and weight that go with it."""
    (ranges, stride), picked = plan, []
    for axis, shares in ranges:
        columns = list(map(np.asarray, runs[axis]))
        finder = make_finder(*(np.concatenate(ends) for ends in zip(*shares, strict=True)))
        points, edges = grouped_by_cell(columns, finder)
        ends = edges[np.cumsum([0, *(len(low) for low, _ in shares)])]
        picked += [points[first:end:stride] for first, end in pairwise(ends)]
    return Dealt(np.concatenate(picked), np.cumsum([0, *map(len, picked)]))


def _distinct(pieces: Pieces, counted: bool) -> Buckets:
    values, *masses = sorted_columns(list(records_in(pieces).T))
    first = np.flatnonzero(np.append(True, values[1:] > values[:-1])[: len(values)])
    masses, distinct = [np.add.reduceat(own, first) for own in masses], values[first]
    return Buckets.of(distinct, distinct, np.diff(first, append=len(values)), masses, counted)


def _concatenated(parts: Sequence[Buckets], order: slice | np.ndarray = slice(None)) -> Buckets:
    def field(name: str) -> np.ndarray:
        return np.concatenate([getattr(part, name) for part in parts])[order]

    optional = (None if getattr(parts[0], n) is None else field(n) for n in ("weights", "n_given"))
    return Buckets(field("low"), field("high"), field("counts"), *optional)


def _replaced(known: Buckets, chosen: np.ndarray, found: Buckets) -> Buckets:
    """`known`, with the chosen buckets replaced by the values found in them."""
    order = np.argsort(np.concatenate([known.low, found.low]), kind="stable")
    kept = np.ones(len(order), bool)
    kept[chosen] = False
    return _concatenated([known, found], order[kept[order]])
