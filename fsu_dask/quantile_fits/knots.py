"""A polynomial at each knot of a lattice, fitted to the rows of the cells around it."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from fsu_dask.quantile_fits.batch import Batch, starts_of
from fsu_dask.quantile_fits.descent import (
    COEFFICIENTS,
    IS_FREE,
    MATRIX,
    TERMS,
    VALUE,
    WEIGHT,
    Loss,
    Problem,
    descend,
)
from fsu_dask.quantile_fits.lattice import Lattice, cell_of
from fsu_dask.simd.arithmetic import lane_sum
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    absolute,
    entry,
    if_greater,
    item,
    lane_of,
    load,
    set_item,
    splat,
    stay_rolled,
    store,
)
from fsu_dask.simd.workspace import aligned
from fsu_dask.spec.model import monomials
from fsu_dask.stages.sample.codes import order_by_code

TRUST, DEGREE, POLYNOMIAL = range(3)  # a knot's fields
_ROWS_PER_TERM = 2  # that earn a knot full trust
_DISTRUST = 1e-9  # for each term that its rows can't determine


class Terms(NamedTuple):
    """The monomials of a polynomial, by rising degree."""

    powers: np.ndarray  # [term, axis]
    lowered: np.ndarray  # [term, axis]: the term with one power less, or else the constant
    factors: np.ndarray  # [term, (an earlier term, an axis)], whose product it is
    degrees: np.ndarray


@cache
def terms_of(n_axes: int, degree: int) -> Terms:
    powers = np.array(each := monomials(n_axes, degree))
    places = {own: place for place, own in enumerate(each)}
    less = powers[:, None] - np.eye(n_axes, dtype=int)
    lowered = np.array([[places.get(tuple(own), 0) for own in term] for term in less.tolist()])
    axes = powers.argmax(axis=1)
    factors = np.column_stack([lowered[np.arange(len(axes)), axes], axes])
    return Terms(powers, lowered, factors, powers.sum(axis=1))


class _ByCell(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    starts: np.ndarray  # of each cell
    first_cells: np.ndarray  # of each set


def fitted_knots(
    rows: Batch, y: np.ndarray, lattice: Lattice, degree: int, loss: Loss
) -> np.ndarray:
    """`[knot, field]`. A polynomial is in the distances from its knot, in that knot's units."""
    (d, n), terms = rows.x.shape, terms_of(len(rows.x), degree)
    first_cells, cells = starts_of(lattice.spans[..., 1].prod(axis=1)), np.zeros(n, np.int64)
    knots = np.zeros((lattice.n_knots.sum(), POLYNOMIAL + len(terms.powers)))
    if not n:
        return knots
    x = np.empty_like(rows.x)
    _find_cells(rows.x, rows.starts, lattice, first_cells, cells, x)
    given = x, y, rows.weights, rows.counts
    if (cells[1:] < cells[:-1]).any():
        order, starts = order_by_code(cells, first_cells[-1])
        by_cell = _ByCell._make((*(own.take(order, -1) for own in given), starts, first_cells))
    else:
        starts = np.searchsorted(cells, np.arange(first_cells[-1] + 1))
        by_cell = _ByCell(*given, starts, first_cells)
    longest = 2**d * np.diff(starts).max()
    length = (longest // (2 * WIDTH) * 2 + 3) * WIDTH  # an odd number of vectors suits the cache
    shape = TERMS + max(len(terms.powers), d + 1), length
    columns = aligned(math.prod(shape)).reshape(shape)
    small = np.empty((MATRIX + len(terms.powers), len(terms.powers)))
    _fit_knots(by_cell, lattice, terms, loss, columns, small, knots)
    if degree and len(flat := np.flatnonzero((knots[:, DEGREE] == 0) & (knots[:, TRUST] > 0))):
        _borrow_slopes(knots, lattice, flat)
    return knots


@np.errstate(all="ignore")
def _borrow_slopes(knots: np.ndarray, lattice: Lattice, flat: np.ndarray) -> None:
    """Knots whose rows have one value along an axis take their slope from the knots beside them.

    It is the harmonic mean of the two chords, or zero if they don't agree, so it never overshoots.
    """
    starts, stride = starts_of(lattice.n_knots), np.ones(len(flat), np.int64)
    sets = np.searchsorted(starts, flat, "right") - 1
    heights = np.where(knots[:, TRUST] > 0, knots[:, POLYNOMIAL], np.nan)
    is_crowded = np.isin(knots[flat, TRUST], np.cumprod([_DISTRUST] * knots.shape[1]))
    for axis, period in reversed(list(enumerate(lattice.periods))):
        (first, n_cells), chords = lattice.spans[sets, axis].T, []
        count = n_cells + np.isinf(period)
        own = (flat - starts[sets]) // stride % count
        for side in (-1, 1):
            other, cell = (own + side) % count, first + (own + min(side, 0)) % n_cells
            rise = side * (heights[flat + (other - own) * stride] - heights[flat])
            chord = (
                rise / (lattice.edges[cell + 1] - lattice.edges[cell]) * lattice.units[first + own]
            )
            chords.append(np.where((other == own + side) | np.isfinite(period), chord, np.nan))
        before, after = np.where(np.isnan(chords), chords[::-1], chords)
        slopes = np.where(np.sign(before) * np.sign(after) > 0, 2 / (1 / before + 1 / after), 0)
        takes = np.isfinite(before) & (knots[flat, POLYNOMIAL + 1 + axis] == 0)
        knots[flat[takes], POLYNOMIAL + 1 + axis], knots[flat[takes], DEGREE] = slopes[takes], 1
        knots[flat[takes & is_crowded], TRUST] /= _DISTRUST
        stride *= count


@in_place
def _find_cells(
    x: np.ndarray, starts: np.ndarray, lattice: Lattice, first_cells: np.ndarray, cells: np.ndarray,
    wrapped: np.ndarray,
) -> None:  # fmt: skip
    n_axes, n_rows = x.shape
    for code in range(len(starts) - 1):
        for axis in range(n_axes):
            line, cell = code * n_axes + axis, 0
            n_cells = entry(lattice.spans, 2 * line + 1)
            first = entry(first_cells, code) * (axis == n_axes - 1)
            for row in range(entry(starts, code), entry(starts, code + 1)):
                cell, value = cell_of(lattice, code, axis, item(x, axis * n_rows + row), cell)
                set_item(cells, row, entry(cells, row) * n_cells + cell + first)
                set_item(wrapped, axis * n_rows + row, value)


@in_place
def _fit_knots(
    rows: _ByCell, lattice: Lattice, terms: Terms, loss: Loss, columns: np.ndarray,
    small: np.ndarray, knots: np.ndarray,
) -> None:  # fmt: skip
    n_axes, at = len(rows.x), 0
    for code in range(len(lattice.spans)):
        n_knots = int(entry(rows.first_cells, code) < entry(rows.first_cells, code + 1))
        for axis in range(n_axes):
            stay_rolled()
            n_knots *= entry(lattice.spans, 2 * (code * n_axes + axis) + 1) + (
                item(lattice.periods, axis) == np.inf
            )
        for knot in range(n_knots):
            n_rows, size = 0, 0.0
            for corner in range(1 << n_axes):
                n_rows, size = _gather(rows, lattice, code, knot, corner, columns, n_rows, size)
            if size > 0:
                problem = Problem(columns, small, n_rows)
                unit = _prepare(problem, terms)
                descend(problem, Loss(loss.level, loss.ridge * unit, loss.lasso), size)
                _keep(small, terms, unit, size, knots, at)
            at += knots.shape[1]


@inlined
def _gather(
    rows: _ByCell, lattice: Lattice, code: int, knot: int, corner: int, columns: np.ndarray,
    n_rows: int, size: float,
) -> tuple[int, float]:  # fmt: skip
    """Add the rows of one of the knot's cells. The `corner` has a bit where that lies below it."""
    n_axes, cell, stride, rest = len(rows.x), 0, 1, knot
    for axis in range(n_axes - 1, -1, -1):
        own, _, n_cells, rest = _beside(lattice, code, axis, rest, corner)
        if not 0 <= own < n_cells:
            return n_rows, size
        cell, stride = cell + own * stride, stride * n_cells
    cell += entry(rows.first_cells, code)
    first, length = entry(rows.starts, cell), columns.shape[1]
    count, weights, rest = entry(rows.starts, cell + 1) - first, WEIGHT * length + n_rows, knot
    for i in range(count):
        set_item(columns, VALUE * length + n_rows + i, item(rows.y, first + i))
        set_item(columns, weights + i, 1.0)
    for axis in range(n_axes - 1, -1, -1):
        _, edge, n_cells, rest = _beside(lattice, code, axis, rest, corner)
        centre, unit = item(lattice.edges, edge), item(lattice.units, edge)
        side = abs(item(lattice.edges, edge + 1 - 2 * (corner >> axis & 1)) - centre)
        per_unit, squeeze = 1 / unit, unit / side if n_cells > 1 and side > 0 else 1.0
        source, target = axis * rows.x.shape[1] + first, (TERMS + 1 + axis) * length + n_rows
        for i in range(count):
            u = (item(rows.x, source + i) - centre) * per_unit
            kernel = 1 - (u * squeeze) * (u * squeeze)
            set_item(columns, target + i, u)
            set_item(
                columns,
                weights + i,
                item(columns, weights + i) * (kernel if kernel > 1e-9 else 0.0),
            )
    for i in range(count):
        size += item(columns, weights + i) * item(rows.counts, first + i)
        set_item(columns, weights + i, item(columns, weights + i) * item(rows.weights, first + i))
    return n_rows + count, size


@inlined
def _beside(
    lattice: Lattice, code: int, axis: int, knot: int, corner: int
) -> tuple[int, int, int, int]:
    """The cell, the knot's edge of it, the number of cells, and the knot among the earlier axes."""
    line, is_open = code * len(lattice.periods) + axis, item(lattice.periods, axis) == np.inf
    first = entry(lattice.spans, 2 * line)
    n_cells = entry(lattice.spans, 2 * line + 1)
    is_below = corner >> axis & 1
    own = knot % (n_cells + is_open)
    own = n_cells if is_below and not (own or is_open) else own
    return own - is_below, first + own, n_cells, knot // (n_cells + is_open)


@inlined
def _prepare(problem: Problem, terms: Terms) -> float:
    """Fill in the terms, and scale the weights and the values. Returns the values' unit."""
    columns, _, n_rows = problem
    length, total, largest = columns.shape[1], splat(0.0), splat(0.0)
    for column in range(len(columns)):
        stay_rolled()
        store(columns, column * length + n_rows, splat(0.0))
    for i in range(0, n_rows, WIDTH):
        stay_rolled()
        size = absolute(load(columns, VALUE * length + i))
        total = total + load(columns, WEIGHT * length + i)
        largest = if_greater(size, largest, size, largest)
    unit = 1e-300
    for lane in range(WIDTH):
        stay_rolled()
        unit = lane_of(largest, lane) if lane_of(largest, lane) > unit else unit
    unit, per_weight = 2.0 ** np.floor(np.log2(unit)), splat(1 / lane_sum(total))  # ties stay exact
    for i in range(0, n_rows, WIDTH):
        store(columns, VALUE * length + i, load(columns, VALUE * length + i) * splat(1 / unit))
        store(columns, WEIGHT * length + i, load(columns, WEIGHT * length + i) * per_weight)
        store(columns, TERMS * length + i, splat(1.0))
        for j in range(1 + terms.powers.shape[1], len(terms.powers)):
            stay_rolled()
            earlier = TERMS + entry(terms.factors, 2 * j)
            axis = TERMS + 1 + entry(terms.factors, 2 * j + 1)
            product = load(columns, earlier * length + i) * load(columns, axis * length + i)
            store(columns, (TERMS + j) * length + i, product)
    return unit


@inlined
def _keep(
    small: np.ndarray, terms: Terms, unit: float, size: float, knots: np.ndarray, at: int
) -> None:
    n_terms = small.shape[1]
    trust, degree = size / (_ROWS_PER_TERM * n_terms), entry(terms.degrees, n_terms - 1)
    trust = trust * trust if trust < 1 else 1.0
    for j in range(n_terms - 1, -1, -1):
        stay_rolled()
        set_item(knots, at + POLYNOMIAL + j, item(small, COEFFICIENTS * n_terms + j) * unit)
        if not item(small, IS_FREE * n_terms + j):
            trust, degree = trust * _DISTRUST, entry(terms.degrees, j) - 1
    set_item(knots, at + TRUST, trust)
    set_item(knots, at + DEGREE, 1.0 * degree)
