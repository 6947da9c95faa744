"""The job's own fit on the preview, at some of its rows and without each of them."""

import numpy as np

from fsu_dask.spec.model import Model, monomials
from fsu_dask.stages.sample.preview import Preview
from fsu_dask.stages.solve.lean import kept_share
from fsu_dask.stages.solve.least_squares import Equations, Fits, FitUnits, fit_polynomials
from fsu_dask.stages.sums.products import in_first_rows
from fsu_dask.windows.defaults.left_out import SummedTerms, left_out_sums

NEGLIGIBLE_ERROR = 0.02  # of a response's variance: errors count as at least this large
_TERM_NOISE = 1e-10


def without_copies(preview: Preview) -> Preview:
    """Keep one of rows that repeat, since they would confirm each other at any bandwidth.

    A response that is common elsewhere too, like a zero or a one, repeats by chance and stays.
    """
    ordered = np.sort(preview.responses[0])
    if (ordered[1:] > ordered[:-1]).all():
        return preview
    rows = np.vstack([preview.axes, preview.responses])
    order = np.lexsort(rows)
    changes = np.pad(np.diff(rows[:, order]) != 0, ((0, 0), (1, 0)), constant_values=True)
    is_new_row, is_new_response = changes.any(axis=0), changes[len(preview.axes) :].any(axis=0)
    n_alike, n_with_response = (
        np.bincount(group)[group] for group in np.cumsum([is_new_row, is_new_response], axis=1)
    )
    kept = np.sort(order[is_new_row | (2 * n_alike <= n_with_response)])
    axes, responses, weights, is_whole = preview
    is_whole &= len(kept) > 0.9 * len(order)  # much fewer rows are a thinned sample
    return Preview(axes[:, kept], responses[:, kept], weights[kept], is_whole)


class Trial:
    def __init__(self, preview: Preview, model: Model, most_scored: int) -> None:
        self.model = model
        weights = preview.weights / preview.weights.max()
        columns = np.vstack([preview.axes, _standardised(preview.responses, weights), weights])
        self.columns = np.ascontiguousarray(columns[:, np.argsort(columns[0], kind="stable")])
        n_scored = min(len(weights), most_scored)
        self.scored = (2 * np.arange(n_scored) + 1) * len(weights) // (2 * n_scored)
        self.shares = self.columns[-1, self.scored] / self.columns[-1, self.scored].sum()
        self.powers = np.array(monomials(model.n_axes, model.degree), np.int64)
        self.terms, self.gram, self.moments = _terms(model)

    def squared_errors(self, widths: np.ndarray) -> np.ndarray:
        """`[row, response]`, for `widths[axis, row]`. A row alone in its window gets the mean."""
        outer = self.columns[0]
        first = np.searchsorted(outer, outer[self.scored] - widths[0])
        end = np.searchsorted(outer, outer[self.scored] + widths[0], "right")
        sums = left_out_sums(self.columns, self.scored, widths, np.array([first, end]), self.terms)
        truth = self.columns[self.model.n_axes : -1, self.scored].T
        return np.square(truth - np.nan_to_num(self._estimates(sums)))

    def _estimates(self, sums: np.ndarray) -> np.ndarray:
        model, n, d = self.model, len(sums), self.model.n_axes
        r, n_terms = model.n_responses, len(self.powers)
        estimate, degree, lean = np.empty((n, r)), np.empty(n, np.int8), np.empty(n)
        noise, ridge = np.full(n_terms, _TERM_NOISE), model.ridge / model.kernel.reach**2
        shape, scales = np.full(d, n), np.ones((2, d * n))
        fit_polynomials(
            sums,
            Equations(self.gram, self.moments, 0, self.powers, noise, ridge),
            FitUnits(shape, scales, np.eye(d), True),
            Fits(estimate, np.empty((n, r, d)), degree, lean, np.empty((0, 0, 0)), False),
        )
        if not model.limits_lean:
            return estimate
        with np.errstate(all="ignore"):
            mean, weights = sums[:, self.moments[:, 0]] / sums[:, :1], self.columns[-1]
            share = kept_share(lean, sums[:, 0] / weights[weights > 0].min())
        return mean + share[:, None] * (estimate - mean)


def _standardised(responses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    values = responses / 2 - responses[:, :1] / 2
    values /= np.maximum(np.abs(values).max(axis=1, keepdims=True), np.finfo(float).tiny)
    values -= np.average(values, axis=1, weights=weights, keepdims=True)
    variances = np.average(values**2, axis=1, weights=weights, keepdims=True)
    return values / np.sqrt(np.where(variances > 0, variances, 1))


def _terms(model: Model) -> tuple[SummedTerms, np.ndarray, np.ndarray]:
    """The sums of the normal equations and last `Σ w² 𝒦`, with the places of the former."""
    d, kernel = model.n_axes, model.kernel
    squares, powers = monomials(d, 2 * model.degree), monomials(d, model.degree)
    place = {own: index for index, own in enumerate(squares)}
    weight = d + model.n_responses
    of_axes = [(weight, *np.repeat(range(d), exponents)[::-1].tolist()) for exponents in squares]
    of_responses = [(*term, y) for y in model.response_columns for term in of_axes[: len(powers)]]
    steps = in_first_rows([*of_axes, *of_responses, (weight, weight)], 0).steps
    earlier, factor = steps[:, 1:].T.copy()
    moments = len(of_axes) + np.arange(len(of_responses)).reshape(-1, len(powers))
    gram = [[place[tuple(np.add(row, column))] for column in powers] for row in powers]
    profile = kernel(np.linspace(0, kernel.reach, 1025)) / kernel.peak
    return SummedTerms(profile, model.additive, earlier, factor), np.array(gram), moments
