"""From the keywords and the rows to the windows, in as few passes as those need.

A point has the window that a grid through it would have.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fsu_dask.rows.rows import Rows
from fsu_dask.spec.rules import SELECTORS, rule_of_thumb
from fsu_dask.stages.partition import bandwidths
from fsu_dask.stages.partition.grids import Grid, make_grids
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sample.examples import Example
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.preview import Previewer
from fsu_dask.stages.sample.scan import ScanSettings, scan
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.sort.sorter import Sorter
from fsu_dask.windows.defaults.adapting import adapt_grids, may_vary
from fsu_dask.windows.defaults.joint import LEAST_AXES, JointWidths, choose_joint_widths
from fsu_dask.windows.defaults.validation import WidthsAt
from fsu_dask.windows.row_widths import windows_of_rows
from fsu_dask.windows.windows import Neighbors, Windows, along_each_axis


def choose_windows(rows: Rows, sizes: Sequence[int] | None) -> Windows:
    """`sizes` are the grid's points along each axis, or None for scattered points."""
    job, survey, sorter = rows.job, rows.survey, rows.sorter
    if sorter is None:
        assert sizes is not None
        return Windows(make_grids(job, survey, None, sizes, [a.bandwidth for a in job.requests]))
    if job.model.row_widths:
        return windows_of_rows(rows, sorter, sizes)
    if sizes is not None:
        sorter.sort_if_sparse(sizes)
    fixed, n_passes = fixed_bandwidths(job, survey, sorter)
    if sizes is None:
        windows = Windows(list(map(Grid.anywhere, fixed)), n_passes)
    else:
        windows = Windows(make_grids(job, survey, sorter, sizes, fixed), n_passes)
    if job.options.neighbors is not None:
        return _by_neighbors(windows, job.options.neighbors, rows, sorter)
    # A density's default leaves its rule only to suit a grid.
    if any(axis.adapts for axis in job.requests) and (job.model.n_responses or sizes):
        return _adapted(windows, job, survey, sorter)
    return windows


def fixed_bandwidths(
    job: Job, survey: Survey, sorter: Sorter
) -> tuple[list[np.ndarray | None], int]:
    """These are given or ruled. They come with the passes that selectors took for them."""
    if job.options.bandwidth_matrix is not None and survey.rotation is not None:
        return list(survey.rotation.scales[:, None]), 0
    ruled, n_passes = bandwidths.ruled_bandwidths(job, survey, sorter), 0
    for rule in (rule for rule in SELECTORS if any(a.rule == rule for a in job.requests)):
        from fsu_dask.windows.search.selector import select_bandwidths  # SciPy loads slowly

        judged, previewer = survey, sorter.previewer
        if survey.examples:
            sample, summary = scan(_middle_example(job, survey), ScanSettings(job.table.weighted))
            judged = replace(survey, sample=sample)
            previewer = Previewer(sample, summary, job.table.weighted)
            n_passes += 2
        ruled, more = select_bandwidths(rule, job, judged, previewer, ruled)
        n_passes += more
    given = enumerate(axis.bandwidth for axis in job.requests)
    return [np.array([ruled[k]]) if k in ruled else h for k, h in given], n_passes


def _by_neighbors(windows: Windows, neighbors: int | float, rows: Rows, sorter: Sorter) -> Windows:
    options, survey = rows.job.options, rows.survey
    if options.at:
        n_rows = sorter.summary.n - options.leave_one_out
        counts = bandwidths.neighbors_per_axis(neighbors, n_rows, survey)
        return replace(windows, neighbors=Neighbors(counts, sorter))
    points = [grid.points for grid in windows.grids]
    found = bandwidths.neighbor_bandwidths(points, neighbors, survey, sorter)
    grids = [replace(grid, bandwidth=h) for grid, h in zip(windows.grids, found, strict=True)]
    return replace(windows, grids=grids)


def _adapted(windows: Windows, job: Job, survey: Survey, sorter: Sorter) -> Windows:
    model, preview, reach = job.model, sorter.previewer.preview(), job.model.kernel.reach
    is_free = may_vary(model) and all(axis.adapts for axis in job.requests)
    if job.options.at and model.n_axes >= LEAST_AXES and is_free and not survey.examples:
        joint = choose_joint_widths(preview, model, sum(sorter.summary.counts))
        lengths = np.array([[boundary.high - boundary.low] for boundary in survey.boundaries])
        at_points = partial(_from_joint, joint, lengths, reach)
        return replace(windows, at_points=at_points, is_joint=True)
    grids, widths, n_passes = adapt_grids(job, survey, preview, windows.grids)
    windows = Windows(grids, windows.n_passes + n_passes)
    if not job.options.at:
        return windows
    pairs = zip(widths, grids, strict=True)
    along = [partial(_from_widths, at, grid.factor, reach) for at, grid in pairs]
    return replace(windows, at_points=partial(along_each_axis, along))


@np.errstate(over="ignore")
def _from_widths(widths: WidthsAt, factor: float, reach: float, z: np.ndarray) -> np.ndarray:
    return widths(z, factor) / reach


def _from_joint(
    widths: JointWidths, lengths: np.ndarray, reach: float, z: np.ndarray
) -> np.ndarray:
    # A window as long as a bounded axis holds all of it. A longer one only adds copies of rows.
    return np.minimum(widths(z), lengths) / reach


def _middle_example(job: Job, survey: Survey) -> Sample:
    """This is the example whose rule of thumb gives the median window."""

    def volume(example: Example) -> float:
        axes = enumerate(job.requests)
        spreads = (bandwidths.spread_along(axis, k, example.preview, survey) for k, axis in axes)
        return math.prod(rule_of_thumb("scott", s, job.model, example.n_effective) for s in spreads)

    ordered = sorted(list(filter(volume, survey.examples)) or survey.examples, key=volume)
    return ordered[len(ordered) // 2].sample
