"""Work on arrays in this process, shared out among its threads."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import TypeVar

from fsu_dask.runtime.graph import Graph
from fsu_dask.runtime.resources import Resources
from fsu_dask.runtime.schedulers import scheduler

Value = TypeVar("Value")
_TASK_COST = 200_000  # of handing out one task, in the steps of a plain pass over an array


def n_parts(resources: Resources, cost: int) -> int:
    """The parts that finish soonest: handing out `n` takes `n` turns, and each works `cost / n`."""
    most = resources.n_threads if resources.shared_memory else 1
    return max(min(math.isqrt(cost // _TASK_COST), most), 1)


def even_slices(size: int, count: int) -> list[slice]:
    count = max(min(count, size), 1)
    return [slice(*ends) for ends in pairwise(size * part // count for part in range(count + 1))]


def side_by_side(
    resources: Resources, kind: str, calls: Sequence[Callable[[], Value]], cost: int
) -> list[Value]:
    """The values of some calls, whose `cost` together is in the steps of a plain pass."""
    if cost < 2 * _TASK_COST or not resources.shared_memory:
        return [call() for call in calls]
    graph = Graph()
    keys = [graph.add(kind, call).key for call in calls]
    return list(scheduler()(graph.tasks, keys))


def in_parts(
    resources: Resources, kind: str, function: Callable[[slice], Value], size: int, cost: int = 1
) -> list[Value]:
    """`function` of consecutive slices of `range(size)`, each of whose items has that `cost`."""
    if (count := n_parts(resources, size * cost)) == 1:
        return [function(slice(0, size))]
    slices = even_slices(size, count)
    return side_by_side(resources, kind, [partial(function, own) for own in slices], size * cost)
