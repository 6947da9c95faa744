"""The polynomial of the least check loss on one knot's rows, by Newton's method.

`|r|` is rounded off to `√(r² + δ²)`, and `δ` falls until few rows lie within it. Each row also
carries its sign as a variable of its own, which keeps the steps from overshooting.
"""

from typing import Any, NamedTuple

import numpy as np

from fsu_dask.simd.arithmetic import lane_sum
from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    LANES,
    VECTOR,
    WIDTH,
    absolute,
    call_llvm,
    if_greater,
    instruction,
    item,
    lane_of,
    load,
    multiply_add,
    set_item,
    splat,
    stay_rolled,
    store,
)

# The columns of a knot's rows. The terms of the polynomial follow, the constant first.
VALUE, WEIGHT, _CURVATURE, _PULL, _SIGN, _SIGN_SLOPE, TERMS = range(7)
# The short vectors beside the normal matrix.
COEFFICIENTS, _STEP, _GRADIENT, IS_FREE, MATRIX = range(5)
_MOST_STEPS = 200
_DEPENDENT, _SINGULAR = 1e-9, 1e-14  # of a diagonal entry: for the rows' places, and for a step
_ROUNDING = 1e-13  # of the coefficients: no smaller `δ` means anything
_MOST_SIGN = 0.995  # at one, far rows would lose all their hold on a step
_NEAR_SHARE = 0.3  # of the rows in the nearer tail may lie within `δ` at the end
_BETWEEN_LOOKS = 8  # steps, after which a constant may turn out to be the best


class Loss(NamedTuple):
    level: float  # or NaN for least squares
    ridge: float
    lasso: float


class Problem(NamedTuple):
    columns: np.ndarray  # filled up to whole vectors with rows of weight zero
    small: np.ndarray  # `[vector or row of the matrix, term]`
    n_rows: int


@instruction(LANES)
def _root(builder: Any, value: Any) -> Any:
    return call_llvm(builder, "llvm.sqrt.v8f64", VECTOR, value)


@inlined
def descend(problem: Problem, loss: Loss, size: float) -> None:
    """The weights sum to one, no value exceeds one, and the rows count as `size`."""
    (columns, small, n_rows), level = problem, loss.level
    length, n_terms = columns.shape[1], small.shape[1]
    for i in range(0, n_rows, WIDTH):
        stay_rolled()
        weight = load(columns, WEIGHT * length + i)
        store(columns, _CURVATURE * length + i, weight)
        store(columns, _PULL * length + i, weight * load(columns, VALUE * length + i))
        store(columns, _SIGN * length + i, splat(1 - 2 * level))
        store(columns, _SIGN_SLOPE * length + i, splat(0.0))
    for j in range(n_terms):
        stay_rolled()
        set_item(small, COEFFICIENTS * n_terms + j, 0.0)
        set_item(small, IS_FREE * n_terms + j, 1.0)
    tail, delta, near = level if level < 0.5 else 1 - level, 0.0, 1.0
    enough = _NEAR_SHARE * tail + (n_terms / size if 4 * n_terms < size else 0.25)
    next_look = _BETWEEN_LOOKS
    for step in range(_MOST_STEPS):
        gain = _step(problem, loss, delta)
        if level != level:
            return
        is_settled = gain < 2 * near * delta
        is_last = step > 0 and near < enough and gain < 0.2 * near * delta
        if step == 0:
            delta = _spread(problem) / 2
        elif near >= enough and is_settled:
            delta *= 0.02 if near > 0.97 else 0.3
        is_last |= not delta > _ROUNDING * _size(small) + 1e-150
        looks = is_last or (is_settled and step >= next_look)
        next_look += _BETWEEN_LOOKS * looks
        if (looks and _takes_a_constant(problem, level, 0.0 if is_last else near / 2)) or is_last:
            return
        near = _reweigh(problem, level, delta)


@inlined
def _size(small: np.ndarray) -> float:
    total = 0.0
    for j in range(small.shape[1]):
        stay_rolled()
        total += abs(item(small, COEFFICIENTS * small.shape[1] + j))
    return total


@inlined
def _fits(problem: Problem, i: int) -> Any:
    columns, small, _ = problem
    length, n_terms = columns.shape[1], small.shape[1]
    fits = splat(item(small, COEFFICIENTS * n_terms))
    for j in range(1, n_terms):
        stay_rolled()
        coefficient = splat(item(small, COEFFICIENTS * n_terms + j))
        fits = multiply_add(coefficient, load(columns, (TERMS + j) * length + i), fits)
    return fits


@inlined
def _residuals(problem: Problem, i: int) -> Any:
    return load(problem.columns, VALUE * problem.columns.shape[1] + i) - _fits(problem, i)


@inlined
def _spread(problem: Problem) -> float:
    total, weights = splat(0.0), WEIGHT * problem.columns.shape[1]
    for i in range(0, problem.n_rows, WIDTH):
        total = multiply_add(
            load(problem.columns, weights + i), absolute(_residuals(problem, i)), total
        )
    return lane_sum(total)


@inlined
def _reweigh(problem: Problem, level: float, delta: float) -> float:
    """Write each row's two derivatives of twice the loss. Returns the share near the fit."""
    columns, length = problem.columns, problem.columns.shape[1]
    one, squared, near = splat(1.0), splat(delta * delta), splat(0.0)
    most, least = splat(_MOST_SIGN), splat(-_MOST_SIGN)
    for i in range(0, problem.n_rows, WIDTH):
        r, weight = _residuals(problem, i), load(columns, WEIGHT * length + i)
        sign = multiply_add(
            load(columns, _SIGN_SLOPE * length + i), r, load(columns, _SIGN * length + i)
        )
        sign = if_greater(sign, most, most, if_greater(sign, least, sign, least))
        per_size = one / _root(multiply_add(r, r, squared))
        soft_sign = r * per_size
        slope = (one - sign * soft_sign) * per_size
        store(columns, _CURVATURE * length + i, weight * slope)
        store(columns, _PULL * length + i, weight * (soft_sign + splat(2 * level - 1)))
        store(columns, _SIGN * length + i, soft_sign - slope * r)
        store(columns, _SIGN_SLOPE * length + i, slope)
        near = multiply_add(weight, per_size * per_size, near)
    return lane_sum(near) * delta * delta


@inlined
def _product(columns: np.ndarray, n_rows: int, first: int, second: int, third: int) -> float:
    length, total = columns.shape[1], splat(0.0)
    for i in range(0, n_rows, WIDTH):
        pair = load(columns, first * length + i) * load(columns, second * length + i)
        total = total + pair * load(columns, third * length + i)
    return lane_sum(total)


@inlined
def _step(problem: Problem, loss: Loss, delta: float) -> float:
    """Take Newton's step, or for a `delta` of zero that of least squares. Returns its gain."""
    columns, small, n_rows = problem
    n = small.shape[1]
    for j in range(n):
        stay_rolled()
        pull, penalty = _product(columns, n_rows, _PULL, TERMS, TERMS + j), 0.0
        if j and delta:
            coefficient = item(small, COEFFICIENTS * n + j)
            penalty = 4 * loss.ridge + 2 * loss.lasso / np.sqrt(
                coefficient * coefficient + delta * delta
            )
            pull -= penalty * coefficient
        set_item(small, _GRADIENT * n + j, pull)
        for k in range(j + 1):
            stay_rolled()
            curvature = _product(columns, n_rows, _CURVATURE, TERMS + j, TERMS + k)
            set_item(small, (MATRIX + j) * n + k, curvature + penalty * (k == j))
    _solve(small, delta == 0)
    gain = 0.0
    for j in range(n):
        stay_rolled()
        step = item(small, _STEP * n + j)
        set_item(small, COEFFICIENTS * n + j, item(small, COEFFICIENTS * n + j) + step)
        gain += step * item(small, _GRADIENT * n + j)
    return gain


@inlined
def _solve(small: np.ndarray, finds_free_terms: bool) -> None:
    """By Cholesky's factors. A term that the earlier ones explain takes no step."""
    n = small.shape[1]
    for j in range(n):
        row, forward = (MATRIX + j) * n, item(small, _GRADIENT * n + j)
        diagonal = pivot = item(small, row + j)
        for k in range(j):
            above, value = (MATRIX + k) * n, item(small, row + k)
            for m in range(k):
                stay_rolled()
                value -= item(small, row + m) * item(small, above + m)
            value *= item(small, above + k)  # which holds the reciprocal by now
            set_item(small, row + k, value)
            pivot, forward = pivot - value * value, forward - value * item(small, _STEP * n + k)
        if finds_free_terms:
            set_item(small, IS_FREE * n + j, 1.0 * (pivot > _DEPENDENT * (diagonal + _DEPENDENT)))
        is_free = item(small, IS_FREE * n + j) > 0 and pivot > _SINGULAR * diagonal
        set_item(small, row + j, 1 / np.sqrt(pivot) if is_free else 0.0)
        set_item(small, _STEP * n + j, forward * item(small, row + j))
    for j in range(n - 1, -1, -1):
        value = item(small, _STEP * n + j)
        for k in range(j + 1, n):
            stay_rolled()
            value -= item(small, (MATRIX + k) * n + j) * item(small, _STEP * n + k)
        set_item(small, _STEP * n + j, value * item(small, (MATRIX + j) * n + j))


@inlined
def _nearest_value(problem: Problem) -> float:
    columns, length = problem.columns, problem.columns.shape[1]
    gaps, values = splat(np.inf), splat(0.0)
    for i in range(0, problem.n_rows, WIDTH):
        gap = absolute(_residuals(problem, i))
        gap = if_greater(load(columns, WEIGHT * length + i), splat(0.0), gap, gaps)
        values = if_greater(gaps, gap, load(columns, VALUE * length + i), values)
        gaps = if_greater(gaps, gap, gap, gaps)
    nearest = 0
    for lane in range(WIDTH):
        stay_rolled()
        nearest = lane if lane_of(gaps, lane) < lane_of(gaps, nearest) else nearest
    return lane_of(values, nearest)


@inlined
def _takes_a_constant(problem: Problem, level: float, least_share: float) -> bool:
    """The value of the nearest row becomes the fit if that is no worse, so ties stay exact.

    Rows of that value must have the `least_share` of the weight.
    """
    (columns, small, n_rows), constant, zero = problem, _nearest_value(problem), splat(0.0)
    length, loss, share = columns.shape[1], zero, zero
    for i in range(0, n_rows, WIDTH):
        y, weight = load(columns, VALUE * length + i), load(columns, WEIGHT * length + i)
        fit, own = _fits(problem, i), splat(constant)
        # The two check losses differ by this, in which an outlier costs no digits.
        above = if_greater(y, own, y, own) - if_greater(y, fit, y, fit)
        more = splat(level) * (fit - own) + above
        loss = multiply_add(weight, more, loss)
        share = share + if_greater(absolute(y - own), zero, zero, weight)
    if lane_sum(loss) > 0 or lane_sum(share) < least_share:
        return False
    for j in range(small.shape[1]):
        stay_rolled()
        set_item(small, COEFFICIENTS * small.shape[1] + j, 0.0 if j else constant)
    return True
