"""`locating.locate` for a whole batch, as straight-line code that only checks its guesses."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

from llvmlite import ir

from fsu_dask.simd.fours import (
    FOUR,
    FOUR_INTS,
    FOUR_SHORT,
    LANES,
    SHORT,
    Carried,
    each,
    from_lanes,
    loop,
    transposed,
)
from fsu_dask.simd.lanes import call_llvm, prefetch_address
from fsu_dask.simd.searching import CELL_FIELDS
from fsu_dask.simd.straight import DOUBLE, INT, pointer, read, write
from fsu_dask.stages.sums.locating import (
    AXIS_FIELDS,
    CELLS_AT,
    LAST_BUCKET,
    SCALE_AT,
    SEGMENTS_AT,
    SHAPE_AT,
    STRIDE,
    TABLE_AT,
)
from fsu_dask.stages.sums.window_lattice import OUTSIDE

# From the values of four points: whether their guesses held, their places and their steps.
Check = Callable[[Any, Any], tuple[Any, Any, Any]]


class BatchShape(NamedTuple):
    on_lattice: tuple[int, ...]  # for each axis
    is_packed: tuple[bool, ...]  # whether each column's values lie side by side
    n_channels: int
    size: int


@dataclass(frozen=True)
class BatchCode:
    """The addresses are those of the arrays of the same names in `adding.py`."""

    builder: Any
    shape: BatchShape
    places: Any
    first: Any
    rows: Any
    position: Any
    records: Any

    def fours(self, *carried: Carried) -> AbstractContextManager[Any]:
        """A loop over the batch, which gives the offset in a row of four points at a time."""
        return loop(self.builder, 8 * self.shape.size, 8 * LANES, *carried)

    def row(self, column: int) -> Any:
        offset = 8 * self.shape.size * (self.shape.n_channels + column)
        return self.builder.add(self.rows, INT(offset))

    def splat(self, address: Any, offset: int) -> Any:
        return from_lanes(self.builder, [read(self.builder, address, offset, DOUBLE)] * LANES)

    def column(self, column: int) -> Callable[[Any], Any]:
        """What reads four of its values at such an offset, and fetches those of the next batch."""
        b, is_packed = self.builder, self.shape.is_packed[column]
        stride = INT(8) if is_packed else read(b, self.places, 16 * column + 8, INT)
        start = b.add(read(b, self.places, 16 * column, INT), b.mul(self.first, stride))

        def four(at: Any) -> Any:
            own = b.add(start, at if is_packed else b.mul(b.lshr(at, INT(3)), stride))
            prefetch_address(b, pointer(b, own, b.mul(stride, INT(self.shape.size))))
            if is_packed:
                return read(b, own, 0, FOUR)
            return from_lanes(
                b, [read(b, own, b.mul(stride, INT(k)), DOUBLE) for k in range(LANES)]
            )

        return four

    def guesses(self, at: Any) -> list[Any]:
        """The four numbers that the first loop has left in `records`."""
        own = self.builder.add(self.records, at)
        return [self.builder.zext(read(self.builder, own, 4 * k, SHORT), INT) for k in range(LANES)]


def locate_batch(batch: BatchCode, axis: int, axes: Any, numbers: Any, table: Any) -> Any:
    """Fill the axis's row with places, and add to the positions. Gives whether all guesses held.

    Guessing has a loop of its own, so that the processor can overlap more points' loads.
    """
    b, row, held = batch.builder, batch.row(axis), Carried(each(-1, FOUR_INTS))
    fields = [read(b, axes, 8 * (axis * AXIS_FIELDS + k), INT) for k in range(AXIS_FIELDS)]
    guess = _by_lattice if batch.shape.on_lattice[axis] else _by_table
    check = guess(batch, axis, fields, numbers, table)
    with batch.fours(held) as at:
        is_right, place, step = check(at, read(b, row, at, FOUR))
        held.next = b.and_(held.value, b.sext(is_right, FOUR_INTS))
        write(b, place, row, at)
        step = b.add(step, read(b, batch.position, at, FOUR_INTS)) if axis else step
        write(b, step, batch.position, at)
    bits = b.bitcast(b.icmp_signed("<", held.next, FOUR_INTS(None)), ir.IntType(LANES))
    return b.icmp_signed("==", bits, bits.type(-1))


def _by_lattice(batch: BatchCode, axis: int, fields: list[Any], numbers: Any, _table: Any) -> Check:
    b, column = batch.builder, batch.column(axis)
    shape = _number(b, numbers, fields[SHAPE_AT])
    origin, per_unit, phase, last = (batch.splat(shape, 8 * k) for k in range(4))
    first = from_lanes(b, [b.sitofp(fields[SEGMENTS_AT], DOUBLE)] * LANES)
    second = b.fadd(first, each(CELL_FIELDS))
    with batch.fours() as at:
        write(b, values := column(at), batch.row(axis), at)
        periods = _clipped(b, b.fmul(b.fsub(values, origin), per_unit), last)
        whole = call_llvm(b, "llvm.floor.v4f64", FOUR, periods)
        segment = b.select(b.fcmp_ordered(">", b.fsub(periods, whole), phase), second, first)
        record = call_llvm(b, "llvm.fmuladd.v4f64", FOUR, whole, each(2 * CELL_FIELDS), segment)
        write(b, b.fptosi(record, FOUR_SHORT), batch.records, at)

    def check(at: Any, values: Any) -> tuple[Any, Any, Any]:
        found = [read(b, _number(b, numbers, own), 0, FOUR) for own in batch.guesses(at)]
        centre, per_half, limit, step = transposed(b, found)
        place = b.fmul(b.fsub(values, centre), per_half)
        is_right = b.fcmp_ordered("<", call_llvm(b, "llvm.fabs.v4f64", FOUR, place), limit)
        return is_right, place, b.bitcast(step, FOUR_INTS)

    return check


def _by_table(batch: BatchCode, axis: int, fields: list[Any], numbers: Any, table: Any) -> Check:
    b, column = batch.builder, batch.column(axis)
    scale, cells = (_number(b, numbers, fields[at]) for at in (SCALE_AT, CELLS_AT))
    origin, per_unit = batch.splat(scale, 0), batch.splat(scale, 8)
    last = from_lanes(b, [b.sitofp(fields[LAST_BUCKET], DOUBLE)] * LANES)
    buckets = b.add(table, b.mul(fields[TABLE_AT], INT(4)))
    with batch.fours() as at:
        write(b, values := column(at), batch.row(axis), at)
        bucket = _clipped(b, b.fmul(b.fsub(values, origin), per_unit), last)
        write(b, b.fptosi(bucket, FOUR_SHORT), batch.records, at)

    def cell_of(bucket: Any, value: Any) -> Any:
        """It is never beyond the first whose high end isn't below the value."""
        cell = b.zext(read(b, buckets, b.mul(bucket, INT(4)), SHORT), INT)
        record = b.add(cells, b.mul(cell, INT(8 * CELL_FIELDS)))
        for later in range(2):
            high = read(b, record, 8 * (1 + later * CELL_FIELDS), DOUBLE)
            cell = b.add(cell, b.zext(b.fcmp_ordered(">", value, high), INT))
        return cell

    def check(at: Any, values: Any) -> tuple[Any, Any, Any]:
        each_value = [read(b, b.add(batch.row(axis), at), 8 * k, DOUBLE) for k in range(LANES)]
        own = list(map(cell_of, batch.guesses(at), each_value))
        found = [read(b, cells, b.mul(cell, INT(8 * CELL_FIELDS)), FOUR) for cell in own]
        low, high, centre, per_half = transposed(b, found)
        steps = from_lanes(b, [b.mul(cell, fields[STRIDE]) for cell in own])
        steps = b.select(b.fcmp_ordered("<", values, low), each(OUTSIDE, FOUR_INTS), steps)
        return b.fcmp_ordered("<=", values, high), b.fmul(b.fsub(values, centre), per_half), steps

    return check


def _number(builder: Any, numbers: Any, place: Any) -> Any:
    return builder.add(numbers, builder.mul(place, INT(8)))


def _clipped(builder: Any, values: Any, last: Any) -> Any:
    values = builder.select(builder.fcmp_ordered(">", values, each(0)), values, each(0))
    return builder.select(builder.fcmp_ordered(">", last, values), values, last)
