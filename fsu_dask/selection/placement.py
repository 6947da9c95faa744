"""Each axis's grid with its bandwidths, from the keywords and as few passes as they need."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fsu_dask.selection.defaults.adapting import adapt_grids
from fsu_dask.spec.rules import SELECTORS, rule_of_thumb
from fsu_dask.stages.partition import bandwidths
from fsu_dask.stages.partition.grids import Grid, make_grids
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sample.examples import Example, pick_examples
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.preview import Previewer
from fsu_dask.stages.sample.scan import ScanSettings, scan
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.sort.sorter import Sorter


def place_windows(
    job: Job, survey: Survey, sorter: Sorter | None, sizes: Sequence[int]
) -> tuple[list[Grid], int]:
    """The grids, and the passes over the data that they took."""
    options = job.options
    if sorter is None:
        return make_grids(job, survey, None, sizes, [axis.bandwidth for axis in job.requests]), 0
    fixed, n_passes = fixed_bandwidths(job, survey, sorter)
    grids = make_grids(job, survey, sorter, sizes, fixed)
    if options.neighbors is not None:
        points = [grid.points for grid in grids]
        found = bandwidths.neighbor_bandwidths(points, options.neighbors, survey, sorter)
        grids = [replace(grid, bandwidth=h) for grid, h in zip(grids, found, strict=True)]
    if any(axis.adapts for axis in job.requests):
        grids, more = adapt_grids(job, survey, sorter.previewer.preview(), grids)
        n_passes += more
    return grids, n_passes + sorter.n_passes + sorter.previewer.n_passes


def fixed_bandwidths(
    job: Job, survey: Survey, sorter: Sorter
) -> tuple[list[np.ndarray | None], int]:
    """Those that are given or ruled, and the passes that selectors took for them."""
    if job.options.bandwidth_matrix is not None and survey.rotation is not None:
        return list(survey.rotation.scales[:, None]), 0
    ruled, n_passes = bandwidths.ruled_bandwidths(job, survey, sorter), 0
    for rule in (rule for rule in SELECTORS if any(a.rule == rule for a in job.requests)):
        from fsu_dask.selection.search.selector import select_bandwidths  # SciPy loads slowly

        own, previewer = survey, sorter.previewer
        if survey.examples:
            sample, summary = scan(_middle_example(job, survey), ScanSettings(job.table.weighted))
            own, previewer = (
                replace(survey, sample=sample),
                Previewer(sample, summary, job.table.weighted),
            )
            n_passes += 2
        ruled, more = select_bandwidths(rule, job, own, previewer, ruled)
        n_passes += more
    given = enumerate(axis.bandwidth for axis in job.requests)
    return [np.array([ruled[k]]) if k in ruled else h for k, h in given], n_passes


def with_examples(job: Job, survey: Survey, sorter: Sorter | None) -> Survey:
    """If the sample has groups, and a rule is to suit them."""
    if sorter is None or sorter.summary.groups is None or not any(a.rule for a in job.requests):
        return survey
    examples = pick_examples(sorter.previewer, sorter.summary.groups)
    return replace(survey, examples=examples, n_passes=survey.n_passes + bool(examples))


def _middle_example(job: Job, survey: Survey) -> Sample:
    """That whose rule of thumb gives the median window."""

    def volume(example: Example) -> float:
        axes = enumerate(job.requests)
        spreads = (bandwidths.spread_along(axis, k, example.preview, survey) for k, axis in axes)
        return math.prod(rule_of_thumb("scott", s, job.model, example.n_effective) for s in spreads)

    ordered = sorted([own for own in survey.examples if volume(own)] or survey.examples, key=volume)
    return ordered[len(ordered) // 2].sample
