"""How a cube is cut into tasks: blocks of series, and the way in which each gets its rows."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Literal, NamedTuple

from fsu_dask.inputs.cubes import Cube, cuts_of
from fsu_dask.runtime.resources import MIB, Resources

_AMPLE_BLOCK, _LEAST_BLOCK = 48 * MIB, 2 * MIB  # of input and result
_BLOCKS_PER_THREAD = 4
Region = tuple[slice, ...]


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


def lay_out(cube: Cube, result_bytes: int, sums_bytes: int, resources: Resources) -> Layout:
    """The two sizes are those of one series."""
    along, across = cube.chunks[: len(cube.along)], cube.chunks[len(cube.along) :]
    row_bytes = 8 * (len(cube.columns) - sum(cube.is_shared)) + 1
    in_a_chunk, room = math.prod(map(max, across)), resources.task_memory
    way: Literal["gather", "add", "send"] = "gather"
    series_bytes = row_bytes * cube.n_rows + result_bytes
    is_cut = math.prod(map(len, along)) > 1
    if is_cut and (in_a_chunk * row_bytes * cube.n_rows > room or not cube.is_lazy):
        sends = cube.is_lazy and 4 * series_bytes < room < 4 * in_a_chunk * sums_bytes
        way = "send" if sends else "add"
    if way == "add":
        series_bytes = row_bytes * math.prod(map(max, along)) + 3 * sums_bytes + result_bytes
    even = cube.n_series * series_bytes // (_BLOCKS_PER_THREAD * resources.n_threads) + 1
    size = min(max(even, _LEAST_BLOCK), _AMPLE_BLOCK, room // 3)
    n_series = max(size // series_bytes, 1)
    return Layout(way, _block_lengths(across, n_series), min(n_series, in_a_chunk) * series_bytes)


def _block_lengths(chunks: Sequence[Sequence[int]], n_series: int) -> list[list[list[int]]]:
    """The first dimensions are cut first, which keeps a block's series together in memory."""
    lengths = []
    for place, own in enumerate(chunks):
        step = _even_step(max(own), max(n_series // math.prod(map(max, chunks[place + 1 :])), 1))
        lengths.append([[min(step, size - at) for at in range(0, size, step)] for size in own])
    return lengths


def _even_step(size: int, most: int) -> int:
    """If possible one that divides the size, since Zarr's chunks are all alike."""
    most = min(most, size)
    return next((step for step in range(most, most // 2, -1) if size % step == 0), most)
