"""Cleveland's robust fit: the same windows again, with less weight where residuals are large."""

from functools import partial

import numpy as np

from fsu_dask.estimators.row_fits import RowFitter
from fsu_dask.rows.columns import chosen_columns, derived
from fsu_dask.rows.rows import Rows
from fsu_dask.smoother import Estimates, Smoother
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Chunk, Sample, complete_rows
from fsu_dask.stages.sort.median import median_sizes

_CUT_OFF = 6  # median absolute residuals
_ROUNDING = 1e-13  # of the range of y: so small a residual says nothing
_FITTED = ("estimate", "gradient", "standard_error")  # these have an entry for each response


def robust_estimates(smoother: Smoother) -> Estimates:
    """The density stays that of the sample, with its own weights."""
    rows, model, fitter = smoother.rows, smoother.rows.job.model, RowFitter.of(smoother)
    fits = [smoother.for_rows(one).estimates().variables for one in reweighted_rows(rows, fitter)]
    plain = rows.for_density(_with_axes_and_weights(fitter.numbered, model))
    variables = smoother.for_rows(plain).estimates().variables
    for name in fits[0].keys() & _FITTED:
        axis = -2 if name == "gradient" else -1
        variables[name] = np.concatenate([fit[name] for fit in fits], axis)
    variables["degree"] = np.min(np.stack([fit["degree"] for fit in fits]), axis=0)
    return Estimates(variables, rows.totals, rows)


def reweighted_rows(rows: Rows, fitter: RowFitter) -> list[Rows]:
    """Each response gets its own robust weights, by the residuals within each set."""
    model, found = rows.job.model, []
    for response, place in enumerate(model.response_columns):
        sample = _with_axes_and_weights(fitter.numbered, model, place)
        labels = (*sample.preparation.labels[: model.n_axes + 1], "weights")
        weighted, least = model.weighted, _least_scales(rows, response)
        for _ in range(rows.job.options.robust):
            fitted = fitter.with_fit(rows.for_response(response, sample, weighted))
            sizes = partial(_counted_sizes, model, place)
            scales = _CUT_OFF * np.fmax(median_sizes(fitted, sizes, rows.summary.n_weighty), least)
            reweigh, weighted = partial(_reweighted, model, place, scales), True
            sample = derived(fitted, reweigh, labels)
        found.append(rows.for_response(response, sample, weighted))
    return found


def _with_axes_and_weights(numbered: Sample, model: Model, *between: int) -> Sample:
    weights = [model.weight_column] * model.weighted
    return chosen_columns(numbered, [*range(model.n_axes), *between, *weights])


def _least_scales(rows: Rows, response: int) -> np.ndarray:
    groups, place = rows.summary.groups, rows.job.model.response_columns[response]
    ranges = rows.summary.support[None, place] if groups is None else groups.ranges[:, response]
    return np.maximum(_ROUNDING * (ranges[:, 1] - ranges[:, 0]), np.finfo(float).tiny)


# From here on, a chunk has all the job's columns, and then the fit of the one at `place`.
def _residual_sizes(place: int, chunk: Chunk) -> np.ndarray:
    """A row whose window has lost all weight stays an outlier."""
    sizes = np.abs(chunk.columns[place] - chunk.columns[-1])
    return np.fmin(sizes, np.inf, out=sizes)


def _counted_sizes(model: Model, place: int, chunk: Chunk) -> tuple[np.ndarray, np.ndarray | None]:
    sizes, counts = _residual_sizes(place, chunk), complete_rows(chunk.columns[: model.n_columns])
    counts &= chunk.columns[model.weight_column] > 0 if model.weighted else True
    if counts.all():
        return sizes, chunk.sets
    return sizes[counts], None if chunk.sets is None else chunk.sets[counts]


@np.errstate(over="ignore", invalid="ignore")
def _reweighted(model: Model, place: int, scales: np.ndarray, chunk: Chunk) -> list[np.ndarray]:
    columns, scale = chunk.columns, scales[0 if chunk.sets is None else chunk.sets]
    weights = np.square(1 - np.square(np.fmin(_residual_sizes(place, chunk) / scale, 1)))
    weights *= columns[model.weight_column] if model.weighted else 1
    weights[~complete_rows(columns[: model.n_columns])] = np.nan
    return [*columns[: model.n_axes], columns[place], weights]
