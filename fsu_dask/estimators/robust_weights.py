"""Cleveland's weights. In the last round, their scale rises where a region has large residuals.

One scale for a whole set takes a steep or noisy region for outliers. But a scale that follows the
region from the start would let outliers hide among the residuals that they cause themselves.
docs/method.md has the formulas.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fsu_dask.estimators.row_fits import RowFitter
from fsu_dask.estimators.ties import Ties, by_row, counted, without
from fsu_dask.rows.columns import derived
from fsu_dask.rows.rows import Rows
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Chunk, complete_rows
from fsu_dask.stages.sort.median import median_sizes

_CUT_OFF = 6  # times the scale
_ROUNDING = 1e-12  # of the typical y: so small a residual says nothing
# A region's typical residual is a power mean. A higher power would let outliers raise it, and a
# lower one would let a few exact fits pull it down.
_POWER = 0.2
_ORDINARY = 3  # times the median: up to here it may be chance, or a bunch of outliers
_TO_MEDIAN = 1.25  # about the median over that mean, for normal residuals
_FAR_OFF = 100  # times the fit's distance from a typical y: no residual counts for more in the mean


def reweighted_rows(rows: Rows, fitter: RowFitter) -> list[Rows]:
    """Each response gets its own robust weights, by the residuals within each set."""
    return [_after_rounds(rows, fitter, r) for r in range(rows.job.model.n_responses)]


def _after_rounds(rows: Rows, fitter: RowFitter, response: int) -> Rows:
    model, numbered = rows.job.model, fitter.numbered
    place, names = model.response_columns[response], numbered.preparation.labels
    labels = (*names[: model.n_axes], names[place], "weights")
    own_labels = labels if model.weighted else labels[:-1]
    ties = Ties.of(numbered, partial(_values, model, place), rows.summary.n_weighty)
    residuals, least = _Residuals(model, place, ties), _least_medians(rows, response, ties)

    given = derived(numbered, residuals.as_given, own_labels)
    fitted = plain = fitter.with_fit(rows.for_response(response, given, model.weighted), numbered)
    medians = np.fmax(median_sizes(fitted, residuals.of_the_untied, ties.n_others), least)
    for n_left in reversed(range(rows.job.options.robust - 1)):
        reweighted = derived(fitted, partial(residuals.by_medians, medians), labels)
        refitted = rows.for_response(response, reweighted, weighted=True)
        fitted = fitter.with_fit(refitted, numbered if n_left else plain)
        medians = np.fmax(median_sizes(fitted, residuals.of_the_untied, ties.n_others), least)

    powers = derived(fitted, partial(residuals.as_powers, medians), own_labels)
    fitted = fitter.with_fit(rows.for_local_mean(powers), fitted)
    reweighted = derived(fitted, partial(residuals.by_regions, medians), labels)
    return rows.for_response(response, reweighted, weighted=True)


def _least_medians(rows: Rows, response: int, ties: Ties) -> np.ndarray:
    centred = abs(ties.middle - rows.totals.centres[..., response])
    return np.fmax(_ROUNDING * centred + np.spacing(abs(ties.middle)), np.finfo(float).tiny)


def _values(model: Model, place: int, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    counts = complete_rows(chunk.columns[: model.n_columns])
    if model.weighted:
        counts &= chunk.columns[model.weight_column] > 0
    return chunk.columns[place], counts


@dataclass(frozen=True)
class _Residuals:
    """Those of the response at `place`. A chunk has the job's columns, and last the latest fit.

    In the last round the plain fit comes right after the job's columns, and may be the latest.
    """

    model: Model
    place: int
    ties: Ties

    def as_given(self, chunk: Chunk) -> list[np.ndarray]:
        return self._beside_the_axes(chunk, chunk.columns[self.place], *self._own_weights(chunk))

    def of_the_untied(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray | None]:
        _, counts = without(self.ties.common, partial(_values, self.model, self.place), chunk)
        return counted(self._sizes(chunk, chunk.columns[-1]), counts, chunk)

    def by_medians(self, medians: np.ndarray, chunk: Chunk) -> list[np.ndarray]:
        sizes = self._sizes(chunk, chunk.columns[-1])
        return self._reweighted(chunk, sizes, by_row(medians, chunk))

    @np.errstate(over="ignore", invalid="ignore")
    def as_powers(self, medians: np.ndarray, chunk: Chunk) -> list[np.ndarray]:
        """Of the sizes in medians. Each row of positive weight counts alike, as for the median."""
        median, fit = by_row(medians, chunk), self._or_plain(chunk, chunk.columns[-1])
        most = _FAR_OFF * (np.abs(fit - by_row(self.ties.middle, chunk)) + median)
        sizes = np.fmax(np.minimum(self._sizes(chunk, fit), most), median)
        powers = np.fmin(sizes, np.finfo(float).max) ** _POWER / median**_POWER
        return self._beside_the_axes(chunk, powers, *map(np.sign, self._own_weights(chunk)))

    @np.errstate(over="ignore", invalid="ignore")
    def by_regions(self, medians: np.ndarray, chunk: Chunk) -> list[np.ndarray]:
        """The latest fit is followed here by the local mean of the powers."""
        fit, local = self._or_plain(chunk, chunk.columns[-2]), chunk.columns[-1] ** (1 / _POWER)
        rise = np.fmax(np.minimum(np.square(local / _ORDINARY), _TO_MEDIAN * local), 1)
        # Where the scale rises, the rounds so far may have led the fit away from good rows.
        sizes = self._sizes(chunk, fit)
        of_plain = self._sizes(chunk, chunk.columns[self.model.n_columns])
        np.minimum(sizes, of_plain, out=sizes, where=rise > 1)
        return self._reweighted(chunk, sizes, by_row(medians, chunk) * rise)

    def _sizes(self, chunk: Chunk, fit: np.ndarray) -> np.ndarray:
        """A row whose window has lost all weight has no fit, and stays an outlier."""
        sizes = np.abs(chunk.columns[self.place] - fit)
        return np.fmin(sizes, np.inf, out=sizes)

    def _or_plain(self, chunk: Chunk, fit: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(fit), chunk.columns[self.model.n_columns], fit)

    def _own_weights(self, chunk: Chunk) -> list[np.ndarray]:
        return [chunk.columns[self.model.weight_column]] if self.model.weighted else []

    @np.errstate(over="ignore", invalid="ignore")
    def _reweighted(self, chunk: Chunk, sizes: np.ndarray, scale: np.ndarray) -> list[np.ndarray]:
        y = chunk.columns[self.place]
        weights = np.square(1 - np.square(np.fmin(sizes / (_CUT_OFF * scale), 1)))
        if not np.isnan(self.ties.second).all():
            weights[self.ties.are_trusted(y, chunk)] = 1
        for own in self._own_weights(chunk):
            weights *= own
        return self._beside_the_axes(chunk, y, weights)

    def _beside_the_axes(self, chunk: Chunk, *columns: np.ndarray) -> list[np.ndarray]:
        """A row that lacks any of the job's columns lacks one of these too."""
        is_complete, (*others, last) = complete_rows(chunk.columns[: self.model.n_columns]), columns
        last = last if is_complete.all() else np.where(is_complete, last, np.nan)
        return [*chunk.columns[: self.model.n_axes], *others, last]
