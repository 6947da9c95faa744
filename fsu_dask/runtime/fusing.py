"""Merge a task with those that make its block: a write with its sweep, or a pass with its read.

A worker starts on its next block while the scheduler is still handing out the steps that follow
the last one. As separate tasks, blocks would pile up meanwhile, or travel to other workers.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from dask.core import istask, keys_in_tasks
from dask.task_spec import Alias, DataNode, Task

from fsu_dask.runtime.annotations import annotations_in, entries_in

Key = Any
_FUSIBLE = (Task, Alias)
_PLAIN = (*_FUSIBLE, DataNode)


class SharedTask(Task):
    """Several graphs hold it, and it runs once for them all. Fused, it would run for each."""

    __slots__ = ()

    @classmethod
    def of(cls, task: Task) -> "SharedTask":
        return cls(task.key, task.func, *task.args, **task.kwargs)


def fuse_into(
    graph: Mapping[Key, Any], ends: Iterable[Key], wanted: Iterable[Key]
) -> dict[Key, Any]:
    """The tasks that `wanted` need. Each end takes in the chains of tasks that serve only it."""
    needs, users = _links(graph, list(wanted))
    entries = entries_in(graph)
    fused = {key: graph[key] for key in needs} | entries
    annotated = {key for values in annotations_in(entries).values() for key in values}
    for end in filter(needs.__contains__, ends):
        group, candidates, is_placed = {end}, list(needs[end]), False
        while candidates:
            key = candidates.pop()
            # Dask's own kinds of task, such as a shuffle's barrier, must stay in its sight.
            if key in group or key in annotated or type(graph[key]) not in _FUSIBLE:
                continue
            # A shuffle's output runs only on its own worker, so a task with two would never end.
            has_place = any(type(graph[other]) not in _PLAIN for other in needs[key])
            if has_place and is_placed:
                continue
            if key not in graph[key].dependencies and users[key] <= group:
                is_placed |= has_place
                group.add(key)
                # Where branches meet, those before can run side by side, and stay apart.
                computed = [other for other in needs[key] if not isinstance(graph[other], DataNode)]
                candidates += computed if len(computed) == 1 else []
        if len(group) > 1:
            fused[end] = Task.fuse(*(fused.pop(key) for key in group), key=end)
    return fused


def computed_for(graph: Mapping[Key, Any], wanted: Iterable[Key]) -> set[Key]:
    """The keys of the tasks that run for `wanted`. Plain data isn't among them."""
    return {key for key in _links(graph, list(wanted))[0] if istask(graph[key])}


def _links(
    graph: Mapping[Key, Any], wanted: list[Key]
) -> tuple[dict[Key, set[Key]], dict[Key, set[Key]]]:
    """What each task needs, and which tasks use it."""
    needs: dict[Key, set[Key]] = {}
    users: dict[Key, set[Key]] = defaultdict(set, {key: {None} for key in wanted})  # the caller
    waiting = list(wanted)
    while waiting:
        if (key := waiting.pop()) not in needs:
            found = keys_in_tasks(graph.keys(), [graph[key]])
            needs[key] = {other for other in found if other in graph and other != key}
            for other in needs[key]:
                users[other].add(key)
            waiting += needs[key]
    return needs, users
