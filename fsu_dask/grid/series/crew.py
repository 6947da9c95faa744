"""A block of series that may have windows of their own. Each class of them has its own worker."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fsu_dask.grid.series.blocks import TOTALS_TABLE, Block, Columns, columns_of
from fsu_dask.grid.series.reading import Reader
from fsu_dask.grid.series.worker import Worker
from fsu_dask.stages.solve.sums import Sums
from fsu_dask.stages.sweep.split import Variables


@dataclass(frozen=True)
class Crew:
    workers: Sequence[Worker]  # one for each class of series that have the same windows

    def columns(self, block: Block, *chunks: Sequence[np.ndarray]) -> Columns:
        return columns_of(self.workers[0].preparation.converters, block.region, chunks)

    def reader(self, columns: Columns, out: Variables) -> Reader:
        return Reader(columns, out, self.workers[0].model)

    def smooth(self, block: Block, columns: Columns) -> Variables:
        """The columns hold all the rows of their series."""
        reader = self.reader(columns, block.out or self.workers[0].allocate(block.n_series))
        self.fill(reader, np.arange(block.n_series), block.classes)
        return reader.out

    def fill(self, reader: Reader, series: np.ndarray, classes: np.ndarray | None) -> None:
        """The `classes` are those of these series."""
        for worker, own in self._each(series, classes):
            worker.smooth(own, reader)

    def sums(self, block: Block, chunk: Sequence[np.ndarray]) -> Sums:
        """The chunk holds only a part of each series."""
        sums = self.workers[0].no_sums(block.n_series)
        reader = self.reader(self.columns(block, chunk), {TOTALS_TABLE: sums.totals.table})
        for worker, series in self._each(np.arange(block.n_series), block.classes):
            worker.add(series, reader, sums.values)
        return sums

    def finish(self, block: Block, sums: Sums) -> Variables:
        out = block.out or self.workers[0].allocate(block.n_series)
        for worker, series in self._each(np.arange(block.n_series), block.classes):
            worker.finish(series, sums, out)
        return out

    def _each(
        self, series: np.ndarray, classes: np.ndarray | None
    ) -> list[tuple[Worker, np.ndarray]]:
        if classes is None:
            return [(self.workers[0], series)]
        ordered, ends = series[np.argsort(classes, kind="stable")], np.bincount(classes).cumsum()
        runs = zip(self.workers, pairwise([0, *ends.tolist()]), strict=False)
        return [(worker, ordered[start:end]) for worker, (start, end) in runs if start < end]
