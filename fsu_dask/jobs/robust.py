"""Cleveland's robust fit: the same windows again, with less weight where residuals are large."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from fsu_dask.jobs.columns import derived
from fsu_dask.jobs.refitting import chosen_columns, refitted, variables_of
from fsu_dask.jobs.row_fits import fitter_for
from fsu_dask.planning.plan import AnyPlan
from fsu_dask.scattered.points import complete_rows
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sort.median import median_size

_CUT_OFF = 6  # median absolute residuals
_ROUNDING = 1e-13  # of the range of y: so small a residual says nothing
_FITTED = ("estimate", "gradient", "standard_error")  # these have an entry for each response


def robust_variables(plan: AnyPlan) -> dict[str, Any]:
    """The density stays that of the sample, with its own weights."""
    rows, samples = reweighted_samples(plan)
    d, model = plan.job.model.n_axes, plan.job.model
    fits = [variables_of(refitted(plan, own, r, True)) for r, own in enumerate(samples)]
    plain = chosen_columns(rows, [*range(d), *[-1] * model.weighted])
    variables = variables_of(refitted(plan, plain, None, model.weighted))
    for name in fits[0].keys() & _FITTED:
        axis = -2 if name == "gradient" else -1
        variables[name] = np.concatenate([fit[name] for fit in fits], axis)
    return variables | {"degree": np.min(np.stack([fit["degree"] for fit in fits]), axis=0)}


def reweighted_samples(plan: AnyPlan) -> tuple[Sample, list[Sample]]:
    """The numbered rows, and for each response its axes, its values and its robust weights."""
    assert plan.sorter is not None
    model, summary, samples = plan.job.model, plan.sorter.summary, []
    rows, with_fit = fitter_for(plan)
    for r in range(model.n_responses):
        place = model.n_axes + r
        sample = chosen_columns(rows, [*range(model.n_axes), place, *[-1] * model.weighted])
        labels = (*sample.preparation.labels[: model.n_axes + 1], "weights")
        least = _ROUNDING * np.ptp(summary.support[place]) or np.finfo(float).tiny
        for turn in range(plan.job.options.robust):
            fitted = with_fit(sample, r, model.weighted or turn > 0)
            sizes = partial(_counted_sizes, place, model.weighted)
            scale = _CUT_OFF * max(median_size(fitted, sizes, sum(summary.counts)), least)
            reweigh = partial(_reweighted, model.n_axes, place, model.weighted, scale)
            sample = derived(fitted, reweigh, labels)
        samples.append(sample)
    return rows, samples


def _sizes(place: int, columns: Sequence[np.ndarray]) -> np.ndarray:
    """Of the residuals. A row whose window has lost all weight stays an outlier."""
    sizes = np.abs(columns[place] - columns[-1])
    return np.fmin(sizes, np.inf, out=sizes)


def _counted_sizes(place: int, weighted: bool, columns: list[np.ndarray]) -> np.ndarray:
    counts = complete_rows(columns[:-1])
    counts &= columns[-2] > 0 if weighted else True
    return _sizes(place, columns) if counts.all() else _sizes(place, columns)[counts]


@np.errstate(over="ignore")
def _reweighted(
    n_axes: int, place: int, weighted: bool, scale: float, columns: list[np.ndarray]
) -> list[np.ndarray]:
    weights = np.square(1 - np.square(np.minimum(_sizes(place, columns) / scale, 1)))
    weights *= columns[-2] if weighted else 1
    weights[~complete_rows(columns[:-1])] = np.nan
    return [*columns[:n_axes], columns[place], weights]
