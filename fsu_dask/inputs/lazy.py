"""Pairing the rows of lazy columns: one task per run of rows that lies in one chunk of each."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from fsu_dask.errors import InputError
from fsu_dask.inputs.containers import RawColumn, is_dask_array, is_dask_series
from fsu_dask.inputs.values import common_length, plain_column
from fsu_dask.parallel.progress import compute


@dataclass
class _Source:
    """A sequence of chunks, each of which holds the same rows of one or more columns."""

    collection: Any  # has the graph
    keys: list[Any]
    sizes: Sequence[int] | None
    picks: dict[int, Callable[[Any], Any]]  # by place in the table: chunk -> column


def lazy_blocks(columns: list[RawColumn]) -> tuple[tuple[Delayed, ...], tuple[int, ...] | None]:
    """The blocks of a table with at least one lazy column, and their lengths if known."""
    names = tuple(str(column.name) for column in columns)
    sources = _array_sources(columns) + _frame_sources(columns)
    in_memory = {
        place: column.values
        for place, column in enumerate(columns)
        if isinstance(column.values, np.ndarray)
    }
    runs: list[slice | None]
    if not in_memory and _chunked_alike(sources):
        block_rows = None
        runs = [None] * len(sources[0].keys)
        pieces = [[(key, slice(None)) for key in source.keys] for source in sources]
    else:
        edges = [np.cumsum([0, *sizes]) for sizes in _sizes(sources)]
        lengths = {place: len(values) for place, values in in_memory.items()}
        for source, ends in zip(sources, edges, strict=True):
            lengths.update(dict.fromkeys(source.picks, int(ends[-1])))
        n_rows = common_length(names, [lengths[place] for place in range(len(names))])
        cuts = np.unique(np.concatenate(edges)).tolist() if n_rows else [0, 0]
        block_rows = tuple(np.diff(cuts).tolist())
        runs = [slice(start, stop) for start, stop in pairwise(cuts)]
        pieces = [_pieces(s.keys, ends, cuts) for s, ends in zip(sources, edges, strict=True)]

    name = f"columns-{uuid.uuid4().hex}"
    picks = tuple(source.picks for source in sources)
    layer: dict[Any, Any] = {}
    for number, run in enumerate(runs):
        keys, rows = zip(*(of_source[number] for of_source in pieces), strict=True)
        held = DataNode(None, {place: values[run] for place, values in in_memory.items()})
        assemble = partial(_assemble, names, picks, rows)
        layer[name, number] = Task((name, number), assemble, held, *map(TaskRef, keys))
    graph = HighLevelGraph.from_collections(name, layer, [s.collection for s in sources])
    graph = HighLevelGraph.from_collections(name, dict(da.optimize(graph, list(layer))))
    return tuple(Delayed(key, graph, layer=name) for key in layer), block_rows


def _assemble(
    names: tuple[str, ...],
    picks: tuple[dict[int, Callable[[Any], Any]], ...],
    rows: tuple[slice, ...],
    held: dict[int, np.ndarray],
    *chunks: Any,
) -> tuple[np.ndarray, ...]:
    found = dict(held)
    for of_source, run, chunk in zip(picks, rows, chunks, strict=True):
        for place, pick in of_source.items():
            found[place] = plain_column(pick(chunk)[run], names[place])[0]
    arrays = tuple(found[place] for place in range(len(names)))
    if len({len(array) for array in arrays}) > 1:
        raise InputError(
            f"The columns {', '.join(names)} have unequal lengths in one chunk. Filter them all "
            "alike, or make their sizes known with compute_chunk_sizes()."
        )
    return arrays


def _whole(chunk: Any) -> Any:
    return chunk


def _item(index: Any, chunk: Any) -> Any:
    return chunk[index]


def _array_sources(columns: list[RawColumn]) -> list[_Source]:
    sources: dict[tuple[str, int], _Source] = {}
    for place, column in enumerate(columns):
        array = column.values
        if not is_dask_array(array):
            continue
        pick: Callable[[Any], Any] = _whole
        band = 0
        if column.index is not None:
            starts = np.cumsum([0, *array.chunks[1]])
            band = int(np.searchsorted(starts, column.index, side="right")) - 1
            pick = partial(_item, (slice(None), column.index - int(starts[band])))
        if (array.name, band) not in sources:
            keys = [key if array.ndim == 1 else key[band] for key in array.__dask_keys__()]
            sizes = None if np.isnan(array.shape[0]) else array.chunks[0]
            sources[array.name, band] = _Source(array, keys, sizes, {})
        sources[array.name, band].picks[place] = pick
    return list(sources.values())


def _frame_sources(columns: list[RawColumn]) -> list[_Source]:
    """Series of one frame are optimised as one query, so a file's needed columns are read once."""
    groups: list[dict[int, Any]] = []
    for place, column in enumerate(columns):
        if is_dask_series(column.values):
            for group in groups:
                if _partitioned_alike(next(iter(group.values())), column.values):
                    group[place] = column.values
                    break
            else:
                groups.append({place: column.values})
    sources = []
    for group in groups:
        first, *others = group.values()
        parts = first.map_partitions(
            partial(_plain_partitions, tuple(str(columns[place].name) for place in group)),
            *others,
            meta=(None, object),
            enforce_metadata=False,
            align_dataframes=False,
        ).optimize()
        keys = parts.__dask_keys__()
        graph = HighLevelGraph.from_collections(keys[0][0], dict(parts.__dask_graph__()))
        picks: dict[int, Any] = {place: partial(_item, index) for index, place in enumerate(group)}
        sources.append(_Source(Delayed(keys[0], graph, layer=keys[0][0]), keys, None, picks))
    return sources


def _plain_partitions(names: tuple[str, ...], *partitions: Any) -> tuple[np.ndarray, ...]:
    return tuple(plain_column(part, name)[0] for part, name in zip(partitions, names, strict=True))


def _partitioned_alike(first: Any, second: Any) -> bool:
    from dask.dataframe.dask_expr._expr import are_co_aligned

    def origins(series: Any) -> set[str]:
        return {step._name for step in series.expr.walk() if not step.dependencies()}

    # Two reads of one file count as aligned for Dask, but it may merge their partitions unalike.
    return origins(first) == origins(second) and are_co_aligned(first.expr, second.expr)


def _chunked_alike(sources: list[_Source]) -> bool:
    """Whether all sizes are unknown, but a common origin makes it needless to count them."""
    if any(source.sizes is not None for source in sources):
        return False
    layers = [set(source.collection.dask.layers) for source in sources]
    return len({len(source.keys) for source in sources}) == 1 and bool(set.intersection(*layers))


def _count_rows(pick: Callable[[Any], Any], chunk: Any) -> int:
    return len(pick(chunk))


def _sizes(sources: list[_Source]) -> list[Sequence[int]]:
    """The chunk sizes of each source, at the price of one pass over those that don't know them."""
    unknown = [source for source in sources if source.sizes is None]
    if unknown:
        name = f"count-rows-{uuid.uuid4().hex}"
        layer: dict[Any, Any] = {}
        for source in unknown:
            count = partial(_count_rows, next(iter(source.picks.values())))
            for key in source.keys:
                counted = (name, len(layer))
                layer[counted] = Task(counted, count, TaskRef(key))
        layer[name] = Task(name, _as_list, *map(TaskRef, layer))
        graph = HighLevelGraph.from_collections(name, layer, [s.collection for s in unknown])
        counts = iter(compute(Delayed(name, da.optimize(graph, [name])), stage="counting rows")[0])
        for source in unknown:
            source.sizes = [next(counts) for _ in source.keys]
    return [source.sizes or () for source in sources]


def _as_list(*counts: int) -> list[int]:
    return list(counts)


def _pieces(keys: list[Any], edges: np.ndarray, cuts: list[int]) -> list[tuple[Any, slice]]:
    """For each run between two cuts, the chunk that holds it, and its rows in that chunk."""
    chunks = np.minimum(np.searchsorted(edges, cuts[:-1], side="right"), len(keys)) - 1
    return [
        (keys[chunk], slice(start - int(edges[chunk]), stop - int(edges[chunk])))
        for chunk, (start, stop) in zip(chunks, pairwise(cuts), strict=True)
    ]
