"""The shuffles in a Dask graph: finding them, and making their order of rows repeatable.

Dask names no shuffle in public, so they are known by their keys.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from dask._task_spec import convert_legacy_graph
from dask.core import reverse_dict
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, Task, TaskRef

from fsu_dask.errors import InputError
from fsu_dask.runtime.fusing import Key

Tasks = dict[Key, Any]

_SHUFFLES = (
    *("diskshuffle-", "taskshuffle-", "simpleshuffle-", "p2pshuffle-"),
    *("hashjoinp2p-", "broadcastjoin-"),
)
_DISK_STORE, _DISK_WRITE = "zpartd-", "shuffle-partition-"
_WRITER = "__fsu_dask_writer__"
_MARK = -1  # in place of a partition's number


def name_of(key: Key) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def is_shuffle(key: Key) -> bool:
    """Whether this key, or this name of a step, is for the partitions that a shuffle puts out."""
    return name_of(key).startswith(_SHUFFLES)


def has_shuffles(graph: HighLevelGraph) -> bool:
    layers = (layer for layer in graph.layers.values() if layer.is_materialized())
    return any(is_shuffle(key) for layer in layers for key in layer)


def steadied(graph: Mapping[Key, Any]) -> Tasks:
    """The tasks, with each shuffle on disk giving its rows in the order of its input."""
    tasks = convert_legacy_graph(graph)
    for key, task in list(tasks.items()):
        name = name_of(key)
        if name.startswith(_DISK_STORE):
            plain = (f"plain-{name}",)
            tasks[plain] = task.substitute({}, key=plain)
            tasks[key] = Task(key, _OrderedStore.marked, TaskRef(plain))
        elif name.startswith(_DISK_WRITE):
            (store,) = (k for k in task.dependencies if name_of(k).startswith(_DISK_STORE))
            own = (f"store-of-{name}", key[1])
            tasks[own] = Task(own, _OrderedStore.for_writer, TaskRef(store), key[1])
            tasks[key] = task.substitute({store: own})
    return tasks


@dataclass(frozen=True)
class _OrderedStore:
    """Around a `partd` store, which keeps pieces in the order in which threads bring them."""

    store: Any
    writer: int = 0

    @classmethod
    def marked(cls, store: Any) -> "_OrderedStore":
        """The mark tells the store from an empty folder of its name on another worker's disk."""
        store.append({_MARK: pd.DataFrame({_WRITER: [0]})})
        return cls(store)

    def for_writer(self, writer: int) -> "_OrderedStore":
        return _OrderedStore(self.store, writer)

    def append(self, pieces: Mapping[int, Any], **options: Any) -> None:
        self._check_seen()
        marked = {to: piece.assign(**{_WRITER: self.writer}) for to, piece in pieces.items()}
        self.store.append(marked, **options)

    def get(self, partition: int) -> Any:
        self._check_seen()
        rows = self.store.get(partition)
        if not len(rows):
            return rows
        order = rows.pop(_WRITER).to_numpy().argsort(kind="stable")
        return rows.take(order)

    def drop(self) -> None:
        self.store.drop()

    def _check_seen(self) -> None:
        if not len(self.store.get(_MARK)):
            raise InputError(
                "The input has a shuffle that Dask planned for one machine's disk, which the "
                "workers don't share. Start the client before you make the frame and the result, "
                'or set Dask\'s dataframe.shuffle.method to "tasks".'
            )


def shuffled_partitions(tasks: Tasks, keys: Iterable[Key], last_only: bool) -> set[Key]:
    """The output of the shuffles that `keys` come from, or just of those that no other follows."""
    return set(filter(is_shuffle, _ancestors(tasks, keys, last_only)))


def add_reversed_run(tasks: Tasks, keys: list[Key], token: str) -> list[Key] | None:
    """Keys that are like `keys`, but as if the last shuffles gave their rows backwards.

    None if a step after them can't be run twice.
    """
    between = _ancestors(tasks, keys, last_only=True)
    shuffled = set(filter(is_shuffle, between))
    users = reverse_dict({key: tasks[key].dependencies for key in between - shuffled})
    twins: dict[Key, Key] = {}
    waiting = list(shuffled)
    while waiting:
        if (key := waiting.pop()) not in twins:
            twins[key] = (f"reversed-{token}", len(twins))
            waiting += users.get(key, ())
    if any(type(tasks[key]) not in (Task, Alias) for key in twins):
        return None
    for key, twin in twins.items():
        if key in shuffled:
            tasks[twin] = Task(twin, _backwards, TaskRef(key))
        else:
            tasks[twin] = tasks[key].substitute(twins, key=twin)
    return [twins.get(key, key) for key in keys]


def _backwards(partition: Any) -> Any:
    return partition.iloc[::-1]


def _ancestors(tasks: Tasks, keys: Iterable[Key], last_only: bool) -> set[Key]:
    found, waiting = set(), list(keys)
    while waiting:
        if (key := waiting.pop()) in tasks and key not in found:
            found.add(key)
            if not (last_only and is_shuffle(key)):
                waiting += tasks[key].dependencies
    return found
