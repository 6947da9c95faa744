"""Task graphs, built key by key and run on whichever scheduler is active."""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from dask.base import named_schedulers
from dask.highlevelgraph import HighLevelGraph
from dask.local import get_sync
from dask.task_spec import DataNode, Task, TaskRef

from fsu_dask.runtime import progress
from fsu_dask.runtime.annotations import annotated_graph
from fsu_dask.runtime.fusing import Key, fuse_into
from fsu_dask.runtime.layers import OutlivingLayer
from fsu_dask.runtime.schedulers import active_client


class Graph:
    """Tasks whose keys are `("fsu-<kind>-<token>", number)`."""

    def __init__(self, tasks: Mapping[Key, Any] | None = None) -> None:
        self.tasks = dict(tasks or {})
        self.token = uuid.uuid4().hex
        self.readers: list[Key] = []  # the tasks that take a block of the sample
        self.recipe: Mapping[Key, Any] = {}  # how the values that workers hold were made

    def add(self, kind: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key = (f"fsu-{kind}-{self.token}", len(self.tasks))
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def share(self, value: Any) -> TaskRef:
        """A value that many tasks use, stored once."""
        key = (f"fsu-plan-{self.token}", len(self.tasks))
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def tree(
        self,
        kind: str,
        merge: Callable[..., Any],
        parts: Sequence[Any],
        *shared: Any,
        fan_in: int = 8,
        keep: int = 1,
        one_by_one: bool = False,
    ) -> list[Any]:
        """Reduce `parts` to at most `keep`, in a fixed order, by `merge(*shared, *some)`.

        If a group merges `one_by_one`, its parts needn't all wait in memory for the last.
        """
        level, merged = list(parts), partial(self.add, kind, merge, *shared)
        while len(level) > keep:
            groups = [level[first : first + fan_in] for first in range(0, len(level), fan_in)]
            level = [
                reduce(merged, group) if one_by_one or len(group) == 1 else merged(*group)
                for group in groups
            ]
        return level

    def tasks_for(self, wanted: Sequence[TaskRef]) -> dict[Key, Any]:
        """On a cluster, a block that one task alone takes is read within that task."""
        if not self.readers or active_client() is None:
            return self.tasks
        return fuse_into(self.tasks, self.readers, [reference.key for reference in wanted])

    def compute(self, wanted: Sequence[TaskRef], stage: str, small: bool = False) -> list[Any]:
        """The values of `wanted`. A `small` graph isn't worth waking threads for."""
        keys = [reference.key for reference in wanted]
        if small or not keys:
            return list(get_sync(self.tasks, keys))
        if active_client() is None:
            return progress.get(self.tasks, keys, stage)
        return list(progress.compute(_Keys(self.tasks_for(wanted), keys), stage=stage)[0])

    def persist(self, wanted: Sequence[TaskRef], stage: str) -> "Graph":
        """A graph that holds the values of `wanted`, here or on the cluster, under their keys."""
        keys = [reference.key for reference in wanted]
        tasks = self.tasks_for(wanted)
        (held,) = progress.persist(_Keys(tasks, keys), stage=stage)
        if active_client() is None:
            return Graph({key: DataNode(key, value) for key, value in held.tasks.items()})
        graph = Graph(held.tasks)
        graph.recipe = tasks
        return graph

    def lazy_array(
        self, name: str, blocks: Sequence[Task], chunks: Sequence[tuple[int, ...]],
        empty: np.ndarray, tasks: Mapping[Key, Any] | None = None,
    ) -> Any:  # fmt: skip
        """A Dask array like `empty`, whose blocks build on these `tasks`, or else on all.

        It may be computed when the cluster is gone.
        """
        import dask.array as da

        chunks = *chunks, *((size,) for size in empty.shape[len(chunks) :])
        own, label = dict(tasks or self.tasks), f"fsu-{name}-{self.token}"
        for index, block in zip(np.ndindex(*map(len, chunks)), blocks, strict=True):
            own[label, *index] = Task((label, *index), block.func, *block.args)
        if self.recipe:
            graph = HighLevelGraph({label: OutlivingLayer(own, self.recipe)}, {label: set()})
        else:
            graph = annotated_graph(label, own)
        return da.Array(graph, label, chunks, dtype=empty.dtype)


def distinct(tasks: Iterable[TaskRef]) -> list[TaskRef]:
    return list({task.key: task for task in tasks}.values())


def listed(*values: Any) -> list[Any]:
    return list(values)


def add_lists(*parts: list[Any]) -> list[Any]:
    """A merge for `Graph.tree`: the sum of each place."""
    return [sum(totals[1:], totals[0]) for totals in zip(*parts, strict=True)]


class _Keys:
    """The least that Dask needs of a collection."""

    __dask_optimize__ = None
    __dask_scheduler__ = staticmethod(named_schedulers["threads"])

    def __init__(self, tasks: Mapping[Key, Any], keys: list[Key]) -> None:
        self.tasks, self.keys = tasks, keys

    def __dask_graph__(self) -> Mapping[Key, Any]:
        return annotated_graph(f"fsu-keys-{id(self)}", self.tasks)

    def __dask_keys__(self) -> list[Key]:
        return self.keys

    def __dask_tokenize__(self) -> list[Key]:
        return self.keys

    def __dask_postcompute__(self) -> tuple[Any, tuple[()]]:
        return list, ()

    def __dask_postpersist__(self) -> tuple[Any, tuple[list[Key]]]:
        return _Keys, (self.keys,)
