"""Moving sums between tensors and tiles.

A tensor keeps the channels of a cell side by side, so that a point touches few cache lines.
A tile keeps one channel of eight cells side by side, so that arithmetic is on whole vectors.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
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


def _row_pointers(builder: Any, data: Any, starts: Any, first: Any) -> list[Any]:
    """All are read before any is used, since a load may have to wait for earlier stores."""
    starts = builder.gep(starts, [first])
    return [builder.gep(data, [builder.load(builder.gep(starts, [_INT(i)]))]) for i in range(WIDTH)]


def _even_pointers(builder: Any, data: Any, position: Any, stride: Any, count: int) -> list[Any]:
    starts = (builder.add(position, builder.mul(stride, _INT(i))) for i in range(count))
    return [builder.gep(data, [start]) for start in starts]


def _run_at(builder: Any, row: Any, at: Any, length: int) -> Any:
    return builder.bitcast(builder.gep(row, [at]), ir.VectorType(_DOUBLE, length).as_pointer())


def picked(builder: Any, first: Any, second: Any, places: Sequence[int]) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
    return builder.shuffle_vector(first, second, order)


def _end_to_end(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        both = range(2 * parts[0].type.count)
        parts = [picked(builder, a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _two_columns(builder: Any, rows: list[Any], at: Any) -> list[Any]:
    """`[row[at] for row in rows]` and the next such column, as vectors.

    Loading by pairs leaves only shuffles within 128 bits, which every processor does quickly.
    """
    pairs, n = [builder.load(_run_at(builder, row, at, 2), align=8) for row in rows], len(rows)
    if n == 1:
        return [picked(builder, pairs[0], pairs[0], [side]) for side in (0, 1)]
    even, odd = _end_to_end(builder, pairs[::2]), _end_to_end(builder, pairs[1::2])
    orders = ([n + i - 1 + side if i % 2 else i + side for i in range(n)] for side in (0, 1))
    return [picked(builder, even, odd, order) for order in orders]


def _columns(builder: Any, rows: list[Any], count: int) -> Iterator[Any]:
    for at in range(0, count, 2):
        yield from _two_columns(builder, rows, _INT(at))


@instruction(LANES)
def load_first(builder: Any, data: Any, position: Any, count: Any) -> Any:
    """At most `count` values, and then zeros."""
    lanes = ir.Constant(ir.VectorType(_INT, WIDTH), list(range(WIDTH)))
    mask = builder.icmp_signed("<", lanes, broadcast(builder, count))
    arguments = vector_pointer(builder, data, position), ir.IntType(32)(8), mask, VECTOR(None)
    return call_llvm(builder, "llvm.masked.load.v8f64.p0", VECTOR, *arguments)


@instruction(types.none)
def read_tile(builder: Any, tensor: Any, cells: Any, n_channels: Any, tile: Any) -> None:
    """Fill `tile` from the eight rows that start at `tensor[cells]`."""
    rows, paired = (
        _row_pointers(builder, tensor, cells, _INT(0)),
        builder.and_(n_channels, _INT(-2)),
    )

    def put(channel: Any, column: Any) -> None:
        at = builder.mul(channel, _INT(WIDTH))
        builder.store(column, vector_pointer(builder, tile, at), align=8)

    with cgutils.for_range_slice(builder, _INT(0), paired, _INT(2)) as (channel, _):
        for side, column in enumerate(_two_columns(builder, rows, channel)):
            put(builder.add(channel, _INT(side)), column)
    with builder.if_then(builder.icmp_signed("<", paired, n_channels)):
        last = [builder.load(_run_at(builder, row, paired, 1), align=8) for row in rows]
        put(paired, _end_to_end(builder, last))


@instruction(types.UniTuple(LANES, 4))
def read_records(builder: Any, data: Any, starts: Any, first: Any) -> Any:
    """The four fields of the eight records that begin at `data[starts[first:]]`."""
    rows = _row_pointers(builder, data, starts, first)
    return cgutils.pack_array(builder, list(_columns(builder, rows, 4)))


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
    rows = _even_pointers(builder, source, start, source_stride, WIDTH)
    for lane, column in enumerate(_columns(builder, rows, WIDTH)):
        with builder.if_then(builder.icmp_signed("<", _INT(lane), count), likely=True):
            at = builder.add(position, builder.mul(target_stride, _INT(lane)))
            builder.store(column, vector_pointer(builder, target, at), align=8)


@instruction(types.float64)
def _add_whole_tile(
    builder: Any, tile: Any, position: Any, stride: Any, n_channels: Any,
    tensor: Any, cells: Any, first: Any, offset: Any,
) -> Any:  # fmt: skip
    """In stripes of one, two and four channels, from the last channel down to channel 0.

    Masked stores would need no stripes, but many AMD processors are very slow at them.
    """
    rows = _row_pointers(builder, builder.gep(tensor, [offset]), cells, first)
    found = cgutils.alloca_once(builder, _DOUBLE)

    def add_stripe(channel: Any, width: int) -> None:
        start, largest = builder.add(position, builder.mul(channel, stride)), _DOUBLE(0)
        addends = _columns(builder, _even_pointers(builder, tile, start, stride, width), WIDTH)
        for row, addend in zip(rows, addends, strict=True):
            stripe = _run_at(builder, row, channel, width)
            total = builder.fadd(builder.load(stripe, align=8), addend)
            builder.store(total, stripe, align=8)
            leading = builder.extract_element(total, ir.IntType(32)(0))
            largest = builder.select(builder.fcmp_ordered(">", largest, leading), largest, leading)
        builder.store(largest, found)

    for width in (1, 2):
        with builder.if_then(cgutils.is_true(builder, builder.and_(n_channels, _INT(width)))):
            add_stripe(builder.and_(n_channels, _INT(-2 * width)), width)
    n_fours = builder.lshr(n_channels, _INT(2))
    with cgutils.for_range(builder, n_fours) as loop:
        add_stripe(builder.sub(builder.shl(builder.sub(n_fours, loop.index), _INT(2)), _INT(4)), 4)
    return builder.load(found)


def new_tile(n_channels: int) -> np.ndarray:
    """Zeroed, on a cache-line boundary, with room for a last block that is only partly used."""
    return aligned((n_channels + WIDTH) * WIDTH, np.zeros)


@inlined
def add_tile(
    tile: np.ndarray, position: int, stride: int, n_channels: int,
    tensor: np.ndarray, cells: np.ndarray, first: int, n_lanes: int, offset: int,
) -> float:  # fmt: skip
    """Add channels, `stride` apart in `tile[position:]`, to the rows at `cells[first:] + offset`.

    Returns the largest channel 0 among those rows, or for fewer than all lanes infinity.
    """
    if n_lanes >= WIDTH:
        return _add_whole_tile(tile, position, stride, n_channels, tensor, cells, first, offset)
    at = 0
    while at < n_lanes * n_channels:
        lane, channel = at % n_lanes, at // n_lanes
        value = item(tile, position + channel * stride + lane)
        add_item(tensor, entry(cells, first + lane) + offset + channel, value)
        at += 1
    return np.inf


def n_tiles(sizes: Sequence[int]) -> int:
    """The tiles that hold a grid of these sizes."""
    return math.prod(sizes[:-1]) * -(-sizes[-1] // WIDTH)
