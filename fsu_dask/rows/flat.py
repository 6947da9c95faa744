"""A cube as rows with the codes of their sets, for sums that can't keep its shape."""

import uuid
from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, product
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from fsu_dask.inputs.cubes import Cube, cuts_of
from fsu_dask.inputs.groups import LabelColumn, Labels, plain_labels
from fsu_dask.rows.copies import Copies
from fsu_dask.rows.rows import Rows, Series
from fsu_dask.runtime.progress import compute
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sample.groups import Groups, find_groups, merge_groups
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.survey import survey_again


def flat_rows(job: Job, cube: Cube) -> Rows:
    """The survey and the windows are those of all the cube's rows, as for groups."""
    series = series_of(cube)
    return Rows.of(flat_job(job, series), must_look=True, series=series)


def series_of(cube: Cube) -> Series:
    copies, n_passes = Copies.of(cube), int(dask.is_dask_collection(cube.labels))
    return Series(cube, _groups_of(cube), n_passes + (copies.n_passes if copies else 0), copies)


def flattened(rows: Rows) -> Rows:
    """Series in a cube's shape get their codes, and keep the axes that their windows suit."""
    if rows.series is None or rows.has_sets:
        return rows
    return Rows.surveyed(*survey_again(flat_job(rows.job, rows.series), rows.survey), rows.series)


def unflattened(values: Any, cube: Cube) -> Any:
    """Values of the flat rows become `[row of a series, *the other dimensions, ...]`."""
    shape = cube.n_rows, *cube.across.values(), *values.shape[1:]
    return (values if isinstance(values, np.ndarray) else _in_chunks_of(cube, values)).reshape(
        shape
    )


def _in_chunks_of(cube: Cube, values: Any) -> Any:
    """Each block of the flat rows is one chunk of the cube."""
    import dask.array as da

    values = values.rechunk((_block_rows(cube), *values.shape[1:]))
    name, further, layer = f"fsu-unflatten-{uuid.uuid4().hex}", values.shape[1:], dict[Any, Task]()
    zeros, indices = [0] * len(further), np.ndindex(*map(len, cube.chunks))
    for number, (index, shape) in enumerate(zip(indices, product(*cube.chunks), strict=True)):
        key, block = (name, *index, *zeros), TaskRef((values.name, number, *zeros))
        layer[key] = Task(key, np.reshape, block, (*shape, *further))
    graph = HighLevelGraph.from_collections(name, layer, [values])
    return da.Array(graph, name, (*cube.chunks, *values.chunks[1:]), dtype=values.dtype)


def _block_rows(cube: Cube) -> tuple[int, ...]:
    return tuple(int(np.prod(shape)) for shape in product(*cube.chunks))


def _groups_of(cube: Cube) -> Groups | None:
    if cube.by is None:
        return None
    if isinstance(cube.labels, np.ndarray):
        parts: Sequence[Groups] = [_groups_in(cube.by, cube.labels)]
    else:
        blocks = cube.labels.to_delayed().flat
        parts = compute(*(dask.delayed(_groups_in)(cube.by, b) for b in blocks), stage="labels")
    return merge_groups(parts).settled(cube.by, cube.labels.size)


def _groups_in(by: LabelColumn, labels: np.ndarray) -> Groups:
    return find_groups(_as_labels(by, labels), np.empty(0, int), [], None)


def _as_labels(by: LabelColumn, labels: np.ndarray) -> Labels:
    return by.of_block(plain_labels(labels.reshape(-1), by.name))


def flat_job(job: Job, series: Series) -> Job:
    """The job's sample becomes all the cube's rows, chunk by chunk."""
    cube, resources = series.cube, job.sample.resources
    by = LabelColumn(None, names=pd.RangeIndex(cube.n_series * series.n_groups), is_listed=True)
    preparation = replace(job.sample.preparation, by=by)
    columns = [*cube.columns, *[cube.labels] * (cube.by is not None)]
    numbers = np.arange(cube.n_series).reshape(tuple(cube.across.values()))
    if not cube.is_lazy:
        shape = (*cube.along.values(), *numbers.shape)
        arrays = _flat_block(columns, shape, numbers, cube.by, series.groups)
        table = replace(job.table, by=by, arrays=tuple(arrays), n_rows=len(arrays[0]))
        return replace(job, table=table, sample=Sample.of_arrays(arrays, preparation, resources))
    graph, chunks = replace(cube, columns=columns).chunk_tasks()
    regions = list(product(*map(cuts_of, cube.chunks[len(cube.along) :])))
    labels = cube.by, graph.share(series.groups)
    references = tuple(
        graph.add("flatten", _flat_block, chunk, shape, numbers[region], *labels)
        for chunk, shape, region in zip(chunks.flat, product(*cube.chunks), cycle(regions))
    )
    sample = Sample(graph.tasks, references, preparation, resources, _block_rows(cube), True)
    table = replace(job.table, by=by, arrays=None, n_rows=sample.n_rows)
    return replace(job, table=table, sample=sample)


def _flat_block(
    parts: Sequence[np.ndarray], shape: tuple[int, ...], numbers: np.ndarray,
    by: LabelColumn | None, groups: Groups | None,
) -> list[np.ndarray]:  # fmt: skip
    """The `parts` of one chunk end in its labels if it has any. `numbers` are its series'."""
    codes, columns = numbers, list(parts)
    if by is not None and groups is not None:
        labels = columns.pop()
        places = groups.codes(_as_labels(by, labels)).reshape(labels.shape)
        codes = np.where(places < 0, np.int64(-1), numbers * len(groups) + places)
    return [np.broadcast_to(column, shape).reshape(-1) for column in (*columns, codes)]
