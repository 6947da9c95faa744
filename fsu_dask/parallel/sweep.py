"""The sweep as tasks, each of which finishes a run of rows of the outermost grid axis.

A task partitions that axis anew by its own windows alone. Slabs that its windows' ends cut are
summed and swept on the spot; those in between enter by their totals, which all tasks share.
"""

import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef

from fsu_dask.core.columns import Columns, route
from fsu_dask.core.search import make_lookup
from fsu_dask.core.workspace import aligned
from fsu_dask.kernels import Support
from fsu_dask.parallel.graph import Graph
from fsu_dask.parallel.reduce import Parcel
from fsu_dask.parallel.reorder import add_reordering
from fsu_dask.parallel.spool import Spool, Stored, rows_of
from fsu_dask.plan.estimates import Estimator, Variables, variable_kinds
from fsu_dask.plan.schedule import CUT, WHOLE, Resources, Schedule
from fsu_dask.plan.smoother import Smoother


@dataclass(frozen=True)
class Sweep:
    smoother: Smoother
    estimator: Estimator
    schedule: Schedule

    def add_tasks(
        self,
        graph: Graph,
        parcels: Sequence[TaskRef],
        resources: Resources,
        into: Variables | None = None,
    ) -> list[TaskRef]:
        """Tasks that each return their rows' variables, written `into` whole arrays if given."""
        job, uses = graph.share(self), self.schedule.uses
        spool = None
        if resources.shared_memory:
            spool = graph.add("plan", Spool, 2 * self.schedule.task_memory)
        totals = {
            slab: graph.add("sweep-total", Sweep.total, job, slab, parcels[slab], spool)
            for slab in np.flatnonzero(np.any(np.array(uses) == WHOLE, axis=0)).tolist()
        }
        target = None if into is None else graph.share(into)
        tasks = []
        for number, use in enumerate(uses):
            slabs = np.flatnonzero(use).tolist()
            inputs = [parcels[slab] if use[slab] == CUT else totals[slab] for slab in slabs]
            tasks.append(graph.add("sweep", Sweep.rows, job, number, target, *inputs))
        return tasks

    def computed(
        self, graph: Graph, parcels: Sequence[TaskRef], resources: Resources, small: bool
    ) -> Variables:
        whole = self.estimator.allocate(len(self.smoother.outer.grid))
        tasks = self.add_tasks(
            graph, parcels, resources, whole if resources.shared_memory else None
        )
        parts = graph.compute(tasks, "sums and sweep", small and len(tasks) == 1)
        if not resources.shared_memory:
            for name, array in whole.items():
                np.concatenate([part[name] for part in parts], out=array)
        return whole

    def lazy(
        self,
        graph: Graph,
        parcels: Sequence[TaskRef],
        resources: Resources,
        places: np.ndarray | None,
    ) -> dict[str, Any]:
        """Dask arrays of the variables, with the outermost axis taken at `places` if given."""
        import dask.array as da

        tasks = self.add_tasks(graph, parcels, resources)
        n_rows, step = len(self.smoother.outer.grid), self.schedule.rows_per_task
        if places is not None:
            tasks = add_reordering(graph, tasks, step, places, resources)
        rows = tuple(min(step, n_rows - first) for first in range(0, n_rows, step))
        arrays = {}
        for name, (dtype, extra) in variable_kinds(self.smoother.layout.model).items():
            rest, label = self.smoother.inner_shape + extra, f"fsu-{name}-{graph.token}"
            own = dict(graph.tasks)
            for number, task in enumerate(tasks):
                key = (label, number, *(0 for _ in rest))
                own[key] = Task(key, operator.getitem, task, name)
            arrays[name] = da.Array(own, label, (rows, *((size,) for size in rest)), dtype=dtype)
        return arrays

    def total(self, slab: int, parcel: Parcel | list[Parcel], spool: Spool | None) -> Stored:
        """A whole slab as one cell, swept along the inner axes."""
        edges = self.schedule.slab_edges
        total = aligned(math.prod(self.smoother.swept_shape)).reshape(1, *self.smoother.swept_shape)
        self._sweep_slab(slab, parcel, edges[slab : slab + 1], edges[slab + 1 : slab + 2], total)
        return total if spool is None else spool.keep(total)

    def rows(self, number: int, into: Variables | None, *inputs: Any) -> Variables:
        smoother, schedule, use = self.smoother, self.schedule, self.schedule.uses[number]
        first_row = number * schedule.rows_per_task
        end_row = min(first_row + schedule.rows_per_task, len(smoother.outer.grid))
        keep = schedule.slab_edges
        if smoother.layout.model.kernel.support is Support.GAUSSIAN:
            keep = np.arange(smoother.outer.n_cells + 1)
        local, first, end = smoother.outer.rows(first_row, end_row).coarsened(keep)
        places = np.searchsorted(first, schedule.slab_edges)
        n_own = int(np.diff(places)[use == CUT].sum())
        room, swept = smoother.workspace.empty("swept", (n_own, *smoother.swept_shape)), []
        for slab, held in zip(np.flatnonzero(use).tolist(), inputs, strict=True):
            if use[slab] == WHOLE:
                swept.append(np.ascontiguousarray(held))
                continue
            cells = slice(places[slab], places[slab + 1])
            own, room = room[: cells.stop - cells.start], room[cells.stop - cells.start :]
            self._sweep_slab(slab, held, first[cells], end[cells], own)
            swept.append(own)
        sums = smoother.sweep_outer(swept, local, first_row, end_row)
        rows = slice(first_row, end_row)
        if into is None:
            out = self.estimator.allocate(end_row - first_row)
        else:
            out = {name: array[rows] for name, array in into.items()}
        self.estimator.fill(out, sums, rows)
        return out

    def _sweep_slab(
        self,
        slab: int,
        held: Parcel | list[Parcel],
        first: np.ndarray,
        end: np.ndarray,
        target: np.ndarray,
    ) -> None:
        """Fill `target[i]` from the outer cells `first[i] <= c < end[i]`, a few at a time."""
        smoother, schedule = self.smoother, self.schedule
        parcel = held[slab] if isinstance(held, list) else held
        step = schedule.cells_at_once if smoother.inner else len(first)
        streamed = parcel.point_bytes > schedule.task_memory // 4
        if streamed:  # each group reads all the points again, so make the groups few
            step = max(step, schedule.task_memory // (2 * schedule.footprint.cell + 1))
        starts = np.arange(0, len(first), step)
        routed = None
        if len(starts) > 1 and parcel.points and not streamed:
            lasts = np.minimum(starts + step, len(first)) - 1
            low, high = smoother.outer.low[first[starts]], smoother.outer.high[end[lasts] - 1]
            routed = route(list(np.concatenate(parcel.points).T), make_lookup(low, high))
        for number, start in enumerate(starts.tolist()):
            group = slice(start, start + step)
            chunks: Iterable[Columns] = parcel.chunks()
            n_points = sum(piece.shape[0] for piece in parcel.points)
            if routed is not None:
                chunks, n_points = [list(routed[number].T)], len(routed[number])
            tensor, slots = target[group], None
            if smoother.inner and (parcel.sums or n_points) and all(smoother.cell_shape):
                tensor, slots = smoother.empty_slab(
                    len(tensor), math.inf if parcel.sums else n_points
                )
            else:
                tensor.fill(0)
                if smoother.inner:
                    continue
            if n_points:
                smoother.add_points(tensor, chunks, first[group], end[group], slots)
            if parcel.sums:
                span = int(first[start]) - parcel.first, int(end[group][-1]) - parcel.first
                parts = (rows_of(part, *span) for part in parcel.sums)
                smoother.add_sums(tensor, parts, first[group], end[group])
            if smoother.inner:
                smoother.sweep_inner(tensor, slots, target[group])
