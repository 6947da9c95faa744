"""A table's windows at one job's places, which can be read at any levels."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fsu_dask.points.smoother import PointSmoother
from fsu_dask.quantile_fits.batch import codes_of
from fsu_dask.quantile_fits.own_rows import OwnRows
from fsu_dask.quantile_fits.reader import Reader, Readings
from fsu_dask.quantile_fits.scanning import brackets
from fsu_dask.quantile_fits.spots import Spots
from fsu_dask.quantile_fits.tables import Table
from fsu_dask.rows.rows import Rows
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.windows.windows import Windows

_MOST_REACHES = 3  # an unbounded kernel's rows are gone through about so far out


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
    def of(
        cls, rows: Rows, reader: Reader, places: Windows | PointSmoother, means: Mapping[str, Any]
    ) -> "Sheet":
        """`means` are the variables of the local mean at those places, in memory."""
        n_sets, density = rows.survey.n_sets, np.nan_to_num(means["density"].reshape(-1))
        on_grid = places if isinstance(places, Windows) else None
        spots = (
            Spots.of_grid(places, n_sets)
            if isinstance(places, Windows)
            else Spots.of_points(places)
        )
        sets, volumes = np.zeros(len(density), np.int64), np.zeros(len(density))
        for first, end in spots.runs():
            wanted = spots.wanted(first, end)
            sets[wanted.slots], volumes[wanted.slots] = (
                codes_of(wanted.starts, first),
                wanted.h.prod(axis=0),
            )
        totals, reach = (
            Totals(np.atleast_2d(rows.totals.table))[sets],
            min(reader.lens.reach, _MOST_REACHES * reader.spacing.reach),
        )
        shares = (
            density
            * volumes
            * (2 * reach) ** reader.model.n_axes
            / abs(np.linalg.det(reader.transform))
        )
        n_given = rows.summary.n_given / rows.summary.n
        crowds = (
            means["n_points"].reshape(-1)
            if "n_points" in means
            else np.minimum(shares, 1) * totals.sizes
        )
        own_rows = (
            OwnRows.of(rows, reader, spots, density, totals)
            if rows.job.options.leave_one_out
            else None
        )
        blur, is_blank = (
            reader.masses(density, volumes, totals).blur,
            means["degree"].reshape(-1) < 0,
        )
        return cls(
            spots,
            on_grid,
            means["density"].shape,
            totals,
            is_blank,
            crowds * n_given,
            blur,
            own_rows,
        )

    def read(self, table: Table, levels: np.ndarray) -> Readings:
        """`levels` broadcast to `[slot, response, level, reading]`."""
        shape = (1, table.reader.model.n_responses, len(table.reader.levels), 1)
        levels = np.broadcast_to(levels, np.broadcast_shapes(levels.shape, shape))
        read = partial(table.read, self.spots, self.on_grid, self.crowds)
        if self.own_rows is not None:
            return self.own_rows.without(read(brackets(self.own_rows.levels(levels))))
        return read(brackets(levels, self.blur[:, None, None, None] if self.blur.any() else 0.0))

    def variables(self, table: Table) -> dict[str, np.ndarray]:
        readings = self.read(table, table.reader.levels[:, None])
        return table.reader.variables(readings, self.is_blank, self.totals.lows, self.totals.highs)

    def unfolded(self, variables: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: values.reshape(*self.shape, *values.shape[1:])
            for name, values in variables.items()
        }
