"""The sweep as tasks that each finish a run of rows of the outermost grid axis.

A task partitions that axis anew by its own windows alone. Slabs that its windows' ends cut are
summed and swept on the spot; those in between enter by a few totals, which all tasks share.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.runtime.parts import even_slices
from fsu_dask.runtime.spool import Stored
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.partition.slabs import Needs
from fsu_dask.stages.sums.box_sums import BoxSums, Source, parcels_in
from fsu_dask.stages.sums.parcels import Parcel
from fsu_dask.stages.sweep.by_points import sweep_points
from fsu_dask.stages.sweep.feeding import sweep_cells
from fsu_dask.stages.sweep.nested import SweptCells
from fsu_dask.stages.sweep.programs import sweep_program
from fsu_dask.stages.sweep.split import Region, Split, Variables, shape_of
from fsu_dask.stages.sweep.totals import Totals, add_totals, holders_of, together

_LEAST_BATCHES = 32  # so that a few threads still finish at about the same time


class ByRows(Split):
    def add_tasks(self, sums: BoxSums, into: Variables | None = None) -> list[TaskRef]:
        graph, needs = sums.graph, self.schedule.shares.needs
        shared = graph.share(self)
        totals = add_totals(sums, shared)

        def inputs(some: Sequence[Needs]) -> list[TaskRef]:
            sources = sums.sources(slab for own in some for slab in own.cut)
            return sources + holders_of(totals, (span for own in some for span in own.totals))

        if into is None:
            return [
                graph.add("sweep", ByRows.rows, shared, number, *inputs([own]))
                for number, own in enumerate(needs)
            ]
        n_batches = max(2 * sums.sample.resources.n_threads, _LEAST_BATCHES)
        target = graph.share(into)
        return [
            graph.add("sweep", ByRows.write, shared, batch, target, *inputs(needs[batch]))
            for batch in even_slices(len(needs), n_batches)
        ]

    def write(self, batch: slice, into: Variables, *inputs: Source | Totals) -> None:
        sources, totals = _sorted_out(inputs)
        for number in range(batch.start, batch.stop):
            self._finish_rows(number, sources, totals, into)

    def rows(self, number: int, *inputs: Source | Totals) -> Variables:
        return self._finish_rows(number, *_sorted_out(inputs), None)

    def _finish_rows(
        self, number: int, sources: Sequence[Source], totals: Totals, into: Variables | None
    ) -> Variables:
        sweeper, shares, region = self.sweeper, self.schedule.shares, self.regions[number]
        needs, rows = shares.needs[number], region[0]
        parcels = parcels_in(sources, shares.slab_edges, needs.cut)
        local, edges = sweeper.outer.rows(rows.start, rows.stop), shares.slab_edges
        with sweeper.workspace.turn():
            sums = sweeper.empty_sums(shape_of(region))
            if self.schedule.sorts_slabs:
                own = {(int(edges[a]), int(edges[b])): totals[a, b] for a, b in needs.totals}
                pieces = local.windows
                is_done = [sweep_points(sweeper, w, rows.start, parcels, own, sums) for w in pieces]
                local = replace(local, windows=tuple(compress(pieces, np.logical_not(is_done))))
            if local.windows:
                self._sweep_cells(local, region, needs, parcels, totals, sums)
            return self.finish(sums, region, into)

    def _sweep_cells(
        self, local: Axis, region: Region, needs: Needs, parcels: Sequence[Parcel], totals: Totals,
        sums: np.ndarray,
    ) -> None:  # fmt: skip
        sweeper, shares = self.sweeper, self.schedule.shares
        spans, cut = sorted([(slab, slab + 1) for slab in needs.cut] + needs.totals), set(needs.cut)
        keep = span_edges = shares.slab_edges[np.array(spans, np.int64).reshape(-1, 2)]
        if spans and not sweeper.channels.model.joins_cells:
            keep = np.arange(span_edges[0, 0], span_edges[-1, 1])
        local, first, end = local.coarsened(np.unique(keep))
        n_cells = np.diff(np.searchsorted(first, span_edges))[:, 0]
        is_own = np.repeat(np.array([slab in cut for slab, _ in spans], bool), n_cells)
        own = sweeper.workspace.empty("swept", (int(is_own.sum()), *sweeper.swept_shape))
        sweep_cells(sweeper, self.schedule, parcels, first[is_own], end[is_own], own)
        runs: list[Stored] = []
        for span, count in zip(spans, n_cells.tolist(), strict=True):
            if span[0] in cut:
                runs.append(own[:count])
                own = own[count:]
            elif count:
                runs.append(totals[span])
        program = sweep_program(local, sweeper.channels.bases[0], region[0].start)
        sweeper.sweep_outer(SweptCells(*runs), program, shape_of(region), sums)


def _sorted_out(inputs: Sequence[Source | Totals]) -> tuple[list[Source], Totals]:
    sources = [own for own in inputs if not isinstance(own, dict)]
    return sources, together(own for own in inputs if isinstance(own, dict))
