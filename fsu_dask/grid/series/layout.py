"""How a cube is cut into tasks: blocks of series, and the way in which each gets its rows."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from fsu_dask.inputs.cubes import Cube, cuts_of
from fsu_dask.runtime.resources import MIB, Resources
from fsu_dask.stages.sweep.split import Region

_AMPLE_BLOCK, _LEAST_BLOCK = 48 * MIB, 2 * MIB  # of input and result
_BLOCKS_PER_THREAD, _MANY_BLOCKS = 4, 64  # beyond so many, each thread gets one


class Layout(NamedTuple):
    # A block takes all its chunks at once, or adds up their sums, or is sent its pieces of them.
    way: Literal["gather", "add", "send"]
    lengths: Sequence[Sequence[Sequence[int]]]  # of the blocks: [dimension, chunk, block]
    block_bytes: int

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """Those of the result."""
        return tuple(tuple(size for chunk in own for size in chunk) for own in self.lengths)

    def blocks_by_chunk(self) -> Iterator[list[tuple[Region, tuple[int, ...]]]]:
        """For each chunk across: its blocks' regions in it, and their indices in the result."""
        for index in product(*(range(len(own)) for own in self.lengths)):
            along_each = [
                [(cut, sum(map(len, own[:i])) + j) for j, cut in enumerate(cuts_of(own[i]))]
                for own, i in zip(self.lengths, index, strict=True)
            ]
            yield [tuple(zip(*block, strict=True)) for block in product(*along_each)]  # type: ignore[misc]


def lay_out(
    cube: Cube, types: Sequence[np.dtype], result_bytes: int, sums_bytes: int, resources: Resources
) -> Layout:
    """The `types` are those of the columns, and the two sizes those of one series."""
    along, across = cube.chunks[: len(cube.along)], cube.chunks[len(cube.along) :]
    in_a_chunk, room, threads = (
        math.prod(map(max, across)),
        resources.task_memory,
        resources.n_threads,
    )
    sizes = [kind.itemsize * (not own) for kind, own in zip(types, cube.is_shared, strict=True)]
    rows_bytes, piece = (max(sum(sizes), 1) * n for n in (cube.n_rows, math.prod(map(max, along))))
    way: Literal["gather", "add", "send"] = "gather"
    is_cut = math.prod(map(len, along)) > 1
    if is_cut and (in_a_chunk * rows_bytes > room or not cube.is_lazy):
        are_sums_large = room < 4 * in_a_chunk * sums_bytes or piece < 4 * sums_bytes
        can_send = cube.is_lazy and 4 * (rows_bytes + result_bytes) < room
        way = "send" if can_send and are_sums_large else "add"
    held = piece + 3 * sums_bytes if way == "add" else rows_bytes
    n_blocks, most = min(_BLOCKS_PER_THREAD * threads, max(threads, _MANY_BLOCKS)), _AMPLE_BLOCK
    if way == "send" and resources.cluster:  # each block adds a task for each chunk
        n_blocks, most = min(n_blocks, 2 * threads), room
    size = min(max(cube.n_series * (held + result_bytes) // n_blocks + 1, _LEAST_BLOCK), most)
    series_bytes = held + result_bytes * cube.is_lazy  # a result in memory is there anyway
    n_series = max(min(-(-size // (held + result_bytes)), room // 3 // series_bytes), 1)
    lengths = _block_lengths(across, n_series, cube.is_lazy)
    return Layout(way, lengths, min(n_series, in_a_chunk) * series_bytes)


def _block_lengths(
    chunks: Sequence[Sequence[int]], n_series: int, are_alike: bool
) -> list[list[list[int]]]:
    """The first dimensions are cut first, which keeps a block's series together in memory."""
    lengths = []
    for place, own in enumerate(chunks):
        step = max(n_series // math.prod(map(max, chunks[place + 1 :])), 1)
        step = _even_step(max(own), step) if are_alike else step
        lengths.append([[min(step, size - at) for at in range(0, size, step)] for size in own])
    return lengths


def _even_step(size: int, most: int) -> int:
    """If possible one that divides the size, since Zarr's chunks are all alike."""
    most = min(most, size)
    return next((step for step in range(most, most // 2, -1) if size % step == 0), most)
