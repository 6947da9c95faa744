"""Cleveland's robust fit: the same windows again, with less weight where residuals are large."""

from typing import Any

import numpy as np

from fsu_dask.bands.dependence import minding_dependence
from fsu_dask.estimators.robust_weights import Reweighted, reweighted_rows
from fsu_dask.estimators.row_fits import RowFitter
from fsu_dask.smoother import Estimates, Smoother
from fsu_dask.stages.solve.band_parts import CENTRE, ERROR, ONE_ROW, PARTS
from fsu_dask.stages.solve.statistic import ESTIMATE_ALONE

_FITTED = ("estimate", "gradient", "standard_error", *PARTS)  # each has an entry for each response
_ERRORS = ("standard_error", ERROR)
_PASSED_ON = 0.9  # of one fit's error to the next, since the windows smooth it once more
_FEW_ROWS = 8
_MOST_FOLLOWED = 0.6
_MOST_OF_THE_START = 5.0  # times the error. From farther off, the first round closes in faster.


def robust_estimates(smoother: Smoother) -> Estimates:
    """The plain fit gives the density, and stands in where all of a window's rows are outliers."""
    rows, fitter = smoother.rows, RowFitter.of(smoother)
    reweighted = reweighted_rows(rows, fitter)
    variables = smoother.for_rows(rows.with_columns(fitter.numbered.lasting)).estimates().variables
    fits = [_last_fit(smoother, own, variables, r) for r, own in enumerate(reweighted)]
    degrees = np.stack([fit["degree"] for fit in fits], axis=-1)
    is_lost = degrees < 0
    for name in fits[0].keys() & _FITTED:
        axis, lost = (-2, is_lost[..., None]) if name == "gradient" else (-1, is_lost)
        robust = np.concatenate([fit[name] for fit in fits], axis)
        variables[name] = np.where(lost, variables[name], robust)
    variables["degree"] = np.where(is_lost, variables["degree"][..., None], degrees).min(axis=-1)
    return Estimates(variables, rows.totals, rows)


def _last_fit(
    smoother: Smoother, reweighted: Reweighted, plain: dict[str, Any], response: int
) -> dict[str, Any]:
    """Its weights favour the rows near the fit before it, so a share of that one's error stays.

    With the biweight `w`, that share is `4 (mean √w / mean w - 1)`.
    """
    fit = minding_dependence(smoother.for_rows(reweighted.rows)).variables
    if not (names := fit.keys() & _ERRORS):
        return fit
    roots = smoother.for_rows(reweighted.roots.asking(**ESTIMATE_ALONE)).estimates().variables
    mean = fit["density"] / np.where(plain["density"] != 0, plain["density"], np.nan)
    followed = 4 * (roots["estimate"] / np.where(mean > 0, mean, np.nan)[..., None] - 1)
    followed = _PASSED_ON * np.fmax(followed, 0).clip(0, _MOST_FOLLOWED)
    of_start = followed**smoother.rows.job.options.robust
    factor = (1 - of_start) / (1 - followed) + of_start
    if CENTRE in fit:  # and so does a share of its bias
        fit[CENTRE] = fit["estimate"] + factor * (fit[CENTRE] - fit["estimate"])
    for name in names:
        start = np.fmin(plain[name][..., response : response + 1], _MOST_OF_THE_START * fit[name])
        more = np.sqrt(np.maximum(start**2 - fit[name] ** 2, 0))
        fit[name] = np.hypot(factor * fit[name], of_start * more)
    if ERROR in fit:  # among few rows, an outlier may pass for the curve
        unsure = np.minimum(_FEW_ROWS * fit[ONE_ROW], 1)
        fit[ERROR] = np.fmax(fit[ERROR], unsure * plain[ERROR][..., response : response + 1])
    return fit
