"""A block of series that have windows of their own. Each class of them goes to its own worker."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsu_dask.grid.series.blocks import Columns
from fsu_dask.grid.series.worker import TOTALS_TABLE, Worker
from fsu_dask.stages.sample.chunks import Preparation
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.solve.sums import Sums
from fsu_dask.stages.sweep.split import Variables


@dataclass(frozen=True)
class MixedWorker:
    """It answers as one `Worker` does."""

    workers: Sequence[Worker]
    classes: np.ndarray  # of the block's series

    @property
    def preparation(self) -> Preparation:
        return self.workers[0].preparation

    def allocate(self, shape: tuple[int, ...]) -> Variables:
        return self.workers[0].allocate(shape)

    def smooth(self, columns: Columns, out: Variables) -> None:
        for worker, series in self._each():
            worker.smooth(_of_series(columns, series), found := self.allocate(series.shape))
            self._write(found, series, out)

    def sums(self, columns: Columns) -> Sums:
        parts = [worker.sums(_of_series(columns, series)) for worker, series in self._each()]
        places = np.argsort(np.argsort(self.classes, kind="stable"))
        values = np.concatenate([part.values for part in parts])[places]
        totals = np.concatenate([part.totals.table for part in parts])[places]
        return replace(parts[0], values=values, totals=Totals(totals))

    def finish(self, sums: Sums, out: Variables) -> None:
        for worker, series in self._each():
            part = replace(sums, values=sums.values[series], totals=sums.totals[series])
            worker.finish(part, found := self.allocate(series.shape))
            self._write(found, series, out)

    def _each(self) -> Iterator[tuple[Worker, np.ndarray]]:
        for code in np.unique(self.classes).tolist():
            yield self.workers[code], np.flatnonzero(self.classes == code)

    def _write(self, found: Variables, series: np.ndarray, out: Variables) -> None:
        for name, values in found.items():
            axis = 0 if name == TOTALS_TABLE else self.workers[0].model.n_axes
            np.moveaxis(out[name], axis, 0)[series] = np.moveaxis(values, axis, 0)


def _of_series(columns: Columns, series: np.ndarray) -> Columns:
    """The last column stands for all the series, even if they share it."""
    chosen = [own if own.shape[1] == 1 else own.take(series, axis=1) for own in columns]
    if all(own.shape[1] < len(series) for own in chosen):
        chosen[-1] = np.broadcast_to(chosen[-1], (len(chosen[-1]), len(series)))
    return chosen
