"""The rows of a cube whose series keep its shape. Their windows are to suit a typical one."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fsu_dask.inputs.cubes import Cube
from fsu_dask.inputs.groups import LabelColumn
from fsu_dask.inputs.weighing import as_counts, first_numbers
from fsu_dask.rows.copies import Copies
from fsu_dask.rows.rows import Rows, Series
from fsu_dask.runtime.parts import in_parts
from fsu_dask.runtime.progress import compute
from fsu_dask.runtime.resources import MIB, Resources
from fsu_dask.stages.sample.chunks import Sample, weighty_rows
from fsu_dask.stages.sample.codes import count_codes
from fsu_dask.stages.sample.examples import by_size, spread_out
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.survey import Survey, survey_sample

_CANDIDATES = 48  # series, of which many may be empty, as over land
_EXAMPLE_BYTES = 128 * MIB


def series_rows(job: Job, cube: Cube) -> Rows:
    """The job's sample is the `x` that the series share, or else all of them together."""
    may_grow = any(any(axis.inherited_ends) for axis in job.requests)
    job, survey = survey_sample(job, must_look=may_grow)
    is_shared, n_passes = cube.shares_rows(job.model.n_axes), 0
    series = Series(cube, copies=Copies.of(cube))
    # The survey of shared rows has ones in place of weights that differ between the series.
    has_seen_weights = survey.summary is not None and (cube.is_shared[-1] or not is_shared)
    if job.model.weighing.has_weights and not has_seen_weights:
        job, n_passes = (
            job.for_weights_up_to(_heaviest(cube.columns[-1], job.sample.resources)),
            1 - cube.is_shared[-1],
        )
    n_sets = 1 if is_shared else cube.n_series
    n = survey.summary.n if survey.summary else survey.n_points or cube.n_rows
    if series.copies and not survey.summary:
        n = int(series.copies.sizes[:n_sets].sum(dtype=float))
    typical_size: float = max(n // n_sets, 1)
    if isinstance(job.options.neighbors, int) and not is_shared:
        (_, sizes), n_passes = some_series(job, survey, cube, series.copies), n_passes + 1
        sizes = sizes * _Examples.of(job, series).stride
        typical_size = float(np.median(sizes[by_size(sizes)])) if sizes.max() > 1 else typical_size
    survey = replace(survey, n_sets=n_sets, typical_size=typical_size)
    n_passes += series.copies.n_passes if series.copies else 0
    return Rows.surveyed(job, survey, series._replace(n_passes=n_passes))


def _heaviest(weights: Any, resources: Resources) -> float:
    if not isinstance(weights, np.ndarray):
        return float(compute(np.where(np.isfinite(weights), weights, 0).max(), stage="weights")[0])
    rows = np.moveaxis(
        weights, int(np.argmax(np.abs(weights.strides) * (np.array(weights.shape) > 1))), 0
    )

    def of_part(part: slice) -> float:
        most = np.fmax.reduce(own := rows[part], axis=None, initial=0)
        return float(most if most < np.inf else own.max(where=own < np.inf, initial=0))

    return max(in_parts(resources, "scan", of_part, len(rows), rows[0].size))


def some_series(
    job: Job, survey: Survey, cube: Cube, copies: Copies | None = None
) -> tuple[Sample, np.ndarray]:
    """A few series, as sets in this process, come with their sizes after any thinning."""
    found = _Examples.of(job, Series(cube, copies=copies)).read(cube)
    by = LabelColumn(None, names=pd.RangeIndex(len(found)), is_listed=True)
    preparation = replace(
        job.sample.preparation, missing="keep", boundaries=survey.boundaries,
        rotation=survey.rotation, by=by,
    )  # fmt: skip
    codes = np.arange(len(found)).repeat(len(found[0][0]))
    arrays = [*map(np.concatenate, zip(*found, strict=True)), codes]
    chunk, sample = preparation(arrays), Sample.of_arrays(arrays, preparation, job.sample.resources)
    has_weight = weighty_rows(chunk.columns, job.model.weighted)
    sizes = count_codes(np.where(has_weight, codes, -1), len(found), chunk.counts)
    return sample, sizes


class _Examples(NamedTuple):
    """Very long series are thinned by a stride, which counts copies if they share those."""

    numbers: np.ndarray
    row_stride: int
    copy_stride: int

    @classmethod
    def of(cls, job: Job, series: Series) -> "_Examples":
        cube, n_rows = series.cube, series.cube.n_rows
        if cube.count_column is not None and cube.is_shared[cube.count_column]:
            n_rows = max(n_rows, series.n_rows)
        size = 8 * job.model.expanded.n_columns * n_rows
        numbers = spread_out(cube.n_series, min(_CANDIDATES, max(_EXAMPLE_BYTES // size, 3)))
        stride = math.ceil(len(numbers) * size / _EXAMPLE_BYTES)
        row_stride = -(-stride * cube.n_rows // n_rows)
        return cls(numbers, row_stride, stride // row_stride)

    @property
    def stride(self) -> int:
        return self.row_stride * self.copy_stride

    def read(self, cube: Cube) -> list[list[np.ndarray]]:
        found = [cube.series(number, self.row_stride) for number in self.numbers]
        found = list(compute(*found, stage="bandwidth: look")) if cube.is_lazy else found
        if (place := cube.count_column) is not None and self.copy_stride > 1:
            firsts = first_numbers(np.append(as_counts(found[0][place]), 0))
            for columns in found:
                columns[place] = np.diff(-(-firsts // self.copy_stride))
        return found
