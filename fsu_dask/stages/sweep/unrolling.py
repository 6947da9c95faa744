"""Applying a wiring to a tile: by its table, or unrolled once a sweep can repay compiling that."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fsu_dask.simd.arithmetic import compensated_step
from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    VECTOR_BYTES,
    WIDTH,
    address,
    entry,
    item,
    load,
    load_at,
    multiply_add,
    prefetch_at,
    splat,
    store_at,
)
from fsu_dask.simd.specialising import (
    FLOAT_ARRAY,
    INTEGER,
    Specialised,
    run_specialised,
    specialised_for,
)
from fsu_dask.simd.tracing import Registers
from fsu_dask.stages.sums.wiring import AxisWiring, Wiring

ADD, ADD_COMPENSATED, CONTRACT = range(3)
_MOST_TERMS = 2000  # longer code takes seconds to compile
# Compiling costs about as much as running this many terms by table, plus so many for each term.
_FIXED_COST, _COST_PER_TERM = 2_000_000, 150_000
_PARAMETERS = [FLOAT_ARRAY] + [INTEGER] * 4


def code_for(axis: AxisWiring, action: int) -> Specialised:
    return specialised_for(axis.key, action)


def share_of(axis: AxisWiring, action: int, n_uses: float) -> float:
    """Doing an action to so many tiles by table takes this share of the time of compiling it."""
    n_terms = len(_wiring_of(axis, action).terms)
    return n_uses * n_terms / (_FIXED_COST + _COST_PER_TERM * n_terms) * (n_terms <= _MOST_TERMS)


def unroll_if_due(axis: AxisWiring, n_uses: Mapping[int, float]) -> None:
    """Some of the axis's actions are about to be done so often."""
    for action in (ADD, ADD_COMPENSATED, CONTRACT):
        share, frozen = (
            share_of(axis, action, n_uses.get(action, 0)),
            (action, _wiring_of(axis, action)),
        )
        code_for(axis, action).compile_if_due(share, _apply_unrolled, frozen, _PARAMETERS)


def _wiring_of(axis: AxisWiring, action: int) -> Wiring:
    return axis.contraction if action == CONTRACT else axis.shift


@inlined
def apply_wiring(
    code: int, action: int, wiring: Wiring, coefficients: np.ndarray, column: int,
    source: int, target: int, other: int, ahead: int,
) -> None:  # fmt: skip
    """Add the wired `source` to `target`, by the unrolled `code` unless that is 0.

    The factors are `coefficients[column]`, and the last four arguments are addresses of tiles.
    `other` holds what Kahan's sum has lost, or what a contraction adds to in place of `target`.
    The tile `ahead` is needed soon.
    """
    start = column * coefficients.shape[1]
    if code:
        run_specialised(code, (address(coefficients) + 8 * start, source, target, other, ahead))
    else:
        _apply(action, wiring, coefficients, start, source, target, other, ahead)


def _apply_unrolled(action: int, wiring: Wiring, factors: Any, *tiles: Any) -> None:
    """Many terms share a factor, so the unrolled code holds the factors in registers."""
    _apply(action, wiring, Registers(factors), 0, *tiles)


@inlined
def _apply(
    action: int, wiring: Wiring, factors: np.ndarray, start: int,
    source: int, target: int, other: int, ahead: int,
) -> None:  # fmt: skip
    for channel in range(len(wiring.ends)):
        at = channel * VECTOR_BYTES
        prefetch_at(ahead + at)
        total = load_at(other + at) if action == CONTRACT else splat(0.0)
        total = wired_sum(wiring, channel, factors, start, False, source, total)
        if action == ADD:
            total = load_at(target + at) + total
        elif action == ADD_COMPENSATED:
            total, lost = compensated_step(load_at(target + at), load_at(other + at), total)
            store_at(other + at, lost)
        store_at(target + at, total)


@inlined
def wired_sum(
    wiring: Wiring, channel: int, factors: np.ndarray, start: int, per_lane: bool, source: int,
    total: Any,
) -> Any:  # fmt: skip
    """Return the vector `total` plus the terms of one output `channel`.

    The inputs are the tile at the address `source`. From `factors[start]` on, each row of the
    wiring's table has one number, or a vector if it differs `per_lane`.
    """
    ends, terms = wiring
    term, end = entry(ends, channel - 1) if channel else 0, entry(ends, channel)
    while term < end:
        row, input_channel = entry(terms, 2 * term), entry(terms, 2 * term + 1)
        if per_lane:
            factor = load(factors, start + row * WIDTH)
        else:
            factor = splat(item(factors, start + row))
        total = multiply_add(factor, load_at(source + input_channel * VECTOR_BYTES), total)
        term += 1
    return total
