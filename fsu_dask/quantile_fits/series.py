"""The quantiles of a cube that keeps its shape, in the tasks that smooth its blocks of series."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fsu_dask.grid.memory import check_grid_fits
from fsu_dask.grid.series import reading
from fsu_dask.grid.series.blocks import Columns
from fsu_dask.grid.series.crew import Crew
from fsu_dask.grid.series.layout import lay_out
from fsu_dask.grid.series.smoother import SeriesSmoother
from fsu_dask.grid.series.worker import Worker
from fsu_dask.quantile_fits.batch import IN_CACHE, Batch, starts_of, usable_rows
from fsu_dask.quantile_fits.parts import MOST_ROWS
from fsu_dask.quantile_fits.reader import Readings, WindowReader
from fsu_dask.quantile_fits.spots import Spots
from fsu_dask.rows.rows import Rows
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.sweep.split import Variables
from fsu_dask.windows.windows import Windows

# These go among a block's variables, beside those of the local mean.
FITTED = {"estimate": "quantile/estimate", "gradient": "quantile/gradient"}
_READ_TOGETHER = 16  # series, since a cube with time first has so many in a line of the cache


@dataclass(frozen=True, kw_only=True)
class QuantileWorker(Worker):
    reader: WindowReader
    spots: Spots  # of one series, in the order of the input's axes
    order: tuple[int, ...]  # of the axes in a block's variables

    def allocate(self, n_series: int) -> Variables:
        model, out = self.reader.model, super().allocate(n_series)
        shape = (*out["estimate"].shape, len(self.reader.levels))
        out[FITTED["estimate"]] = np.empty(shape)
        if model.degree:
            out[FITTED["gradient"]] = np.empty((*shape, model.n_axes))
        return out

    def smooth(self, series: np.ndarray, reader: reading.Reader) -> None:
        """The local mean comes first, for the density, the totals and the checks of the rows."""
        of_the_mean = {name: own for name, own in reader.out.items() if name not in FITTED.values()}
        super().smooth(series, reading.Reader(reader.columns, of_the_mean, self.model))
        has_rows = reader.totals.weight[series] > 0
        for name in reader.out.keys() & FITTED.values():
            reader.out[name][series[~has_rows]] = np.nan
        series, step = series[has_rows], max(IN_CACHE // (reader.n_rows + self.spots.counts[0]), 1)
        taken = step * math.ceil(_READ_TOGETHER / step) if reader.n_rows < IN_CACHE else step
        order = None
        if reader.columns[0].shape[1] == 1:  # rows in the order of a shared x spare each a sort
            order = np.argsort(self._placed(reader.columns, 0)[0], kind="stable")
        for first in range(0, len(series), taken):
            some = series[first : first + taken]
            columns = [_of_series(column, some, order) for column in reader.columns]
            for at in range(0, len(some), step):
                self._fill(
                    some[at : at + step],
                    self._batch([own[at : at + step] for own in columns]),
                    reader,
                )

    def _placed(self, columns: Columns, series: int | None = None) -> list[np.ndarray]:
        x = [own if series is None else own[:, series] for own in columns[: self.model.n_axes]]
        with np.errstate(invalid="ignore"):
            return replace(self.placing, order=None)([np.asarray(own, float) for own in x]).columns

    def _batch(self, columns: Columns) -> Batch:
        """These are `[series, row]`."""
        model, flat = self.reader.model, [np.asarray(own, float).reshape(-1) for own in columns]
        is_usable = usable_rows(model, flat)
        flat = flat if is_usable.all() else [own[is_usable] for own in flat]
        flat[: model.n_axes] = self._placed(flat)
        return Batch.of(
            model, flat, starts_of(np.count_nonzero(is_usable.reshape(columns[0].shape), axis=1))
        )

    def _fill(self, series: np.ndarray, rows: Batch, block: reading.Reader) -> None:
        reader, out, questions = self.reader, block.out, self.reader.questions
        wanted = self.spots.for_copies(len(series)).wanted(0, len(series))
        readings, totals = Readings.blank(len(wanted.slots), reader, 1), block.totals[series]
        swept, given = 1 + np.arange(len(self.order)), 1 + np.array(self.order)
        density, degree = (np.moveaxis(out[n][series], swept, given) for n in ("density", "degree"))
        totals = totals[np.arange(len(series)).repeat(self.spots.counts[0])]
        masses = reader.masses(density.reshape(-1)[wanted.slots], wanted.h.prod(axis=0), totals)
        trends = reader.trends(rows, questions) if reader.model.degree else [None] * len(questions)
        for question, trend in zip(questions, trends, strict=True):
            readings.enter(
                question, reader.answer_with_masses(rows, question, trend, wanted, masses)
            )
        found = reader.variables(readings, degree.reshape(-1) < 0, totals.lows, totals.highs)
        for name, values in found.items():
            shaped = values.reshape(*degree.shape, *values.shape[1:])
            out[FITTED.get(name, name)][series] = np.moveaxis(shaped, given, swept)


def _of_series(column: np.ndarray, series: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """`[series, row]`."""
    is_run = series[-1] - series[0] == len(series) - 1
    if column.shape[1] > 1:
        column = column[:, series[0] : series[-1] + 1] if is_run else column[:, series]
    rows = np.ascontiguousarray((column if order is None else column[order]).T, float)
    return np.broadcast_to(rows, (len(series), len(column)))


def with_quantiles(means: SeriesSmoother, rows: Rows, windows: Windows) -> SeriesSmoother | None:
    """Its blocks also have the `FITTED` variables. None if a task can't take whole series.

    `rows` and `windows` are the job's own.
    """
    plan, model, cube = means.plan, rows.job.model, means.plan.cube
    n_values = np.size(rows.job.options.quantile) * model.n_responses
    n_values *= math.prod(means.partition.sizes) * (1 + model.n_axes * (model.degree > 0))
    series_bytes = means.result_bytes // cube.n_series + 8 * n_values
    layout = lay_out(cube, plan.types, series_bytes, means.resources.memory, means.resources)
    if layout.way == "add" or cube.n_rows > MOST_ROWS:
        return None
    sample = replace(rows.job.sample, lazy=cube.is_lazy, resources=means.resources)
    result_bytes = series_bytes * cube.n_series
    check_grid_fits(means.partition.sizes, layout.block_bytes, result_bytes, sample, cube.n_series)
    workers = []
    for worker, own, on_grid in zip(
        plan.crew.workers, windows.members, means.windows.members, strict=True
    ):
        ordered = Windows([Grid(grid.points, grid.points, grid.widths) for grid in on_grid.grids])
        reader, spots = WindowReader.of(rows, own), Spots.of_grid(ordered, 1)
        order = means.partition.order
        workers.append(QuantileWorker(**vars(worker), reader=reader, spots=spots, order=order))
    return replace(
        means, plan=plan._replace(layout=layout, crew=Crew(workers)), result_bytes=result_bytes
    )
