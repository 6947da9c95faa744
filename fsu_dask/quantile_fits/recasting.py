"""Columns that were worked out from a job's rows, as the rows of another job on the same axes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dask.task_spec import Task

from fsu_dask.inputs.groups import LabelColumn
from fsu_dask.inputs.table import Column
from fsu_dask.inputs.weighing import Weighing
from fsu_dask.quantile_fits.parts import Parts, spool_for
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.parts import even_slices
from fsu_dask.runtime.spool import Spool, Stored, kept
from fsu_dask.stages.sample.chunks import Chunk, Preparation, Sample
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.solve.statistic import ESTIMATE_ALONE

Responses = Callable[[np.ndarray, np.ndarray, np.ndarray], list[np.ndarray]]  # of `x`, `y` and sets
_TOLERANCE = 1e-11  # so that shares are right where the Gaussian's own sums are only just known
_AT_A_TIME = 2**17  # rows, since the responses may take many temporary columns
_UNROTATED = {"rotate": False, "bandwidth_matrix": None}


def with_responses(rows: Rows, responses: Responses, n_responses: int) -> Job:
    """The rows keep their order, weights, clusters and sets. The new columns are held."""
    job, sample, d = rows.job, rows.numbered, rows.job.model.n_axes
    graph, old = sample.graph(), sample.preparation
    spool = spool_for(graph, sample)
    blocks = sample.map(
        graph, "keep", _recast, graph.share(responses), job.model.response_columns, spool
    )
    names = [f"y{r}" for r in range(n_responses)]
    labels = (*old.labels[:d], *names, *old.labels[job.model.response_columns.stop :])
    by = None if (groups := rows.summary.groups) is None else groups.as_column
    preparation = replace(
        old, labels=labels, converters=(np.asarray,) * len(labels), missing="drop", boundaries=(),
        rotation=None, derive=None, by=by, groups=None, picked=None, has_product=True,
    )  # fmt: skip
    tasks = graph.persist(blocks, "quantiles: rows").tasks
    sample = replace(
        sample, tasks=tasks, blocks=tuple(blocks), preparation=preparation, is_prepared=False
    )
    columns = tuple(Column(name, np.dtype(float), {}, None) for name in names)
    table = replace(job.table, responses=columns, by=by, arrays=None)
    job = job.asking(n_responses=n_responses, quantile=None, **_UNROTATED)
    return replace(
        job, table=table, sample=sample, response_centres=np.zeros(n_responses), rotation=None
    )


def as_density(
    job: Job, parts: Parts, tasks: Mapping[Any, Any], blocks: Sequence[Task], by: LabelColumn
) -> Job:
    """Each block has the axes, any weights, and the codes of its sets."""
    d, weighted = job.model.n_axes, job.model.weighted
    labels = (*job.sample.preparation.labels[:d], *["weights"] * weighted)
    preparation = Preparation(labels, d, (np.asarray,) * len(labels), "none", by=by)
    sample = Sample(
        tasks, tuple(blocks), preparation, parts.sample.resources, None, parts.sample.lazy
    )
    table = replace(job.table, responses=(), weighing=Weighing(weighted), by=by, cluster=None)
    table = replace(table, arrays=None, n_rows=None)
    job = job.asking(
        n_responses=0, degree=0, ridge=0.0, lasso=0.0, limited=False, within_rows=False,
        counted=False, weighs_copies=False, quantile=None, leave_one_out=False, neighbors=None,
        tolerance=min(job.model.tolerance, _TOLERANCE), **_UNROTATED, **ESTIMATE_ALONE,
    )  # fmt: skip
    return replace(job, table=table, sample=sample, response_centres=np.zeros(0), rotation=None)


def columns_with(responses: Responses, old: range, chunk: Chunk) -> list[np.ndarray]:
    """These take the place of the `old` columns. A row that lacks one of those lacks them all."""
    n, parts = len(chunk.columns[0]), []
    sets = np.zeros(n, np.int64) if chunk.sets is None else chunk.sets
    for rows in even_slices(n, n // _AT_A_TIME):
        x, y = np.split(np.array([own[rows] for own in chunk.columns[: old.stop]]), [old.start])
        parts.append(np.where(np.isfinite(y).all(axis=0), responses(x, y, sets[rows]), np.nan))
    return [*chunk.columns[: old.start], *np.hstack(parts), *chunk.columns[old.stop :]]


def _recast(
    chunk: Chunk, responses: Responses, old: range, spool: Spool | None
) -> tuple[Stored, ...]:
    columns = columns_with(responses, old, chunk)
    columns += [own for own in (chunk.clusters, chunk.sets) if own is not None]
    return tuple(kept(spool, column) for column in columns)
