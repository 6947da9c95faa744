"""What a task does with a block of series."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fsu_dask.runtime.resources import MIB
from fsu_dask.series.blocks import Block, Columns
from fsu_dask.series.summing import BatchSummer, SeriesSums
from fsu_dask.simd.workspace import Workspace
from fsu_dask.spec.axes import AxisOptions
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Preparation
from fsu_dask.stages.sample.survey import check_within_bounds
from fsu_dask.stages.solve.kept_sums import TOTALS
from fsu_dask.stages.solve.statistic import GridSolver
from fsu_dask.stages.solve.wild import warn_if_wild
from fsu_dask.stages.sweep.split import Variables

SIZES = "series_size"  # among the variables: the usable rows of each series
_BATCH_BYTES, _MOST_IN_A_BATCH = 4 * MIB, 128


@dataclass(frozen=True)
class Worker:
    solver: GridSolver
    requests: Sequence[AxisOptions]
    preparation: Preparation  # of all the columns
    placing: Preparation  # of the axes alone, from floats to the sweep's order
    shares_x: bool  # and the weights, if there are any
    watches_for_wild: bool
    series_bytes: int  # of box sums, swept cells and kernel sums
    workspace: Workspace
    _summers: dict[Any, BatchSummer] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_summers": {}}

    @property
    def model(self) -> Model:
        return self.solver.solver.outputs.channels.model

    def smooth(self, columns: Columns, out: Variables) -> None:
        """Fill the variables `[*grid, series, ...]`."""
        block = self._block(columns)
        self._note(block, out)
        is_apart = block.weights[:, 0] > 0
        if not is_apart.all():
            self.solver.solver.blank(out, (*self._grid, ~is_apart))
        with self.workspace.turn():
            if self.shares_x and is_apart.any():
                rows = np.logical_or.reduce(block.usable, axis=1)
                is_together = block.sizes == np.count_nonzero(rows)
                self._fit_together(block, rows, np.flatnonzero(is_together & is_apart), out)
                is_apart &= ~is_together
            for some in self._batches(np.flatnonzero(is_apart), len(block.usable)):
                totals = block.weights[some], block.centres[some]
                self._finish(self._sums_apart(block, some), *totals, some, out)
        if self.watches_for_wild:
            responses = columns[self.model.n_axes :][: self.model.n_responses]
            ends = [(np.fmin.reduce(y, None), np.fmax.reduce(y, None)) for y in responses]
            warn_if_wild(out["estimate"], np.array(ends))

    def sums(self, columns: Columns) -> SeriesSums:
        """Of rows that are only a part of each series."""
        block = self._block(columns)
        with self.workspace.turn():
            batches = self._batches(np.arange(len(block.sizes)), len(block.usable))
            sums = np.concatenate([self._sums_apart(block, some).copy() for some in batches])
        return SeriesSums(sums, block.sizes, block.weights, block.centres)

    def finish(self, whole: SeriesSums, out: Variables) -> None:
        self._note(whole, out)
        self._finish(whole.sums, whole.weights, whole.centres, slice(None), out)

    def allocate(self, shape: tuple[int, ...]) -> Variables:
        """For series of this shape."""
        out = self.solver.allocate((*self.solver.places().shape, *shape))
        if self.solver.solver.options.keep_sums:
            out[TOTALS] = np.empty((*shape, 2 + self.model.n_responses))
        return out | {SIZES: np.empty(shape, np.int64)}

    @property
    def _grid(self) -> tuple[slice, ...]:
        return (slice(None),) * self.model.n_axes

    def _note(self, found: Block | SeriesSums, out: Variables) -> None:
        out[SIZES][:] = found.sizes
        if TOTALS in out:
            out[TOTALS][:] = np.hstack([found.weights, found.centres])

    def _block(self, columns: Columns) -> Block:
        block = Block.of(columns, self.model, self.preparation.labels, self.preparation.missing)
        if any(axis.boundary == "reflect" for axis in self.requests) and block.usable.any():
            axes = [block.column(k, slice(None))[block.usable] for k in range(self.model.n_axes)]
            check_within_bounds([x.min() for x in axes], [x.max() for x in axes], self.requests)
        return block

    def _batches(self, series: np.ndarray, n_rows: int) -> Iterator[Any]:
        """Runs come as slices, which copy nothing."""
        fitting = _BATCH_BYTES // (self.series_bytes + 8 * n_rows * len(self.preparation.labels))
        step = min(1 << max(fitting.bit_length() - 1, 0), _MOST_IN_A_BATCH)
        for some in (series[first : first + step] for first in range(0, len(series), step)):
            yield slice(some[0], some[-1] + 1) if some[-1] - some[0] < len(some) else some

    def _summer(self, kind: Callable[..., BatchSummer], n_series: int) -> tuple[BatchSummer, int]:
        """With the size of its batches: a power of two, so that few tables are made."""
        size = 1 << (n_series - 1).bit_length()
        if (kind, size) not in self._summers:
            shared = self.model, self.solver.solver.options, self.solver.axes, self.workspace
            self._summers[kind, size] = kind(size, *shared)
        return self._summers[kind, size], size

    def _sums_apart(self, block: Block, some: Any) -> np.ndarray:
        d, usable = self.model.n_axes, block.usable[:, some].T
        columns = [block.column(place, some).T for place in range(len(block.columns))]
        for r, centres in enumerate(block.centres[some].T):
            columns[d + r] = columns[d + r] - centres[:, None]
        columns.insert(0, np.broadcast_to(np.arange(len(usable))[:, None] * 1.0, usable.shape))
        flat = [column.ravel() if usable.all() else column[usable] for column in columns]
        flat[1 : d + 1] = self.placing(flat[1 : d + 1]).columns
        summer, size = self._summer(BatchSummer.apart, len(usable))
        sums = summer.sums(flat)
        return sums.reshape(size, -1, sums.shape[-1])[: len(usable)]

    def _finish(
        self, sums: np.ndarray, weights: np.ndarray, centres: np.ndarray, some: Any, out: Variables
    ) -> None:
        places = self.solver.places()
        own = self.solver.allocate((len(sums), *places.shape))
        self.solver.solver.finish_groups(own, sums, places, weights, centres)
        for name, values in own.items():
            out[name][(*self._grid, some)] = np.moveaxis(values, 0, self.model.n_axes)

    def _fit_together(
        self, block: Block, rows: np.ndarray, series: np.ndarray, out: Variables
    ) -> None:
        model, places, chosen = (
            self.model,
            self.solver.places(),
            slice(None) if rows.all() else rows,
        )
        axes = self.placing([x[chosen, 0] for x in block.columns[: model.n_axes]]).columns
        weights = [w[chosen, 0] for w in block.columns[-1:] if model.weighted]
        for some in self._batches(series, len(rows)):
            n = len(block.sizes[some])
            summer, size = self._summer(BatchSummer.together, n)
            y, centres = np.zeros((len(axes[0]), size, model.n_responses)), block.centres[some]
            for r in range(model.n_responses):
                np.subtract(
                    block.column(model.n_axes + r, some)[chosen], centres[:, r], y[:, :n, r]
                )
            weight, squared = block.weights[some][0]
            solver = replace(
                self.solver.solver, outputs=summer.outputs, weight=weight, squared_weight=squared,
                response_centres=np.pad(centres, ((0, size - n), (0, 0))).ravel(),
            )  # fmt: skip
            own = solver.allocate(places.shape)
            columns = [*axes, *y.reshape(len(y), math.prod(y.shape[1:])).T, *weights]
            solver.finish(own, summer.sums(columns), places)
            for name, _, dims, *_ in summer.outputs.variables:
                shape = (size, model.n_responses, *own[name].shape[model.n_axes + 1 :])
                values = own[name].reshape(*places.shape, *(shape if dims else (1,)))
                out[name][(*self._grid, some)] = values[(*self._grid, slice(n))]
