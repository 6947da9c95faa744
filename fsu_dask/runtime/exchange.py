"""From many tasks to many others, without a task for each pair of them.

A task deals its data into a few bands of the targets. Each band joins a few such pieces, and deals
them on into narrower bands. So the tasks grow with senders plus targets, times a few rounds.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

from dask.task_spec import TaskRef

from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.parts import even_slices

Cuts = Sequence[int]  # band `i` is the targets `cuts[i] <= t < cuts[i + 1]`
# `deal(*shared, cuts, *pieces)` joins the pieces in order, and returns a piece for each band.
# They mustn't share memory, or one would keep all from being freed.
Deal = Callable[..., list[Any]]
_MOST_WAYS = 16  # more bands take more tasks in a round, and fewer take more rounds


class Exchange:
    def __init__(self, n_targets: int) -> None:
        self.n_rounds = max(math.ceil(math.log(n_targets, _MOST_WAYS) - 1e-9), 1)
        self._ways = max(math.ceil(n_targets ** (1 / self.n_rounds) - 1e-9), 2)
        self.first_cuts = self._cuts(0, n_targets)

    def deliver(
        self, graph: Graph, kind: str, dealt: Sequence[TaskRef], deal: Deal, *shared: Any
    ) -> list[TaskRef]:
        """A task with each target's piece, from tasks that have dealt at `first_cuts`."""

        def pass_on(tasks: Sequence[TaskRef], cuts: Cuts) -> Iterator[TaskRef]:
            for band, (first, end) in enumerate(pairwise(cuts)):
                sent = [graph.add(f"{kind}-send", operator.getitem, task, band) for task in tasks]
                finer, ways = self._cuts(first, end), self._ways
                if end - first == 1:
                    join = partial(_join, deal)
                    yield from graph.tree(
                        f"{kind}-merge", join, sent, *shared, finer, fan_in=_MOST_WAYS
                    )
                    continue
                groups = (sent[at : at + ways] for at in range(0, len(sent), ways))
                again = [graph.add(f"{kind}-deal", deal, *shared, finer, *own) for own in groups]
                yield from pass_on(again, finer)

        return list(pass_on(dealt, self.first_cuts))

    def _cuts(self, first: int, end: int) -> Cuts:
        return [first, *(first + band.stop for band in even_slices(end - first, self._ways))]


def _join(deal: Deal, *arguments: Any) -> Any:
    (piece,) = deal(*arguments)
    return piece
