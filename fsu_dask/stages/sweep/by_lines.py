"""The sweep for an outermost axis that has too few rows to give every thread its own.

First each slab is summed and swept along the inner axes, once. Then each task takes a block of
the lines across all the slabs, and finishes every row of them. Where the swept cells are very
large, that is done in waves of a few slabs, and the blocks add up what each wave gives.
"""

import math
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.runtime.exchange import Cuts, Exchange
from fsu_dask.runtime.parts import even_slices
from fsu_dask.simd.tiles import n_tiles
from fsu_dask.stages.sums.box_sums import BoxSums, Source, parcels_in
from fsu_dask.stages.sweep.feeding import SlabRows, sweep_cells
from fsu_dask.stages.sweep.nested import Sweep, SweptCells
from fsu_dask.stages.sweep.programs import sweep_program
from fsu_dask.stages.sweep.split import Split, Variables, shape_of
from fsu_dask.stages.sweep.steps import Program


class ByLines(Split):
    def add_tasks(self, sums: BoxSums, into: Variables | None = None) -> list[TaskRef]:
        graph, numbers = sums.graph, range(len(self.regions))
        shared, sources = graph.share(self), enumerate(sums.parcels)
        if sums.sample.resources.shared_memory:
            return self._add_waves(sums, shared, None if into is None else graph.share(into))
        exchange = Exchange(len(numbers))
        dealt = [
            graph.add("sweep-slab", ByLines.dealt_slab, shared, exchange.first_cuts, *own)
            for own in sources
        ]
        pieces = exchange.deliver(graph, "sweep", dealt, ByLines.deal, shared)
        return [graph.add("sweep", ByLines.block, shared, n, None, pieces[n]) for n in numbers]

    def _add_waves(self, sums: BoxSums, shared: TaskRef, into: TaskRef | None) -> list[TaskRef]:
        graph, gates = sums.graph, list[TaskRef]()
        tasks: list[Any] = [None] * len(self.regions)
        for wave, own in enumerate(self._waves):
            slabs = [
                graph.add(
                    "sweep-slab", ByLines.slab, shared, slab, sums.parcels[slab], *gates[-2:-1]
                )
                for slab in range(own.start, own.stop)
            ]
            cells, is_last = graph.add("sweep-join", SweptCells, *slabs), own is self._waves[-1]
            step = ByLines.block if is_last else partial(ByLines.add_wave, wave=wave)
            tasks = [
                graph.add("sweep", step, shared, number, into, cells, earlier)
                for number, earlier in enumerate(tasks)
            ]
            gates += [] if is_last else [graph.add("sweep-join", _wait_for, *tasks)]
        return tasks

    @cached_property
    def _waves(self) -> list[slice]:
        return even_slices(self.schedule.shares.n_slabs, self.schedule.shares.n_waves)

    @cached_property
    def _first_tiles(self) -> np.ndarray:
        """Of each block, and then the number of tiles."""
        return np.cumsum([0, *(n_tiles(shape_of(region[1:])) for region in self.regions)])

    @cached_property
    def _sweeps(self) -> list[Sweep | Program]:
        edges, sweeper, outer = self.schedule.shares.slab_edges, self.sweeper, self.sweeper.outer
        parts = (outer.part(edges[wave.start], edges[wave.stop]) for wave in self._waves)
        programs = (sweep_program(part, sweeper.channels.bases[0]) for part in parts)
        return [sweeper.outer_sweep(program, len(outer.grid)) for program in programs]

    def slab(self, slab: int, source: Source, *_gate: None) -> np.ndarray:
        edges = self.schedule.shares.slab_edges
        cells, parcels = np.arange(*edges[slab : slab + 2]), parcels_in([source], edges, [slab])
        rows = SlabRows.of(self.sweeper.tensor, cells, cells + 1)
        with self.sweeper.workspace.turn():
            swept = self.sweeper.empty_swept(len(cells))
            sweep_cells(self.sweeper, self.schedule, parcels, rows, swept)
        return swept

    def dealt_slab(self, cuts: Cuts, slab: int, source: Source) -> list[np.ndarray]:
        return self.deal(cuts, self.slab(slab, source))

    def deal(self, cuts: Cuts, *runs: np.ndarray) -> list[np.ndarray]:
        tiles = self._first_tiles[cuts] - self._first_tiles[cuts[0]]
        return [np.concatenate([run[:, a:b] for run in runs]) for a, b in pairwise(tiles.tolist())]

    def add_wave(
        self, number: int, into: Variables | None, cells: SweptCells, earlier: np.ndarray | None,
        wave: int,
    ) -> np.ndarray:  # fmt: skip
        """A block's kernel sums so far."""
        shape, first_tile = shape_of(self.regions[number]), int(self._first_tiles[number])
        size = math.prod(shape), len(self.sweeper.channels.outputs)
        sums = np.zeros(size) if earlier is None else _to_add_to(earlier, into)
        with self.sweeper.workspace.turn():
            self.sweeper.sweep_outer(cells, self._sweeps[wave], shape, sums, first_tile)
        return sums

    def block(
        self, number: int, into: Variables | None, cells: SweptCells | np.ndarray,
        earlier: np.ndarray | None = None,
    ) -> Variables:  # fmt: skip
        """`cells` hold every block's tiles, or as an array only this one's."""
        region, first_tile = self.regions[number], int(self._first_tiles[number])
        if isinstance(cells, np.ndarray):
            cells, first_tile = SweptCells(cells), 0
        with self.sweeper.workspace.turn():
            sweep, shape = self._sweeps[-1], shape_of(region)
            sums = self.sweeper.empty_sums(shape) if earlier is None else _to_add_to(earlier, into)
            self.sweeper.sweep_outer(cells, sweep, shape, sums, first_tile)
            return self.finish(sums, region, into)


def _to_add_to(earlier: np.ndarray, into: Variables | None) -> np.ndarray:
    """Workers may retry a task of a lazy result. Whole arrays are filled here, and only once."""
    return earlier.copy() if into is None else earlier


def _wait_for(*_sums: np.ndarray) -> None:
    """Slabs that depend on this can't start before an earlier wave's cells are freed."""
