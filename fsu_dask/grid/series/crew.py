"""A block of series that may have windows of their own. Each class of them has its own worker."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fsu_dask.grid.series.blocks import Block, Columns, columns_of
from fsu_dask.grid.series.worker import Worker
from fsu_dask.stages.solve.sums import Sums
from fsu_dask.stages.sweep.split import Variables


@dataclass(frozen=True)
class Crew:
    workers: Sequence[Worker]  # one for each class of series that have the same windows

    def columns(self, block: Block, *chunks: Sequence[np.ndarray]) -> Columns:
        return columns_of(self.workers[0].preparation.converters, block.region, chunks)

    def smooth(self, block: Block, columns: Columns) -> Variables:
        """The columns hold all the rows of their series."""
        out = block.out or self.workers[0].allocate(block.n_series)
        for worker, series in self._each(block):
            worker.smooth(series, columns, out)
        return out

    def sums(self, block: Block, chunk: Sequence[np.ndarray]) -> Sums:
        """The chunk holds only a part of each series."""
        sums, columns = self.workers[0].no_sums(block.n_series), self.columns(block, chunk)
        for worker, series in self._each(block):
            worker.add(series, columns, sums)
        return sums

    def finish(self, block: Block, sums: Sums) -> Variables:
        out = block.out or self.workers[0].allocate(block.n_series)
        for worker, series in self._each(block):
            worker.finish(series, sums, out)
        return out

    def _each(self, block: Block) -> Iterator[tuple[Worker, np.ndarray]]:
        if block.classes is None:
            yield self.workers[0], np.arange(block.n_series)
            return
        order, start = np.argsort(block.classes, kind="stable"), 0
        for worker, size in zip(self.workers, np.bincount(block.classes).tolist(), strict=False):
            if size:
                yield worker, order[start : (start := start + size)]
