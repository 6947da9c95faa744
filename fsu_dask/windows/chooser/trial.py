"""The job's own fit on the preview, at some of its rows and without each of them."""

import numpy as np

from fsu_dask.spec.model import Model, monomials
from fsu_dask.stages.sample.preview import Preview
from fsu_dask.stages.solve.lean import kept_share
from fsu_dask.stages.sums.products import in_first_rows
from fsu_dask.windows.chooser.left_out import local_fits
from fsu_dask.windows.chooser.trial_sums import SummedTerms, left_out_sums

_MOST_ROWS, _SCORED_ROWS = 4096, 600
_NEGLIGIBLE_ERROR = 0.02  # of a response's variance: errors count as at least this large


def _without_copies(preview: Preview) -> Preview:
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
    return Preview(*(field[..., kept] for field in preview))


class Trial:
    """On many axes, rows are too sparse for cells, so some of them are fitted directly."""

    def __init__(self, preview: Preview, model: Model) -> None:
        stride = -(-len(preview.weights) // _MOST_ROWS)
        thinned = Preview(*(field[..., ::stride] for field in preview))
        self.model, self.n_seen = model, len(thinned.weights)
        axes, responses, weights, _ = _without_copies(thinned)
        weights = weights / weights.max()
        columns = np.vstack([axes, _standardised(responses, weights), weights])
        self.columns = np.ascontiguousarray(columns[:, np.argsort(columns[0], kind="stable")])
        n_scored = min(len(weights), _SCORED_ROWS)
        self.scored = (2 * np.arange(n_scored) + 1) * len(weights) // (2 * n_scored)
        self.scored_rows, self.terms = self.columns[: model.n_axes, self.scored], _terms(model)

    def log_error(self, widths: np.ndarray) -> float:
        """For `widths[axis, scored row]`. A row alone in its window gets the mean."""
        model, outer, weights = self.model, self.columns[0], self.columns[-1]
        first = np.searchsorted(outer, outer[self.scored] - widths[0])
        end = np.searchsorted(outer, outer[self.scored] + widths[0], "right")
        sums = left_out_sums(self.columns, self.scored, widths, np.array([first, end]), self.terms)
        ridge = model.ridge / model.kernel.reach**2
        fits = local_fits(sums, model.n_axes, model.degree, model.degree, ridge)
        share = kept_share(abs(fits.leans), fits.masses / weights.min())
        estimates = fits.means + share * (fits.estimates - fits.means)
        squares = np.square(self.columns[model.n_axes : -1, self.scored] - estimates)
        return float(
            np.log(np.average(squares, 1, weights[self.scored]) + _NEGLIGIBLE_ERROR).mean()
        )


def _standardised(responses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    values = responses / 2 - responses[:, :1] / 2
    values /= np.maximum(np.abs(values).max(axis=1, keepdims=True), np.finfo(float).tiny)
    values -= np.average(values, axis=1, weights=weights, keepdims=True)
    variances = np.average(values**2, axis=1, weights=weights, keepdims=True)
    return values / np.sqrt(np.where(variances > 0, variances, 1))


def _terms(model: Model) -> SummedTerms:
    """They are those of the normal equations, in the order that `local_fits` takes."""
    d, kernel, weight = model.n_axes, model.kernel, model.n_axes + model.n_responses
    squares, n_powers = monomials(d, 2 * model.degree), len(monomials(d, model.degree))
    of_axes = [(weight, *np.repeat(range(d), exponents)[::-1].tolist()) for exponents in squares]
    of_responses = [(*term, y) for y in model.response_columns for term in of_axes[:n_powers]]
    earlier, factor = in_first_rows([*of_axes, *of_responses], 0).steps[:, 1:].T.copy()
    profile = kernel(np.linspace(0, kernel.reach, 1025)) / kernel.peak
    return SummedTerms(profile, model.additive, earlier, factor)
