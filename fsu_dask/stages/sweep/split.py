"""What the two ways to split the sweep have in common."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, product
from typing import Protocol

import numpy as np
from dask.task_spec import TaskRef

from fsu_dask.stages.partition.slabs import Schedule
from fsu_dask.stages.sums.box_sums import BoxSums
from fsu_dask.stages.sweep.sweeper import Sweeper

Variables = dict[str, np.ndarray]
Region = tuple[slice, ...]  # of the grid, with the axes in sweep order
_LEAST_BATCHES = 32  # so that a few threads still finish at about the same time


class Finisher(Protocol):
    """Each task hands its kernel sums straight to the next stage, while they are in cache."""

    def allocate(self, shape: tuple[int, ...]) -> Variables: ...

    def fill(self, out: Variables, sums: np.ndarray, region: Region) -> None: ...


@dataclass(frozen=True)
class Split:
    sweeper: Sweeper
    solver: Finisher
    schedule: Schedule

    def add_tasks(self, sums: BoxSums, into: Variables | None = None) -> list[TaskRef]:
        """A task with each region's variables, or tasks that write them `into` whole arrays."""
        raise NotImplementedError

    @staticmethod
    def n_batches(sums: BoxSums) -> int:
        """At most so many tasks write into whole arrays, each some regions in turn."""
        return max(2 * sums.sample.resources.n_threads, _LEAST_BATCHES)

    @cached_property
    def regions(self) -> list[Region]:
        edges = (accumulate(lengths, initial=0) for lengths in self.schedule.shares.chunks)
        return list(product(*([slice(*ends) for ends in pairwise(own)] for own in edges)))

    def finish(self, sums: np.ndarray, region: Region, into: Variables | None) -> Variables:
        """The region's variables. Those that went `into` whole arrays aren't returned."""
        views = {name: array[region] for name, array in (into or {}).items()}
        in_place = bool(views) and all(view.flags.c_contiguous for view in views.values())
        out = views if in_place else self.solver.allocate(shape_of(region))
        self.solver.fill(out, sums, region)
        if not in_place:
            for name, view in views.items():
                view[...] = out[name]
        return {} if into else out


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)
