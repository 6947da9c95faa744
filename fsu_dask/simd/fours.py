"""Vectors of four doubles, and loops over them, for straight-line code that goes point by point."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from fsu_dask.simd.straight import DOUBLE, INT
from fsu_dask.simd.tiles import picked

LANES = 4
SHORT = ir.IntType(32)
FOUR, FOUR_INTS, FOUR_SHORT = (ir.VectorType(kind, LANES) for kind in (DOUBLE, INT, SHORT))


@dataclass
class Carried:
    """A `value` that each turn of a loop takes from the one before, which has set `next`."""

    initial: Any
    value: Any = None
    next: Any = None


@contextmanager
def loop(builder: Any, end: int, step: int, *carried: Carried) -> Iterator[Any]:
    """Over `range(0, end, step)`, which isn't empty."""
    at, before, body = Carried(INT(0)), builder.block, builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    for own in (at, *carried):
        own.value = builder.phi(own.initial.type)
        own.value.add_incoming(own.initial, before)
    yield at.value
    at.next = builder.add(at.value, INT(step))
    for own in (at, *carried):
        own.value.add_incoming(own.next, builder.block)
    after = builder.append_basic_block()
    builder.cbranch(builder.icmp_unsigned("<", at.next, INT(end)), body, after)
    builder.position_at_end(after)


def each(value: float, kind: Any = FOUR) -> Any:
    return ir.Constant(kind, [float(value) if kind is FOUR else value] * LANES)


def from_lanes(builder: Any, values: Sequence[Any]) -> Any:
    vector = ir.VectorType(values[0].type, LANES)(ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, INT(lane))
    return vector


def transposed(builder: Any, vectors: Sequence[Any]) -> list[Any]:
    even, odd = (
        [picked(builder, one, other, half) for half in ([0, 1, 4, 5], [2, 3, 6, 7])]
        for one, other in (vectors[::2], vectors[1::2])
    )
    sides = [0, 4, 2, 6], [1, 5, 3, 7]
    return [picked(builder, *pair, side) for pair in zip(even, odd, strict=True) for side in sides]
