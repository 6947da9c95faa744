"""Numbered rows with further columns, such as residuals, that later sums take."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from dask.task_spec import Task, TaskRef

from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.shuffle import spool_allowance
from fsu_dask.runtime.spool import Spool, Stored, kept
from fsu_dask.stages.sample.chunks import Chunk, Derive, Preparation, Sample

_WITH_EASE = 1 / 16  # of the memory
_COLUMNS_AT_ONCE = 4  # that are held beside the rows


def derived(rows: Sample, derive: Derive, labels: Sequence[str]) -> Sample:
    """The rows get other columns, which each pass works out from each row."""
    earlier = rows.preparation.derive
    both = derive if earlier is None else partial(_in_turn, earlier, derive)
    return rows.prepared(derive=both, labels=tuple(labels))


def held(rows: Sample) -> Sample:
    """The same columns are kept in memory, in a scratch file or on the workers."""
    graph = rows.graph()
    blocks = rows.map(graph, "keep", _keep, _add_spool(graph, rows))
    found = _of_blocks(rows, graph.persist(blocks, "keep").tasks, blocks, rows.preparation.labels)
    if rows.preparation.derive is not None:
        return found
    return found.prepared(weighing=rows.preparation.weighing, has_product=True)


def with_held_column(rows: Sample, name: str, values: Callable[[Chunk], np.ndarray]) -> Sample:
    """Rows that are `held` get a last column, which is worked out now."""
    graph = rows.graph()
    blocks = rows.map(
        graph, "keep", _keep_column, values, _add_spool(graph, rows, _COLUMNS_AT_ONCE)
    )
    return with_column(rows, name, graph.persist(blocks, "keep").tasks, blocks)


def with_column(
    rows: Sample, name: str, tasks: Mapping[Any, Any], values: Sequence[TaskRef]
) -> Sample:
    """Rows that are `held` get a last column, of which `tasks` hold each block's `values`."""
    labels = rows.preparation.labels
    pairs = zip(rows.blocks, values, strict=True)
    blocks = [Task(None, _inserted, len(labels), *pair) for pair in pairs]
    return _of_blocks(rows, {**rows.tasks, **tasks}, blocks, (*labels, name))


def _of_blocks(rows: Sample, tasks: Any, blocks: Sequence[Any], labels: Sequence[str]) -> Sample:
    """A block has its columns, which need no more cleaning, and then the codes of any sets."""
    converters, groups = (np.asarray,) * len(labels), rows.preparation.groups
    by = rows.preparation.by if groups is None else groups.as_column
    preparation = Preparation(
        tuple(labels), rows.preparation.n_axes, converters, "none", by=by, groups=groups
    )
    return replace(rows, tasks=tasks, blocks=tuple(blocks), preparation=preparation)


def _add_spool(graph: Graph, rows: Sample, share: int = 1) -> TaskRef | None:
    """It has one in so many parts of the usual allowance, unless the rows fit with ease."""
    resources, n_rows = rows.resources, rows.n_rows
    fits = n_rows is not None and n_rows * rows.row_bytes < resources.memory * _WITH_EASE
    if not resources.shared_memory:
        return None
    allowance = spool_allowance(resources, rows.lazy and not fits)
    return graph.add("plan", Spool, allowance if fits or rows.resident else allowance // share)


def _keep_column(
    chunk: Chunk, values: Callable[[Chunk], np.ndarray], spool: Spool | None
) -> Stored:
    return kept(spool, values(chunk))


def _in_turn(first: Derive, second: Derive, chunk: Chunk) -> list[np.ndarray]:
    return second(chunk._replace(columns=first(chunk)))


def _keep(chunk: Chunk, spool: Spool | None) -> tuple[Stored, ...]:
    columns: list[Any] = [kept(spool, column) for column in chunk.columns]
    if chunk.sets is not None:
        columns.append(kept(spool, chunk.sets))
    elif chunk.labels is not None:  # whose groups no pass has found yet
        columns.append(
            chunk.labels._replace(codes=cast(np.ndarray, kept(spool, chunk.labels.codes)))
        )
    return tuple(columns)


def _inserted(place: int, block: Sequence[Stored], column: Stored) -> tuple[Stored, ...]:
    return (*block[:place], column, *block[place:])
