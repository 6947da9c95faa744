"""The rows of sets, dealt into classes that are each smoothed as a job of their own."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
from dask.task_spec import DataNode, Task

from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.fusing import SharedTask
from fsu_dask.runtime.parts import even_slices
from fsu_dask.runtime.resources import Resources
from fsu_dask.stages.sample.chunks import Chunk, Preparation, Sample, complete_rows
from fsu_dask.stages.sample.codes import order_by_code
from fsu_dask.stages.sample.groups import Groups

Dealt = tuple[list[np.ndarray], np.ndarray]  # the columns and the sets, and where each class starts
_AMPLE_ROWS = 200_000  # of a block in memory. Smaller ones are joined.


def rows_by_class(rows: Rows, members: Sequence[np.ndarray]) -> list[Rows]:
    """`members` are the rising codes of each class's sets. A chunk is read once for them all."""
    sample, groups = rows.numbered, rows.summary.groups
    assert groups is not None
    codes = np.full((2, len(groups) + 1), -1, np.int32)  # each set's class, and its place in that
    for number, sets in enumerate(members):
        codes[0, sets], codes[1, sets] = number, np.arange(len(sets))
    graph = sample.graph()
    dealt = sample.map(graph, "deal", _deal, graph.share(codes), len(members))
    if sample.resident:
        runs = [
            even_slices(len(dealt), groups.sizes[sets].sum() // _AMPLE_ROWS) for sets in members
        ]
        joins = [
            graph.add("join", _joined, number, *dealt[run])
            for number, own in enumerate(runs)
            for run in own
        ]
        joined = iter(graph.compute(joins, "deal", sample.small))
    else:
        tasks = dict(graph.tasks_for(dealt))
        tasks |= {own.key: SharedTask.of(tasks[own.key]) for own in dealt}
    found = []
    for number, sets in enumerate(members):
        own = replace(groups.of_sets(sets, pd.RangeIndex(len(sets))), is_listed=True)
        preparation = _preparation(sample.preparation, own)
        if sample.resident:
            held = list(islice(joined, len(runs[number])))
            part = _in_memory(held, preparation, sample.resources)
        else:
            blocks = tuple(Task(None, _of_class, chunk, number) for chunk in dealt)
            part = Sample(
                tasks, blocks, preparation, sample.resources, sample.block_rows, sample.lazy
            )
        found.append(_on(rows, part, own))
    return found


def _in_memory(
    blocks: Sequence[list[np.ndarray]], preparation: Preparation, resources: Resources
) -> Sample:
    if len(blocks) == 1:
        return Sample.of_arrays(blocks[0], preparation, resources)
    held, sizes = tuple(DataNode(None, own) for own in blocks), tuple(len(own[0]) for own in blocks)
    return Sample({}, held, preparation, resources, sizes, False)


def _preparation(whole: Preparation, groups: Groups) -> Preparation:
    converters = (np.asarray,) * len(whole.labels)
    return Preparation(
        whole.labels, whole.n_axes, converters, "keep", by=groups.as_column, groups=groups,
        clustered=whole.clustered,
    )  # fmt: skip


def _on(rows: Rows, part: Sample, groups: Groups) -> Rows:
    """The extents stay those of all the rows."""
    weight, squared_weight = groups.weights.sum(axis=0).tolist()
    summary = replace(
        rows.summary, n=int(groups.sizes.sum()), n_dropped=0, groups=groups, weight=weight,
        squared_weight=squared_weight,
    )  # fmt: skip
    survey = replace(rows.survey.knowing(summary), sample=part.prepared(missing="none"), n_passes=0)
    job = replace(rows.job, sample=part, table=replace(rows.job.table, by=groups.as_column))
    return replace(Rows.surveyed(job, survey), derived=part)


def _deal(chunk: Chunk, codes: np.ndarray, n_classes: int) -> Dealt:
    assert chunk.sets is not None
    is_complete = complete_rows(chunk.columns)
    sets = chunk.sets if is_complete.all() else np.where(is_complete, chunk.sets, -1)
    order, starts = order_by_code(codes[0].take(sets), n_classes)
    places = codes[1].take(sets.take(order))
    columns = chunk.columns if chunk.clusters is None else [*chunk.columns, chunk.clusters]
    return [*(column.take(order) for column in columns), places], starts


def _of_class(dealt: Dealt, number: int) -> list[np.ndarray]:
    columns, starts = dealt
    return [column[starts[number] : starts[number + 1]] for column in columns]


def _joined(number: int, *chunks: Dealt) -> list[np.ndarray]:
    columns = zip(*(_of_class(chunk, number) for chunk in chunks), strict=True)
    return [own[0] if len(own) == 1 else np.concatenate(own) for own in columns]
