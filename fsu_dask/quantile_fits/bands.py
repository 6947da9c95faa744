"""A quantile's band and standard error, from those of the share of rows below its trend.

That share is the mean of an outcome, so its band allows for bias, clusters and lingering noise
as any other does. Its ends are then levels at which to read the window.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fsu_dask.quantile_fits.reader import Question
from fsu_dask.quantile_fits.recasting import columns_with
from fsu_dask.quantile_fits.sheet import Sheet
from fsu_dask.quantile_fits.tables import HeldTable
from fsu_dask.quantile_fits.trend import Trend
from fsu_dask.rows.columns import derived
from fsu_dask.rows.rows import Rows
from fsu_dask.stages.solve.band_parts import LOWER, UPPER
from fsu_dask.stages.solve.statistic import ESTIMATE_ALONE

Fit = Callable[[Rows], Mapping[str, np.ndarray]]  # the variables of such rows, at the job's places
_OF_SHARES = ("standard_error", LOWER, UPPER)
_COMMON = 0.05  # of a window's weight
_ERRORS = 2.0  # standard errors to each side, over which a quantile's rise with its level is taken


def uncertainty(
    table: HeldTable, sheet: Sheet, estimate: np.ndarray, fit: Fit
) -> dict[str, np.ndarray]:
    """The variables that the job asks for, each like the `estimate`: `[slot, response, level]`."""
    options, degree, found = table.rows.job.options, table.reader.model.degree, {}
    sloping = table if degree else _of_degree(table, 1)  # the windows' own quantiles have a bias
    outcomes = _outcomes(sloping)
    shares = {
        name: own.reshape(estimate.shape)
        for name, own in fit(outcomes).items()
        if name in _OF_SHARES
    }
    if options.standard_error:
        errors = _standard_errors(table, sheet, shares["standard_error"])
        found["standard_error"] = np.where(np.isnan(estimate), np.nan, errors)
    if options.confidence:
        plain = fit(outcomes.asking(degree=0, **ESTIMATE_ALONE))["estimate"].reshape(estimate.shape)
        lower, upper = _limits(sloping, sheet, np.array([shares[LOWER], shares[UPPER]]), plain)
        found |= {LOWER: np.minimum(lower, estimate), UPPER: np.maximum(upper, estimate)}
    return found


def _of_degree(table: HeldTable, degree: int) -> HeldTable:
    reader = replace(table.reader, model=replace(table.reader.model, degree=degree))
    return HeldTable(
        table.rows, replace(reader, lens=reader.lens._replace(averages=degree > 0)), table.parts
    )


@np.errstate(divide="ignore", invalid="ignore")
def _standard_errors(table: HeldTable, sheet: Sheet, of_shares: np.ndarray) -> np.ndarray:
    reach = _ERRORS * np.nan_to_num(of_shares)[..., None] * [-1, 1]
    levels = (table.reader.levels[:, None] + reach).clip(0, 1)
    return of_shares * (np.diff(sheet.read(table, levels).offsets) / np.diff(levels))[..., 0]


def _limits(
    table: HeldTable, sheet: Sheet, ends: np.ndarray, plain: np.ndarray
) -> list[np.ndarray]:
    """The true share below the trend lies between the `ends`, and the window's own is `plain`.

    A level that leaves the window's rows is bounded only by the range of `y`.
    """
    level, (low, high) = table.reader.levels, np.arcsin(np.sqrt(ends.clip(0, 1)))
    # Wilson's interval tells its centre, and its width at any other share, such as the level.
    centre = np.sin(low) * np.sin(high) / np.cos(high - low)
    is_known = ~np.isnan(low + high + plain)
    reach = np.nan_to_num(np.tan(high - low) * np.sqrt(level * (1 - level)))[..., None] * [-1, 1]
    levels = np.nan_to_num(level + plain - centre)[..., None] + reach
    values = sheet.read(table, levels).values
    common = _common_values(table, sheet, level[:, None] + reach)
    lows, highs = sheet.totals.lows[..., None], sheet.totals.highs[..., None]
    lower = np.where(levels[..., 0] <= 0, lows, np.fmin(values[..., 0], common[..., 0]))
    upper = np.where(levels[..., 1] >= 1, highs, np.fmax(values[..., 1], common[..., 1]))
    return [np.where(is_known, own.clip(lows, highs), np.nan) for own in (lower, upper)]


def _common_values(table: HeldTable, sheet: Sheet, levels: np.ndarray) -> np.ndarray:
    """The quantiles of `y` itself where many rows have just that value, and else NaN.

    A trend blurs such a value, as that of dry days, but the truth may well be exactly that.
    """
    near = np.concatenate([levels, levels - _COMMON, levels + _COMMON], axis=-1)
    found = np.where(
        (near > 0) & (near < 1), sheet.read(_of_degree(table, 0), near).offsets, np.nan
    )
    own, below, above = np.split(found, 3, axis=-1)
    return np.where((own == below) | (own == above), own, np.nan)


def _outcomes(table: HeldTable) -> Rows:
    """For each question, a response says whether the row lies at or below the trend."""
    rows, trends = table.rows, filter(None, table.trends)
    asked = list(zip(table.reader.questions, trends, strict=True))
    old, n, labels = rows.job.model.response_columns, len(asked), rows.numbered.preparation.labels
    summary, ranges = rows.summary.of_responses([0] * n), np.tile([0.0, 1.0], (n, 1))
    summary = replace(summary, support=np.concatenate([summary.support[: old.start], ranges]))
    if (groups := summary.groups) is not None:
        groups = replace(groups, ranges=np.tile(ranges, (len(groups), 1, 1)))
    job = rows.job.asking(n_responses=n, quantile=None, ridge=0.0, lasso=0.0, limited=False)
    rows = rows.knowing(replace(summary, groups=groups))
    labels = (*labels[: old.start], *["below"] * n, *labels[old.stop :])
    numbered = derived(rows.numbered, partial(columns_with, partial(_below, asked), old), labels)
    return replace(rows, job=replace(job, response_centres=np.zeros(n))).with_columns(numbered)


def _below(
    asked: Sequence[tuple[Question, Trend]], x: np.ndarray, y: np.ndarray, sets: np.ndarray
) -> list[np.ndarray]:
    return [y[question.response] <= trend.at(x, sets) for question, trend in asked]
