"""Several tiles as one value, so that one look at a table serves them all.

A bundle's tiles lie anywhere: `places` holds the address of each. Offsets count bytes.
"""

from typing import Any

from llvmlite import ir
from numba import types

from fsu_dask.core.lanes import (
    LANES,
    VECTOR,
    WIDTH,
    broadcast,
    call_llvm,
    instruction,
)

DEPTH = 2  # more spill the first-level cache
VECTOR_BYTES = 8 * WIDTH
_INT = ir.IntType(64)


def _bundled(builder: Any, parts: list[Any]) -> Any:
    packed = ir.Constant(ir.ArrayType(parts[0].type, DEPTH), ir.Undefined)
    for place, part in enumerate(parts):
        packed = builder.insert_value(packed, part, place)
    return packed


def _parts(builder: Any, packed: Any) -> list[Any]:
    return [builder.extract_value(packed, place) for place in range(DEPTH)]


def _pointers(builder: Any, places: Any, offset: Any) -> list[Any]:
    starts = (builder.inttoptr(at, ir.IntType(8).as_pointer()) for at in _parts(builder, places))
    return [builder.bitcast(builder.gep(at, [offset]), VECTOR.as_pointer()) for at in starts]


def _each(name: str) -> Any:
    def emit(builder: Any, first: Any, second: Any) -> Any:
        pairs = zip(_parts(builder, first), _parts(builder, second), strict=True)
        return _bundled(builder, [getattr(builder, name)(*pair) for pair in pairs])

    emit.__name__ = name
    return instruction(BUNDLE)(emit)


BUNDLE = types.UniTuple(LANES, DEPTH)
PLACES = types.UniTuple(types.int64, DEPTH)
plus, minus = _each("fadd"), _each("fsub")


@instruction(PLACES)
def places_from(builder: Any, addresses: Any, offset: Any) -> Any:
    starts = [builder.load(builder.gep(addresses, [_INT(place)])) for place in range(DEPTH)]
    return _bundled(builder, [builder.add(start, offset) for start in starts])


@instruction(PLACES)
def side_by_side(builder: Any, data: Any) -> Any:
    """The places of tiles that take turns in one array, `DEPTH * VECTOR_BYTES` per channel."""
    start = builder.ptrtoint(data, _INT)
    return _bundled(builder, [builder.add(start, _INT(i * VECTOR_BYTES)) for i in range(DEPTH)])


@instruction(BUNDLE)
def nothing(builder: Any) -> Any:
    return _bundled(builder, [ir.Constant(VECTOR, [0.0] * WIDTH)] * DEPTH)


@instruction(BUNDLE)
def fetch(builder: Any, places: Any, offset: Any) -> Any:
    pointers = _pointers(builder, places, offset)
    return _bundled(builder, [builder.load(pointer, align=8) for pointer in pointers])


@instruction(types.none)
def put(builder: Any, places: Any, offset: Any, bundle: Any) -> None:
    pointers = _pointers(builder, places, offset)
    for part, pointer in zip(_parts(builder, bundle), pointers, strict=True):
        builder.store(part, pointer, align=8)


@instruction(BUNDLE)
def add_multiple(builder: Any, total: Any, factor: Any, bundle: Any) -> Any:
    factors = broadcast(builder, factor)
    pairs = zip(_parts(builder, bundle), _parts(builder, total), strict=True)
    sums = [call_llvm(builder, "llvm.fmuladd.v8f64", VECTOR, factors, *pair) for pair in pairs]
    return _bundled(builder, sums)


@instruction(types.boolean)
def is_nothing(builder: Any, bundle: Any) -> Any:
    zeros, found = ir.Constant(VECTOR, [0.0] * WIDTH), ir.IntType(WIDTH)(0)
    for part in _parts(builder, bundle):
        flags = builder.bitcast(builder.fcmp_unordered("!=", part, zeros), ir.IntType(WIDTH))
        found = builder.or_(found, flags)
    return builder.icmp_unsigned("==", found, ir.IntType(WIDTH)(0))
