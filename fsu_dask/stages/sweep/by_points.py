"""The sweep of a single axis whose cells are its points, for a sample in memory.

First each slab's points are sorted into one array, and summed in blocks. Then each task finishes a
run of rows from those two. There are no box sums of cells to make and move.
"""

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.errors import InputError
from fsu_dask.runtime.parts import even_slices
from fsu_dask.simd.columns import addresses
from fsu_dask.simd.lanes import WIDTH
from fsu_dask.simd.tiles import new_tile
from fsu_dask.stages.partition.cells import Windows
from fsu_dask.stages.sort.whole import sorted_rows
from fsu_dask.stages.sums.basis import Frame
from fsu_dask.stages.sums.box_sums import BoxSums, Source, parcels_in
from fsu_dask.stages.sweep.one_line import contract_windows, mapping_of
from fsu_dask.stages.sweep.pivots import WindowRuns, in_runs
from fsu_dask.stages.sweep.programs import window_weights
from fsu_dask.stages.sweep.split import Split, Variables, shape_of
from fsu_dask.stages.sweep.sweeper import Sweeper
from fsu_dask.stages.sweep.walking import Blocks, Walk, sum_windows

_BLOCK = 2048  # points. A run of windows walks through up to two blocks that lie in all of them.


class SortedPoints:
    """Tasks in this process fill it slab by slab, and then sum windows on it."""

    def __init__(self, sweeper: Sweeper, slab_edges: np.ndarray) -> None:
        self.sweeper, self.slab_edges, n_points = sweeper, slab_edges, int(slab_edges[-1])
        self.points = np.empty((n_points, sweeper.tensor.n_columns))
        self._places = addresses(list(self.points.T))
        values, edges = sweeper.outer.low, np.union1d(slab_edges, np.arange(0, n_points, _BLOCK))
        _, centres, _, halves = Frame.of_cells(values[edges[:-1]], values[edges[1:] - 1])
        sums = np.zeros((len(edges), sweeper.channels.n_channels))
        self._blocks = Blocks(edges, np.column_stack([centres, halves]), sums)
        self._first_blocks = edges.searchsorted(slab_edges).tolist()

    def fill(self, slabs: slice, source: Source) -> None:
        for slab in range(slabs.start, slabs.stop):
            (parcel,) = parcels_in([source], self.slab_edges, [slab])
            if parcel.n_points != parcel.end - parcel.first:
                raise InputError("The input changed while it was being read. Pass a copy of it.")
            pieces = [runs.joined() for runs in parcel.chunks()]
            points = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
            sorted_rows(points, self.points[parcel.first : parcel.end])
            self._sum_blocks(*self._first_blocks[slab : slab + 2])

    def _sum_blocks(self, first: int, end: int) -> None:
        """Each is a run of one window, which takes no blocks."""
        edges, frames, sums = self._blocks
        (centres, halves), each = (
            np.ascontiguousarray(frames[first:end].T),
            np.arange(end - first + 1),
        )
        start, stop = edges[first:end], edges[first + 1 : end + 1]
        sums[first:end] = 0.0
        runs = WindowRuns(start, stop, each, stop, halves, each, each)
        self._sum(runs, centres, Blocks(edges[:0], frames, sums), sums[first:end])

    def add_windows(self, windows: Windows, first_row: int, sums: np.ndarray) -> None:
        """Add a piece of some windows to their kernel `sums`."""
        sweeper, axis, wiring = self.sweeper, self.sweeper.outer, self.sweeper.channels.wirings[0]
        windows, runs = in_runs(windows, axis.bandwidth)
        origins, lengths = axis.low[runs.pivots - 1], runs.edges[1:] - runs.edges[:-1]
        frame = Frame.at(origins.repeat(lengths), runs.units.repeat(lengths))
        weights = window_weights(axis, windows, sweeper.channels.basis, frame, windows.points)
        rows = windows.points - first_row
        held = sweeper.workspace.zeros("windows", (len(rows), wiring.n_in))
        self._sum(runs, origins, self._blocks, held)
        contract_windows(held, weights, wiring, rows, sums)

    def _sum(self, runs: WindowRuns, origins: np.ndarray, blocks: Blocks, sums: np.ndarray) -> None:
        channels, recipe, n = self.sweeper.channels, self.sweeper.tensor.recipe, sums.shape[1]
        shifts = channels.basis.shift_polynomials(np.empty((2, WIDTH)))
        moving = mapping_of(shifts, channels.wirings[0].shift, n, np.empty(0, np.int32))
        scratch = np.empty_like(self._places), np.empty((2, n)), new_tile(2 * n)
        walk = Walk(*recipe.new_batch(), recipe.products, recipe.centres, *scratch)
        sum_windows(self._places, runs, origins, blocks, moving, walk, sums)


class ByPoints(Split):
    def add_tasks(self, sums: BoxSums, into: Variables | None = None) -> list[TaskRef]:
        graph, shares, n_tasks = sums.graph, self.schedule.shares, self.n_batches(sums)
        points = graph.share(SortedPoints(self.sweeper, shares.slab_edges))
        filled = [
            graph.add("reduce-sort", SortedPoints.fill, points, slabs, sums.parcels[slabs.start])
            for slabs in even_slices(shares.n_slabs, n_tasks)
        ]
        shared = graph.share(self), graph.add("reduce-join", _first, points, *filled)
        target, batches = graph.share(into), even_slices(len(self.regions), n_tasks)
        return [graph.add("sweep", ByPoints.write, *shared, batch, target) for batch in batches]

    def write(self, points: SortedPoints, batch: slice, into: Variables) -> None:
        for region in self.regions[batch]:
            with self.sweeper.workspace.turn():
                sums, (rows,) = self.sweeper.empty_sums(shape_of(region)), region
                for windows in self.sweeper.outer.windows_of(rows.start, rows.stop):
                    points.add_windows(windows, rows.start, sums)
                self.finish(sums, region, into)


def _first(points: SortedPoints, *_filled: None) -> SortedPoints:
    return points
