"""A job at points with every window and tile settled, but no sums yet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import Task

from fsu_dask.runtime.graph import Graph
from fsu_dask.scattered.layout import FOR_FRAMES, Layout, count_row_tiles, steps_of, tile_points
from fsu_dask.scattered.neighbors import with_neighbors
from fsu_dask.scattered.outline import Outline, outline_points
from fsu_dask.scattered.points import Fields, Located, Points, Records, records_of
from fsu_dask.scattered.sums.cumulative import CumulativeSummer
from fsu_dask.scattered.sums.decay import DecaySummer
from fsu_dask.scattered.sums.row_widths import RowWidthSummer
from fsu_dask.scattered.sums.summing import Summer, TreeSummer
from fsu_dask.scattered.tiling import Tiling
from fsu_dask.selection.at_points import PointWindows
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.solve.outputs import outputs_at_points
from fsu_dask.stages.solve.statistic import Outputs
from fsu_dask.stages.sort.sorter import Sorter
from fsu_dask.stages.sums.channels import KernelChannels

_MOST_CHANNELS = 1500  # with more, frames hold too few points to beat the direct sum
_PAIRS_PER_CHANNEL = 20_000  # of a point and a row, that repay the wiring of one channel


@dataclass(frozen=True)
class PointPlan:
    job: Job  # with the model as the windows have settled it
    survey: Survey
    sorter: Sorter
    rows: Sample  # as `numbered_rows` gives them
    points: Points
    windows: PointWindows
    records: Records
    outline: Outline
    units: np.ndarray  # typical bandwidths
    grids: Sequence[Grid]  # the least and the largest bandwidth of each axis, unless it has a grid
    layout: Layout
    n_passes: int

    @property
    def outputs(self) -> Outputs[KernelChannels]:
        return _outputs(self.job, self.sorter.summary.n * self.outline.n_points)

    @property
    def is_lazy(self) -> bool:
        return self.rows.lazy or self.points.sample.lazy

    @property
    def summer(self) -> Summer:
        job, channels, boundaries = self.job, self.outputs.channels, self.survey.boundaries
        if job.model.cumulative:
            by_row, one_thread = (
                bool(job.options.point_bandwidth),
                self.rows.resources.within_a_task,
            )
            return CumulativeSummer(job.model, boundaries, by_row, one_thread)
        if job.options.point_bandwidth:
            return RowWidthSummer(channels, boundaries[0], float(self.units[0]))
        is_plain = len(channels.outputs) == 1 and not job.options.leave_one_out
        is_open_line = [boundary.kind for boundary in boundaries] == ["open"]
        if is_plain and is_open_line and job.options.kernel == "laplacian":
            return DecaySummer(float(self.units[0]))
        return self.tree_summer

    @property
    def tree_summer(self) -> TreeSummer:
        return TreeSummer(
            self.outputs.channels, self.survey.boundaries, self.job.response_centres, self.units,
            self.sorter.summary.weight, int(FOR_FRAMES * self.rows.resources.task_memory),
        )  # fmt: skip

    def with_job(self, job: Job) -> "PointPlan":
        """At the same points, with the same windows."""
        known = self.survey, self.sorter, self.rows, self.records.fields, self.outline, self.windows
        return replace(self, job=job, layout=_lay_out(job, *known, self.units))


def plan_points(
    job: Job, survey: Survey, sorter: Sorter, rows: Sample, points: Points, windows: PointWindows
) -> PointPlan:
    records, n_passes = _located(job, survey, sorter, points.sample, windows)
    if windows.vary and not (points.sample.lazy or rows.lazy):
        records = records.held(points.sample)
    outline, widths = (
        outline_points(records, points.sample.small and rows.small),
        records.fields.widths,
    )
    units = least = most = np.nan_to_num(windows.fixed, nan=1.0)
    if windows.vary and outline.n_points:
        units = np.median(outline.picks[:, widths], axis=0)
        least, most = outline.low[widths], outline.high[widths]
    if (least < most).any():
        kernel = job.model.kernel.for_varying_bandwidths()
        job = replace(job, model=replace(job.model, kernel=kernel))
    layout = _lay_out(job, survey, sorter, rows, records.fields, outline, windows, units)
    grids = _as_grids(job, windows, least, most)
    n_passes += survey.n_passes + sorter.n_passes + sorter.previewer.n_passes + 1
    return PointPlan(
        job, survey, sorter, rows, points, windows, records, outline, units, grids, layout, n_passes
    )


def _located(
    job: Job, survey: Survey, sorter: Sorter, points: Sample, windows: PointWindows
) -> tuple[Records, int]:
    """The records with their widths, and the passes over the sample that their outline takes."""
    fields = Fields(job.model.n_axes, job.options.leave_one_out, windows.vary)
    records, n_passes = (
        records_of(points, fields, job.table.weighted),
        int(job.options.at == "sample"),
    )
    if windows.neighbors:
        sorter = windows.among or sorter
        records = with_neighbors(records, windows.neighbors, survey.boundaries, sorter)
        return records, n_passes if sorter.sample.resident else 2 * (n_passes + 1)
    if windows.at is not None:
        graph = Graph(records.tasks)
        shared = graph.share(windows.at)
        blocks = [Task(None, _with_widths, block, fields, shared) for block in records.blocks]
        records = replace(records, tasks=graph.tasks, blocks=blocks)
    return records, n_passes


def _lay_out(
    job: Job, survey: Survey, sorter: Sorter, rows: Sample, fields: Fields, outline: Outline,
    windows: PointWindows, units: np.ndarray,
) -> Layout:  # fmt: skip
    n_rows, is_by_row = sorter.summary.n, bool(job.options.point_bandwidth)
    outputs = _outputs(job, n_rows * outline.n_points)
    tiling, streams, size = tile_points(outline, fields, outputs, units, rows, n_rows, is_by_row)
    if streams:
        return Layout(tiling, None, [], size)
    n_tiles, at_once = count_row_tiles(rows, n_rows)
    row_tiling, steps = _tile_rows(job, sorter, outline, units, n_tiles), []
    row_tiles, fixed = row_tiling.tiles, np.maximum(units, windows.widest_row)
    for tile in tiling.tiles if outline.n_points else ():
        h = outline.widest(tile.low, tile.high) if windows.vary else fixed
        steps.append(steps_of(tile, h, row_tiles, job.model, survey.boundaries, at_once))
    return Layout(tiling, row_tiling, steps or [[]], size)


def _outputs(job: Job, n_pairs: int) -> Outputs[KernelChannels]:
    has_frames = not (
        job.model.kernel.is_approximate or job.options.point_bandwidth or job.model.cumulative
    )
    worthwhile = 1 << (n_pairs // _PAIRS_PER_CHANNEL).bit_length()
    return outputs_at_points(job.model, job.options, min(worthwhile, _MOST_CHANNELS) * has_frames)


def _with_widths(
    located: Located, fields: Fields, at: Callable[[np.ndarray], np.ndarray]
) -> Located:
    records = np.asarray(located.records)
    if len(records):
        records[:, fields.widths] = at(records[:, : fields.n_axes].T).T
    return located


def _tile_rows(
    job: Job, sorter: Sorter, outline: Outline, units: np.ndarray, n_tiles: int
) -> Tiling:
    box = sorter.summary.low, sorter.summary.high
    if n_tiles == 1:
        return Tiling(*box)
    if job.options.at == "sample":
        picks = outline.picks[:, : len(units)]
        return Tiling.of(picks.clip(*box), outline.counts, box, units, n_tiles)
    picks = sorter.previewer.preview().axes.T
    return Tiling.of(picks, np.ones(len(picks)), box, units, n_tiles)


def _as_grids(job: Job, windows: PointWindows, least: np.ndarray, most: np.ndarray) -> list[Grid]:
    grids, factors = [], windows.factors or [1.0] * len(least)
    for k, (axis, factor) in enumerate(zip(job.requests, factors, strict=True)):
        widened = axis.adapts and bool(most[k] > factor * windows.fixed[k] * (1 + 1e-9))
        ends = np.array([least[k], most[k]])
        grids.append(Grid(np.empty(0), np.empty(0), ends, factor=factor, widened=widened))
    return grids
