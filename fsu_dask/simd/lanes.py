"""Eight doubles as one value inside compiled loops.

The loops are driven by tables, so LLVM can't find the vectors by itself. It does map these
onto whatever the processor has: one AVX-512 register, two AVX2 or four NEON ones.
Arrays are C-contiguous float64, and positions count elements from their start, unchecked.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH_BITS = 3
WIDTH = 1 << WIDTH_BITS
VECTOR_BYTES = 8 * WIDTH
INT, DOUBLE = ir.IntType(64), ir.DoubleType()
VECTOR = ir.VectorType(DOUBLE, WIDTH)
INDICES = ir.VectorType(ir.IntType(32), WIDTH)
INT_VECTOR = ir.VectorType(INT, WIDTH)
_BYTES = ir.IntType(8).as_pointer()
EMITTERS: dict[Any, Callable[..., Any]] = {}  # what writes each instruction, for tracing


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, VECTOR)


def instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)` callable from compiled code.

    Arrays arrive as pointers, and integers with 64 bits. Tuples come and go as Python's.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = []
            for kind, value in zip(signature.args, arguments, strict=True):
                if isinstance(kind, types.Array):
                    value = context.data_model_manager[kind].get(builder, value, "data")
                elif isinstance(kind, types.Integer):
                    value = context.cast(builder, value, kind, types.int64)
                elif isinstance(kind, types.BaseTuple):
                    value = tuple(builder.extract_value(value, i) for i in range(len(kind)))
                values.append(value)
            emitted = emit(builder, *values)
            return _packed(builder, emitted) if isinstance(emitted, tuple) else emitted

        def typer(typing_context: Any, *kinds: Any) -> Any:
            return result(*map(types.unliteral, kinds)), generate

        declared = intrinsic(wraps(emit)(typer))  # with the parameters of `emit`
        EMITTERS[declared] = emit
        return declared

    return decorate


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    function = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
    return builder.call(function, values)


@contextmanager
def counting(builder: Any, end: Any, step: int) -> Iterator[Any]:
    """Write a loop over `range(0, end, step)`, whose body is what the block writes."""
    before = builder.block
    test, body, after = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    index = builder.phi(INT)
    index.add_incoming(INT(0), before)
    builder.cbranch(builder.icmp_signed("<", index, end), body, after)
    builder.position_at_end(body)
    yield index
    index.add_incoming(builder.add(index, INT(step)), builder.block)
    builder.branch(test)
    builder.position_at_end(after)


def _packed(builder: Any, values: Sequence[Any]) -> Any:
    """Pack the values as Numba holds a `UniTuple`."""
    packed = ir.ArrayType(values[0].type, len(values))(ir.Undefined)
    for place, value in enumerate(values):
        packed = builder.insert_value(packed, value, place)
    return packed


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
            number = builder.extract_element(value, count.type(lane))
            builder.store(number, builder.gep(data, [position]))
        position = builder.add(position, stride)


@instruction(types.float64)
def item(builder: Any, data: Any, position: Any) -> Any:
    return builder.load(builder.gep(data, [position]))


@instruction(types.int64)
def entry(builder: Any, data: Any, position: Any) -> Any:
    """An element of an integer array, without the test for a negative index."""
    value = builder.load(builder.gep(data, [position]))
    return value if value.type.width == 64 else builder.sext(value, INT)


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
    return builder.load(builder.inttoptr(address, DOUBLE.as_pointer()), align=1)


@instruction(LANES)
def load_at(builder: Any, address: Any) -> Any:
    return builder.load(builder.inttoptr(address, VECTOR.as_pointer()), align=1)


@instruction(LANES)
def load_apart(builder: Any, address: Any, stride: Any) -> Any:
    """Load eight values that lie `stride` bytes apart, at once if they are side by side."""
    with builder.if_else(builder.icmp_signed("==", stride, INT(8))) as (packed, apart):
        with packed:
            whole = builder.load(builder.inttoptr(address, VECTOR.as_pointer()), align=1)
            packed_block = builder.block
        with apart:
            lanes, apart_block = VECTOR(ir.Undefined), builder.block
            for lane in range(WIDTH):
                value = builder.load(builder.inttoptr(address, DOUBLE.as_pointer()), align=1)
                lanes = builder.insert_element(lanes, value, INT(lane))
                address = builder.add(address, stride)
    loaded = builder.phi(VECTOR)
    loaded.add_incoming(whole, packed_block)
    loaded.add_incoming(lanes, apart_block)
    return loaded


@instruction(types.none)
def store_at(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.inttoptr(address, VECTOR.as_pointer()), align=1)


@instruction(types.int64)
def address(builder: Any, data: Any) -> Any:
    return builder.ptrtoint(data, INT)


def _prefetch(builder: Any, pointer: Any) -> None:
    read, keep, of_data = (ir.IntType(32)(flag) for flag in (0, 3, 1))
    pointer = builder.bitcast(pointer, _BYTES)
    call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, read, keep, of_data)


@instruction(types.none)
def prefetch(builder: Any, data: Any, position: Any) -> None:
    _prefetch(builder, builder.gep(data, [position]))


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
    _prefetch(builder, builder.inttoptr(address, _BYTES))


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
    return builder.zext(bits, INT)


@instruction(types.int64)
def count_bits(builder: Any, bits: Any) -> Any:
    return builder.ctpop(bits)


@instruction(types.int64)
def lowest_bit(builder: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    return builder.cttz(bits, ir.IntType(1)(True))


def _all(builder: Any, flags: Any) -> Any:
    every = ir.IntType(WIDTH)
    return builder.icmp_signed("==", builder.bitcast(flags, every), every(-1))


def integers_pointer(builder: Any, data: Any, position: Any) -> Any:
    """Point to eight elements of an integer array."""
    vector = ir.VectorType(data.type.pointee, WIDTH)
    return builder.bitcast(builder.gep(data, [position]), vector.as_pointer())


@instruction(LANES)
def load_whole(builder: Any, data: Any, position: Any) -> Any:
    return builder.sitofp(builder.load(integers_pointer(builder, data, position), align=4), VECTOR)


@instruction(types.none)
def store_whole(builder: Any, data: Any, position: Any, value: Any) -> None:
    """Store numbers up to 2³¹ in an int32 array, rounded to zero. AVX2 converts no larger ones."""
    whole = builder.fptosi(value, INDICES)
    builder.store(whole, integers_pointer(builder, data, position), align=4)


@instruction(types.none)
def store_integers(builder: Any, data: Any, position: Any, value: Any) -> None:
    """Store one number in eight places of an int64 array."""
    builder.store(broadcast(builder, value), integers_pointer(builder, data, position), align=8)


@instruction(types.none)
def add_bits(builder: Any, data: Any, position: Any, value: Any) -> None:
    """Add lanes that hold the bits of integers to an int64 array."""
    pointer = integers_pointer(builder, data, position)
    total = builder.add(builder.load(pointer, align=8), builder.bitcast(value, INT_VECTOR))
    builder.store(total, pointer, align=8)


@instruction(types.int64)
def smaller(builder: Any, first: Any, second: Any) -> Any:
    """Of two integers. Numba would compile a function for each use of `min` and `max`."""
    return builder.select(builder.icmp_signed("<", first, second), first, second)


@instruction(types.int64)
def larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.icmp_signed(">", first, second), first, second)


@instruction(types.none)
def stay_rolled(builder: Any) -> None:
    """Keep LLVM from unrolling the loop around this, where that would only slow the first call.

    This is an empty piece of assembly, which LLVM takes for a call.
    """
    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)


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
