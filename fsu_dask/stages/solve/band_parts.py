"""What the sums tell of a band: its centre, which has less bias than the estimate, and its noise.

`bands/` makes `lower` and `upper` of these parts. docs/method.md has the formulas.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Literal

import numpy as np

from fsu_dask.spec.kernels.family import Kernel
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model, monomials
from fsu_dask.stages.solve.density import per_volume, zero_beyond_natural_bounds
from fsu_dask.stages.solve.fit import equations_of, fit_channels, fit_units
from fsu_dask.stages.solve.least_squares import Fits, fit_polynomials
from fsu_dask.stages.solve.sandwich import squared_influence
from fsu_dask.stages.solve.standard_error import (
    as_response,
    image_factor,
    residual_channels,
    residual_squares,
    square_factor,
)
from fsu_dask.stages.solve.statistic import KernelSums, Statistic, Variable
from fsu_dask.stages.sums.channels import Channel, KernelChannels, kernel_sum
from fsu_dask.stages.sweep.split import Variables

LOWER, UPPER = "lower", "upper"
CENTRE, ERROR = "band centre", "band error"  # the second is the standard error of the first
ONE_ROW = "band row"  # a fit's `Σ l²`, or what a row right at the place adds to a density
FREEDOM = "band freedom"  # of a fit's variance
IS_WHOLE = "band whole"  # the window's values may be counts or outcomes
PARTS = (CENTRE, ERROR, ONE_ROW, FREEDOM, IS_WHOLE)
_BORROWED = 6  # degrees of freedom, from the residuals of the whole window
_LEAST_LEFT = 0.1  # of a density's squares, once its mean is taken off


def band_variables(model: Model) -> list[Variable]:
    """These take the place of the parts in a result."""
    dims: tuple[Literal["response"], ...] = ("response",) if model.n_responses else ()
    attrs = as_response if model.n_responses else per_volume
    return [Variable(name, dims=dims, attrs=attrs) for name in (LOWER, UPPER)]


def centre_degree(model: Model) -> int:
    """It is the next even degree, since an odd one has the bias of the even one below it.

    A kernel that turns negative has a parabola's bias already.
    """
    return 4 if model.degree > 1 or model.kernel.negative else 2


@dataclass(frozen=True)
class FitBand(Statistic):
    has_noise: bool = True
    temporaries = 64

    def variables(self, model: Model, options: Options) -> Iterable[Variable]:
        if options.confidence and model.n_responses:
            names = (CENTRE, ERROR, ONE_ROW, FREEDOM) if self.has_noise else (CENTRE,)
            yield from (Variable(name, dims=("response",)) for name in names)
            yield from [Variable(IS_WHOLE, bool, ("response",), blank=0)] * self.has_noise

    def channels(self, model: Model) -> Iterable[Channel]:
        yield from fit_channels(model, degree := centre_degree(model))
        yield from residual_channels(model, degree // 2) if self.has_noise else ()

    def finish(self, sums: KernelSums, out: Variables) -> None:
        degree, shape = centre_degree(sums.model), out[CENTRE].shape
        low, high = _fitted(sums, degree // 2), _fitted(sums, degree)
        share = _share_of_correction(low.lean, high.lean, sums.model.n_axes)[:, None]
        centre = low.estimate + share * (high.estimate - low.estimate)
        np.add(centre.reshape(shape), sums.totals.centres, out=out[CENTRE])
        if not self.has_noise:
            return
        influence = high.solutions[:, -1] * share
        influence[:, : low.solutions.shape[2]] += low.solutions[:, -1] * (1 - share)
        one_row = _squared_influence(sums, influence, degree).reshape(sums.shape)
        out[ONE_ROW][...] = (one_row * image_factor(sums))[..., None]
        noise, freedom = _noise_of_a_row(sums, low, degree // 2)
        out[ERROR][...] = np.sqrt(noise.reshape(shape) * out[ONE_ROW])
        out[FREEDOM][...] = freedom.reshape(*sums.shape, 1)
        out[IS_WHOLE][...] = _may_be_whole(sums)


def _fitted(sums: KernelSums, degree: int) -> Fits:
    """Plain least squares, without any penalty or limit."""
    n, n_responses, d = len(sums.values), sums.model.n_responses, sums.model.n_axes
    equations = equations_of(sums.channels, degree)
    fits = Fits(
        np.empty((n, n_responses)), np.empty((n, n_responses, d)), np.empty(n, np.int8),
        np.empty(n), np.empty((n, n_responses + 1, len(equations.powers))), True,
    )  # fmt: skip
    fit_polynomials(sums.values, equations, fit_units(sums), fits)
    return fits


def _share_of_correction(low: np.ndarray, high: np.ndarray, n_axes: int) -> np.ndarray:
    """From the two fits' leans. Where the rows hardly determine it, the higher one would explode.

    Among evenly spread rows it stays whole, even at their rim.
    """
    most, more = (1 + 2 * n_axes) * (1 + abs(low)), abs(high - low)
    return np.sqrt(np.divide(most, more, out=np.ones(len(low)), where=more > most))


def _squared_influence(sums: KernelSums, influence: np.ndarray, degree: int) -> np.ndarray:
    places = _squares_of(sums.channels, degree)
    found = squared_influence(sums.values, np.ascontiguousarray(influence), places)
    return abs(found) * square_factor(sums.model)


@lru_cache(maxsize=16)
def _squares_of(channels: KernelChannels, degree: int) -> np.ndarray:
    powers = np.array(monomials(channels.model.n_axes, degree))
    return np.array([[channels.place(both, 2) for both in (powers + p).tolist()] for p in powers])


@np.errstate(all="ignore")
def _noise_of_a_row(sums: KernelSums, fits: Fits, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The variance of `y` by the rows that bear on each place, and its degrees of freedom.

    At a rim those rows are few and their residuals too small, so the whole window has a say.
    """
    model, factor, solutions = sums.model, square_factor(sums.model), fits.solutions
    mass, squares = (sums[kernel_sum(model, (), power)].reshape(-1, 1) for power in (1, 2))
    n_rows = mass**2 / (factor * squares)
    n_terms = replace(model, degree=degree).n_terms(fits.degree[:, None])
    n_left = np.where((n_terms > 0) & (n_rows > n_terms * (1 + 1e-6)), n_rows - n_terms, np.nan)
    own = _squared_influence(sums, solutions[:, -1], degree)[:, None]
    n_near, n_borrowed = (1 / own - 1).clip(0, n_left), np.minimum(n_left, _BORROWED)
    near = residual_squares(sums, solutions, degree, or_rounding=True) * factor / own / (1 - own)
    solutions[:, -1, 0], solutions[:, -1, 1:] = 1, 0
    whole = residual_squares(sums, solutions, degree, or_rounding=True) / squares * n_rows / n_left
    pooled = np.where(n_near > 0, n_near * near, 0) + n_borrowed * whole
    return pooled / (n_near + n_borrowed), np.minimum(n_near + n_borrowed, n_left)


@np.errstate(all="ignore")
def _may_be_whole(sums: KernelSums) -> np.ndarray:
    """Whole numbers whose mean lies between two of them can't vary by less than a coin does."""
    model, totals = sums.model, sums.totals
    lows, highs = totals.lows, totals.highs
    may_be = (lows >= 0) & (lows % 1 == 0) & ((highs % 1 == 0) | ((lows == 0) & (highs > 1)))
    if not may_be.any():
        return may_be
    responses = range(model.n_responses)
    weight, plain, squares = (
        np.stack([sums[kernel_sum(model, (), 2, [r] * n)] for r in responses], -1) for n in range(3)
    )
    mean = plain / weight
    return may_be & (squares / weight - mean**2 > mean % 1 * (-mean % 1) - 1e-3)


@dataclass(frozen=True)
class DensityBand(Statistic):
    """Its centre is the density with the kernel `𝒦 (a - b ‖u‖²)`, which has no second moments."""

    has_noise: bool = True
    temporaries = 8

    def variables(self, model: Model, options: Options) -> Iterable[Variable]:
        if options.confidence and not model.n_responses:
            yield from map(Variable, (CENTRE, ERROR, ONE_ROW) if self.has_noise else (CENTRE,))

    def channels(self, model: Model) -> Iterable[Channel]:
        yield from (kernel_sum(model, powers) for powers in _even_powers(model, 1))
        if self.has_noise:
            yield from (_with_squared_weights(model, powers) for powers in _even_powers(model, 1))
            yield from (kernel_sum(model, powers, 2) for powers in _even_powers(model, 2))

    def finish(self, sums: KernelSums, out: Variables) -> None:
        model, terms = sums.model, _even_powers(sums.model, 1)
        at_centre, slope = fourth_order(model.kernel, model.n_axes, model.additive)
        factors = dict(zip(terms, [at_centre, *[-slope] * model.n_axes], strict=True))
        mean = sum(c * sums[kernel_sum(model, p)] for p, c in factors.items()) / sums.weight
        mean = np.where(sums.mass != 0, mean, 0 * sums.weight)
        np.multiply(mean, sums.peaks, out=out[CENTRE])
        if not self.has_noise:
            return
        images, squared_weight = image_factor(sums), sums.totals.squared_weight
        cross = sum(c * sums[_with_squared_weights(model, p)] for p, c in factors.items())
        squares = sum(
            c * e * sums[kernel_sum(model, np.add(p, q).tolist(), 2)]
            for p, c in factors.items()
            for q, e in factors.items()
        )
        squares = np.abs(squares) * square_factor(model) * images * (sums.mass != 0)
        left = np.maximum(
            squares - mean * (2 * cross - mean * squared_weight), _LEAST_LEFT * squares
        )
        scale, top = sums.peaks / sums.weight, model.n_axes if model.additive else 1
        out[ERROR][...] = np.sqrt(left) * scale
        out[ONE_ROW][...] = at_centre * top * images * scale * (squared_weight / sums.weight)

    def blank(self, sums: KernelSums, out: Variables) -> None:
        zero_beyond_natural_bounds(sums, [out[name] for name in PARTS if name in out])


def _even_powers(model: Model, degree: int) -> list[tuple[int, ...]]:
    return [tuple(2 * power for power in own) for own in monomials(model.n_axes, degree)]


def _with_squared_weights(model: Model, powers: tuple[int, ...]) -> Channel:
    return kernel_sum(model, powers, 2)._replace(kernel_power=1)


@cache
def fourth_order(kernel: Kernel, n_axes: int, additive: bool) -> tuple[float, float]:
    """`a` and `b`. A kernel that turns negative has that order already."""
    if kernel.negative:
        return 1.0, 0.0
    nodes, weights = np.polynomial.legendre.leggauss(100)
    reach = 1.0 if kernel.has_edges else kernel.cut_off(1e-16)
    u, d, second = (nodes + 1) / 2 * reach, n_axes, kernel.variance
    fourth, mixed = float(np.sum(weights * reach * kernel(u) * u**4)), second**2
    if additive:  # along the other axes, each of its terms is level
        mixed = (2 * second / 3 + (d - 2) / 9) / d
        second, fourth = (second + (d - 1) / 3) / d, (fourth + (d - 1) / 5) / d
    slope = second / (fourth + (d - 1) * mixed - d * second**2)
    return 1 + d * second * slope, slope
