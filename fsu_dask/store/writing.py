"""Write the numeric arrays into the staged store, each chunk from the task that holds it."""

import uuid
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
import zarr
from dask.array.core import slices_from_chunks
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from zarr.abc.store import Store

from fsu_dask.errors import InputError
from fsu_dask.runtime import progress
from fsu_dask.runtime.annotations import annotated_graph
from fsu_dask.runtime.fusing import fuse_into
from fsu_dask.runtime.schedulers import run_here
from fsu_dask.store.chunks import align
from fsu_dask.store.scratch_folder import Scratch

ChunkRegion = tuple[slice, ...]


def write_variables(
    scratch: Scratch, variables: dict[str, xr.Variable], lengths: dict[Hashable, int]
) -> None:
    """Fill the arrays whose metadata is in `scratch`, and check that every chunk arrived."""
    store = scratch.new.zarr_store(read_only=False)
    arrays = {name: _opened(store, name) for name in variables}
    if not scratch.new.is_local:  # Zarr creates no folders there, and SFTP, for one, needs them
        for chunk in _chunk_names(arrays):
            (scratch.new / chunk).make_parent()
    lazy = [
        (arrays[name], align(v, lengths)) for name, v in variables.items() if v.chunks is not None
    ]
    if lazy:
        progress.compute(_writing_graph(scratch, lazy), stage="sweep and write")
    _write_from_memory(
        scratch, [(arrays[name], v.values) for name, v in variables.items() if v.chunks is None]
    )
    _verify(scratch, arrays)


def _opened(store: Store, name: str) -> zarr.Array:
    """With empty chunks written too, a missing file always means a lost chunk."""
    array = zarr.open_array(store, path=name, mode="r+", zarr_format=3)
    # Set for this array alone: Zarr's global config is shared by all threads.
    config: Any = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))


def _writing_graph(scratch: Scratch, lazy: list[tuple[zarr.Array, xr.Variable]]) -> Delayed:
    # One task takes a slab of all the variables, so that none of them waits in memory.
    slabs = defaultdict(list)
    for array, variable in lazy:
        keys = flatten(variable.data.__dask_keys__())
        for key, region in zip(keys, slices_from_chunks(variable.data.chunks), strict=True):
            starts = zip(variable.dims, (part.start for part in region), strict=True)
            corner = frozenset((dim, start) for dim, start in starts if start)
            slabs[corner].append(((array, region), TaskRef(key)))
    name = f"fsu-write-{uuid.uuid4().hex}"
    layer: dict[Any, Task] = {}
    for index, parts in enumerate(slabs.values()):
        places, blocks = zip(*parts, strict=True)
        layer[name, index] = Task((name, index), _write_blocks, scratch, places, *blocks)
    sources = HighLevelGraph.merge(*(variable.data.dask for _, variable in lazy))
    graph = fuse_into({**sources.to_dict(), **layer}, layer, layer)
    graph[name] = Task(name, _join, *map(TaskRef, layer))
    return Delayed(name, annotated_graph(name, graph))


def _write_from_memory(scratch: Scratch, filled: list[tuple[zarr.Array, np.ndarray]]) -> None:
    """On threads even beside a cluster: the data is here already."""
    writes = [
        partial(_write_blocks, scratch, [(array, region)], values[region])
        for array, values in filled
        for region in _chunk_regions(array, _whole(array))
    ]
    run_here("write", writes)


def _write_blocks(
    scratch: Scratch, places: Sequence[tuple[zarr.Array, ChunkRegion]], *blocks: np.ndarray
) -> None:
    try:
        for (array, region), block in zip(places, blocks, strict=True):
            # Chunk by chunk, which bounds the copies and leaves nothing in flight after an error.
            for chunk in _chunk_regions(array, region):
                within = tuple(
                    slice(part.start - whole.start, part.stop - whole.start)
                    for part, whole in zip(chunk, region, strict=True)
                )
                array[chunk] = np.asarray(block)[within]
    finally:
        # Dask doesn't wait for running tasks after an error, and Zarr recreates folders.
        if not scratch.is_present():
            scratch.remove()


def _join(*_written: None) -> None:
    """Ends the graph in a single key."""


def _whole(array: zarr.Array) -> ChunkRegion:
    return tuple(slice(0, size) for size in array.shape)


def _chunk_regions(array: zarr.Array, region: ChunkRegion) -> Iterator[ChunkRegion]:
    return product(
        *(
            [slice(at, min(at + length, part.stop)) for at in range(part.start, part.stop, length)]
            for part, length in zip(region, array.chunks, strict=True)
        )
    )


def _verify(scratch: Scratch, arrays: dict[str, zarr.Array]) -> None:
    found = set(scratch.new.files())
    # A worker that dies while writing leaves Zarr's temporary file.
    scratch.new.remove_files(name for name in found if name.endswith(".partial"))
    for chunk in _chunk_names(arrays):
        if chunk not in found:
            raise InputError(
                f"The chunk {chunk} didn't arrive in {scratch.new}, so nothing was saved. "
                "Choose an output that all workers share with this machine."
            )


def _chunk_names(arrays: dict[str, zarr.Array]) -> Iterator[str]:
    for name, array in arrays.items():
        for index in np.ndindex(array.cdata_shape if array.ndim else ()):
            yield "/".join([name, "c", *map(str, index)])
