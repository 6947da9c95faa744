"""Values at points, with every window and tile settled, but no sums yet."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fsu_dask.points.layout import FOR_FRAMES, Layout, check_points_fit, lay_out
from fsu_dask.points.neighbors import with_neighbors
from fsu_dask.points.outline import Outline, outline_points
from fsu_dask.points.places import Points
from fsu_dask.points.records import Fields, Records, WidthsOfRecords, records_of
from fsu_dask.points.sums.choosing import outputs_for_pairs, summer_for
from fsu_dask.points.tasks import PointTasks, Worker
from fsu_dask.rows.columns import with_column
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.layers import portable
from fsu_dask.smoother import Estimates
from fsu_dask.stages.partition.axes import check_volume
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.solve.statistic import ESTIMATE_ALONE, Solver
from fsu_dask.windows.windows import Windows


@dataclass(frozen=True)
class PointSmoother:
    """Each point is summed for its own set, or once for each set. A set is a root of each tree."""

    rows: Rows
    windows: Windows
    points: Points
    records: Records
    outline: Outline
    units: np.ndarray  # typical bandwidths
    layout: Layout
    n_passes: int

    @classmethod
    def of(cls, rows: Rows, windows: Windows, points: Points) -> "PointSmoother":
        """`points` are `given` or `of_rows`."""
        job, points = rows.job, points.among(rows)
        leaves_out = job.options.leave_one_out and points.are_rows
        # A robust fit's weights have seen the row that is left out, and so may its range.
        n_own = job.model.n_responses * (
            leaves_out and job.model.limited and not job.options.robust
        )
        fields = Fields(job.model.n_axes, leaves_out, windows.vary_by_point, rows.has_sets, n_own)
        fields = fields._replace(has_count=leaves_out and job.model.counted)
        if (n_points := points.sample.n_rows) is not None:
            check_points_fit(rows, points, fields, points.sample.block_rows or [n_points])
        records, n_passes = _located(rows, windows, points, fields)
        outline = outline_points(records, rows.totals, points.sample.small and rows.numbered.small)
        if n_points is None:
            check_points_fit(rows, points, fields, outline.block_rows)
        units = least = most = np.nan_to_num(windows.typical, nan=1.0)
        if windows.vary_by_point and outline.n_points:
            units = np.median(outline.picks[:, fields.widths], axis=0)
            least, most = outline.low[fields.widths], outline.high[fields.widths]
        check_volume(least)
        outline = outline.for_each(points.set_offsets)
        layout = lay_out(rows, windows, points, fields, outline, units)
        windows = windows if windows.of_rows else windows.found_to_span(least, most)
        n_passes += rows.n_passes + windows.n_passes + 1
        return cls(rows, windows, points, records, outline, units, layout, n_passes)

    @classmethod
    def at_own_rows(cls, rows: Rows, windows: Windows) -> "PointSmoother":
        """Each row is in its own value, and only the estimate itself is wanted."""
        plain = rows.asking(leave_one_out=False, **ESTIMATE_ALONE)
        return cls.of(plain, windows, Points.of_rows(plain))

    @property
    def is_lazy(self) -> bool:
        return self.rows.numbered.lazy or self.points.sample.lazy

    def for_rows(self, rows: Rows) -> "PointSmoother":
        if not rows.job.model.cumulative:
            return replace(self, rows=rows)
        if self.points.wrap_around(rows):  # a cdf tells the end of a period from its start
            return self.of(rows, self.windows, self.points)
        known = self.windows, self.points, self.records.fields, self.outline, self.units
        return replace(self, rows=rows, layout=lay_out(rows, *known))

    def with_held_windows(self) -> "PointSmoother":
        """Bandwidths that vary are found just once, for several rounds."""
        is_needed = self.is_lazy and self.windows.vary_by_point
        return replace(self, records=self.records.held(self.points.sample)) if is_needed else self

    def estimates(self) -> Estimates:
        """Beside the result's variables come the points' own columns, labels and bandwidths."""
        sample = self.rows.numbered
        if not self.is_lazy:
            variables = self.tasks(sample).computed()
        elif sample.resources.shared_memory:
            variables = portable(self._lazy(sample), lambda: self._lazy(sample.for_workers()))
        else:
            variables = self._lazy(sample)
        return Estimates(variables | self.points.columns_in_memory(), self.rows.totals, self.rows)

    def as_column(self, name: str, held_rows: Sample) -> Sample:
        """The rows that are its points get one of its variables as their last column."""
        return with_column(held_rows, name, *self.tasks(self.rows.numbered).held(name))

    def tasks(self, sample: Sample) -> PointTasks:
        return PointTasks.of(self.worker, sample, self.records, self.layout, self.is_lazy)

    @cached_property
    def worker(self) -> Worker:
        rows, survey, fields = self.rows, self.rows.survey, self.records.fields
        model = rows.job.model
        if self.windows.own or any(np.ptp(grid.widths) for grid in self.windows.grids):
            model = replace(model, kernel=model.kernel.for_varying_bandwidths())
        outputs = outputs_for_pairs(model, rows.job.options, self.outline.n_pairs(rows))
        extents = [survey.extent(k) for k in range(model.n_axes)]
        frame_memory = int(FOR_FRAMES * rows.job.sample.resources.task_memory)
        return Worker(
            summer_for(rows, outputs.channels, fields, self.units, frame_memory),
            Solver(outputs, extents, survey.boundaries, survey.transform),
            fields,
            self.units,
            rows.totals,
            self.outline.light_weights,
            self.outline.runners_up,
            self.outline.block_rows,
            self.points.set_offsets,
            WidthsOfRecords(self.windows) if self.windows.own else None,
        )

    def _lazy(self, sample: Sample) -> dict[str, Any]:
        return self.tasks(sample).lazy(self.points)


def _located(rows: Rows, windows: Windows, points: Points, fields: Fields) -> tuple[Records, int]:
    """The records get their bandwidths. Their outline takes so many passes over the rows."""
    records, n_passes = records_of(points.sample, fields, rows.job.model), int(points.are_rows)
    if (neighbors := windows.neighbors) is not None:
        records = with_neighbors(records, neighbors, rows.survey.boundaries)
        n_passes = n_passes if neighbors.sorter.sample.resident else 2 * (n_passes + 1)
    elif windows.vary_by_point:
        records = records.with_widths(WidthsOfRecords(windows, points.set_offsets is None))
    if windows.vary_by_point and not (points.sample.lazy or rows.numbered.lazy):
        records = records.held(points.sample)
    return records, n_passes
