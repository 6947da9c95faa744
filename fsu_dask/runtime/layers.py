"""Layers of a lazy result's graph, whose tasks depend on where it is computed in the end."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Alias

from fsu_dask.runtime.annotations import layer_annotations
from fsu_dask.runtime.fusing import Key
from fsu_dask.runtime.schedulers import has_client

Tasks = Mapping[Key, Any]


class OutlivingLayer(MaterializedLayer):
    """The `tasks`, with the `recipe` of their futures in place of those once the client is gone."""

    def __init__(self, tasks: Tasks, recipe: Tasks) -> None:
        self._future = next(tasks[key] for key in recipe if key in tasks)
        self._with_futures, self._with_recipe = tasks, {**tasks, **recipe}
        Layer.__init__(self, layer_annotations(self._with_recipe))

    @property
    def mapping(self) -> Tasks:  # type: ignore[override]
        is_held = self._future.client.status == "running" and not self._future.cancelled()
        return self._with_futures if is_held else self._with_recipe

    def __reduce__(self) -> tuple[Any, ...]:
        return MaterializedLayer, (self.mapping, self.annotations)


class _PortableLayer(MaterializedLayer):
    """The tasks for threads, or if there is a cluster by now, those for workers."""

    def __init__(self, for_threads: Tasks, for_workers: Callable[[], Tasks]) -> None:
        Layer.__init__(self, layer_annotations(for_threads))
        self._for_threads, self._for_workers = for_threads, cache(for_workers)

    @property
    def mapping(self) -> Tasks:  # type: ignore[override]
        return self._for_workers() if has_client() else self._for_threads

    def __reduce__(self) -> tuple[Any, ...]:
        return MaterializedLayer, (self._for_workers(), self.annotations)


def portable(arrays: dict[str, Any], for_workers: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Dask arrays that were planned for threads, and that may yet be computed on a cluster.

    Threads meet in a task that holds all the rows, which would gather those on one worker. So
    `for_workers` builds the same arrays with exchanges, if it comes to that. It computes nothing.
    """
    import dask.array as da

    built, found = cache(for_workers), {}
    for name, array in arrays.items():
        layer = _PortableLayer(dict(array.dask), partial(_under_keys_of, array, built, name))
        graph = HighLevelGraph({array.name: layer}, {array.name: set()})
        found[name] = da.Array(graph, array.name, array.chunks, dtype=array.dtype)
    return found


def _under_keys_of(array: Any, built: Callable[[], dict[str, Any]], name: str) -> Tasks:
    other = built()[name]
    pairs = zip(flatten(array.__dask_keys__()), flatten(other.__dask_keys__()), strict=True)
    return dict(other.dask) | {key: Alias(key, target) for key, target in pairs}
