"""Applying a wiring to a tile: by its table, or unrolled once a sweep can repay compiling that."""

from functools import partial
from typing import Any

import numpy as np

from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    VECTOR,
    VECTOR_BYTES,
    broadcast,
    call_llvm,
    entry,
    item_at,
    load_at,
    multiply_add,
    prefetch_address,
    splat,
    store_at,
)
from fsu_dask.simd.straight import (
    DOUBLE,
    Emit,
    Straight,
    pointer,
    read,
    run_straight,
    straight_code,
    write,
)
from fsu_dask.stages.sums.wiring import AxisWiring, Wiring

ADD, ADD_COMPENSATED, CONTRACT = range(3)
_MOST_TERMS = 2000  # longer code takes seconds to compile
# Compiling costs about as much as running this many terms by table, plus so many for each term.
_FIXED_COST, _COST_PER_TERM = 2_000_000, 150_000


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
        run_straight(code, (coefficients, source, target, other, ahead))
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


def code_for(axis: AxisWiring, action: int, n_uses: float) -> Straight:
    """The code for one of an axis's actions, which is about to be done to `n_uses` tiles."""
    wiring = axis.contraction if action == CONTRACT else axis.shift
    if (n_terms := len(wiring.terms)) > _MOST_TERMS:
        return Straight()
    code = straight_code(axis.key, action)
    if not code.address:
        share = n_uses * n_terms / (_FIXED_COST + _COST_PER_TERM * n_terms)
        code.count(share, partial(_unrolled, wiring, action))
    return code


def _unrolled(wiring: Wiring, action: int) -> tuple[Emit, int]:
    def emit(
        builder: Any, coefficients: Any, source: Any, target: Any, other: Any, ahead: Any
    ) -> None:
        factors = {
            row: broadcast(builder, read(builder, coefficients, 8 * row, DOUBLE))
            for row in np.unique(wiring.terms[:, 0]).tolist()
        }
        for channel, terms in enumerate(np.split(wiring.terms, wiring.ends[:-1])):
            at = channel * VECTOR_BYTES
            prefetch_address(builder, pointer(builder, ahead, at))
            total = read(builder, other, at) if action == CONTRACT else VECTOR(None)
            for row, column in terms.tolist():
                value = read(builder, source, column * VECTOR_BYTES)
                total = call_llvm(builder, "llvm.fmuladd.v8f64", VECTOR, factors[row], value, total)
            if action == ADD:
                total = builder.fadd(read(builder, target, at), total)
            elif action == ADD_COMPENSATED:
                old, addend = (
                    read(builder, target, at),
                    builder.fsub(total, read(builder, other, at)),
                )
                total = builder.fadd(old, addend)
                write(builder, builder.fsub(builder.fsub(total, old), addend), other, at)
            write(builder, total, target, at)

    return emit, 5
