"""What a task does with series that have the same windows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.grid.batches import Batches
from fsu_dask.grid.series.blocks import TOTALS_TABLE, Columns
from fsu_dask.grid.series.flattening import flattened
from fsu_dask.grid.series.reading import Reader
from fsu_dask.grid.series.sharing import SharedRows, is_worth_sharing, shared_rows
from fsu_dask.simd.workspace import Workspace
from fsu_dask.spec.axes import AxisOptions
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Preparation, missing_values
from fsu_dask.stages.sample.survey import check_within_bounds
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.solve.statistic import Solver
from fsu_dask.stages.solve.sums import Sums
from fsu_dask.stages.sweep.split import Variables


@dataclass(frozen=True)
class Worker:
    """It fills arrays `[series, *grid, ...]` at some `series` of a block, whose numbers rise."""

    solver: Solver
    batches: Batches
    requests: Sequence[AxisOptions]
    preparation: Preparation  # of all the columns
    placing: Preparation  # of the axes alone, from floats to the sweep's order
    room: int  # in bytes, for series that share their rows
    shared: SharedRows | None = None  # if every block has the same

    @property
    def model(self) -> Model:
        return self.batches.model

    def smooth(self, series: np.ndarray, reader: Reader) -> None:
        """The reader has all the rows of its series."""
        workspace, left = self.batches.workspace, series
        with workspace.turn():
            shared = self.shared or self._shared_rows(reader.columns, len(series), self.solver)
            if shared and shared.linear:
                left = shared.linear.fill(reader, series, workspace)
            for batch, with_rows, values in self._summed(reader, left, shared) if len(left) else ():
                self._write(values, with_rows, reader.out)
                if self.model.weighted or len(with_rows) < len(batch):
                    self.solver.blank(reader.out, batch[reader.totals.weight[batch] == 0])
        self._check_missing(reader, series)

    def add(self, series: np.ndarray, reader: Reader, sums: np.ndarray) -> None:
        """The reader has only a part of each series. Their `sums` start at zero."""
        with self.batches.workspace.turn():
            shared = self._shared_rows(reader.columns, len(series), None)
            for _, with_rows, values in self._summed(reader, series, shared):
                sums[with_rows] = values.reshape(-1, *sums.shape[1:])
        self._check_missing(reader, series)

    def finish(self, series: np.ndarray, sums: Sums, out: Variables) -> None:
        out[TOTALS_TABLE][series] = sums.totals.table[series]
        self._write(sums.values[series], series, out)

    def allocate(self, n_series: int) -> Variables:
        totals = np.empty((n_series, Totals.width(self.model.n_responses)))
        return self.solver.allocate((n_series, *self.batches.places.shape)) | {TOTALS_TABLE: totals}

    def no_sums(self, n_series: int) -> Sums:
        channels, width = self.solver.outputs.channels, Totals.width(self.model.n_responses)
        values = np.zeros((n_series, *self.batches.places.shape, len(channels.outputs)))
        return Sums(channels, values, Totals(np.empty((n_series, width))))

    def prepared(self, columns: Columns | None, n_series: int, n_threads: int) -> "Worker":
        """Make the tables for so many series, and compile what they will repay.

        If `columns` are given, every block has those that have the width one.
        """
        with self.batches.workspace.turn():
            shared = columns and self._shared_rows(columns, n_series, self.solver, n_threads)
        if not shared:
            self.batches.prepare()
        return replace(self, shared=shared or None)

    def _check_missing(self, reader: Reader, series: np.ndarray) -> None:
        if self.preparation.missing != "raise":
            return
        if self.model.counted:  # the sizes then tell of no gaps
            some, counts = slice(None), reader.columns[self.model.weighing_columns.start]
        elif len(gappy := series[reader.totals[series].sizes < reader.n_rows]):
            some, counts = slice(gappy[0], gappy[0] + 1), np.ones(1)
        else:
            return
        for name, column in zip(self.preparation.labels, reader.columns, strict=False):
            if not (
                np.isfinite(column[:, some] if column.shape[1] > 1 else column) | (counts == 0)
            ).all():
                raise missing_values(name)

    def _shared_rows(
        self, columns: Columns, n_series: int, solver: Solver | None, n_threads: int = 1
    ) -> SharedRows | None:
        """None if the series are better summed apart."""
        if not is_worth_sharing(self.batches, columns, n_series, self.room):
            return None
        x = [np.where(np.isfinite(own), own, np.nan)[:, 0] for own in columns[: self.model.n_axes]]
        try:
            self._check_bounds(x)
        except InputError:  # only if a series can use that row, which summing apart finds out
            return None
        x = self.placing(x).columns
        return shared_rows(self.batches, solver, columns, x, n_series / n_threads)

    def _check_bounds(self, x: Columns) -> None:
        if any(axis.boundary == "reflect" for axis in self.requests) and len(x[0]):
            check_within_bounds(map(np.fmin.reduce, x), map(np.fmax.reduce, x), self.requests)

    def _summed(
        self, reader: Reader, series: np.ndarray, shared: SharedRows | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Batches of the series, those of each that have any rows, and their kernel sums."""
        step = self.batches.size_in_lanes if shared else self.batches.size(reader.n_rows)
        summed = shared.summer.sums if shared else self._apart
        for batch in (series[first : first + step] for first in range(0, len(series), step)):
            values = summed(reader, batch, self.batches.workspace)
            is_whole = len(values) == len(batch)
            yield batch, batch if is_whole else batch[reader.totals[batch].sizes > 0], values

    def _apart(self, reader: Reader, series: np.ndarray, workspace: Workspace) -> np.ndarray:
        d, (codes, *flat) = self.model.n_axes, flattened(reader, series, workspace)
        self._check_bounds(flat[:d])
        flat[:d] = self.placing(flat[:d]).columns
        return self.batches.apart(int(codes[-1]) + 1 if len(codes) else 0, codes, flat)

    def _write(self, values: np.ndarray, series: np.ndarray, out: Variables) -> None:
        """A run of series goes straight to its place."""
        if not len(series):
            return
        places, run = (
            self.batches.places._replace(sets=series.shape),
            slice(series[0], series[-1] + 1),
        )
        if is_run := run.stop - run.start == len(series):
            found = {name: own[run] for name, own in out.items()}
        else:
            found = self.solver.allocate(places.shape)
        totals = Totals(out[TOTALS_TABLE][run if is_run else series]).beside(self.model.n_axes)
        self.solver.finish(found, values.reshape(-1, values.shape[-1]), places, totals)
        for name in () if is_run else found:
            out[name][series] = found[name]
