"""A table's windows at one job's places, which can be read at any levels."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fsu_dask.points.smoother import PointSmoother
from fsu_dask.quantile_fits.batch import codes_of
from fsu_dask.quantile_fits.lens import brackets
from fsu_dask.quantile_fits.own_rows import OwnRows
from fsu_dask.quantile_fits.reader import Readings, WindowReader
from fsu_dask.quantile_fits.spots import Spots
from fsu_dask.quantile_fits.tables import HeldTable
from fsu_dask.rows.rows import Rows
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.windows.windows import Windows

_ROWS_PER_MASS = 10  # about, that an unbounded kernel reaches along one axis


@dataclass(frozen=True)
class Sheet:
    """Its arrays have a first axis of slots, which are the places and sets in a result's order."""

    spots: Spots
    on_grid: Windows | None
    shape: tuple[int, ...]  # of the slots
    totals: Totals
    is_blank: np.ndarray
    crowds: np.ndarray  # about the rows in each window
    blur: np.ndarray  # as in `Masses`
    own_rows: OwnRows | None

    @classmethod
    @np.errstate(invalid="ignore")
    def of(
        cls,
        rows: Rows,
        reader: WindowReader,
        places: Windows | PointSmoother,
        means: Mapping[str, Any],
    ) -> "Sheet":
        """`means` are the variables of the local mean at those places, in memory."""
        if isinstance(places, Windows):
            spots, on_grid = Spots.of_grid(places, rows.survey.n_sets), places
        else:
            spots, on_grid = Spots.of_points(places), None
        shape, density = means["density"].shape, np.nan_to_num(means["density"].reshape(-1))
        sets, volumes = np.zeros(len(density), np.int64), np.zeros(len(density))
        for first, end in spots.runs():
            wanted = spots.wanted(first, end)
            sets[wanted.slots] = codes_of(wanted.starts, first)
            volumes[wanted.slots] = wanted.h.prod(axis=0)
        totals, own_rows = Totals(np.atleast_2d(rows.totals.table))[sets], None
        masses, is_blank = reader.masses(density, volumes, totals), means["degree"].reshape(-1) < 0
        if "n_points" in means:
            crowds = means["n_points"].reshape(-1)
        else:
            shares = masses.sums / totals.weight * _ROWS_PER_MASS**reader.model.n_axes
            crowds = np.fmin(shares, 1) * totals.sizes
        if rows.job.options.leave_one_out:
            own_rows = OwnRows.of(rows, reader, spots, density, totals)
        crowds = crowds * (rows.summary.n_given / rows.summary.n)
        return cls(spots, on_grid, shape, totals, is_blank, crowds, masses.blur, own_rows)

    def read(self, table: HeldTable, levels: np.ndarray) -> Readings:
        """`levels` broadcast to `[slot, response, level, reading]`."""
        shape = (1, table.reader.model.n_responses, len(table.reader.levels), 1)
        levels = np.broadcast_to(levels, np.broadcast_shapes(levels.shape, shape))
        read = partial(table.read, self.spots, self.on_grid, self.crowds)
        if self.own_rows is not None:
            return self.own_rows.without(read(brackets(self.own_rows.levels(levels))))
        blur = self.blur[:, None, None, None] if table.reader.model.degree else 0.0
        return read(brackets(levels, blur))

    def variables(self, table: HeldTable) -> dict[str, np.ndarray]:
        readings = self.read(table, table.reader.levels[:, None])
        return table.reader.variables(readings, self.is_blank, self.totals.lows, self.totals.highs)

    def unfolded(self, variables: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: values.reshape(*self.shape, *values.shape[1:])
            for name, values in variables.items()
        }
