"""The sample as chunks of clean float64 columns, wherever its rows live."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from fsu_dask.errors import InputError
from fsu_dask.inputs.groups import LabelColumn, Labels
from fsu_dask.inputs.table import Table
from fsu_dask.inputs.values import as_float
from fsu_dask.inputs.weighing import UNWEIGHED, Weighing, as_counts, n_copies, weighing_columns
from fsu_dask.runtime.fusing import Key, computed_for
from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.parts import even_slices, n_parts
from fsu_dask.runtime.resources import MIB, Resources
from fsu_dask.runtime.schedulers import active_client
from fsu_dask.simd.columns import extents, rotated
from fsu_dask.spec.boundary import Boundary
from fsu_dask.stages.sample.groups import Groups
from fsu_dask.stages.sample.rotation import Rotation

_SMALL_ROWS = 50_000
_GROUP_BYTES = 32 * MIB  # at most, of the small chunks that one task takes together
_GROUP_CHUNKS = 16  # at most, since a small chunk may still be slow to read
_GROUPS_IN_MEMORY = 128  # of a process, so that many threads can each hold a few copies of one


class Chunk(NamedTuple):
    columns: list[np.ndarray]  # the axes, the responses, then those of its `weighing`
    n_dropped: int = 0
    extents: np.ndarray | None = None  # of each column, if the cleaning found them on its way
    labels: Labels | None = None
    lost: np.ndarray = np.empty(0, int)  # the codes of the dropped rows' labels
    surplus: int = 0  # its usable rows, less those that the survey found in its block
    sets: np.ndarray | None = None  # each row's code among the job's sets, or -1
    is_kept: np.ndarray | None = None  # for each row of its block, if the cleaning dropped any
    clusters: np.ndarray | None = None  # for each row of its block, the number of its cluster
    block_counts: np.ndarray | None = None  # for each row of its block, if those have counts
    weighing: Weighing = UNWEIGHED

    @property
    def counts(self) -> np.ndarray | None:
        return self.weighing.counts(self.columns)

    @property
    def n_block_copies(self) -> int:
        """Its block takes so many numbers, if all the copies are numbered in turn."""
        counts = self.block_counts
        return len(self.columns[0]) + self.n_dropped if counts is None else n_copies(counts)

    def rows_with_weight(self, weighted: bool) -> np.ndarray | None:
        """Where the weights are positive, or None if that is everywhere."""
        weights = self.columns[-1]
        return np.flatnonzero(weights) if weighted and not weights.all() else None

    def columns_with_weight(self, weighted: bool) -> list[np.ndarray]:
        rows = self.rows_with_weight(weighted)
        return self.columns if rows is None else [column[rows] for column in self.columns]


Derive = Callable[[Chunk], list[np.ndarray]]  # other columns, which it works out row by row


class _Surveyed(list[Any]):
    """A block's columns, with the number of usable rows that the survey found in them."""

    def __init__(self, block: Sequence[Any], n_usable: int, may_move: bool) -> None:
        super().__init__(block)
        self.n_usable, self.may_move = n_usable, may_move


def check_no_surplus(surplus: int) -> None:
    """`surplus` is the number of rows that a pass has found, less that of the survey."""
    if surplus:
        raise InputError(
            f"The input gave {abs(surplus):,} rows {'more' if surplus > 0 else 'fewer'} than in "
            "the first pass. It changed meanwhile, or some workers can't read all of it. Save it "
            "where every worker sees it, or persist it, and call again."
        )


@dataclass(frozen=True)
class Preparation:
    """From a block as the user gave it to a `Chunk`."""

    labels: tuple[str, ...]
    n_axes: int
    converters: tuple[Callable[[np.ndarray], np.ndarray], ...]
    missing: str  # "drop", "raise", "keep" as NaN, or "none" once a pass has found none
    boundaries: tuple[Boundary, ...] = ()
    rotation: Rotation | None = None
    derive: Derive | None = None
    order: tuple[int, ...] | None = None  # of the tensor's axes, among which that of any sets
    by: LabelColumn | None = None  # if a block ends in a column of labels
    groups: Groups | None = None  # the job's sets, once they are known
    picked: tuple[int, ...] | None = None  # the places of its columns in a block that has more
    clustered: bool = False  # a block has the numbers of clusters, after its columns
    weighing: Weighing = UNWEIGHED
    has_product: bool = False  # a block has that of its counts and weights already

    def __call__(self, block: Sequence[np.ndarray]) -> Chunk:
        surveyed, surplus = block if isinstance(block, _Surveyed) else None, 0
        labels = None
        if self.by is not None:
            block, labels = block[:-1], self.by.of_block(block[-1])
        block, clusters = (block[:-1], block[-1]) if self.clustered else (block, None)
        block = block if self.picked is None else [block[k] for k in self.picked]
        columns = [convert(raw) for convert, raw in zip(self.converters, block, strict=True)]
        if clusters is not None and self.missing != "none":
            columns[0] = self._where_clustered(columns[0], clusters)
        chunk = Chunk(columns, labels=labels)
        is_clean = self.missing == "none" and not surveyed
        if self.weighing.has_counts:
            chunk = self._counted(chunk, is_clean)
        elif not is_clean:
            chunk = self._cleaned(chunk)
        if surveyed:
            surplus = self._count_usable(chunk) - surveyed.n_usable
            check_no_surplus(0 if surveyed.may_move else surplus)
        chunk = chunk if clusters is None else chunk._replace(clusters=clusters)
        columns, found = chunk.columns, chunk.extents
        for axis, boundary in enumerate(self.boundaries):
            if boundary.kind == "periodic":
                columns[axis], found = boundary.wrap(columns[axis]), None
        d = self.n_axes
        if self.rotation is not None:
            columns[:d] = rotated(columns[:d], self.rotation.origin, self.rotation.transform)
            found = None
        if surplus or found is not chunk.extents:
            chunk = chunk._replace(extents=found, surplus=surplus)
        if self.derive is not None or self.order is None:
            chunk = self._with_sets(chunk)
        if self.derive is not None:
            chunk = chunk._replace(columns=self.derive(chunk), extents=None)
        return chunk if self.order is None else self._for_the_tensor(chunk, self.order)

    def count_copies(self, block: Sequence[np.ndarray]) -> int:
        """As `Chunk.n_block_copies`, without preparing the block."""
        if not self.weighing.has_counts:
            return int(block[0].shape[0])
        return n_copies(as_counts(block[(self.picked or range(len(block)))[self._count_place]]))

    @property
    def _count_place(self) -> int:
        weighing = self.weighing
        return len(self.converters) - (weighing.n_columns if self.has_product else weighing.n_given)

    def _counted(self, chunk: Chunk, is_clean: bool) -> Chunk:
        """It is cleaned, and gets the product of its counts and any weights."""
        counts = chunk.columns[self._count_place]
        if not is_clean:
            chunk = (
                self._cleaned(chunk) if counts.all() else self._without_absent(chunk, counts != 0)
            )
        columns, found = chunk.columns, chunk.extents
        if self.weighing.has_both and not self.has_product:
            columns = [*columns[:-2], *weighing_columns(*columns[-2:])]
            found = None if found is None else np.vstack([found, extents(columns[-1:])])
        return chunk._replace(
            columns=columns, extents=found, block_counts=counts, weighing=self.weighing
        )

    def _without_absent(self, chunk: Chunk, occurs: np.ndarray) -> Chunk:
        """A row that never occurred is dropped too, but it is no fault, and brings no group."""
        if self.missing == "raise":
            self._cleaned(_rows_of(chunk, occurs))
            return replace(self, missing="drop")._without_absent(chunk, occurs)
        columns = list(chunk.columns)
        columns[self._count_place] = np.where(occurs, columns[self._count_place], np.nan)
        cleaned = self._cleaned(chunk._replace(columns=columns))
        if chunk.labels is None or cleaned.is_kept is None:
            return cleaned
        return cleaned._replace(lost=chunk.labels.codes[occurs & ~cleaned.is_kept])

    def _where_clustered(self, first: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        """A row without a cluster lacks its first coordinate too."""
        if not (is_lacking := np.isnan(clusters)).any():
            return first
        if self.missing == "raise":
            raise missing_values("cluster")
        return np.where(is_lacking, np.nan, first)

    def _with_sets(self, chunk: Chunk) -> Chunk:
        """A row that is kept without a set lacks its first coordinate too."""
        if self.groups is None or chunk.labels is None:
            return chunk
        sets, (first, *others) = self.groups.codes(chunk.labels), chunk.columns
        if sets.min(initial=0) < 0:
            first = np.where(sets < 0, np.nan, first)
        return chunk._replace(columns=[first, *others], extents=None, sets=sets)

    def _for_the_tensor(self, chunk: Chunk, order: Sequence[int]) -> Chunk:
        columns, found = chunk.columns, chunk.extents
        if self.groups is not None and chunk.labels is not None:
            columns, found = self.groups.joined_to(columns, self.n_axes, chunk.labels), None
        places = [*order, *range(len(order), len(columns))]
        found = None if found is None else found[places]
        return chunk._replace(columns=[columns[place] for place in places], extents=found)

    def _count_usable(self, chunk: Chunk) -> int:
        if self.missing != "keep" or chunk.extents is not None:
            return len(chunk.columns[0])
        return int(np.count_nonzero(_is_usable(chunk.columns, chunk.labels)))

    def _cleaned(self, chunk: Chunk) -> Chunk:
        columns, labels, found = chunk.columns, chunk.labels, extents(chunk.columns)
        spoiled = [k for k, (low, *_) in enumerate(found.tolist()) if math.isnan(low)]
        lacks_labels = labels is not None and labels.has_gaps()
        if not (spoiled or lacks_labels):
            return Chunk(columns, 0, found, labels)
        if self.missing == "raise":
            name = self.labels[spoiled[0]] if spoiled else (self.by and self.by.name) or "by"
            raise missing_values(name)
        if self.missing == "keep":
            return chunk._replace(columns=[np.where(np.isinf(own), np.nan, own) for own in columns])
        is_usable = _is_usable([columns[i] for i in spoiled], labels if lacks_labels else None)
        return _rows_of(chunk, is_usable)


def missing_values(name: str) -> InputError:
    return InputError(
        f'Column {name!r} has missing or infinite values. Remove them, or use missing="drop".'
    )


def complete_rows(columns: Sequence[np.ndarray]) -> np.ndarray:
    is_complete = np.isfinite(columns[0])
    for column in columns[1:]:
        is_complete &= np.isfinite(column)
    return is_complete


def weighty_rows(columns: Sequence[np.ndarray], weighted: bool) -> np.ndarray:
    """They are complete, and any weight, which is the last column, is positive."""
    is_weighty = complete_rows(columns)
    if weighted:
        is_weighty &= columns[-1] > 0
    return is_weighty


def _is_usable(columns: Sequence[np.ndarray], labels: Labels | None) -> np.ndarray:
    if labels is None:
        return complete_rows(columns)
    return complete_rows(columns) & (labels.codes >= 0) if columns else labels.codes >= 0


def _rows_of(chunk: Chunk, is_kept: np.ndarray) -> Chunk:
    columns, labels = [column[is_kept] for column in chunk.columns], chunk.labels
    n_dropped = len(is_kept) - len(columns[0])
    if labels is None:
        return Chunk(columns, n_dropped, is_kept=is_kept)
    kept = labels._replace(codes=labels.codes[is_kept])
    return Chunk(columns, n_dropped, None, kept, labels.codes[~is_kept], is_kept=is_kept)


@dataclass(frozen=True)
class Sample:
    tasks: Mapping[Key, Any]
    blocks: tuple[Any, ...]  # references to tasks, or for data in this process the data itself
    preparation: Preparation
    resources: Resources
    block_rows: tuple[int, ...] | None  # if known
    lazy: bool
    is_prepared: bool = False  # the blocks are clean columns in this process

    @classmethod
    def of_arrays(
        cls, arrays: Sequence[np.ndarray], preparation: Preparation, resources: Resources,
        least_blocks: int = 1,
    ) -> "Sample":  # fmt: skip
        n, threads = len(arrays[0]), resources.n_threads
        client = active_client()
        is_plain = all(array.dtype == np.float64 for array in arrays)
        size = min(
            resources.task_memory // 2, 8 * MIB if client else (256 if is_plain else 32) * MIB
        )
        n_blocks = max(-(-8 * n * len(arrays) // size), min(least_blocks, n), 1)
        if n > _SMALL_ROWS:
            threads = min(threads, max(n // _SMALL_ROWS, 2))
            n_blocks += -n_blocks % threads
        cuts = [n * i // n_blocks for i in range(n_blocks + 1)]
        blocks = [tuple(a[cuts[i] : cuts[i + 1]] for a in arrays) for i in range(n_blocks)]
        rows = tuple(len(block[0]) for block in blocks)
        if client is None:
            held = tuple(DataNode(None, block) for block in blocks)
            return cls({}, held, preparation, resources, rows, False)
        # Unlike scattered data, a submitted block outlives the worker that holds it.
        futures = [client.submit(_block, *block, pure=False) for block in blocks]
        references = tuple(TaskRef(future.key) for future in futures)
        return cls({f.key: f for f in futures}, references, preparation, resources, rows, False)

    @classmethod
    def of_blocks(
        cls,
        blocks: Sequence[Any],
        block_rows: tuple[int, ...] | None,
        preparation: Preparation,
        resources: Resources,
    ) -> "Sample":
        """From Delayed tuples of columns that share one graph."""
        references = tuple(TaskRef(block.key) for block in blocks)
        return cls(dict(blocks[0].dask), references, preparation, resources, block_rows, True)

    @classmethod
    def of_table(cls, table: Table, preparation: Preparation, resources: Resources) -> "Sample":
        if table.arrays is None:
            return cls.of_blocks(table.blocks, table.block_rows, preparation, resources)
        return cls.of_arrays(table.arrays, preparation, resources)

    @property
    def n_rows(self) -> int | None:
        return None if self.block_rows is None else sum(self.block_rows)

    @property
    def row_bytes(self) -> int:
        return 8 * (len(self.preparation.labels) + (self.preparation.by is not None))

    @property
    def small(self) -> bool:
        return not self.lazy and self.resources.shared_memory and len(self.blocks) == 1

    @property
    def resident(self) -> bool:
        """Whether the rows are in this process, and a copy of them would fit beside them."""
        size = (self.n_rows or 0) * self.row_bytes
        return not self.lazy and self.resources.shared_memory and size < self.resources.memory / 6

    @property
    def fan_in(self) -> int:
        """Of a tree of small sums. A task costs more than those, if only few can be waiting."""
        return 16 if self.resident and len(self.blocks) <= 4 * self.resources.n_threads else 4

    def prepared(self, **changes: Any) -> "Sample":
        return replace(self, preparation=replace(self.preparation, **changes))

    def for_workers(self) -> "Sample":
        return replace(self, resources=self.resources.as_workers)

    def as_surveyed(self, usable_rows: Sequence[int], may_move: bool = False) -> "Sample":
        """A later pass over lazy input must find these numbers of rows in the blocks.

        If rows `may_move` between blocks, each chunk tells its `surplus`, to be added up.
        """
        if not self.lazy:
            return self
        counts = zip(self.blocks, usable_rows, strict=True)
        return replace(self, blocks=tuple(Task(None, _Surveyed, *own, may_move) for own in counts))

    def map(
        self, graph: Graph, kind: str, function: Callable[..., Any], *arguments: Any
    ) -> list[TaskRef]:
        """A task `function(chunk, *arguments)` for each chunk."""
        tasks = [
            graph.add(kind, function, Task(None, self.preparation, block), *arguments)
            for block in self.blocks
        ]
        graph.readers += [task.key for task in tasks]
        return tasks

    def map_each(
        self, graph: Graph, kind: str, function: Callable[..., Any], of_blocks: Sequence[Any],
        *arguments: Any,
    ) -> list[TaskRef]:  # fmt: skip
        """A task `function(chunk, its block's entry, *arguments)` for each chunk."""
        tasks = [
            graph.add(kind, function, Task(None, self.preparation, block), own, *arguments)
            for block, own in zip(self.blocks, of_blocks, strict=True)
        ]
        graph.readers += [task.key for task in tasks]
        return tasks

    def map_groups(
        self,
        graph: Graph,
        kind: str,
        function: Callable[..., Any],
        *arguments: Any,
        groups: Sequence[slice] | None = None,
    ) -> list[TaskRef]:
        """A task `function(chunks, *arguments)` for each run of chunks, to spread a fixed cost.

        On a cluster, chunks may lie on different workers, so they meet only if `groups` say so.
        """
        groups = self.groups_of_tasks() if groups is None else groups
        prepare = partial(_prepare_each, self.preparation)
        tasks = [
            graph.add(kind, function, Task(None, prepare, *self.blocks[group]), *arguments)
            for group in groups
        ]
        graph.readers += [task.key for task in tasks]
        return tasks

    def groups_of_tasks(self) -> list[slice]:
        if self.resources.cluster:
            return even_slices(len(self.blocks), len(self.blocks))
        return self.handy_groups()

    def runs_for(self, cost: int) -> list[slice]:
        """Runs of the blocks in memory, one for each task that a value's `cost` repays."""
        total = cost * (self.n_rows or 0) * self.row_bytes // 8
        n_tasks = max(n_parts(self.resources, total), min(self.resources.n_threads, 2))
        return even_slices(len(self.blocks), n_tasks)

    def handy_groups(self) -> list[slice]:
        """Runs of small chunks, still enough for every thread."""
        if self.block_rows is None:
            return even_slices(len(self.blocks), len(self.blocks))
        resources, sizes = self.resources, [rows * self.row_bytes for rows in self.block_rows]
        most = min(_GROUP_BYTES, resources.memory // _GROUPS_IN_MEMORY)
        longest = min(-(-len(sizes) // resources.n_threads), _GROUP_CHUNKS)
        starts, held = [0], 0
        for place, size in enumerate(sizes):
            if (held and held + size > most) or place - starts[-1] == longest:
                starts.append(place)
                held = 0
            held += size
        return [slice(*ends) for ends in pairwise([*starts, len(sizes)])]

    def graph(self) -> Graph:
        return Graph(self.tasks)

    def holding(self, chunks: Sequence[Chunk]) -> "Sample":
        """The same sample from its prepared chunks, so that later passes needn't prepare them."""
        labels, n_axes = self.preparation.labels, self.preparation.n_axes
        by = self.preparation.by
        plain = Preparation(labels, n_axes, (as_float,) * len(labels), "none", by=by)
        plain = replace(plain, weighing=self.preparation.weighing, has_product=True)
        blocks = tuple(
            DataNode(None, [*chunk.columns, chunk.labels] if by else chunk.columns)
            for chunk in chunks
        )
        return replace(self, blocks=blocks, preparation=plain, is_prepared=True)

    def peek(self, describe: Callable[[Any], Any]) -> tuple["Sample", Any]:
        """The first `describe(block)` that isn't None. If it's safe, that block is kept."""
        for block in self.blocks:
            graph, is_kept = self.graph(), self._can_keep(block)
            if is_kept:
                graph = graph.persist([block], "first chunk")
            tasks = {**self.tasks, **graph.tasks}
            task = graph.add("scan", describe, block)
            is_small = is_kept and self.resources.shared_memory
            (found,) = graph.compute([task], "first chunk", is_small)
            if found is not None:
                return replace(self, tasks=tasks), found
        return self, None

    def _can_keep(self, block: TaskRef) -> bool:
        """Not on workers, which a lazy result outlives, nor if a step serves other blocks too.

        Run again, that step may deal out the rows differently.
        """
        others = [other.key for other in self.blocks if other is not block]
        return active_client() is None and computed_for(self.tasks, [block.key]).isdisjoint(
            computed_for(self.tasks, others)
        )


class Tally:
    """The columns of some chunks in turn, and then their `surplus` together."""

    def __init__(self, chunks: Iterable[Chunk]) -> None:
        self._chunks, self.surplus = chunks, 0

    def __iter__(self) -> Iterator[list[np.ndarray]]:
        for chunk in self._chunks:
            self.surplus += chunk.surplus
            yield chunk.columns


def end_to_end(chunks: Iterable[Chunk]) -> list[np.ndarray]:
    """The columns of some chunks together."""
    columns = zip(*(chunk.columns for chunk in chunks), strict=True)
    return [own[0] if len(own) == 1 else np.concatenate(own) for own in columns]


def _prepare_each(preparation: Preparation, *blocks: Sequence[np.ndarray]) -> Iterator[Chunk]:
    return map(preparation, blocks)


def _block(*columns: np.ndarray) -> tuple[np.ndarray, ...]:
    return columns
