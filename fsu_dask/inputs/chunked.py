"""Lazy columns as sequences of chunks in a Dask graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.highlevelgraph import HighLevelGraph

from fsu_dask.inputs.containers import RawColumn
from fsu_dask.inputs.libraries import is_dask_array


@dataclass
class Chunked:
    """A sequence of chunks, each of which holds the same rows of one or more columns."""

    graph: HighLevelGraph
    keys: list[Any]
    sizes: Sequence[int] | None
    picks: dict[int, Callable[[Any], Any]]  # by place in the table: chunk -> column
    pick_labels: Callable[[Any], Any] | None = None  # chunk -> pandas index


def item(index: Any, chunk: Any) -> Any:
    return chunk[index]


def _whole(chunk: Any) -> Any:
    return chunk


def chunked_arrays(columns: Sequence[RawColumn]) -> list[Chunked]:
    sources: dict[tuple[str, int], Chunked] = {}
    for place, column in enumerate(columns):
        array = column.values
        if not is_dask_array(array):
            continue
        pick: Callable[[Any], Any] = _whole
        band = 0
        if column.index is not None:
            starts = np.cumsum([0, *array.chunks[1]])
            band = int(np.searchsorted(starts, column.index, side="right")) - 1
            pick = partial(item, (slice(None), column.index - int(starts[band])))
        if (array.name, band) not in sources:
            keys = [key if array.ndim == 1 else key[band] for key in array.__dask_keys__()]
            sizes = None if np.isnan(array.shape[0]) else array.chunks[0]
            sources[array.name, band] = Chunked(array.dask, keys, sizes, {})
        sources[array.name, band].picks[place] = pick
    return list(sources.values())
