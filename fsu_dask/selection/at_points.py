"""The windows of scattered points: what a grid through each of them would have."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fsu_dask.selection.defaults.adapting import adapt_widths, may_vary
from fsu_dask.selection.defaults.joint import LEAST_AXES, JointWidths, choose_joint_widths
from fsu_dask.selection.defaults.validation import WidthsAt
from fsu_dask.selection.placement import fixed_bandwidths
from fsu_dask.stages.partition.bandwidths import neighbors_per_axis
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.sort.sorter import Sorter
from fsu_dask.stages.sort.whole import sorted_order

AlongAxis = Callable[[np.ndarray], np.ndarray]  # the bandwidths at sorted places


@dataclass(frozen=True)
class PointWindows:
    """Each axis has its `fixed` bandwidth, unless one of the next two says otherwise."""

    fixed: np.ndarray
    at: Callable[[np.ndarray], np.ndarray] | None = None  # of `z[axis, point]`
    neighbors: Sequence[int] = ()  # along each axis
    factors: Sequence[float] = ()  # by which a default left its rule
    widest_row: float = 0.0  # if rows have their own bandwidths, and `fixed` is the typical one
    is_joint: bool = False  # each width depends on all of a point's coordinates
    among: Sorter | None = None  # whose rows the neighbours are, if not just the job's own

    @property
    def vary(self) -> bool:
        return self.at is not None or bool(self.neighbors)


def choose_windows(job: Job, survey: Survey, sorter: Sorter) -> tuple[PointWindows, int]:
    """With the passes that they took, beside the sorter's."""
    options, model = job.options, job.model
    found, n_passes = fixed_bandwidths(job, survey, sorter)
    fixed = np.array([np.nan if h is None else h[0] for h in found])
    if options.neighbors is not None:
        n_rows = sorter.summary.n - options.leave_one_out
        counts = neighbors_per_axis(options.neighbors, n_rows, survey)
        return PointWindows(fixed, neighbors=counts), n_passes
    # A density's default leaves its rule only to suit a grid.
    if not (model.n_responses and any(axis.adapts for axis in job.requests)):
        return PointWindows(fixed), n_passes
    preview = sorter.previewer.preview()
    is_free = may_vary(model) and all(axis.adapts for axis in job.requests)
    if model.n_axes >= LEAST_AXES and is_free and not survey.examples:
        joint = choose_joint_widths(preview, model, sum(sorter.summary.counts))
        lengths = np.array([[own.high - own.low] for own in survey.boundaries])
        at = partial(_from_joint, joint, lengths, model.kernel.reach)
        return PointWindows(fixed, at, is_joint=True), n_passes
    grids = [Grid(np.zeros(1), np.zeros(1), np.array([h])) for h in fixed]
    widths, factors, more = adapt_widths(job, survey, preview, grids)
    along = [
        partial(_from_widths, own, factor, model.kernel.reach)
        for own, factor in zip(widths, factors, strict=True)
    ]
    return PointWindows(fixed, partial(along_each_axis, along), factors=factors), n_passes + more


def along_each_axis(along: Sequence[AlongAxis], z: np.ndarray) -> np.ndarray:
    h = np.empty(z.shape)
    for own, places, found in zip(along, z, h, strict=True):
        order = sorted_order(places)
        found[order] = own(places[order])
    return h


@np.errstate(over="ignore")
def _from_widths(widths: WidthsAt, factor: float, reach: float, z: np.ndarray) -> np.ndarray:
    return widths(z, factor) / reach


def _from_joint(
    widths: JointWidths, lengths: np.ndarray, reach: float, z: np.ndarray
) -> np.ndarray:
    # A window as long as a bounded axis holds all of it. A longer one only adds copies of rows.
    return np.minimum(widths(z), lengths) / reach
