"""A quantile's band and standard error, from those of the share of rows below its trend.

That share is the mean of an outcome, so its band allows for bias, clusters and lingering noise
as any other does. Its ends are then levels at which to read the window.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fsu_dask.quantile_fits.reader import Question
from fsu_dask.quantile_fits.sheet import Sheet
from fsu_dask.quantile_fits.tables import Table
from fsu_dask.quantile_fits.trend import Trend
from fsu_dask.rows.columns import derived
from fsu_dask.rows.rows import Rows
from fsu_dask.stages.sample.chunks import Chunk

Fit = Callable[[Rows], Mapping[str, np.ndarray]]  # the variables of such rows, at the job's places
_ERRORS = 2.0  # standard errors to each side, over which a quantile's rise with its level is taken


def uncertainty(
    table: Table, sheet: Sheet, estimate: np.ndarray, fit: Fit
) -> dict[str, np.ndarray]:
    """The variables that the job asks for, each like the `estimate`: `[slot, response, level]`."""
    options, model, levels = table.rows.job.options, table.reader.model, table.reader.levels
    if not model.degree:  # the windows' own quantiles are biased on a slope
        table = Table(
            table.rows, replace(table.reader, model=replace(model, degree=1)), table.parts
        )
    outcomes = _outcomes(table)
    # The trend takes most of the bias out of an estimate, and adds noise, as a further degree does.
    shares = fit(
        outcomes.asking(
            degree=max(model.degree, 2) if model.degree and not options.confidence else model.degree
        )
    )
    asked, found = dict[str, np.ndarray](), {}
    if options.confidence:
        plain = outcomes.asking(degree=0, confidence=None, simultaneous=False, standard_error=False)
        centre = fit(plain)["estimate"].reshape(estimate.shape) + levels
        asked |= {
            "lower": centre - shares["upper"].reshape(estimate.shape),
            "upper": centre - shares["lower"].reshape(estimate.shape),
        }
    if options.standard_error:
        reach = _ERRORS * shares["standard_error"].reshape(estimate.shape)
        asked |= {"low": (levels - reach).clip(0, 1), "high": (levels + reach).clip(0, 1)}
    readings = sheet.read(table, np.nan_to_num(np.stack(list(asked.values()), axis=-1)))
    read = dict(zip(asked, np.moveaxis(readings.values, -1, 0), strict=True))
    if options.standard_error:
        with np.errstate(divide="ignore", invalid="ignore"):
            rise = (read["high"] - read["low"]) / (asked["high"] - asked["low"])
        found["standard_error"] = np.where(np.isnan(estimate), np.nan, rise * reach / _ERRORS)
    if options.confidence:
        lows, highs = sheet.totals.lows[..., None], sheet.totals.highs[..., None]
        lower = np.where(asked["lower"] <= 0, lows, np.maximum(read["lower"], lows))
        upper = np.where(asked["upper"] >= 1, highs, np.minimum(read["upper"], highs))
        is_unknown = np.isnan(asked["lower"] + asked["upper"])
        found["lower"] = np.where(is_unknown, np.nan, np.minimum(lower, estimate))
        found["upper"] = np.where(is_unknown, np.nan, np.maximum(upper, estimate))
    return found


def _outcomes(table: Table) -> Rows:
    """For each question, a response says whether the row lies at or below the trend."""
    rows, trends = table.rows, filter(None, table.trends)
    asked = list(zip(table.reader.questions, trends, strict=True))
    old, n, labels = rows.job.model.response_columns, len(asked), rows.numbered.preparation.labels
    summary = rows.summary.of_responses([0] * n)
    summary = replace(
        summary, support=np.concatenate([summary.support[: old.start], np.tile([0.0, 1.0], (n, 1))])
    )
    if (groups := summary.groups) is not None:
        summary = replace(
            summary, groups=replace(groups, ranges=np.tile([0.0, 1.0], (len(groups), n, 1)))
        )
    job = rows.job.asking(n_responses=n, quantile=None, ridge=0.0, lasso=0.0, limited=False)
    numbered = derived(
        rows.numbered,
        partial(_below, asked, old),
        (*labels[: old.start], *["below"] * n, *labels[old.stop :]),
    )
    return replace(
        rows.knowing(summary), job=replace(job, response_centres=np.zeros(n))
    ).with_columns(numbered)


def _below(asked: Sequence[tuple[Question, Trend]], old: range, chunk: Chunk) -> list[np.ndarray]:
    x, y = np.array(chunk.columns[: old.start]), np.array(chunk.columns[old.start : old.stop])
    sets = np.zeros(x.shape[1], np.int64) if chunk.sets is None else chunk.sets
    is_complete = np.isfinite(y).all(axis=0)
    found = [
        np.where(is_complete, y[own.response] <= trend.at(x, sets), np.nan) for own, trend in asked
    ]
    return [*x, *found, *chunk.columns[old.stop :]]
