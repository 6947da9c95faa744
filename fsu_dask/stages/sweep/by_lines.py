"""The sweep for an outermost axis that has too few rows to give every thread its own.

First each slab is summed and swept along the inner axes, once. Then each task takes a block of
the lines across all the slabs, and finishes every row of them.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.runtime.exchange import Cuts, Exchange
from fsu_dask.simd.tiles import n_tiles
from fsu_dask.stages.sums.box_sums import BoxSums, Source, parcels_in
from fsu_dask.stages.sweep.feeding import sweep_cells
from fsu_dask.stages.sweep.many_lines import SweptCells
from fsu_dask.stages.sweep.programs import sweep_program
from fsu_dask.stages.sweep.split import Split, Variables, shape_of
from fsu_dask.stages.sweep.steps import Program


class ByLines(Split):
    def add_tasks(self, sums: BoxSums, into: Variables | None = None) -> list[TaskRef]:
        graph, numbers = sums.graph, range(len(self.regions))
        shared, sources = graph.share(self), enumerate(sums.parcels)
        if sums.sample.resources.shared_memory:
            slabs = [graph.add("sweep-slab", ByLines.slab, shared, *own) for own in sources]
            cells = graph.add("sweep-join", SweptCells, *slabs)
            target = None if into is None else graph.share(into)
            return [graph.add("sweep", ByLines.block, shared, n, target, cells) for n in numbers]
        exchange = Exchange(len(numbers))
        dealt = [
            graph.add("sweep-slab", ByLines.dealt_slab, shared, exchange.first_cuts, *own)
            for own in sources
        ]
        pieces = exchange.deliver(graph, "sweep", dealt, ByLines.deal, shared)
        return [graph.add("sweep", ByLines.block, shared, n, None, pieces[n]) for n in numbers]

    @cached_property
    def _first_tiles(self) -> np.ndarray:
        """Of each block, and then the number of tiles."""
        return np.cumsum([0, *(n_tiles(shape_of(region[1:])) for region in self.regions)])

    @cached_property
    def _program(self) -> Program:
        return sweep_program(self.sweeper.outer, self.sweeper.channels.basis)

    def slab(self, slab: int, source: Source) -> np.ndarray:
        edges = self.schedule.shares.slab_edges
        cells, parcels = np.arange(*edges[slab : slab + 2]), parcels_in([source], edges, [slab])
        with self.sweeper.workspace.turn():
            swept = self.sweeper.empty_swept(len(cells))
            sweep_cells(self.sweeper, self.schedule, parcels, cells, cells + 1, swept)
        return swept

    def dealt_slab(self, cuts: Cuts, slab: int, source: Source) -> list[np.ndarray]:
        return self.deal(cuts, self.slab(slab, source))

    def deal(self, cuts: Cuts, *runs: np.ndarray) -> list[np.ndarray]:
        tiles = self._first_tiles[cuts] - self._first_tiles[cuts[0]]
        return [np.concatenate([run[:, a:b] for run in runs]) for a, b in pairwise(tiles.tolist())]

    def block(
        self, number: int, into: Variables | None, cells: SweptCells | np.ndarray
    ) -> Variables:
        """`cells` hold every block's tiles, or as an array only this one's."""
        region, first_tile = self.regions[number], int(self._first_tiles[number])
        if isinstance(cells, np.ndarray):
            cells, first_tile = SweptCells(cells), 0
        with self.sweeper.workspace.turn():
            sums = self.sweeper.sweep_outer(cells, self._program, shape_of(region), first_tile)
            return self.finish(sums, region, into)
