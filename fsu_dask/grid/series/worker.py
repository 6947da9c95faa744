"""What a task does with a block of series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fsu_dask.grid.batches import Batches, rounded_size
from fsu_dask.grid.series.blocks import Block, Columns
from fsu_dask.spec.axes import AxisOptions
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Preparation
from fsu_dask.stages.sample.survey import check_within_bounds
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.solve.statistic import Places, Solver, places_of
from fsu_dask.stages.solve.sums import Sums
from fsu_dask.stages.sweep.split import Variables

TOTALS_TABLE = "totals/table"  # among the variables: each series' `Totals`
_MOST_TOGETHER = 128  # as responses, whose channels must all be wired


@dataclass(frozen=True)
class Worker:
    """It fills variables that are `[*grid, series, ...]`."""

    solver: Solver
    batches: Batches
    requests: Sequence[AxisOptions]
    preparation: Preparation  # of all the columns
    placing: Preparation  # of the axes alone, from floats to the sweep's order
    shares_x: bool  # and the weights, if there are any

    @property
    def model(self) -> Model:
        return self.batches.model

    @property
    def places(self) -> Places:
        return places_of(self.batches.axes)

    def smooth(self, columns: Columns, out: Variables) -> None:
        """The columns hold all the rows of their series."""
        block = self._block(columns)
        out[TOTALS_TABLE][:] = block.totals.table
        is_apart = block.totals.weight > 0
        if not is_apart.all():
            self.solver.blank(out, (*self._grid, ~is_apart))
        with self.batches.workspace.turn():
            if self.shares_x and is_apart.any():
                rows = np.logical_or.reduce(block.usable, axis=1)
                is_together = block.totals.sizes == np.count_nonzero(rows)
                self._fit_together(block, rows, np.flatnonzero(is_together & is_apart), out)
                is_apart &= ~is_together
            for batch in self._batches(np.flatnonzero(is_apart), len(block.usable)):
                self._write(self._sums_apart(block, batch), batch, out)

    def sums(self, columns: Columns) -> Sums:
        """The columns hold only a part of each series."""
        block = self._block(columns)
        with self.batches.workspace.turn():
            batches = self._batches(np.arange(block.usable.shape[1]), len(block.usable))
            values = [self._sums_apart(block, batch).values.copy() for batch in batches]
        return Sums(self.solver.outputs.channels, np.concatenate(values), block.totals)

    def finish(self, sums: Sums, out: Variables) -> None:
        out[TOTALS_TABLE][:] = sums.totals.table
        self._write(sums, slice(None), out)

    def allocate(self, shape: tuple[int, ...]) -> Variables:
        """The series have this shape."""
        totals = np.empty((*shape, Totals.width(self.model.n_responses)))
        return self.solver.allocate((*self.places.shape, *shape)) | {TOTALS_TABLE: totals}

    @property
    def _grid(self) -> tuple[slice, ...]:
        return (slice(None),) * self.model.n_axes

    def _block(self, columns: Columns) -> Block:
        block = Block.of(columns, self.model, self.preparation.labels, self.preparation.missing)
        if any(axis.boundary == "reflect" for axis in self.requests) and block.usable.any():
            axes = [block.column(k, slice(None))[block.usable] for k in range(self.model.n_axes)]
            check_within_bounds([x.min() for x in axes], [x.max() for x in axes], self.requests)
        return block

    def _batches(self, series: np.ndarray, n_rows: int, most: float = np.inf) -> Iterator[Any]:
        """Runs come as slices, which copy nothing."""
        step = int(min(self.batches.size(n_rows), most))
        for batch in (series[first : first + step] for first in range(0, len(series), step)):
            yield slice(batch[0], batch[-1] + 1) if batch[-1] - batch[0] < len(batch) else batch

    def _sums_apart(self, block: Block, batch: Any) -> Sums:
        d, usable, totals = self.model.n_axes, block.usable[:, batch].T, block.totals[batch]
        columns = [block.column(place, batch).T for place in range(len(block.columns))]
        for place, centres in zip(self.model.response_columns, totals.centres.T, strict=True):
            columns[place] = columns[place] - centres[:, None]
        columns.insert(0, np.broadcast_to(np.arange(len(usable))[:, None] * 1.0, usable.shape))
        codes, *flat = (column.ravel() if usable.all() else column[usable] for column in columns)
        flat[:d] = self.placing(flat[:d]).columns
        values = self.batches.apart(len(usable), codes, flat)
        shape = len(usable), *self.places.shape, values.shape[-1]
        return Sums(self.solver.outputs.channels, values.reshape(shape), totals)

    def _write(self, sums: Sums, batch: Any, out: Variables) -> None:
        for name, values in sums.finished(self.solver, [self.places]).items():
            out[name][(*self._grid, batch)] = np.moveaxis(values, 0, self.model.n_axes)

    def _fit_together(
        self, block: Block, rows: np.ndarray, series: np.ndarray, out: Variables
    ) -> None:
        """These series all have just these rows."""
        model, places, chosen = self.model, self.places, slice(None) if rows.all() else rows
        axes = self.placing([x[chosen, 0] for x in block.columns[: model.n_axes]]).columns
        weights = [w[chosen, 0] for w in block.columns[model.weight_column :]]
        for batch in self._batches(series, len(rows), _MOST_TOGETHER):
            totals = block.totals[batch]
            size = rounded_size(n := len(totals.table))
            y = np.zeros((len(axes[0]), size, model.n_responses))
            for r, place in enumerate(model.response_columns):
                np.subtract(block.column(place, batch)[chosen], totals.centres[:, r], y[:, :n, r])
            summer = self.batches.as_responses(size)
            values = summer.sums([*axes, *y.reshape(len(y), size * model.n_responses).T, *weights])
            solver = replace(self.solver, outputs=summer.outputs)
            found = solver.allocate(places.shape)
            solver.finish(found, values, places, totals.as_responses(size))
            for name, _, dims, *_ in summer.outputs.variables:
                shape = (size, model.n_responses, *found[name].shape[model.n_axes + 1 :])
                by_series = found[name].reshape(*places.shape, *(shape if dims else (1,)))
                out[name][(*self._grid, batch)] = by_series[(*self._grid, slice(n))]
