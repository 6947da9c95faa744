"""Points on one axis that many sets share. They are a grid, which is swept faster."""

from dataclasses import dataclass

import numpy as np

from fsu_dask.jobs.by_class import ClassSmoother, finished
from fsu_dask.points.places import WIDTHS, Points
from fsu_dask.rows.rows import Rows
from fsu_dask.smoother import Estimates, Smoother
from fsu_dask.windows.windows import Windows


def line_through(rows: Rows, windows: Windows, points: Points) -> Windows | None:
    """These windows have the points as their grid, if that can stand for them."""
    model, (boundary, *_), arrays = rows.job.model, rows.survey.boundaries, points.table.arrays
    if not (rows.has_sets or rows.series) or model.n_axes > 1 or model.row_widths:
        return None
    if arrays is None or points.are_labelled or rows.survey.rotation:
        return None
    (z,) = points.sample.preparation(arrays).columns
    if not len(z) or not (boundary.low <= z.min() and z.max() <= boundary.high):
        return None
    return windows.through(z, boundary)


@dataclass(frozen=True)
class LineSmoother:
    """It answers for the points with the smoother of their grid."""

    on_grid: Smoother | ClassSmoother
    windows: Windows  # as at points
    points: Points

    @classmethod
    def of(
        cls, on_grid: Smoother | ClassSmoother, windows: Windows, points: Points
    ) -> "LineSmoother":
        h = on_grid.windows.grids[0].widths[None]
        return cls(on_grid, windows.found_to_span(h.min(axis=1), h.max(axis=1)), points)

    @property
    def rows(self) -> Rows:
        return self.on_grid.rows

    @property
    def n_passes(self) -> int:
        return self.on_grid.n_passes

    def finished(self) -> Estimates:
        estimates = finished(self.on_grid)
        h = self.on_grid.windows.grids[0].widths_at_coordinates.copy()
        if own := self.on_grid.windows.own:
            h = np.stack([one.grids[0].widths_at_coordinates for one in own.members], 1)[
                :, own.classes
            ]
        about_points = {WIDTHS: h[..., None]} | self.points.columns_in_memory()
        return estimates._replace(variables=estimates.variables | about_points)
