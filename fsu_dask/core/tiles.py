"""Moving sums between tensors and tiles.

A tensor keeps the channels of a cell side by side, so that a point touches few cache lines.
A tile keeps one channel of eight cells side by side, so that arithmetic is on whole vectors.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from fsu_dask.core.compile import inlined
from fsu_dask.core.lanes import (
    INDICES,
    VECTOR,
    WIDTH,
    add_item,
    broadcast,
    call_llvm,
    entry,
    instruction,
    item,
    splat,
    store,
    vector_pointer,
)

_INT = ir.IntType(64)
_ALIGNMENT = ir.IntType(32)(8)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    for bit in (1, 2, 4):
        keep = ir.Constant(INDICES, [WIDTH + i - bit if i & bit else i for i in range(WIDTH)])
        swap = ir.Constant(INDICES, [WIDTH + i if i & bit else i + bit for i in range(WIDTH)])
        rows = [
            builder.shuffle_vector(rows[i & ~bit], rows[i | bit], swap if i & bit else keep)
            for i in range(WIDTH)
        ]
    return rows


def _first_lanes(builder: Any, count: Any) -> Any:
    numbers = ir.Constant(ir.VectorType(_INT, WIDTH), list(range(WIDTH)))
    return builder.icmp_signed("<", numbers, broadcast(builder, count))


def _masked_load(builder: Any, pointer: Any, mask: Any) -> Any:
    zeros = ir.Constant(VECTOR, [0.0] * WIDTH)
    name = "llvm.masked.load.v8f64.p0"
    return call_llvm(builder, name, VECTOR, pointer, _ALIGNMENT, mask, zeros)


def _cell_pointer(builder: Any, tensor: Any, cells: Any, lane: Any, offset: Any) -> Any:
    start = builder.load(builder.gep(cells, [lane]))
    return vector_pointer(builder, tensor, builder.add(start, offset))


@instruction(types.none)
def _read_block(
    builder: Any, tensor: Any, cells: Any, offset: Any, count: Any, tile: Any, position: Any
) -> None:
    mask = _first_lanes(builder, count)
    rows = [
        _masked_load(builder, _cell_pointer(builder, tensor, cells, _INT(lane), offset), mask)
        for lane in range(WIDTH)
    ]
    for channel, row in enumerate(_transposed(builder, rows)):
        at = builder.add(position, _INT(channel * WIDTH))
        builder.store(row, vector_pointer(builder, tile, at), align=8)


@instruction(types.none)
def add_block(
    builder: Any,
    tile: Any,
    position: Any,
    stride: Any,
    count: Any,
    tensor: Any,
    cells: Any,
    first: Any,
    n_lanes: Any,
    offset: Any,
) -> None:
    """Add `count` channels (at most 8, `stride` apart in `tile`) to `cells[first:][:n_lanes]`."""
    mask = _first_lanes(builder, count)
    starts = [builder.add(position, builder.mul(stride, _INT(i))) for i in range(WIDTH)]
    rows = [builder.load(vector_pointer(builder, tile, at), align=8) for at in starts]
    for lane, row in enumerate(_transposed(builder, rows)):
        with builder.if_then(builder.icmp_signed("<", _INT(lane), n_lanes), likely=True):
            pointer = _cell_pointer(builder, tensor, cells, builder.add(first, _INT(lane)), offset)
            total = builder.fadd(_masked_load(builder, pointer, mask), row)
            name = "llvm.masked.store.v8f64.p0"
            call_llvm(builder, name, ir.VoidType(), total, pointer, _ALIGNMENT, mask)


@inlined
def new_tile(n_channels: int) -> np.ndarray:
    """Zeroed, on a cache-line boundary, with room for a last block that is only partly used."""
    size = (n_channels + WIDTH) * WIDTH
    memory = np.zeros(size + WIDTH)
    skip = (-np.int64(memory.ctypes.data) // 8) % WIDTH
    return memory[skip : skip + size]


@inlined
def read_tile(
    tensor: np.ndarray,
    cells: np.ndarray,
    n_lanes: int,
    offset: int,
    n_channels: int,
    tile: np.ndarray,
) -> None:
    """Fill `tile` from the cells at `cells + offset`. Unused lanes must repeat a used one."""
    if n_lanes == 1:
        start = entry(cells, 0) + offset
        for channel in range(n_channels):
            store(tile, channel * WIDTH, splat(item(tensor, start + channel)))
    else:
        for first in range(0, n_channels, WIDTH):
            _read_block(tensor, cells, offset + first, n_channels - first, tile, first * WIDTH)


@inlined
def add_tile(
    tile: np.ndarray,
    n_channels: int,
    tensor: np.ndarray,
    cells: np.ndarray,
    n_lanes: int,
    offset: int,
) -> None:
    if n_lanes == 1:
        start = entry(cells, 0) + offset
        for channel in range(n_channels):
            add_item(tensor, start + channel, item(tile, channel * WIDTH))
    else:
        for first in range(0, n_channels, WIDTH):
            count = n_channels - first
            add_block(tile, first * WIDTH, WIDTH, count, tensor, cells, 0, n_lanes, offset + first)
