"""Moving sums between tensors and tiles.

A tensor keeps the channels of a cell side by side, so that a point touches few cache lines.
A tile keeps one channel of eight cells side by side, so that arithmetic is on whole vectors.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    DOUBLE,
    INT,
    LANES,
    VECTOR,
    WIDTH,
    add_item,
    broadcast,
    call_llvm,
    counting,
    entry,
    instruction,
    item,
    load,
    vector_pointer,
)
from fsu_dask.simd.workspace import aligned


def _starts(builder: Any, starts: Any, first: Any) -> list[Any]:
    """Read all eight before any is used, since a load may have to wait for earlier stores."""
    starts = builder.gep(starts, [first])
    return [builder.load(builder.gep(starts, [INT(lane)])) for lane in range(WIDTH)]


def _row_pointers(builder: Any, data: Any, starts: Any, first: Any) -> list[Any]:
    return [builder.gep(data, [start]) for start in _starts(builder, starts, first)]


def _even_pointers(builder: Any, data: Any, position: Any, stride: Any, count: int) -> list[Any]:
    starts = (builder.add(position, builder.mul(stride, INT(i))) for i in range(count))
    return [builder.gep(data, [start]) for start in starts]


def _run_at(builder: Any, row: Any, at: Any, length: int) -> Any:
    return builder.bitcast(builder.gep(row, [at]), ir.VectorType(DOUBLE, length).as_pointer())


def picked(builder: Any, first: Any, second: Any, places: Sequence[int]) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
    return builder.shuffle_vector(first, second, order)


def _end_to_end(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        both = range(2 * parts[0].type.count)
        parts = [picked(builder, a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _one_column(builder: Any, rows: list[Any], at: Any) -> Any:
    values = [builder.load(_run_at(builder, row, at, 1), align=8) for row in rows]
    return _end_to_end(builder, values)


def _two_columns(builder: Any, rows: list[Any], at: Any) -> list[Any]:
    """`[row[at] for row in rows]` and the next such column, as vectors.

    Loading by pairs leaves only shuffles within 128 bits, which every processor does quickly.
    """
    return _unzipped(builder, [builder.load(_run_at(builder, row, at, 2), align=8) for row in rows])


def _unzipped(builder: Any, pairs: list[Any]) -> list[Any]:
    """Return the first halves of the `pairs` as one vector, and the second halves as another."""
    if len(pairs) == 1:
        return [picked(builder, pairs[0], pairs[0], [side]) for side in (0, 1)]
    even, odd = _end_to_end(builder, pairs[::2]), _end_to_end(builder, pairs[1::2])
    return _interleaved(builder, even, odd)


def _interleaved(builder: Any, even: Any, odd: Any) -> list[Any]:
    """Unzip pairs that lie end to end: every other one in `even`, and the rest in `odd`."""
    n = even.type.count
    orders = ([n + i - 1 + side if i % 2 else i + side for i in range(n)] for side in (0, 1))
    return [picked(builder, even, odd, order) for order in orders]


def _columns(builder: Any, rows: list[Any], count: int) -> Iterator[Any]:
    for at in range(0, count, 2):
        yield from _two_columns(builder, rows, INT(at))


@instruction(LANES)
def load_first(builder: Any, data: Any, position: Any, count: Any) -> Any:
    """At most `count` values, and then zeros."""
    lanes = ir.Constant(ir.VectorType(INT, WIDTH), list(range(WIDTH)))
    mask = builder.icmp_signed("<", lanes, broadcast(builder, count))
    arguments = vector_pointer(builder, data, position), ir.IntType(32)(8), mask, VECTOR(None)
    return call_llvm(builder, "llvm.masked.load.v8f64.p0", VECTOR, *arguments)


@instruction(types.none)
def read_tile(builder: Any, tensor: Any, cells: Any, n_channels: Any, tile: Any) -> None:
    """Fill `tile` from the eight rows that start at `tensor[cells]`."""
    rows, paired = (
        _row_pointers(builder, tensor, cells, INT(0)),
        builder.and_(n_channels, INT(-2)),
    )

    def put(channel: Any, column: Any) -> None:
        at = builder.mul(channel, INT(WIDTH))
        builder.store(column, vector_pointer(builder, tile, at), align=8)

    with counting(builder, paired, 2) as channel:
        for side, column in enumerate(_two_columns(builder, rows, channel)):
            put(builder.add(channel, INT(side)), column)
    with builder.if_then(builder.icmp_signed("<", paired, n_channels)):
        put(paired, _one_column(builder, rows, paired))


@instruction(LANES)
def read_field(builder: Any, data: Any, starts: Any, first: Any, field: Any) -> Any:
    """Return one field of the eight records that begin at `data[starts[first:]]`."""
    return _one_column(builder, _row_pointers(builder, data, starts, first), field)


@instruction(types.UniTuple(LANES, 4))
def read_records(builder: Any, data: Any, starts: Any, first: Any) -> Any:
    """Return the four fields of the eight records that begin at `data[starts[first:]]`."""
    rows = _row_pointers(builder, data, starts, first)
    # Whole records take half as many loads as pairs would, and here the loads are the limit.
    records = [builder.load(_run_at(builder, row, INT(0), 4), align=8) for row in rows]
    twins = [_end_to_end(builder, records[i::4]) for i in range(4)]
    fields = []
    for field in (0, 2):
        pairs = [field + i for i in (0, 1, 8, 9, 4, 5, 12, 13)]
        even, odd = (picked(builder, twins[i], twins[i + 2], pairs) for i in (0, 1))
        fields += _interleaved(builder, even, odd)
    return tuple(fields)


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
        with builder.if_then(builder.icmp_signed("<", INT(lane), count), likely=True):
            at = builder.add(position, builder.mul(target_stride, INT(lane)))
            builder.store(column, vector_pointer(builder, target, at), align=8)


@instruction(types.UniTuple(types.int64, WIDTH))
def _read_starts(builder: Any, starts: Any, first: Any) -> Any:
    return tuple(_starts(builder, starts, first))


@instruction(types.float64)
def _add_stripe(builder: Any, tensor: Any, starts: Any, channel: Any, stripe: Any) -> Any:
    """Add lane `i` of some neighbouring channels at `tensor[starts[i] + channel:]`.

    Returns the largest new sum in the first of those channels.
    """
    largest, tensor = DOUBLE(0), builder.gep(tensor, [channel])
    for start, addend in zip(starts, _by_lane(builder, stripe), strict=True):
        sums = _run_at(builder, tensor, start, len(stripe))
        total = builder.fadd(builder.load(sums, align=8), addend)
        builder.store(total, sums, align=8)
        leading = builder.extract_element(total, INT(0))
        largest = builder.select(builder.fcmp_ordered(">", largest, leading), largest, leading)
    return largest


def _by_lane(builder: Any, vectors: Sequence[Any]) -> Iterator[Any]:
    """For each lane, this yields a short vector of its values in the `vectors`."""
    for lane in range(0, WIDTH, 2):
        pairs = [picked(builder, vector, vector, [lane, lane + 1]) for vector in vectors]
        yield from _unzipped(builder, pairs)


@inlined
def add_whole_tile(
    tile: np.ndarray, position: int, stride: int, n_channels: int,
    tensor: np.ndarray, cells: np.ndarray, first: int, offset: int,
) -> float:  # fmt: skip
    """Add all eight lanes as `add_tile` does, and return the largest channel 0 among their rows.

    It goes in stripes of one, two and four channels, from the last channel down to channel 0.
    Masked stores would need no stripes, but many AMD processors are very slow at them.
    """
    starts = _read_starts(cells, first)
    channel, largest = n_channels, 0.0
    if channel & 1:
        channel -= 1
        single = (load(tile, position + channel * stride),)
        largest = _add_stripe(tensor, starts, offset + channel, single)
    if channel & 2:
        channel -= 2
        at = position + channel * stride
        pair = load(tile, at), load(tile, at + stride)
        largest = _add_stripe(tensor, starts, offset + channel, pair)
    while channel:
        channel -= 4
        at = position + channel * stride
        four = (
            load(tile, at), load(tile, at + stride),
            load(tile, at + 2 * stride), load(tile, at + 3 * stride),
        )  # fmt: skip
        largest = _add_stripe(tensor, starts, offset + channel, four)
    return largest


def new_tile(n_channels: int) -> np.ndarray:
    """Zeroed, on a cache-line boundary, with room for a last block that is only partly used."""
    return aligned((n_channels + WIDTH) * WIDTH, np.zeros)


def new_tiles(*n_channels: int) -> tuple[np.ndarray, ...]:
    """Several of those, which share one allocation."""
    ends = list(accumulate([(own + WIDTH) * WIDTH for own in n_channels], initial=0))
    memory = aligned(ends[-1], np.zeros)
    return tuple([memory[first:end] for first, end in pairwise(ends)])


@inlined
def add_tile(
    tile: np.ndarray, position: int, stride: int, n_channels: int,
    tensor: np.ndarray, cells: np.ndarray, first: int, n_lanes: int, offset: int,
) -> float:  # fmt: skip
    """Add channels, `stride` apart in `tile[position:]`, to the rows at `cells[first:] + offset`.

    Returns the largest channel 0 among those rows, or for fewer than all lanes infinity.
    """
    if n_lanes >= WIDTH:
        return add_whole_tile(tile, position, stride, n_channels, tensor, cells, first, offset)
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
