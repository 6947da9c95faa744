"""The plan of a job on many series: windows for a typical one, and blocks of them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fsu_dask.inputs.cubes import Cube
from fsu_dask.inputs.values import as_float
from fsu_dask.planning.memory import Footprint, check_grid_fits, grid_sizes
from fsu_dask.runtime.progress import compute
from fsu_dask.runtime.resources import MIB
from fsu_dask.selection.placement import place_windows
from fsu_dask.series.layout import lay_out
from fsu_dask.series.plan import SeriesPlan
from fsu_dask.series.worker import Worker
from fsu_dask.simd.workspace import Workspace
from fsu_dask.stages.partition.axes import Partition, partition_axes
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.sample.chunks import Preparation, Sample
from fsu_dask.stages.sample.examples import EXAMPLE_ROWS, Example, by_size, example_of, spread_out
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.survey import Survey, survey_sample
from fsu_dask.stages.solve.outputs import outputs_of, solver_for
from fsu_dask.stages.solve.wild import may_be_wild
from fsu_dask.stages.sort.sorter import Sorter, start_sort

_CANDIDATES = 48  # series, of which many may be empty, as over land
_EXAMPLE_BYTES = 128 * MIB


def plan_series(job: Job, cube: Cube) -> SeriesPlan:
    may_grow = any(any(axis.inherited_ends) for axis in job.requests)
    job, survey = survey_sample(job, must_look=may_grow)
    is_shared = cube.shares_first(job.model.n_axes)
    # The survey of shared rows has ones in place of weights that differ between the series.
    has_seen_weights = survey.summary is not None and (cube.is_shared[-1] or not is_shared)
    if must_weigh := job.model.weighted and not has_seen_weights:
        job = job.for_weights_up_to(_heaviest(cube.columns[-1]))
    survey, has_looked = _for_a_typical_series(job, survey, cube)
    sizes = grid_sizes(job, survey, 1 if cube.is_lazy else cube.n_series)
    sorter = start_sort(job, survey, sizes)
    grids, n_passes = place_windows(job, survey, sorter, sizes)
    n_passes = 1 + has_looked + (0 if is_shared else survey.n_passes + n_passes)
    n_passes += must_weigh and not cube.is_shared[-1]
    return plan_series_on(job, cube, survey, sorter, grids, n_passes)


def _heaviest(weights: Any) -> float:
    return float(compute(np.where(np.isfinite(weights), weights, 0).max(), stage="weights")[0])


def plan_series_on(
    job: Job,
    cube: Cube,
    survey: Survey,
    sorter: Sorter | None,
    grids: Sequence[Grid],
    n_passes: int,
) -> SeriesPlan:
    partition = partition_axes(job, survey, sorter, grids)
    outputs, axes = outputs_of(partition.model, job.options), partition.in_sweep_order
    footprint = Footprint.of(outputs, [a.n_cells for a in axes], [len(a.grid) for a in axes])
    working, n_rows = footprint.whole_task(axes[0]), len(axes[0].grid)
    result = n_rows * footprint.result
    layout = lay_out(cube, result, n_rows * footprint.sums, job.sample.resources)
    sample, task = replace(job.sample, lazy=cube.is_lazy), working + layout.block_bytes
    check_grid_fits(partition.sizes, task, result * cube.n_series, sample, cube.n_series)
    worker = _worker(job, survey, partition, cube, working)
    total = result * cube.n_series
    return SeriesPlan(job, cube, survey, partition, outputs, worker, layout, total, n_passes)


def _worker(job: Job, survey: Survey, partition: Partition, cube: Cube, working: int) -> Worker:
    model, d, n_threads = job.model, job.model.n_axes, job.sample.resources.threads_per_process
    outputs, names = outputs_of(partition.model, job.options), job.sample.preparation.labels[:d]
    placing = Preparation(
        names, d, (as_float,) * d, "none", survey.boundaries, survey.rotation, order=partition.order
    )
    fits_together = cube.shares_first(d) and (cube.is_shared[-1] or not model.weighted)
    return Worker(
        solver_for(job, survey, partition, outputs, None), job.requests, job.sample.preparation,
        placing, fits_together and model.n_responses > 0 and not job.options.keep_sums,
        may_be_wild(job), working,
        Workspace.of(max(job.sample.resources.memory // (2 * working + 1), 1), n_threads),
    )  # fmt: skip


def _for_a_typical_series(job: Job, survey: Survey, cube: Cube) -> tuple[Survey, bool]:
    """And whether that took a look at the cube."""
    is_shared, n_points = cube.shares_first(job.model.n_axes), survey.n_points or cube.n_rows
    n_sets = 1 if is_shared else cube.n_series
    survey = replace(survey, n_sets=n_sets, typical_size=max(n_points // n_sets, 1))
    counts_rows = isinstance(job.options.neighbors, int) and not is_shared
    if not (counts_rows or any(axis.rule for axis in job.requests)):
        return survey, False
    examples, sizes = _examples(job, survey, cube)
    if counts_rows and examples:
        survey = replace(survey, typical_size=float(np.median(sizes)))
    return replace(survey, examples=examples), True


def _examples(job: Job, survey: Survey, cube: Cube) -> tuple[list[Example], Sequence[int]]:
    """A few series that aren't empty, and their sizes. Very long ones are thinned."""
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
    rows = [np.array(preparation(own).columns) for own in found]
    weights = [own[-1] if job.model.weighted else np.ones(own.shape[1]) for own in rows]
    counts, examples = np.array([np.count_nonzero(own > 0) for own in weights]), []
    for place in (chosen := by_size(counts)):
        own, w, n = rows[place], weights[place], rows[place].shape[1]
        sample = Sample.of_arrays(found[place], preparation, job.sample.resources)
        picks, n_effective = own[:, spread_out(n, EXAMPLE_ROWS)], w.sum() ** 2 / (w @ w) * stride
        shape = job.model.n_axes, job.model.weighted
        examples.append(example_of(picks, *shape, n * stride, n_effective, sample))
    return examples, counts[chosen] * stride
