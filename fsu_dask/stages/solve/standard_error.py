"""Pointwise standard errors, of a density and of a fit."""

import itertools
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.kernels.family import Kernel
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model, monomials
from fsu_dask.stages.solve.density import per_volume
from fsu_dask.stages.solve.sandwich import sandwich_variance
from fsu_dask.stages.solve.statistic import KernelSums, Statistic, Units, Variable
from fsu_dask.stages.sums.channels import (
    Channel,
    KernelChannels,
    kernel_sum,
    squared_weights,
)
from fsu_dask.stages.sweep.split import Variables


class DensityStandardError(Statistic):
    temporaries = 1

    def variables(self, model: Model, options: Options) -> Iterable[Variable]:
        if options.standard_error and not model.n_responses:
            yield Variable("standard_error", attrs=per_volume)

    def channels(self, model: Model) -> Iterable[Channel]:
        return kernel_sum(model, kernel_power=2), squared_weights(model)

    def finish(self, sums: KernelSums, out: Variables) -> None:
        """From `Σ w² (K - mean K)²`."""
        model, mean = sums.model, sums.mass / sums.weight
        squares = sums[kernel_sum(model, (), 2)] * square_factor(model) * image_factor(sums)
        cross = sums[squared_weights(model)]
        variance = squares - 2 * mean * cross + mean**2 * sums.totals.squared_weight
        noise = _noise(model, 0) + 100 * model.tolerance * model.kernel.is_approximate
        variance = np.where(variance >= noise * abs(squares), variance, np.nan)
        variance = np.where(sums.mass != 0, variance, 0.0)
        np.multiply(np.sqrt(variance) / sums.weight, sums.peaks, out=out["standard_error"])


class FitStandardError(Statistic):
    uses_solutions = True

    def variables(self, model: Model, options: Options) -> Iterable[Variable]:
        if options.standard_error and model.n_responses:
            yield Variable("standard_error", dims=("response",), attrs=as_response)

    def channels(self, model: Model) -> Iterable[Channel]:
        return residual_channels(model, model.degree)

    def finish(self, sums: KernelSums, out: Variables) -> None:
        model, factor = sums.model, square_factor(sums.model)
        variance = residual_squares(sums, sums.solutions, model.degree)
        variance, n_used = variance.reshape(*sums.shape, -1) * factor, model.n_terms(out["degree"])
        with np.errstate(all="ignore"):
            # Residuals are too small by the share of the effective points that the fit used up.
            mass, squares = sums[kernel_sum(model)], sums[kernel_sum(model, (), 2)]
            left = 1 - n_used * factor * squares / mass**2
            variance /= np.where((n_used > 0) & (left > 1e-6), left, np.nan)[..., None]
        np.sqrt(variance * image_factor(sums)[..., None], out=out["standard_error"])
        if model.limited:  # no value within a range deviates by more than half of it
            most = sums.totals.highs / 2 - sums.totals.lows / 2
            np.minimum(out["standard_error"], most, out=out["standard_error"])


def residual_channels(model: Model, degree: int) -> Iterable[Channel]:
    for response, n in itertools.product(range(model.n_responses), range(3)):
        for powers in monomials(model.n_axes, (4 - n) * degree):
            yield kernel_sum(model, powers, 2, [response] * n)


def residual_squares(
    sums: KernelSums, solutions: np.ndarray, degree: int, or_rounding: bool = False
) -> np.ndarray:
    """The `sandwich_variance` of fits of this degree."""
    tables, noise = _sandwich(sums.channels, degree), _noise(sums.model, degree)
    return sandwich_variance(sums.values, solutions, *tables, noise, 1.0 if or_rounding else np.nan)


def _noise(model: Model, degree: int) -> float:
    """The share of the sums that cancel in a variance, below which rounding may be a tenth of it.

    A polynomial is expanded about a point up to two bandwidths away, or less if it is cut at `z`.
    The factors for further axes and degrees are measured.
    """
    if not model.kernel.has_edges:
        return 3e-12
    sizes = np.abs(max(model.kernel.terms.values(), key=len))
    growth = np.polyval(sizes[::-1], 1.4 if sizes[1::2].any() else 2.0) / sizes[0]
    n_further = 0 if model.additive else model.n_axes - 1
    return max(2e-14 * growth ** (2 + 0.7 * n_further), 1e-13) * 15.0**degree


def as_response(units: Units) -> dict[str, str]:
    return {"units": units.response["units"]} if "units" in units.response else {}


@lru_cache(maxsize=16)
def _sandwich(channels: KernelChannels, degree: int) -> tuple[np.ndarray, np.ndarray]:
    model = channels.model
    terms = monomials(model.n_axes, 4 * degree)
    place = {powers: index for index, powers in enumerate(terms)}
    squares = np.array(monomials(model.n_axes, 2 * degree))
    product = [[place[tuple(both)] for both in (squares + row).tolist()] for row in squares]
    places = [
        [[channels.place(powers, 2, [r] * n) for powers in terms] for n in range(3)]
        for r in range(model.n_responses)
    ]
    return np.array(product), np.array(places)


def square_factor(model: Model) -> int:
    """An additive kernel's channels hold `𝒦² / 2`."""
    return 2 if model.additive else 1


def image_factor(sums: KernelSums) -> np.ndarray:
    axes = zip(sums.places.points, sums.places.widths, sums.solver.boundaries, strict=True)
    return sums.places.product(_shared_noise(sums.model.kernel, *axis) for axis in axes)


def _shared_noise(kernel: Kernel, z: np.ndarray, h: np.ndarray, boundary: Boundary) -> np.ndarray:
    """`∫ (Σ K)² / ∫ Σ K²` over a point's images, which share its noise but are summed apart."""
    if boundary.kind == "open":
        return np.ones(len(z))
    u = (np.arange(-128, 128) + 0.5) / 128 * kernel.padding
    own, reach, factor = kernel(u), kernel.padding * h, np.ones(len(z))
    near = np.flatnonzero((z - reach < boundary.low) | (z + reach > boundary.high))
    if boundary.kind == "periodic":
        near = np.flatnonzero(2 * reach > boundary.high - boundary.low)
    near = near[np.argsort(z[near])]
    for some in np.array_split(near, len(near) // 1024 + 1) if len(near) else ():
        centre, width, most = z[some, None], h[some, None], 2 * reach[some].max()
        low, high, shared = z[some[0]], z[some[-1]], np.zeros(len(some))
        # The overlap of K with each image of itself; the identity image gives 1.
        for sign, shift in boundary.images(2 * low - high - most, 2 * high - low + most):
            image = sign * (centre + width * u) + shift
            shared += (kernel((image - centre) / width) * own).sum(axis=1)
        factor[some] = np.maximum(shared / (own * own).sum(), 1.0)
    return factor
