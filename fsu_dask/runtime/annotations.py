"""The annotations of the input's tasks, such as `retries`, in our graphs.

Those graphs are plain dicts without layers, so the annotations travel in an entry of their own.
"""

import uuid
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

import dask
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode

ByKey = dict[str, dict[Any, Any]]  # for each kind of annotation, its value by the task's key

_ENTRY = "fsu-annotations-"
# What a cluster takes for a task that has no such annotation.
_UNSET = {"retries": 0, "priority": 0, "resources": {}, "workers": (), "executor": "default"}


def annotations_entry(graph: HighLevelGraph) -> dict[Any, Any]:
    """The entry for the annotations of a graph's layers. It is empty if they have none."""
    found: ByKey = defaultdict(dict)
    for layer in graph.layers.values():
        for kind, value in (layer.annotations or {}).items():
            found[kind] |= {key: value(key) if callable(value) else value for key in layer}
    key = _ENTRY + uuid.uuid4().hex
    return {key: DataNode(key, dict(found))} if found else {}


def entries_in(tasks: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: tasks[key] for key in tasks if isinstance(key, str) and key.startswith(_ENTRY)}


def annotations_in(tasks: Mapping[Any, Any]) -> ByKey:
    found: ByKey = defaultdict(dict)
    for entry in entries_in(tasks).values():
        for kind, values in entry.value.items():
            found[kind] |= values
    return found


def layer_annotations(tasks: Mapping[Any, Any]) -> dict[str, Any]:
    """For one layer with all the tasks. A `dask.annotate` around the call holds for the others."""
    around = dask.get_annotations()
    return around | {
        kind: partial(_value_for, values, around.get(kind, _UNSET.get(kind)))
        for kind, values in annotations_in(tasks).items()
    }


def annotated_graph(name: str, tasks: Mapping[Any, Any]) -> HighLevelGraph:
    return HighLevelGraph({name: MaterializedLayer(tasks, layer_annotations(tasks))}, {name: set()})


def _value_for(values: Mapping[Any, Any], other: Any, key: Any) -> Any:
    if key in values:
        return values[key]
    return other(key) if callable(other) else other
