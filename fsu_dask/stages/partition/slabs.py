"""The outermost axis cut into slabs of cells, and the grid into the shares of tasks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from fsu_dask.stages.partition.cells import Windows
from fsu_dask.stages.partition.ranges import CUT, WHOLE, mark_slabs

Span = tuple[int, int]  # the slabs `first <= s < end`
BRANCHES = 4  # of the tree of totals. Two would take more tasks, and eight more totals for each.


class Needs(NamedTuple):
    """What a run of grid rows takes of the slabs."""

    cut: list[int]  # a window ends inside these, so it takes their contents
    totals: list[Span]  # these enter as one cell each


class Shares(NamedTuple):
    """How the sweep is split. By points, each cell is one, and the sweep takes those in order."""

    split: Literal["rows", "lines", "points"]
    slab_edges: np.ndarray  # in outer cells
    chunks: tuple[tuple[int, ...], ...]  # the lengths of the tasks' regions along each axis
    needs: list[Needs]  # of each task, if it is split by rows
    cells_at_once: int  # in one inner sweep
    task_bytes: int
    shared_bytes: int  # of swept cells, in each process
    is_even: bool = False  # the slabs were cut to equal work, by where the points lie
    n_waves: int = 1  # runs of slabs, of which at most two wait swept for the blocks of lines

    @property
    def by_lines(self) -> bool:
        return self.split == "lines"

    @property
    def n_slabs(self) -> int:
        return len(self.slab_edges) - 1


@dataclass(frozen=True)
class Schedule:
    n_tensors: int  # into which the chunks fold, or 0 if their points are routed to slabs
    shares: Shares
    tasks_at_once: int  # of the sweep, in one process
    cell_bytes: int  # of one outer cell's box sums
    swept_bytes: int  # of one outer cell, once its inner axes are swept
    result_bytes: int
    task_memory: int  # what a task aims to stay within

    def in_one_wave(self) -> "Schedule":
        return replace(self, shares=self.shares._replace(n_waves=1))


def needs_of(windows: Sequence[Windows], edges: np.ndarray, joins_cells: bool) -> Needs:
    if not windows:
        return Needs([], [])
    use, is_end = np.zeros(len(edges), np.int8), np.zeros(len(edges), np.bool_)
    for own in windows:
        mark_slabs(edges, own.start, own.stop, use, is_end)
    if not joins_cells:
        use[:-1][(use[:-1] == WHOLE) & (np.diff(edges) > 1)] = CUT
        is_end[:] = True
    is_whole = use == WHOLE
    is_end[1:] |= is_whole[1:] != is_whole[:-1]
    is_end[0] = True
    runs = pairwise(np.flatnonzero(is_end).tolist())
    totals = [span for first, end in runs if is_whole[first] for span in _tree_spans(first, end)]
    return Needs(np.flatnonzero(use == CUT).tolist(), totals)


def branches(span: Span) -> list[Span]:
    first, end = span
    return list(pairwise(range(first, end + 1, (end - first) // BRANCHES)))


def _tree_spans(first: int, end: int) -> Iterator[Span]:
    """The fewest nodes of the tree that make up a run of slabs."""
    while first < end:
        size = 1
        while first % (BRANCHES * size) == 0 and first + BRANCHES * size <= end:
            size *= BRANCHES
        yield first, first + size
        first += size


def lengths(size: int, step: int) -> tuple[int, ...]:
    """`size` cut into runs of `step`, and a shorter last one."""
    return tuple(min(step, size - first) for first in range(0, size, step))
