"""Local least squares from kernel sums, eight grid points at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.simd.columns import addresses, value_address
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    absolute,
    add_entry,
    entry,
    if_greater,
    item,
    item_at,
    load,
    load_apart,
    multiply_add,
    set_item,
    smaller,
    splat,
    store,
    store_some,
)
from fsu_dask.simd.tiles import new_tiles, read_tile

LEAST_MASS = 1e-280  # below this, products of sums underflow
_ONES = np.ones(64 * WIDTH)


class Equations(NamedTuple):
    """Which channels make up the normal equations."""

    gram: np.ndarray  # [term, term]
    moments: np.ndarray  # [response, term]
    weight_channel: int
    powers: np.ndarray  # [term, axis]: the exponents, by rising degree
    noise: np.ndarray  # the least share of the window's weight that each term must explain
    ridge: float


class FitUnits(NamedTuple):
    """From a fit in bandwidths to the input's own units."""

    shape: np.ndarray  # of the grid
    columns: np.ndarray  # for each axis, the address and the stride of its `z`, and of its `h`
    extents: np.ndarray  # [axis, (low, high)] of the rows, or infinite
    transform: np.ndarray
    scattered: bool  # there is no grid, and each axis has a place for every point

    @classmethod
    def of(
        cls, points: Sequence[np.ndarray], widths: Sequence[np.ndarray], extents: np.ndarray,
        transform: np.ndarray, scattered: bool,
    ) -> "FitUnits":  # fmt: skip
        """The places are repeated as often as the sums need. The caller keeps them alive."""
        columns = np.array([addresses(pair) for pair in zip(points, widths, strict=True)])
        return cls(np.array([len(z) for z in points]), columns, extents, transform, scattered)

    @classmethod
    def plain(cls, n_axes: int) -> "FitUnits":
        """Every bandwidth is one."""
        ones, extents = [_ONES] * n_axes, np.array([[-np.inf, np.inf]] * n_axes)
        return cls.of(ones, ones, extents, np.eye(n_axes), True)


class Fits(NamedTuple):
    estimate: np.ndarray
    gradient: np.ndarray
    degree: np.ndarray
    lean: np.ndarray  # the window's mass times the first entry of the inverse Gram matrix, less one
    solutions: np.ndarray  # each response's coefficients, then that inverse's first row
    keeps_solutions: bool


class _Factors(NamedTuple):
    """Tiles of `L D Lᵀ`, the Gram matrix."""

    lower: np.ndarray
    unmixed: np.ndarray  # the inverse of L
    inverse: np.ndarray  # of D, and zero for a term that is left out
    scaled: np.ndarray  # a row of L D
    size: np.ndarray  # the most that each term can be in the window


@inlined
def _get(tile: np.ndarray, row: int) -> np.ndarray:
    return load(tile, row * WIDTH)


@inlined
def _set(tile: np.ndarray, row: int, value: np.ndarray) -> None:
    store(tile, row * WIDTH, value)


@inlined
def _substitute(lower: np.ndarray, inverse: np.ndarray, x: np.ndarray, n: int) -> None:
    """Solve `L D Lᵀ x = x` in place. Terms whose `inverse` is zero come out as zero."""
    for i in range(n):
        value = _get(x, i)
        for j in range(i):
            value = value - _get(lower, i * n + j) * _get(x, j)
        _set(x, i, value)
    for i in range(n - 1, -1, -1):
        value = _get(x, i) * _get(inverse, i)
        for j in range(i + 1, n):
            value = value - _get(lower, j * n + i) * _get(x, j)
        _set(x, i, value)


def fit_polynomials(sums: np.ndarray, equations: Equations, units: FitUnits, fits: Fits) -> None:
    """Fit each row of `sums[point, channel]`, at the highest degree that its points determine."""
    n, d = equations.powers.shape
    tiles = new_tiles(n * n, n * n, n, n, n, sums.shape[1], n, d, d)
    factors, tiles = _Factors(*tiles[:5]), tiles[5:]
    lanes, index = np.empty(WIDTH, np.int64), np.zeros(d, np.int64)
    order = np.array([float(sum(own)) for own in equations.powers.tolist()])
    _fit_tiles(sums, equations, order, units, fits, factors, tiles, lanes, index)


@in_place
def _fit_tiles(
    sums: np.ndarray, equations: Equations, order: np.ndarray, units: FitUnits, fits: Fits,
    factors: _Factors, tiles: tuple[np.ndarray, ...], lanes: np.ndarray, index: np.ndarray,
) -> None:  # fmt: skip
    (n_points, n_channels), n, (tile, x, per_unit, reach) = sums.shape, len(order), tiles
    for first in range(0, n_points, WIDTH):
        n_lanes = smaller(WIDTH, n_points - first)
        for lane in range(WIDTH):
            set_item(lanes, lane, (first + smaller(lane, n_lanes - 1)) * n_channels)
        read_tile(sums, lanes, n_channels, tile)
        _next_scales(units, index, n_lanes, per_unit, reach)
        used = _factorise(tile, equations, order, reach, factors)
        lean = splat(0.0)
        for i in range(1, n):
            at_centre = _get(factors.unmixed, i * n)
            lean = multiply_add(at_centre * at_centre, _get(factors.inverse, i), lean)
        lean = lean * _get(tile, equations.gram[0, 0])
        store_some(fits.degree, first, 1, n_lanes, used)
        store_some(fits.lean, first, 1, n_lanes, lean)
        n_responses = len(equations.moments)
        for response in range(n_responses + fits.keeps_solutions):
            for i in range(n):
                if response < n_responses:
                    _set(x, i, _get(tile, entry(equations.moments, response * n + i)))
                else:
                    _set(x, i, splat(0.0 if i else 1.0))
            _substitute(factors.lower, factors.inverse, x, n)
            for lane in range(n_lanes if fits.keeps_solutions else 0):
                for i in range(n):
                    fits.solutions[first + lane, response, i] = x[i * WIDTH + lane]
            if response < n_responses:
                _write_fit(x, n, used, per_unit, units, fits, response, first, n_lanes)


@inlined
def _next_scales(
    units: FitUnits, index: np.ndarray, n_lanes: int, per_unit: np.ndarray, reach: np.ndarray
) -> None:
    """Fill in `1 / h` and the largest `|u|` of the next places, and move their `index` on."""
    (shape, columns, extents, _, scattered), last = units, len(units.shape) - 1
    # Mostly they lie along one line, and then all go in one step.
    step = WIDTH if entry(index, last) + WIDTH <= entry(shape, last) else 1
    for lane in range(0, n_lanes, step):
        for k in range(len(shape)):
            at, is_along = entry(index, last if scattered else k), scattered or k == last
            z, h = value_address(columns, 2 * k, at), value_address(columns, 2 * k + 1, at)
            if step == 1:
                set_item(reach, k * WIDTH + lane, item_at(z))
                set_item(per_unit, k * WIDTH + lane, item_at(h))
            else:
                _set(reach, k, load_apart(z, entry(columns, 4 * k + 1) * is_along))
                _set(per_unit, k, load_apart(h, entry(columns, 4 * k + 3) * is_along))
        k = last
        add_entry(index, k, step)
        while entry(index, k) == entry(shape, k):
            set_item(index, k, 0)
            if scattered or not k:  # the next set starts the places again
                break
            k -= 1
            add_entry(index, k, 1)
    for k in range(len(shape)):
        one, places = splat(1.0), _get(reach, k)
        below, above = (
            places - splat(item(extents, 2 * k)),
            splat(item(extents, 2 * k + 1)) - places,
        )
        _set(per_unit, k, one / _get(per_unit, k))
        farthest = if_greater(below, above, below, above) * _get(per_unit, k)
        _set(reach, k, if_greater(one, farthest, farthest, one))


@inlined
def _factorise(
    tile: np.ndarray, equations: Equations, order: np.ndarray, reach: np.ndarray, factors: _Factors
) -> np.ndarray:
    """Returns the degree: one below that of the first term which rounding could explain."""
    gram, _, weight_channel, powers, noise, ridge = equations
    lower, unmixed, inverse, scaled, size = factors
    n, zero, one = len(order), splat(0.0), splat(1.0)
    mass, weight = _get(tile, gram[0, 0]), absolute(_get(tile, weight_channel))
    used = splat(order[n - 1])
    for i in range(n):
        largest = one
        for k in range(powers.shape[1]):
            for _power in range(entry(powers, i * powers.shape[1] + k)):
                largest = largest * _get(reach, k)
        _set(size, i, largest)
        diagonal = _get(tile, entry(gram, i * n + i))
        remainder = multiply_add(splat(ridge if i else 0.0), mass, diagonal)
        for j in range(i):
            value = _get(tile, entry(gram, i * n + j))
            for k in range(j):
                value = value - _get(scaled, k) * _get(lower, j * n + k)
            _set(scaled, j, value)
            _set(lower, i * n + j, value * _get(inverse, j))
            remainder = remainder - value * _get(lower, i * n + j)
        # The remainder is the sum of a polynomial squared; its rounding grows with that
        # polynomial's coefficients, which are row i of the inverse of L.
        for j in range(i):
            value = _get(lower, i * n + j)
            for k in range(j + 1, i):
                value = multiply_add(_get(lower, i * n + k), _get(unmixed, k * n + j), value)
            _set(unmixed, i * n + j, zero - value)
            largest = multiply_add(absolute(value), _get(size, j), largest)
        least = splat(item(noise, i)) * (weight * largest * largest)
        least = least + splat(item(noise, i) if i else 0.0) * absolute(diagonal) + splat(LEAST_MASS)
        _set(inverse, i, if_greater(absolute(remainder), least, one / remainder, zero))
        lowered = splat(item(order, i) - 1.0)
        lowered = if_greater(used, lowered, lowered, used)
        used = if_greater(absolute(remainder), least, used, lowered)
    for i in range(n):
        _set(inverse, i, if_greater(splat(item(order, i)), used, zero, _get(inverse, i)))
    return used


@inlined
def _write_fit(
    x: np.ndarray, n: int, used: np.ndarray, per_unit: np.ndarray, units: FitUnits, fits: Fits,
    response: int, first: int, n_lanes: int,
) -> None:  # fmt: skip
    """The estimate and the gradient, from the `n` coefficients `x` of a fit of degree `used`."""
    d, zero, nan = len(units.shape), splat(0.0), splat(np.nan)
    estimate = if_greater(zero, used, nan, _get(x, 0))
    n_responses = fits.estimate.shape[1]
    place = first * n_responses + response
    store_some(fits.estimate, place, n_responses, n_lanes, estimate)
    for j in range(d if n > 1 else 0):
        slope = zero
        for k in range(d):
            along = _get(x, 1 + k) * _get(per_unit, k)
            slope = multiply_add(splat(item(units.transform, k * d + j)), along, slope)
        slope = if_greater(used, zero, slope, nan)
        store_some(fits.gradient, place * d + j, n_responses * d, n_lanes, slope)
