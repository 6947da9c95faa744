"""Applying a wiring to a tile: by its table, or unrolled once a sweep can repay compiling that.

Both do the same arithmetic in the same order, so the bits are the same.
"""

import threading
from functools import lru_cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    VECTOR,
    VECTOR_BYTES,
    WIDTH,
    broadcast,
    call_llvm,
    entry,
    instruction,
    item_at,
    load_at,
    multiply_add,
    prefetch_address,
    splat,
    store_at,
)
from fsu_dask.stages.sums.wiring import AxisWiring, Wiring

ADD, ADD_COMPENSATED, CONTRACT = range(3)
_MOST_TERMS = 2000  # longer code takes seconds to compile
# Compiling costs about as much as running this many terms by table, plus so many for each term.
_FIXED_COST, _COST_PER_TERM = 10_000_000, 150_000
_INT = ir.IntType(64)
_N_ARGUMENTS = 5


@inlined
def apply_wiring(
    code: int,
    action: int,
    wiring: Wiring,
    coefficients: int,
    source: int,
    target: int,
    other: int,
    ahead: int,
) -> None:
    """Add the wired `source` to `target`, by the unrolled `code` unless that is 0.

    These are addresses. `other` holds what Kahan's sum has lost, or what a contraction adds to in
    place of `target`. The tile `ahead` is needed soon.
    """
    if code:
        _run_unrolled(code, (coefficients, source, target, other, ahead))
        return
    (ends, terms), term = wiring, 0
    for channel in range(len(ends)):
        at, last = channel * VECTOR_BYTES, entry(ends, channel)
        total = load_at(other + at) if action == CONTRACT else splat(0.0)
        while term < last:
            factor = splat(item_at(coefficients + 8 * entry(terms, 2 * term)))
            value = load_at(source + entry(terms, 2 * term + 1) * VECTOR_BYTES)
            total = multiply_add(factor, value, total)
            term += 1
        if action == ADD:
            total = load_at(target + at) + total
        elif action == ADD_COMPENSATED:
            old, addend = load_at(target + at), total - load_at(other + at)
            total = old + addend
            store_at(other + at, (total - old) - addend)
        store_at(target + at, total)


def code_for(axis: AxisWiring, action: int, n_uses: float) -> "Unrolled":
    """The code for one of an axis's actions, which is about to be done to `n_uses` tiles."""
    wiring = axis.contraction if action == CONTRACT else axis.shift
    if len(wiring.terms) > _MOST_TERMS:
        return Unrolled()
    code = _shared(axis.key, action)
    if not code.address:
        code.count(wiring, action, n_uses)
    return code


@lru_cache(maxsize=256)
def _shared(*_key: object) -> "Unrolled":
    return Unrolled()


class Unrolled:
    """`address` stays 0 until the tables have cost as much time as compiling will."""

    def __init__(self) -> None:
        self.address, self._spent, self._lock = 0, 0.0, threading.Lock()

    def count(self, wiring: Wiring, action: int, n_uses: float) -> None:
        self._spent += n_uses * len(wiring.terms)
        is_due = self._spent >= _FIXED_COST + _COST_PER_TERM * len(wiring.terms)
        if is_due and self._lock.acquire(blocking=False):  # held for good: one thread compiles
            self._function = _compile(wiring, action)
            self.address = self._function.address


@instruction(types.none)
def _run_unrolled(builder: Any, address: Any, arguments: Any) -> None:
    signature = ir.FunctionType(ir.VoidType(), [_INT] * _N_ARGUMENTS)
    builder.call(
        builder.inttoptr(address, signature.as_pointer()), cgutils.unpack_tuple(builder, arguments)
    )


def _compile(wiring: Wiring, action: int) -> Any:
    @instruction(types.none)
    def apply(
        builder: Any, coefficients: Any, source: Any, target: Any, other: Any, ahead: Any
    ) -> None:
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
            at = channel * VECTOR_BYTES
            prefetch_address(builder, pointer(ahead, at))
            total = load(other, at) if action == CONTRACT else ir.Constant(VECTOR, [0.0] * WIDTH)
            for row, column in terms.tolist():
                value = load(source, column * VECTOR_BYTES)
                total = call_llvm(builder, "llvm.fmuladd.v8f64", VECTOR, factors[row], value, total)
            if action == ADD:
                total = builder.fadd(load(target, at), total)
            elif action == ADD_COMPENSATED:
                old, addend = load(target, at), builder.fsub(total, load(other, at))
                total = builder.fadd(old, addend)
                lost = builder.fsub(builder.fsub(total, old), addend)
                builder.store(lost, pointer(other, at), align=8)
            builder.store(total, pointer(target, at), align=8)

    def step(coefficients: int, source: int, target: int, other: int, ahead: int) -> None:
        apply(coefficients, source, target, other, ahead)

    return numba.cfunc(types.none(*[types.int64] * _N_ARGUMENTS))(step)
