"""Clusters dealt into folds, and the kernel sums of each fold."""

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask.task_spec import Task

from fsu_dask.inputs.groups import LabelColumn
from fsu_dask.inputs.values import as_float
from fsu_dask.points.smoother import PointSmoother
from fsu_dask.rows.clusters import hashed
from fsu_dask.rows.rows import Rows
from fsu_dask.smoother import Smoother
from fsu_dask.stages.sample.chunks import Chunk, Preparation, Sample, complete_rows
from fsu_dask.stages.sample.survey import survey_again
from fsu_dask.stages.solve.kept_sums import FOLDS, SUMS
from fsu_dask.stages.solve.outputs import outputs_at_points
from fsu_dask.windows.windows import Windows

_MOST_FOLDS, _FEWEST_FOLDS = 128, 16
_KEPT_FOLDS = 128, 32  # on one axis, and on more. Parts must have the same, whatever their size.
_AMPLE_SUMS = 2**25  # of all the folds. Beyond that, there are fewer.
_GLANCE = 2**12


class FoldSums(NamedTuple):
    sums: Any  # [*places, *sets, fold, term], about the centres of the whole sets
    weights: Any  # [*sets, fold]


def sum_folds(smoother: Smoother, shape: Sequence[int]) -> FoldSums:
    """The `shape` is `(*places, *sets)`."""
    rows, n_sets = smoother.rows, smoother.rows.survey.n_sets
    asked = rows.asking(sums_for=FOLDS, standard_error=False, keep_sums=True, leave_one_out=False)
    n_folds, listed = _KEPT_FOLDS[rows.job.model.n_axes > 1], None
    if not rows.job.options.keep_sums:
        n_terms = len(outputs_at_points(asked.job.model, asked.job.options, 0).channels.outputs)
        fitting = 2 ** math.floor(math.log2(_AMPLE_SUMS / max(math.prod(shape) * n_terms, 1)))
        n_folds, listed = min(max(int(fitting), _FEWEST_FOLDS), _MOST_FOLDS), _if_few(rows)
        n_folds = n_folds if listed is None else min(n_folds, len(listed))
    folded, windows = _in_folds(asked, n_folds, listed), smoother.windows
    if isinstance(smoother, PointSmoother):
        if own := windows.own:
            windows = Windows.of_sets(replace(own, classes=np.tile(own.classes, n_folds)))
        by_fold: Smoother = PointSmoother.of(
            folded, windows, smoother.points.in_folds(rows, n_folds)
        )
    else:
        by_fold = smoother.for_rows(folded)
    sums = by_fold.estimates().variables[SUMS]
    n_place_axes = sums.ndim - 2
    sums = sums.reshape(*shape[:n_place_axes], n_folds, *shape[n_place_axes:], sums.shape[-1])
    weights = folded.totals.weight.reshape(n_folds, n_sets).T
    return FoldSums(np.moveaxis(sums, n_place_axes, -2), weights if rows.has_sets else weights[0])


def _if_few(rows: Rows) -> np.ndarray | None:
    """The sorted numbers of all the clusters, if each can have a fold to itself."""
    sample = rows.job.sample.prepared(missing="keep")
    graph = sample.graph()
    parts = sample.map(graph, "clusters", _few_in)
    return graph.compute(graph.tree("clusters-merge", _few_of, parts), "clusters", sample.small)[0]


def _few_in(chunk: Chunk) -> np.ndarray | None:
    assert chunk.clusters is not None
    clusters = chunk.clusters[complete_rows(chunk.columns)]
    return None if _few_of(clusters[:: len(clusters) // _GLANCE + 1]) is None else _few_of(clusters)


def _few_of(*parts: np.ndarray | None) -> np.ndarray | None:
    if len(known := [part for part in parts if part is not None]) < len(parts):
        return None
    found = pd.unique(np.concatenate(known))
    return np.sort(found) if len(found) <= _MOST_FOLDS else None


def _in_folds(rows: Rows, n_folds: int, listed: np.ndarray | None) -> Rows:
    """Each fold of each set is a set. Their codes go through the sets for one fold at a time."""
    job, numbered, n_sets = rows.job, rows.numbered, rows.survey.n_sets
    given, labels = job.sample, numbered.preparation.labels
    by = LabelColumn(None, names=pd.RangeIndex(n_folds * n_sets), is_listed=True)
    blocks = tuple(
        Task(
            None, _with_folds, Task(None, numbered.preparation, own),
            Task(None, itemgetter(-1 - rows.has_sets), block), n_sets, n_folds, listed,
        )
        for own, block in zip(numbered.blocks, given.blocks, strict=True)
    )  # fmt: skip
    preparation = Preparation(labels, job.model.n_axes, (as_float,) * len(labels), "drop", by=by)
    preparation = replace(preparation, weighing=job.model.weighing, has_product=True)
    tasks = {**given.tasks, **numbered.tasks}
    sample = Sample(tasks, blocks, preparation, given.resources, given.block_rows, numbered.lazy)
    job = replace(job, sample=sample, table=replace(job.table, by=by, cluster=None))
    _, survey = survey_again(job.asking(keep_sums=False), replace(rows.survey, rotation=None))
    assert survey.summary is not None and survey.summary.groups is not None
    centres = np.tile(rows.totals.centres.reshape(n_sets, -1, 1), (n_folds, 1, 2))
    groups = replace(survey.summary.groups, ranges=centres)
    return Rows.surveyed(job, survey.knowing(replace(survey.summary, groups=groups)))


def _with_folds(
    chunk: Chunk, clusters: np.ndarray, n_sets: int, n_folds: int, listed: np.ndarray | None
) -> list[np.ndarray]:
    numbers = hashed(clusters) if listed is None else np.searchsorted(listed, clusters)
    codes = (numbers % n_folds).astype(np.int64) * n_sets
    if chunk.sets is not None:
        codes = np.where(chunk.sets < 0, -1, codes + chunk.sets)
    return [*chunk.columns, codes]
