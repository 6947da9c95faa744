"""What series that have the same `x` can share, and when that is worth its tables."""

import math
from typing import NamedTuple

import numpy as np

from fsu_dask.grid.batches import Batches
from fsu_dask.grid.series.blocks import TOTALS_TABLE, Columns
from fsu_dask.grid.series.lanes import LaneSummer, fit_in_lanes
from fsu_dask.grid.series.linear import LinearFit, is_linear, moments_of
from fsu_dask.grid.series.reading import Reader
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.solve.statistic import Solver
from fsu_dask.stages.solve.sums import Sums

# In the time that one row takes when it is summed apart: a place of the grid, and the tables of
# shared rows, in all and for each of those rows.
_PLACE_COST, _TABLES_COST, _TABLE_ROW_COST = 10, 300_000, 16


class SharedRows(NamedTuple):
    summer: LaneSummer
    linear: LinearFit | None = None  # for the series without gaps


def is_worth_sharing(batches: Batches, columns: Columns, n_series: int, room: int) -> bool:
    """The tables and a tile may take so many bytes."""
    if any(x.shape[1] > 1 for x in columns[: batches.model.n_axes]):
        return False
    n_rows, n_places = len(columns[0]), math.prod(len(axis.grid) for axis in batches.axes)
    is_repaid = (
        n_series * (n_rows + _PLACE_COST * n_places) > _TABLES_COST + _TABLE_ROW_COST * n_rows
    )
    return is_repaid and fit_in_lanes(batches.channels, batches.axes, n_rows, room)


def shared_rows(
    batches: Batches, solver: Solver | None, columns: Columns, x: Columns, n_each: float
) -> SharedRows:
    """`x` is in the order of the sweep. Each thread takes so many series.

    Without a `solver`, only their sums are wanted.
    """
    model, axes = batches.model, batches.axes
    summer, weights = LaneSummer(batches.channels, axes, x, n_each), columns[model.weighing_columns]
    summer.table(0)
    if not (solver and is_linear(solver.outputs)) or any(
        w.shape[1] > 1 or (w < 0).any() for w in weights
    ):
        return SharedRows(summer)
    zeros = [np.zeros((len(x[0]), 1))] * model.n_responses
    out = {TOTALS_TABLE: np.empty((1, Totals.width(model.n_responses)))}
    one = Reader([*columns[: model.n_axes], *zeros, *weights], out, model)
    values, totals = summer.sums(one, np.arange(1), batches.workspace), one.totals
    if not totals.weight[0] > 0:
        return SharedRows(summer)
    sums = Sums(batches.channels, values.reshape(1, *(len(axis.grid) for axis in axes), -1), totals)
    moments = LaneSummer(moments_of(model), axes, x, n_each, only_responses=True)
    moments.table(0)
    return SharedRows(summer, LinearFit.of(moments, solver, batches.options, batches.places, sums))
