"""A stage's wiring as straight-line code, for sweeps that are long enough to repay compiling it.

It does the table-driven loop's arithmetic in the same order, so the bits are the same.
"""

import threading
from functools import lru_cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types

from fsu_dask.core.bundles import DEPTH, VECTOR_BYTES
from fsu_dask.core.lanes import (
    VECTOR,
    WIDTH,
    broadcast,
    call_llvm,
    instruction,
    prefetch_address,
)
from fsu_dask.core.steps import Stage, Wiring

ADD, ADD_COMPENSATED, CONTRACT = range(3)
_MOST_TERMS = 2000  # longer code takes seconds to compile
# Compiling costs about as much as running this many terms by table, plus so many for each term.
_FIXED_COST, _COST_PER_TERM = 5_000_000, 100_000
_INT = ir.IntType(64)
_N_ARGUMENTS = 5


def unrolled(stage: Stage, job: int, n_uses: int) -> "Unrolled":
    """The code for one of a stage's jobs, which is about to be done to `n_uses` bundles."""
    wiring = stage.contraction if job == CONTRACT else stage.shift
    if len(wiring.terms) > _MOST_TERMS:
        return Unrolled()
    code = _shared(stage.key, job)
    if not code.address:
        code.count(wiring, job, n_uses)
    return code


@lru_cache(maxsize=256)
def _shared(*_key: object) -> "Unrolled":
    return Unrolled()


class Unrolled:
    """`address` stays 0 until the tables have cost as much time as compiling will."""

    def __init__(self) -> None:
        self.address, self._spent, self._lock = 0, 0, threading.Lock()

    def count(self, wiring: Wiring, job: int, n_uses: int) -> None:
        self._spent += n_uses * len(wiring.terms)
        is_due = self._spent >= _FIXED_COST + _COST_PER_TERM * len(wiring.terms)
        if is_due and self._lock.acquire(blocking=False):  # held for good: one thread compiles
            self._function = _compile(wiring, job)
            self.address = self._function.address


@instruction(types.none)
def run_unrolled(builder: Any, address: Any, *arguments: Any) -> None:
    """Apply a wiring to one tile. The arguments are the addresses that `_compile` names."""
    signature = ir.FunctionType(ir.VoidType(), [_INT] * _N_ARGUMENTS)
    builder.call(builder.inttoptr(address, signature.as_pointer()), arguments)


def _compile(wiring: Wiring, job: int) -> Any:
    source_stride, target_stride = VECTOR_BYTES, DEPTH * VECTOR_BYTES
    if job == CONTRACT:  # it reads the running sums, which the other two write
        source_stride, target_stride = target_stride, source_stride

    @instruction(types.none)
    def apply(
        builder: Any, coefficients: Any, source: Any, target: Any, other: Any, ahead: Any
    ) -> None:
        """`other` holds what Kahan's sum has lost, or what a contraction adds to."""

        def pointer(start: Any, offset: int, kind: Any = VECTOR) -> Any:
            first = builder.inttoptr(start, ir.IntType(8).as_pointer())
            return builder.bitcast(builder.gep(first, [_INT(offset)]), kind.as_pointer())

        def load(start: Any, offset: int, kind: Any = VECTOR) -> Any:
            return builder.load(pointer(start, offset, kind), align=8)

        factors = {
            row: broadcast(builder, load(coefficients, 8 * row, ir.DoubleType()))
            for row in np.unique(wiring.terms[:, 0]).tolist()
        }
        for channel, terms in enumerate(np.split(wiring.terms, wiring.ends[:-1])):
            at = channel * target_stride
            prefetch_address(builder, pointer(ahead, channel * VECTOR_BYTES))
            total = load(other, at) if job == CONTRACT else ir.Constant(VECTOR, [0.0] * WIDTH)
            for row, column in terms.tolist():
                value = load(source, column * source_stride)
                total = call_llvm(builder, "llvm.fmuladd.v8f64", VECTOR, factors[row], value, total)
            if job == ADD:
                total = builder.fadd(load(target, at), total)
            elif job == ADD_COMPENSATED:
                old, addend = load(target, at), builder.fsub(total, load(other, at))
                total = builder.fadd(old, addend)
                lost = builder.fsub(builder.fsub(total, old), addend)
                builder.store(lost, pointer(other, at), align=8)
            builder.store(total, pointer(target, at), align=8)

    def step(coefficients: int, source: int, target: int, other: int, ahead: int) -> None:
        apply(coefficients, source, target, other, ahead)

    return numba.cfunc(types.none(*[types.int64] * _N_ARGUMENTS))(step)
