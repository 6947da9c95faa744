"""Exponentials, sums and products of matrices, on one thread."""

import math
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
    call_llvm,
    counting,
    instruction,
    item,
    load,
    multiply_add,
    smaller,
    splat,
    store,
)

ROW_STEP = 4  # a row's length is a multiple of this
LEAST_EXPONENT = -708.0
_LN2_HIGH, _LN2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10


@instruction(LANES)
def exponential(builder: Any, x: Any) -> Any:
    """For `x` below 700. It is zero below `LEAST_EXPONENT`."""

    def constant(value: float) -> Any:
        return ir.Constant(VECTOR, [value] * WIDTH)

    def fused(*values: Any) -> Any:
        return call_llvm(builder, "llvm.fmuladd.v8f64", VECTOR, *values)

    nearest = fused(x, constant(1 / math.log(2)), constant(0.5))
    octaves = call_llvm(builder, "llvm.floor.v8f64", VECTOR, nearest)
    rest = fused(octaves, constant(-_LN2_LOW), fused(octaves, constant(-_LN2_HIGH), x))
    series = constant(1 / math.factorial(12))
    for power in range(11, -1, -1):
        series = fused(series, rest, constant(1 / math.factorial(power)))
    # Beside 2⁵², a whole number lies in the last bits. From there it moves into the exponent.
    integers = ir.VectorType(INT, WIDTH)
    biased = builder.bitcast(builder.fadd(octaves, constant(2.0**52 + 1023)), integers)
    scale = builder.bitcast(builder.shl(biased, ir.Constant(integers, [52] * WIDTH)), VECTOR)
    is_normal = builder.fcmp_ordered(">", x, constant(LEAST_EXPONENT))
    return builder.select(is_normal, builder.fmul(series, scale), constant(0.0))


@instruction(types.float64)
def lane_sum(builder: Any, value: Any) -> Any:
    lanes = [builder.extract_element(value, ir.IntType(32)(lane)) for lane in range(WIDTH)]
    while (half := len(lanes) // 2) > 0:
        lanes = [builder.fadd(*pair) for pair in zip(lanes[:half], lanes[half:], strict=True)]
    return lanes[0]


@instruction(types.none)
def add_rows(builder: Any, target: Any, first: Any, second: Any, length: Any) -> None:
    """Store the sum of two rows. All three are addresses."""
    pointer = ir.VectorType(DOUBLE, ROW_STEP).as_pointer()
    with counting(builder, builder.mul(length, INT(8)), 8 * ROW_STEP) as at:
        out, *rows = (
            builder.inttoptr(builder.add(a, at), pointer) for a in (target, first, second)
        )
        builder.store(builder.fadd(*(builder.load(row, align=8) for row in rows)), out, align=8)


@inlined
def compensated_step(total: Any, lost: Any, value: Any) -> tuple[Any, Any]:
    """Return Kahan's sum with one more number or vector, and what the sum has then lost."""
    addend = value - lost
    new_total = total + addend
    return new_total, (new_total - total) - addend


@inlined
def times_vectors(
    matrix: np.ndarray, start: int, n_rows: int, depth: int, vectors: np.ndarray, first: int,
    stride: int, target: np.ndarray, at: int,
) -> None:  # fmt: skip
    """`matrix[start:]` times `vectors[first:]` into `target[at:]`. Both lie `stride` apart."""
    for a in range(0, n_rows, 4):  # spare rows repeat the last
        b, c, d = smaller(a + 1, n_rows - 1), smaller(a + 2, n_rows - 1), smaller(a + 3, n_rows - 1)
        of_a = of_b = of_c = of_d = splat(0.0)
        for k in range(depth):
            shared = load(vectors, first + k * stride)
            of_a = multiply_add(splat(item(matrix, start + a * depth + k)), shared, of_a)
            of_b = multiply_add(splat(item(matrix, start + b * depth + k)), shared, of_b)
            of_c = multiply_add(splat(item(matrix, start + c * depth + k)), shared, of_c)
            of_d = multiply_add(splat(item(matrix, start + d * depth + k)), shared, of_d)
        store(target, at + a * stride, of_a)
        store(target, at + b * stride, of_b)
        store(target, at + c * stride, of_c)
        store(target, at + d * stride, of_d)
