"""The rows of a cube whose series keep its shape. Their windows are to suit a typical one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fsu_dask.inputs.cubes import Cube
from fsu_dask.rows.rows import Rows, Series
from fsu_dask.runtime.progress import compute
from fsu_dask.runtime.resources import MIB
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sample.examples import EXAMPLE_ROWS, Example, by_size, example_of, spread_out
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.survey import Survey, survey_sample

_CANDIDATES = 48  # series, of which many may be empty, as over land
_EXAMPLE_BYTES = 128 * MIB


def series_rows(job: Job, cube: Cube) -> Rows:
    """The job's sample is the `x` that the series share, or else all of them together."""
    may_grow = any(any(axis.inherited_ends) for axis in job.requests)
    job, survey = survey_sample(job, must_look=may_grow)
    is_shared, n_passes = cube.shares_first(job.model.n_axes), 0
    # The survey of shared rows has ones in place of weights that differ between the series.
    has_seen_weights = survey.summary is not None and (cube.is_shared[-1] or not is_shared)
    if job.model.weighted and not has_seen_weights:
        job, n_passes = job.for_weights_up_to(_heaviest(cube.columns[-1])), 1 - cube.is_shared[-1]
    n_sets = 1 if is_shared else cube.n_series
    typical_size: float = max((survey.n_points or cube.n_rows) // n_sets, 1)
    examples: list[Example] = []
    counts_rows = isinstance(job.options.neighbors, int) and not is_shared
    if counts_rows or any(axis.rule for axis in job.requests):
        (examples, sizes), n_passes = examples_of_series(job, survey, cube), n_passes + 1
        typical_size = float(np.median(sizes)) if counts_rows and examples else typical_size
    survey = replace(survey, n_sets=n_sets, typical_size=typical_size, examples=examples)
    return Rows.surveyed(job, survey, Series(cube, n_passes=n_passes))


def _heaviest(weights: Any) -> float:
    return float(compute(np.where(np.isfinite(weights), weights, 0).max(), stage="weights")[0])


def examples_of_series(job: Job, survey: Survey, cube: Cube) -> tuple[list[Example], Sequence[int]]:
    """A few series that aren't empty come with their sizes. Very long ones are thinned."""
    size = 8 * len(cube.columns) * cube.n_rows
    numbers = spread_out(cube.n_series, min(_CANDIDATES, max(_EXAMPLE_BYTES // size, 3)))
    stride = math.ceil(len(numbers) * size / _EXAMPLE_BYTES)
    found = [cube.series(number, stride) for number in numbers]
    found = list(compute(*found, stage="bandwidth: look")) if cube.is_lazy else found
    preparation = replace(
        job.sample.preparation,
        missing="drop",
        boundaries=survey.boundaries,
        rotation=survey.rotation,
    )
    tables = [np.array(preparation(series).columns) for series in found]
    weights = [table[-1] if job.model.weighted else np.ones(table.shape[1]) for table in tables]
    counts, examples = np.array([np.count_nonzero(w > 0) for w in weights]), []
    for place in (chosen := by_size(counts)):
        table, w, n = tables[place], weights[place], tables[place].shape[1]
        sample = Sample.of_arrays(found[place], preparation, job.sample.resources)
        picks, n_effective = table[:, spread_out(n, EXAMPLE_ROWS)], w.sum() ** 2 / (w @ w) * stride
        shape = job.model.n_axes, job.model.weighted
        examples.append(example_of(picks, *shape, n * stride, n_effective, sample))
    return examples, counts[chosen] * stride
