"""Each axis's grid with its bandwidths, from the keywords and as few passes as they need."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fsu_dask.selection.defaults.adapting import adapt_grids
from fsu_dask.spec.rules import SELECTORS
from fsu_dask.stages.partition import bandwidths
from fsu_dask.stages.partition.grids import Grid, make_grids
from fsu_dask.stages.sample.job import Job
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

        ruled, more = select_bandwidths(rule, job, survey, sorter.previewer, ruled)
        n_passes += more
    given = enumerate(axis.bandwidth for axis in job.requests)
    return [np.array([ruled[k]]) if k in ruled else h for k, h in given], n_passes
