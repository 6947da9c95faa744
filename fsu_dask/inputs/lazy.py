"""Pairing the rows of lazy columns: one task per run of rows that lies in one chunk of each."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from fsu_dask.errors import InputError
from fsu_dask.inputs.chunked import Chunked, chunked_arrays
from fsu_dask.inputs.containers import RawColumn
from fsu_dask.inputs.frames import chunked_series
from fsu_dask.inputs.libraries import is_instance
from fsu_dask.inputs.pairing import count_and_check, share_their_shuffles
from fsu_dask.inputs.plain import plain_chunks_of
from fsu_dask.inputs.shuffles import Tasks, has_shuffles, steadied
from fsu_dask.inputs.values import common_length
from fsu_dask.runtime import progress
from fsu_dask.runtime.annotations import annotated_graph, annotations_entry
from fsu_dask.runtime.fusing import Key
from fsu_dask.runtime.graph import listed
from fsu_dask.runtime.schedulers import check_reachable


def lazy_blocks(columns: list[RawColumn]) -> tuple[tuple[Delayed, ...], tuple[int, ...] | None]:
    """The blocks of a table with at least one lazy column, and their lengths if known."""
    names = tuple(str(column.name) for column in columns)
    sources = chunked_arrays(columns) + chunked_series(columns)
    in_memory = {
        place: column.values
        for place, column in enumerate(columns)
        if isinstance(column.values, np.ndarray)
    }
    graph = SourceGraph([source.graph for source in sources])
    in_doubt = bool(graph.shuffles) and bool(
        in_memory or not share_their_shuffles(graph.shuffles, sources)
    )
    runs: list[slice | None]
    if not (in_memory or in_doubt) and _chunked_alike(sources):
        block_rows = None
        runs = [None] * len(sources[0].keys)
        pieces = [[(key, slice(None)) for key in source.keys] for source in sources]
    else:
        sizes = count_and_check(columns, sources, graph.shuffles if in_doubt else {}, graph.compute)
        edges = [np.cumsum([0, *own]) for own in sizes]
        lengths = {place: len(values) for place, values in in_memory.items()}
        for source, ends in zip(sources, edges, strict=True):
            lengths.update(dict.fromkeys(source.picks, int(ends[-1])))
        n_rows = common_length(names, [lengths[place] for place in range(len(names))])
        cuts = np.unique(np.concatenate(edges)).tolist() if n_rows else [0, 0]
        block_rows = tuple(np.diff(cuts).tolist())
        runs = [slice(start, stop) for start, stop in pairwise(cuts)]
        pieces = [_pieces(s.keys, ends, cuts) for s, ends in zip(sources, edges, strict=True)]

    name = f"columns-{uuid.uuid4().hex}"
    picks, plain = tuple(source.picks for source in sources), tuple(map(plain_chunks_of, columns))
    layer: Tasks = {}
    for number, run in enumerate(runs):
        keys, rows = zip(*(of_source[number] for of_source in pieces), strict=True)
        held = DataNode(None, {place: values[run] for place, values in in_memory.items()})
        assemble = partial(_assemble, names, plain, picks, rows)
        layer[name, number] = Task((name, number), assemble, held, *map(TaskRef, keys))
    tasks = annotated_graph(name, graph.optimised(name, layer, list(layer)))
    return tuple(Delayed(key, tasks, layer=name) for key in layer), block_rows


class SourceGraph:
    """The tasks of all the lazy columns, which give the same rows in every pass."""

    def __init__(self, graphs: Sequence[HighLevelGraph]) -> None:
        self._graph = HighLevelGraph.merge(*graphs)
        self._ends = {name for own in graphs for name, users in own.dependents.items() if not users}
        self._futures = _futures_in(self._graph)
        check_reachable(self._futures.values())
        self.shuffles = steadied(dict(self._graph)) if has_shuffles(self._graph) else {}

    def optimised(self, name: str, layer: Tasks, wanted: list[Key]) -> Tasks:
        graph = HighLevelGraph(
            {**self._graph.layers, name: layer}, {**self._graph.dependencies, name: self._ends}
        )
        if any(own.annotations for own in self._graph.layers.values()):
            graph = graph.cull(wanted)  # fusing would lose the keys that are annotated
            tasks = {**graph, **self.shuffles, **annotations_entry(graph)}
        else:
            whole = {**self.shuffles, **layer} if self.shuffles else graph
            tasks = dict(da.optimize(whole, wanted))
        # Optimising leaves only the keys of futures, and workers forget what no future refers to.
        return tasks | self._futures

    def compute(self, tasks: Tasks) -> list[Any]:
        name = f"gather-{uuid.uuid4().hex}"
        layer = {**tasks, name: Task(name, listed, *map(TaskRef, tasks))}
        gathered = Delayed(name, annotated_graph(name, self.optimised(name, layer, [name])))
        return progress.compute(gathered, stage="counting rows")[0]


def _futures_in(graph: HighLevelGraph) -> Tasks:
    layers = (layer for layer in graph.layers.values() if layer.is_materialized())
    values = (value for layer in layers for value in layer.values())
    return {value.key: value for value in values if is_instance(value, "distributed", "Future")}


def _assemble(
    names: tuple[str, ...],
    plain: tuple[Callable[[Any], Any], ...],
    picks: tuple[dict[int, Callable[[Any], Any]], ...],
    rows: tuple[slice, ...],
    held: dict[int, np.ndarray],
    *chunks: Any,
) -> tuple[np.ndarray, ...]:
    found = dict(held)
    for of_source, run, chunk in zip(picks, rows, chunks, strict=True):
        for place, pick in of_source.items():
            found[place] = plain[place](pick(chunk)[run])
    arrays = tuple(found[place] for place in range(len(names)))
    if len({len(array) for array in arrays}) > 1:
        raise InputError(
            f"The columns {', '.join(names)} have unequal lengths in one chunk. Filter them all "
            "alike, or make their sizes known with compute_chunk_sizes()."
        )
    return arrays


def _chunked_alike(sources: list[Chunked]) -> bool:
    """Whether all sizes are unknown, but a common origin makes it needless to count them."""
    if any(source.sizes is not None for source in sources):
        return False
    layers = [set(source.graph.layers) for source in sources]
    return len({len(source.keys) for source in sources}) == 1 and bool(set.intersection(*layers))


def _pieces(keys: list[Any], edges: np.ndarray, cuts: list[int]) -> list[tuple[Any, slice]]:
    """For each run between two cuts, the chunk that holds it, and its rows in that chunk."""
    chunks = np.minimum(np.searchsorted(edges, cuts[:-1], side="right"), len(keys)) - 1
    return [
        (keys[chunk], slice(start - int(edges[chunk]), stop - int(edges[chunk])))
        for chunk, (start, stop) in zip(chunks, pairwise(cuts), strict=True)
    ]
