"""Samples with further columns, such as residuals, that a later run of a job takes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dask.task_spec import Task

from fsu_dask.inputs.values import chained
from fsu_dask.runtime.shuffle import add_spool
from fsu_dask.runtime.spool import Spool, Stored, kept
from fsu_dask.scattered.plan import PointPlan
from fsu_dask.scattered.tasks import add_point_tasks
from fsu_dask.stages.sample.chunks import Chunk, Preparation, Sample
from fsu_dask.stages.sweep.split import Variables

Derive = Callable[[list[np.ndarray]], list[np.ndarray]]


def derived(rows: Sample, derive: Derive, labels: Sequence[str]) -> Sample:
    """Other columns, which each pass works out from each row."""
    earlier = rows.preparation.derive
    both = derive if earlier is None else chained(earlier, derive)
    return rows.prepared(derive=both, labels=tuple(labels))


def held(rows: Sample) -> Sample:
    """The same columns, kept in memory, in a scratch file or on the workers."""
    graph = rows.graph()
    blocks = rows.map(graph, "keep", _keep, add_spool(graph, rows.resources, rows.lazy))
    return _of_blocks(rows, graph.persist(blocks, "keep").tasks, blocks, rows.preparation.labels)


def with_values(rows: Sample, plan: PointPlan, name: str) -> Sample:
    """`held` rows, and last a variable of a plan whose points they are."""
    graph, blocks, spool = add_point_tasks(plan)
    values = [graph.add("keep", _keep_variable, block, name, spool) for block in blocks]
    tasks = {**rows.tasks, **graph.persist(values, f"{name} at the rows").tasks}
    joined = [Task(None, _appended, *pair) for pair in zip(rows.blocks, values, strict=True)]
    return _of_blocks(rows, tasks, joined, (*rows.preparation.labels, name))


def _of_blocks(rows: Sample, tasks: Any, blocks: Sequence[Any], labels: Sequence[str]) -> Sample:
    converters = (np.asarray,) * len(labels)
    preparation = Preparation(tuple(labels), rows.preparation.n_axes, converters, "keep")
    return replace(rows, tasks=tasks, blocks=tuple(blocks), preparation=preparation)


def _keep(chunk: Chunk, spool: Spool | None) -> tuple[Stored, ...]:
    return tuple(kept(spool, column) for column in chunk.columns)


def _keep_variable(variables: Variables, name: str, spool: Spool | None) -> Stored:
    return kept(spool, variables[name].reshape(-1))


def _appended(block: Sequence[Stored], column: Stored) -> tuple[Stored, ...]:
    return (*block, column)
