"""The local polynomial fit: its estimate, its gradient and the degree that it could use."""

from collections.abc import Iterable
from functools import lru_cache
from operator import attrgetter

import numpy as np

from fsu_dask.spec.keywords import Options
from fsu_dask.spec.model import Model, monomials
from fsu_dask.stages.solve.lasso import fit_lasso
from fsu_dask.stages.solve.lean import kept_share
from fsu_dask.stages.solve.least_squares import Equations, Fits, FitUnits, fit_polynomials
from fsu_dask.stages.solve.statistic import KernelSums, Statistic, Units, Variable, grouped
from fsu_dask.stages.sums.channels import Channel, KernelChannels, kernel_sum
from fsu_dask.stages.sweep.split import Variables

_MOST_BEYOND = 0.125  # of the span of a set's rows
_ROUNDING = 1e-8  # of the size of y in a window


class LocalFit(Statistic):
    def variables(self, model: Model, options: Options) -> Iterable[Variable]:
        if model.n_responses:
            yield Variable("estimate", dims=("response",), attrs=attrgetter("response"))
            if model.degree:
                yield Variable("gradient", dims=("response", "axis"), attrs=_per_length)
            yield Variable("degree", np.int8, blank=-1)

    def channels(self, model: Model) -> Iterable[Channel]:
        return fit_channels(model, model.degree)

    def finish(self, sums: KernelSums, out: Variables) -> None:
        model, solver, n = sums.model, sums.solver, len(sums.values)
        equations = equations_of(sums.channels, model.degree, model.ridge)
        keeps = solver.outputs.keeps_solutions
        sums.solutions = np.empty((n * keeps, model.n_responses + 1, len(equations.powers)))
        gradient = out.get("gradient", np.empty(0)).reshape(-1, model.n_responses, model.n_axes)
        estimate, degree = out["estimate"].reshape(n, -1), out["degree"].reshape(-1)
        fits = Fits(estimate, gradient, degree, np.empty(n), sums.solutions, keeps)
        units = fit_units(sums)
        fit_polynomials(sums.values, equations, units, fits)
        if model.lasso:
            _refit_by_lasso(sums, equations, units, fits)
        if model.limits_lean:
            _limit_lean(sums, equations, fits)
        if (centres := sums.totals.centres).any():
            out["estimate"] += centres
        if model.limited:
            _keep_in_range(sums, equations, out)

    def blank(self, sums: KernelSums, out: Variables) -> None:
        if not sums.model.within_rows:
            return
        (z,), (first, last) = sums.places.points, _drawn_span(sums)
        is_beyond = np.broadcast_to((z < first) | (z > last), sums.shape)
        for variable in sums.solver.outputs.variables if is_beyond.any() else ():
            if "response" in variable.dims or variable.name == "degree":
                out[variable.name][is_beyond] = variable.blank


def fit_channels(model: Model, degree: int) -> Iterable[Channel]:
    d = model.n_axes
    yield from (kernel_sum(model, powers) for powers in monomials(d, 2 * degree))
    for r in range(model.n_responses):
        yield from (kernel_sum(model, powers, 1, [r]) for powers in monomials(d, degree))


def fit_units(sums: KernelSums) -> FitUnits:
    (points, widths, scattered, _), solver = sums.places, sums.solver
    transform = np.ascontiguousarray(solver.transform)
    return FitUnits.of(points, widths, solver.open_extents, transform, scattered)


def _drawn_span(sums: KernelSums) -> tuple[np.ndarray, np.ndarray]:
    """A fine grid goes on to the point beyond each end, so that the rows can be interpolated."""
    (first, last), line = np.moveaxis(sums.totals.span, -1, 0), sums.solver.line
    most = 4 * np.spacing(np.maximum(abs(first), abs(last)))
    if line is None:
        return first - most, last + most
    before = line[(np.searchsorted(line, first + most, "right") - 1).clip(0)]
    after = line[np.searchsorted(line, last - most).clip(max=len(line) - 1)]
    longest = (last - first) * _MOST_BEYOND
    first = np.where(first - before < longest, before, first)
    last = np.where(after - last < longest, after, last)
    return first - most, last + most


def _per_length(units: Units) -> dict[str, str]:
    if "units" not in units.response or not all(units.axes) or len(set(units.axes)) > 1:
        return {}
    return {"units": f"{grouped(units.response['units'])}/{grouped(units.axes[0])}"}


@lru_cache(maxsize=16)
def equations_of(channels: KernelChannels, degree: int, ridge: float = 0.0) -> Equations:
    model, place = channels.model, channels.place
    powers = np.array(monomials(model.n_axes, degree), np.int64)
    gram = [[place(both) for both in (powers + row).tolist()] for row in powers]
    moments = [[place(own, 1, [r]) for own in powers.tolist()] for r in range(model.n_responses)]
    # What rounding is relative to. Without a window, sums round relative to themselves.
    weight = place((), int(model.kernel.is_endless))
    noise = model.kernel.noise(powers.sum(axis=1), model.tolerance)
    return Equations(np.array(gram), np.array(moments), weight, powers, noise, ridge)


def _refit_by_lasso(sums: KernelSums, equations: Equations, units: FitUnits, fits: Fits) -> None:
    model, d, has_slopes = sums.model, sums.model.n_axes, fits.degree[:, None] > 0
    fit_lasso(sums.values, equations, model.n_terms(fits.degree), model.lasso, fits.solutions)
    fitted = fits.solutions[:, :-1]
    np.copyto(fits.estimate, fitted[..., 0], where=has_slopes)
    per_axis = [1 / h for h in sums.places.widths]
    per_place = per_axis if units.scattered else np.meshgrid(*per_axis, indexing="ij")
    per_unit = np.broadcast_to(np.stack(per_place, -1), (*sums.shape, d)).reshape(-1, 1, d)
    slopes = np.einsum("prk,kj->prj", fitted[..., 1 : d + 1] * per_unit, units.transform)
    np.copyto(fits.gradient, slopes, where=has_slopes[..., None])


def _limit_lean(sums: KernelSums, equations: Equations, fits: Fits) -> None:
    """Move the fits that lean too far towards their windows' means."""
    model, values, gram = sums.model, sums.values, equations.gram
    size = sums[kernel_sum(model)] / (model.n_axes if model.additive else 1)
    if model.weighted:
        with np.errstate(over="ignore"):
            size /= sums.totals.lightest
    share = kept_share(fits.lean, size.reshape(-1))
    if not len(at := np.flatnonzero(share < 1)):
        return
    share, mass = share[at, None], values[at, gram[0, 0], None]
    mean = values[at[:, None], equations.moments[:, 0]] / mass
    fits.estimate[at] = mean + share * (fits.estimate[at] - mean)
    fits.gradient[at] *= share[..., None]
    if fits.keeps_solutions:  # the estimate is still linear in y, with these weights
        fits.solutions[at, -1] *= share
        fits.solutions[at, -1, :1] += (1 - share) / mass


def rounding_of(model: Model) -> float:
    """A fit may err by this share of the size of `y` in its window."""
    return max(_ROUNDING, 100 * model.tolerance * model.kernel.is_approximate)


def _keep_in_range(sums: KernelSums, equations: Equations, out: Variables) -> None:
    """An estimate stops at the least and the greatest `y`, and is level where it does."""
    model, totals, estimate = sums.model, sums.totals, out["estimate"]
    if not len(beyond := np.flatnonzero((estimate < totals.lows) | (estimate > totals.highs))):
        return
    at = np.unravel_index(beyond, estimate.shape)
    low, high, centre = (
        np.broadcast_to(own, estimate.shape)[at]
        for own in (totals.lows, totals.highs, totals.centres)
    )
    fit = estimate[at]
    estimate[at] = bound = fit.clip(low, high)
    if not model.degree:
        return
    # A line keeps its slope at its last row, where only rounding takes it out of the range.
    place, response = np.divmod(beyond, model.n_responses)
    moment, mass = (
        sums.values[place, c] for c in (equations.moments[response, 0], equations.gram[0, 0])
    )
    slack = rounding_of(model) * (abs(moment / mass) + abs(bound - centre)) + 4 * np.spacing(
        abs(bound)
    )
    is_level = (abs(fit - bound) > slack) & (out["degree"][at[:-1]] > 0)
    out["gradient"][tuple(index[is_level] for index in at)] = 0
