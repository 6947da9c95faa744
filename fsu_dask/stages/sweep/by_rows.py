"""The sweep as tasks that each finish a run of rows of the outermost grid axis.

A task partitions that axis anew by its own windows alone. Slabs that its windows' ends cut are
summed and swept on the spot; those in between enter by a few totals, which all tasks share.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.runtime.parts import even_slices
from fsu_dask.stages.partition.slabs import Needs, Span
from fsu_dask.stages.sums.box_sums import BoxSums, Source, parcels_in
from fsu_dask.stages.sweep.feeding import SlabRows, sweep_cells
from fsu_dask.stages.sweep.nested import Sweep, SweptCells
from fsu_dask.stages.sweep.programs import sweep_program
from fsu_dask.stages.sweep.split import Split, Variables, shape_of
from fsu_dask.stages.sweep.steps import Program
from fsu_dask.stages.sweep.totals import Totals, add_totals, holders_of, together

_MOST_PLANNED_ROWS = 2**14  # more would keep the other tasks waiting
_FEW_PLANS = 2


class _Plan(NamedTuple):
    """A task's own partition of the outermost axis."""

    rows: SlabRows  # the cells that it sums itself
    runs: list[slice | Span]  # all its cells in turn: some of those, or a total
    sweep: Sweep | Program


@dataclass(frozen=True)
class ByRows(Split):
    plans: Sequence[_Plan | None] = ()  # of each task, if they are made ahead

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "plans": ()}

    def planned(self) -> "ByRows":
        """In turn the plans are quick. In their own tasks, the code would be out of the cache."""
        return replace(self, plans=list(map(self._plan, range(len(self.regions)))))

    def add_tasks(self, sums: BoxSums, into: Variables | None = None) -> list[TaskRef]:
        graph, needs = sums.graph, self.schedule.shares.needs
        shared = graph.share(self)
        totals = add_totals(sums, shared)
        has_few_rows = len(self.sweeper.outer.grid) <= _MOST_PLANNED_ROWS
        if sums.sample.resources.shared_memory and has_few_rows and len(needs) > _FEW_PLANS:
            shared = graph.add("plan", ByRows.planned, shared)

        def inputs(some: Sequence[Needs]) -> list[TaskRef]:
            sources = sums.sources(slab for own in some for slab in own.cut)
            return sources + holders_of(totals, (span for own in some for span in own.totals))

        if into is None:
            return [
                graph.add("sweep", ByRows.rows, shared, number, *inputs([own]))
                for number, own in enumerate(needs)
            ]
        target = graph.share(into)
        return [
            graph.add("sweep", ByRows.write, shared, batch, target, *inputs(needs[batch]))
            for batch in even_slices(len(needs), self.n_batches(sums))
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
        parcels = parcels_in(sources, shares.slab_edges, shares.needs[number].cut)
        with sweeper.workspace.turn():
            sums = sweeper.empty_sums(shape_of(region))
            if plan := self.plans[number] if self.plans else self._plan(number):
                own = sweeper.workspace.empty("swept", (len(plan.rows.first), *sweeper.swept_shape))
                sweep_cells(sweeper, self.schedule, parcels, plan.rows, own)
                runs = [own[run] if isinstance(run, slice) else totals[run] for run in plan.runs]
                sweeper.sweep_outer(SweptCells(*runs), plan.sweep, shape_of(region), sums)
            return self.finish(sums, region, into)

    def _plan(self, number: int) -> _Plan | None:
        sweeper, shares, rows = self.sweeper, self.schedule.shares, self.regions[number][0]
        if not (local := sweeper.outer.rows(rows.start, rows.stop)).windows:
            return None
        needs = shares.needs[number]
        spans, cut = sorted([(slab, slab + 1) for slab in needs.cut] + needs.totals), set(needs.cut)
        span_edges = shares.slab_edges[np.array(spans, np.int64).reshape(-1, 2)]
        keep = np.array(sorted(set(span_edges.ravel().tolist())), np.int64)
        if spans and not sweeper.channels.model.joins_cells:
            keep = np.arange(span_edges[0, 0], span_edges[-1, 1])
        local, first, end = local.coarsened(keep)
        is_own, runs, n_own = np.zeros(len(first), bool), list[slice | Span](), 0
        for span, (low, high) in zip(spans, first.searchsorted(span_edges).tolist(), strict=True):
            if span[0] in cut:
                runs.append(slice(n_own, n_own := n_own + high - low))
                is_own[low:high] = True
            elif low < high:
                runs.append(span)
        program = sweep_program(local, sweeper.channels.bases[0], rows.start)
        own = SlabRows.of(sweeper.tensor, first[is_own], end[is_own])
        return _Plan(own, runs, sweeper.outer_sweep(program, rows.stop - rows.start))


def _sorted_out(inputs: Sequence[Source | Totals]) -> tuple[list[Source], Totals]:
    sources = [own for own in inputs if not isinstance(own, dict)]
    return sources, together(own for own in inputs if isinstance(own, dict))
