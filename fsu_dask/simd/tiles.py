"""Moving sums between tensors and tiles.

A tensor keeps the channels of a cell side by side, so that a point touches few cache lines.
A tile keeps one channel of eight cells side by side, so that arithmetic is on whole vectors.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    INDICES,
    LANES,
    VECTOR,
    WIDTH,
    add_item,
    broadcast,
    call_llvm,
    entry,
    instruction,
    item,
    vector_pointer,
)
from fsu_dask.simd.workspace import aligned

_INT, _DOUBLE = ir.IntType(64), ir.DoubleType()
_ALIGNMENT = ir.IntType(32)(8)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Eight rows as one square, or fewer as smaller squares side by side."""
    for bit in (1, 2, 4)[: len(rows).bit_length() - 1]:
        keep = ir.Constant(INDICES, [WIDTH + i - bit if i & bit else i for i in range(WIDTH)])
        swap = ir.Constant(INDICES, [WIDTH + i if i & bit else i + bit for i in range(WIDTH)])
        rows = [
            builder.shuffle_vector(rows[i & ~bit], rows[i | bit], swap if i & bit else keep)
            for i in range(len(rows))
        ]
    return rows


def _first_lanes(builder: Any, count: Any) -> Any:
    numbers = ir.Constant(ir.VectorType(_INT, WIDTH), list(range(WIDTH)))
    return builder.icmp_signed("<", numbers, broadcast(builder, count))


def _masked_load(builder: Any, pointer: Any, mask: Any) -> Any:
    zeros = ir.Constant(VECTOR, [0.0] * WIDTH)
    name = "llvm.masked.load.v8f64.p0"
    return call_llvm(builder, name, VECTOR, pointer, _ALIGNMENT, mask, zeros)


def _row_pointers(builder: Any, data: Any, starts: Any, first: Any, offset: Any) -> list[Any]:
    """All are read before any is used, since a load may have to wait for earlier stores."""
    data, starts = builder.gep(data, [offset]), builder.gep(starts, [first])
    return [builder.gep(data, [builder.load(builder.gep(starts, [_INT(i)]))]) for i in range(WIDTH)]


@instruction(LANES)
def load_first(builder: Any, data: Any, position: Any, count: Any) -> Any:
    """At most `count` values, and then zeros."""
    return _masked_load(
        builder, vector_pointer(builder, data, position), _first_lanes(builder, count)
    )


@instruction(types.none)
def _read_block(
    builder: Any,
    tensor: Any,
    cells: Any,
    first: Any,
    offset: Any,
    count: Any,
    tile: Any,
    position: Any,
) -> None:
    mask, pointers = (
        _first_lanes(builder, count),
        _row_pointers(builder, tensor, cells, first, offset),
    )
    rows = [_masked_load(builder, builder.bitcast(p, VECTOR.as_pointer()), mask) for p in pointers]
    for channel, row in enumerate(_transposed(builder, rows)):
        at = builder.add(position, _INT(channel * WIDTH))
        builder.store(row, vector_pointer(builder, tile, at), align=8)


def _load_transposed(
    builder: Any, data: Any, position: Any, stride: Any, count: int = WIDTH
) -> list[Any]:
    starts = [builder.add(position, builder.mul(stride, _INT(i))) for i in range(count)]
    rows = [builder.load(vector_pointer(builder, data, at), align=8) for at in starts]
    return _transposed(builder, rows)


@instruction(types.UniTuple(LANES, 4))
def read_records(builder: Any, data: Any, starts: Any, first: Any) -> Any:
    """The four fields of the eight records that begin at `data[starts[first:]]`."""
    half = ir.VectorType(_DOUBLE, 4).as_pointer()
    pointers = _row_pointers(builder, data, starts, first, _INT(0))
    records = [builder.load(builder.bitcast(pointer, half), align=8) for pointer in pointers]
    whole = ir.Constant(INDICES, list(range(WIDTH)))
    pairs = [builder.shuffle_vector(records[i], records[i + 4], whole) for i in range(4)]
    fields = ir.Constant(ir.ArrayType(VECTOR, 4), ir.Undefined)
    for place, field in enumerate(_transposed(builder, pairs)):
        fields = builder.insert_value(fields, field, place)
    return fields


@instruction(types.none)
def turn_block(
    builder: Any,
    source: Any,
    start: Any,
    source_stride: Any,
    target: Any,
    position: Any,
    target_stride: Any,
    count: Any,
) -> None:
    """Transpose eight vectors, and store the first `count` of the results."""
    for lane, row in enumerate(_load_transposed(builder, source, start, source_stride)):
        with builder.if_then(builder.icmp_signed("<", _INT(lane), count), likely=True):
            at = builder.add(position, builder.mul(target_stride, _INT(lane)))
            builder.store(row, vector_pointer(builder, target, at), align=8)


def _stripe_adder(width: int) -> Any:
    """A stripe is so many channels of a cell. Masked stores would need no stripes, but on many
    AMD processors they take twenty times as long as plain ones."""
    stripe = ir.VectorType(ir.DoubleType(), width)

    def add_stripe(
        builder: Any,
        tile: Any,
        position: Any,
        stride: Any,
        tensor: Any,
        cells: Any,
        first: Any,
        offset: Any,
    ) -> Any:
        rows, largest = _load_transposed(builder, tile, position, stride, width), _DOUBLE(0)
        for lane, cell in enumerate(_row_pointers(builder, tensor, cells, first, offset)):
            start, row = lane - lane % width, rows[lane % width]
            order = ir.Constant(
                ir.VectorType(ir.IntType(32), width), [*range(start, start + width)]
            )
            pointer = builder.bitcast(cell, stripe.as_pointer())
            addend = builder.shuffle_vector(row, row, order)
            total = builder.fadd(builder.load(pointer, align=8), addend)
            builder.store(total, pointer, align=8)
            leading = builder.extract_element(total, ir.IntType(32)(0))
            largest = builder.select(builder.fcmp_ordered(">", largest, leading), largest, leading)
        return largest

    return instruction(types.float64)(add_stripe)


_add_four, _add_two, _add_one = map(_stripe_adder, (4, 2, 1))


def new_tile(n_channels: int) -> np.ndarray:
    """Zeroed, on a cache-line boundary, with room for a last block that is only partly used."""
    tile = aligned((n_channels + WIDTH) * WIDTH)
    tile.fill(0)
    return tile


@inlined
def read_tile(
    tensor: np.ndarray,
    cells: np.ndarray,
    first: int,
    n_channels: int,
    tile: np.ndarray,
    position: int,
) -> None:
    """Fill `tile[position:]` from the eight rows that start at `cells[first:]`."""
    for channel in range(0, n_channels, WIDTH):
        at = position + channel * WIDTH
        _read_block(tensor, cells, first, channel, n_channels - channel, tile, at)


@inlined
def add_tile(
    tile: np.ndarray, position: int, stride: int, n_channels: int,
    tensor: np.ndarray, cells: np.ndarray, first: int, n_lanes: int, offset: int,
) -> float:  # fmt: skip
    """Add channels, `stride` apart in `tile[position:]`, to the rows at `cells[first:] + offset`.

    Returns the largest channel 0 among those rows, or for fewer than all lanes infinity.
    """
    if n_lanes < WIDTH:
        for at in range(n_lanes * n_channels):
            lane, channel = at % n_lanes, at // n_lanes
            value = item(tile, position + channel * stride + lane)
            add_item(tensor, entry(cells, first + lane) + offset + channel, value)
        return np.inf
    left, largest = n_channels, 0.0  # from the last channel down, to end with channel 0
    if left & 1:
        left -= 1
        at = position + left * stride
        largest = _add_one(tile, at, stride, tensor, cells, first, offset + left)
    if left & 2:
        left -= 2
        at = position + left * stride
        largest = _add_two(tile, at, stride, tensor, cells, first, offset + left)
    while left:
        left -= 4
        at = position + left * stride
        largest = _add_four(tile, at, stride, tensor, cells, first, offset + left)
    return largest


def n_tiles(sizes: Sequence[int]) -> int:
    """The tiles that hold a grid of these sizes."""
    return math.prod(sizes[:-1]) * -(-sizes[-1] // WIDTH)
