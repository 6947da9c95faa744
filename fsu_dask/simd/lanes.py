"""Eight doubles as one value inside compiled loops.

The loops are driven by tables, so LLVM can't find the vectors by itself. It does map these
onto whatever the processor has: one AVX-512 register, two AVX2 or four NEON ones.
Arrays are C-contiguous float64, and positions count elements from their start, unchecked.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
VECTOR_BYTES = 8 * WIDTH
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
INDICES = ir.VectorType(ir.IntType(32), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


def instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)` callable from compiled code. Arrays arrive as pointers."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = []
            for kind, value in zip(signature.args, arguments, strict=True):
                if isinstance(kind, types.Array):
                    value = context.data_model_manager[kind].get(builder, value, "data")
                elif isinstance(kind, types.Integer):
                    value = context.cast(builder, value, kind, types.int64)
                values.append(value)
            emitted = emit(builder, *values)
            return context.get_dummy_value() if emitted is None else emitted

        def typer(typing_context: Any, *kinds: Any) -> Any:
            return result(*map(types.unliteral, kinds)), generate

        return intrinsic(wraps(emit)(typer))  # with the parameters of `emit`

    return decorate


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def vector_pointer(builder: Any, data: Any, position: Any) -> Any:
    return builder.bitcast(builder.gep(data, [position]), VECTOR.as_pointer())


def broadcast(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(INDICES, [0] * WIDTH))


@instruction(LANES)
def load(builder: Any, data: Any, position: Any) -> Any:
    return builder.load(vector_pointer(builder, data, position), align=8)


@instruction(types.none)
def store(builder: Any, data: Any, position: Any, value: Any) -> None:
    builder.store(value, vector_pointer(builder, data, position), align=8)


@instruction(types.none)
def store_some(builder: Any, data: Any, position: Any, stride: Any, count: Any, value: Any) -> None:
    """Store the first `count` lanes `stride` apart. An array of integers gets them truncated."""
    if isinstance(data.type.pointee, ir.IntType):
        value = builder.fptosi(value, ir.VectorType(data.type.pointee, WIDTH))
    for lane in range(WIDTH):
        with builder.if_then(builder.icmp_signed(">", count, count.type(lane)), likely=True):
            own = builder.extract_element(value, count.type(lane))
            builder.store(own, builder.gep(data, [position]))
        position = builder.add(position, stride)


@instruction(types.float64)
def item(builder: Any, data: Any, position: Any) -> Any:
    return builder.load(builder.gep(data, [position]))


@instruction(types.int64)
def entry(builder: Any, data: Any, position: Any) -> Any:
    """An element of an integer array, without the test for a negative index."""
    value = builder.load(builder.gep(data, [position]))
    return value if value.type.width == 64 else builder.sext(value, ir.IntType(64))


@instruction(types.none)
def set_item(builder: Any, data: Any, position: Any, value: Any) -> None:
    """Like `item` and `entry`, without the test for a negative index."""
    if isinstance(value.type, ir.IntType) and value.type.width > data.type.pointee.width:
        value = builder.trunc(value, data.type.pointee)
    builder.store(value, builder.gep(data, [position]))


@instruction(types.none)
def add_item(builder: Any, data: Any, position: Any, value: Any) -> None:
    pointer = builder.gep(data, [position])
    builder.store(builder.fadd(builder.load(pointer), value), pointer)


@instruction(types.none)
def add_entry(builder: Any, data: Any, position: Any, value: Any) -> None:
    pointer = builder.gep(data, [position])
    builder.store(builder.add(builder.load(pointer), value), pointer)


@instruction(types.float64)
def item_at(builder: Any, address: Any) -> Any:
    return builder.load(builder.inttoptr(address, ir.DoubleType().as_pointer()), align=1)


@instruction(LANES)
def load_at(builder: Any, address: Any) -> Any:
    return builder.load(builder.inttoptr(address, VECTOR.as_pointer()), align=1)


@instruction(LANES)
def load_apart(builder: Any, address: Any, stride: Any) -> Any:
    """Eight values that lie `stride` bytes apart."""
    lanes = ir.Constant(VECTOR, ir.Undefined)
    for lane in range(WIDTH):
        value = builder.load(builder.inttoptr(address, ir.DoubleType().as_pointer()), align=1)
        lanes = builder.insert_element(lanes, value, ir.IntType(32)(lane))
        address = builder.add(address, stride)
    return lanes


@instruction(types.none)
def store_at(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.inttoptr(address, VECTOR.as_pointer()), align=1)


@instruction(types.int64)
def address(builder: Any, data: Any) -> Any:
    return builder.ptrtoint(data, ir.IntType(64))


def prefetch_address(builder: Any, pointer: Any) -> None:
    read, keep, of_data = (ir.IntType(32)(flag) for flag in (0, 3, 1))
    pointer = builder.bitcast(pointer, cgutils.voidptr_t)
    call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, read, keep, of_data)


@instruction(types.none)
def prefetch(builder: Any, data: Any, position: Any) -> None:
    prefetch_address(builder, builder.gep(data, [position]))


@instruction(types.float64)
def lane_of(builder: Any, value: Any, lane: Any) -> Any:
    return builder.extract_element(value, lane)


@instruction(LANES)
def splat(builder: Any, value: Any) -> Any:
    return broadcast(builder, value)


@instruction(LANES)
def multiply_add(builder: Any, first: Any, second: Any, addend: Any) -> Any:
    return call_llvm(builder, "llvm.fmuladd.v8f64", VECTOR, first, second, addend)


@instruction(LANES)
def absolute(builder: Any, value: Any) -> Any:
    return call_llvm(builder, "llvm.fabs.v8f64", VECTOR, value)


@instruction(LANES)
def if_greater(builder: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), then, otherwise)


@instruction(types.boolean)
def all_within(builder: Any, value: Any, low: Any, high: Any) -> Any:
    within = builder.and_(
        builder.fcmp_ordered(">=", value, low), builder.fcmp_ordered("<=", value, high)
    )
    return _all(builder, within)


@instruction(types.none)
def prefetch_at(builder: Any, address: Any) -> None:
    prefetch_address(builder, builder.inttoptr(address, cgutils.voidptr_t))


@instruction(LANES)
def floor(builder: Any, value: Any) -> Any:
    return call_llvm(builder, "llvm.floor.v8f64", VECTOR, value)


@instruction(types.boolean)
def all_below(builder: Any, value: Any, limit: Any) -> Any:
    return _all(builder, builder.fcmp_ordered("<", value, limit))


@instruction(types.int64)
def lanes_below(builder: Any, value: Any, limit: Any) -> Any:
    """A bit for each lane."""
    bits = builder.bitcast(builder.fcmp_ordered("<", value, limit), ir.IntType(WIDTH))
    return builder.zext(bits, ir.IntType(64))


@instruction(types.int64)
def count_bits(builder: Any, bits: Any) -> Any:
    return builder.ctpop(bits)


def _all(builder: Any, flags: Any) -> Any:
    every = ir.IntType(WIDTH)
    return builder.icmp_signed("==", builder.bitcast(flags, every), every(-1))


def _integers(builder: Any, data: Any, position: Any) -> Any:
    return builder.bitcast(builder.gep(data, [position]), _INTEGERS.as_pointer())


@instruction(types.none)
def store_whole(builder: Any, data: Any, position: Any, value: Any) -> None:
    """Store numbers from 0 to 2³¹ in an int64 array, rounded down. AVX2 converts no larger ones."""
    whole = builder.zext(builder.fptosi(value, INDICES), _INTEGERS)
    builder.store(whole, _integers(builder, data, position), align=8)


@instruction(types.none)
def add_bits(builder: Any, data: Any, position: Any, value: Any) -> None:
    """Add lanes that hold the bits of integers to an int64 array."""
    pointer = _integers(builder, data, position)
    total = builder.add(builder.load(pointer, align=8), builder.bitcast(value, _INTEGERS))
    builder.store(total, pointer, align=8)


@instruction(types.int64)
def smaller(builder: Any, first: Any, second: Any) -> Any:
    """Of two integers. Numba would compile a function for each use of `min` and `max`."""
    return builder.select(builder.icmp_signed("<", first, second), first, second)


@instruction(types.int64)
def larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.icmp_signed(">", first, second), first, second)


def _define_operator(operation: Callable[..., Any], name: str) -> None:
    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda first, second: LANES if first == LANES and second == LANES else None

    @lower_builtin(operation, LANES, LANES)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, name)(*arguments)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
