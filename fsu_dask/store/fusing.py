"""Merge each write with the tasks that make its blocks.

A worker starts its next sweep while the scheduler is still handing out the steps that follow the
last one. As separate tasks, finished blocks would pile up meanwhile, or travel to other workers.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from dask.core import keys_in_tasks
from dask.task_spec import Alias, DataNode, Task

Key = Any


def fuse_into(graph: Mapping[Key, Any], ends: Iterable[Key]) -> dict[Key, Any]:
    """The tasks that `ends` need. Each end takes in the chains of tasks that serve only it."""
    ends = list(ends)
    needs, users = _links(graph, ends)
    fused = {key: graph[key] for key in needs}
    for end in ends:
        group, candidates = {end}, list(needs[end])
        while candidates:
            key = candidates.pop()
            if key in group or not isinstance(graph[key], Task | Alias):
                continue
            if key not in graph[key].dependencies and users[key] <= group:
                group.add(key)
                # Where branches meet, those before can run side by side, and stay apart.
                computed = [other for other in needs[key] if not isinstance(graph[other], DataNode)]
                candidates += computed if len(computed) == 1 else []
        if len(group) > 1:
            fused[end] = Task.fuse(*(fused.pop(key) for key in group), key=end)
    return fused


def _links(
    graph: Mapping[Key, Any], ends: list[Key]
) -> tuple[dict[Key, set[Key]], dict[Key, set[Key]]]:
    """What each task needs, and which tasks use it."""
    needs: dict[Key, set[Key]] = {}
    users, waiting = defaultdict(set), list(ends)
    while waiting:
        if (key := waiting.pop()) not in needs:
            found = keys_in_tasks(graph.keys(), [graph[key]])
            needs[key] = {other for other in found if other in graph and other != key}
            for other in needs[key]:
                users[other].add(key)
            waiting += needs[key]
    return needs, users
