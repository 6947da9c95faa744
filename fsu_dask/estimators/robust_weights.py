"""Cleveland's weights. In the last round, their scale rises where a region has large residuals.

One scale for a whole set takes a steep or noisy region for outliers. But a scale that follows the
region from the start would let outliers hide among the residuals that they cause themselves.
docs/method.md has the formulas.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fsu_dask.estimators.row_fits import Fitted, RowFitter
from fsu_dask.estimators.ties import Found, Ties, by_row, counted, without
from fsu_dask.inputs.weighing import Weighing, weighing_columns
from fsu_dask.rows.columns import derived
from fsu_dask.rows.rows import Rows
from fsu_dask.simd.columns import addresses, value_address
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import item_at, set_item
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import Chunk, complete_rows
from fsu_dask.stages.sort.median import Sized, median_sizes

_CUT_OFF = 6  # times the scale
_ROUNDING = 1e-12  # of the typical y: so small a residual says nothing
# A region's typical residual is a power mean. A higher power would let outliers raise it, and a
# lower one would let a few exact fits pull it down.
_ROOT = 5
_POWER = 1 / _ROOT
_ORDINARY = 3  # times the median: up to here it may be chance, or a bunch of outliers
_TO_MEDIAN = 1.25  # about the median over that mean, for normal residuals
_LARGEST = float(np.finfo(float).max)
_FAR_OFF = 100  # times the fit's distance from a typical y: no residual counts for more in the mean


class Reweighted(NamedTuple):
    rows: Rows  # with one response, and its last weights
    roots: Rows  # for a local mean of the square roots of those, apart from the rows' own


def reweighted_rows(rows: Rows, fitter: RowFitter) -> list[Reweighted]:
    """Each response gets its own robust weights, by the residuals within each set."""
    return [_after_rounds(rows, fitter, r) for r in range(rows.job.model.n_responses)]


def _after_rounds(rows: Rows, fitter: RowFitter, response: int) -> Reweighted:
    model, numbered = rows.job.model, fitter.numbered
    place, names = model.response_columns[response], numbered.held.preparation.labels
    first = (*names[: model.n_axes], names[place])
    labels, own_labels = first + Weighing(True, model.counted).labels, first + model.weighing.labels
    values = _Values(model, place, bool(rows.summary.n_dropped))
    n_given = rows.summary.n_given_by_set
    ties = Ties.of(numbered.held, values, rows.summary.n_weighty, n_given)
    residuals, least = _Residuals(values, ties), _least_medians(rows, response, ties)

    def medians_of(fitted: Fitted) -> np.ndarray:
        found = median_sizes(fitted.held, residuals.of_the_untied, ties.n_others, n_given)
        return np.fmax(found, least)

    given = derived(numbered.held, residuals.as_given, own_labels)
    unweighed = rows.for_response(response, given, model.weighing.has_weights)
    fitted = plain = fitter.with_fit(unweighed, numbered)
    medians = medians_of(fitted)
    for n_left in reversed(range(rows.job.options.robust - 1)):
        reweighted = derived(fitted.held, partial(residuals.by_medians, medians), labels)
        refitted = rows.for_response(response, reweighted, weighted=True)
        fitted = fitter.with_fit(refitted, numbered if n_left else plain)
        medians = medians_of(fitted)

    powers = derived(fitted.held, partial(residuals.as_powers, medians), own_labels)
    fitted = fitter.with_fit(rows.for_local_mean(powers), fitted, is_last=True)
    reweighted = derived(fitted.lasting, partial(residuals.by_regions, medians), labels)
    roots = derived(fitted.lasting, partial(residuals.as_roots, medians), own_labels)
    return Reweighted(rows.for_response(response, reweighted, True), rows.for_local_mean(roots))


def _least_medians(rows: Rows, response: int, ties: Ties) -> np.ndarray:
    centred = abs(ties.middle - rows.totals.centres[..., response])
    return np.fmax(_ROUNDING * centred + np.spacing(abs(ties.middle)), np.finfo(float).tiny)


@dataclass(frozen=True)
class _Values:
    """Those of the response at `place`, and which rows count."""

    model: Model
    place: int
    has_gaps: bool

    def __call__(self, chunk: Chunk) -> Found:
        counts = self.are_complete(chunk)
        if self.model.weighted:
            counts &= chunk.columns[self.model.weight_column] > 0
        return chunk.columns[self.place], counts, self.counts_and_weights(chunk)[0]

    def counts_and_weights(self, chunk: Chunk) -> tuple[np.ndarray | None, np.ndarray | None]:
        columns, weighing = chunk.columns[: self.model.n_columns], self.model.weighing
        return weighing.counts(columns), weighing.weights(columns)

    def are_complete(self, chunk: Chunk) -> np.ndarray:
        if not self.has_gaps:
            return np.ones(len(chunk.columns[0]), bool)
        return complete_rows(chunk.columns[: self.model.n_columns])


@dataclass(frozen=True)
class _Residuals:
    """A chunk has the job's columns, and last the latest fit.

    In the last round the plain fit comes right after the job's columns, and may be the latest.
    """

    values: _Values
    ties: Ties

    @property
    def model(self) -> Model:
        return self.values.model

    @property
    def place(self) -> int:
        return self.values.place

    def as_given(self, chunk: Chunk) -> list[np.ndarray]:
        weighing = chunk.columns[self.model.weighing_columns]
        return self._beside_the_axes(chunk, chunk.columns[self.place], *weighing)

    def of_the_untied(self, chunk: Chunk) -> Sized:
        _, counts, copies = without(self.ties.common, self.values, chunk)
        return counted(self._by(_sizes, chunk, chunk.columns[-1]), counts, copies, chunk)

    def by_medians(self, medians: np.ndarray, chunk: Chunk) -> list[np.ndarray]:
        return self._reweighted(chunk, self._weights(chunk, medians, chunk.columns[-1]))

    @np.errstate(over="ignore", invalid="ignore")
    def as_powers(self, medians: np.ndarray, chunk: Chunk) -> list[np.ndarray]:
        """Of the sizes in medians. Each row of positive weight counts alike, as for the median."""
        fits, middle = (chunk.columns[-1], self._plain(chunk)), by_row(self.ties.middle, chunk)
        powers = self._by(_limited_sizes, chunk, by_row(medians, chunk), *fits, middle)
        powers **= _POWER
        powers /= by_row(medians**_POWER, chunk)
        counts, own = self.values.counts_and_weights(chunk)
        weighing = weighing_columns(counts, None if own is None else np.sign(own))
        return self._beside_the_axes(chunk, powers, *weighing)

    def by_regions(self, medians: np.ndarray, chunk: Chunk) -> list[np.ndarray]:
        return self._reweighted(chunk, self._last_weights(medians, chunk))

    def as_roots(self, medians: np.ndarray, chunk: Chunk) -> list[np.ndarray]:
        roots = np.sqrt(self._last_weights(medians, chunk))
        return self._beside_the_axes(chunk, roots, *chunk.columns[self.model.weighing_columns])

    def _last_weights(self, medians: np.ndarray, chunk: Chunk) -> np.ndarray:
        """The latest fit is followed here by the local mean of the powers."""
        *_, fit, local = chunk.columns
        return self._weights(chunk, medians, fit, self._plain(chunk), local)

    def _plain(self, chunk: Chunk) -> np.ndarray:
        return chunk.columns[self.model.n_columns]

    def _by(self, loop: Callable[..., None], chunk: Chunk, *columns: np.ndarray) -> np.ndarray:
        """The loop takes `y`, and then these columns or numbers."""
        y = chunk.columns[self.place]
        every, found = [y, *(np.broadcast_to(own, y.shape) for own in columns)], np.empty(len(y))
        loop(addresses(every), found)
        return found

    def _weights(self, chunk: Chunk, medians: np.ndarray, *fits: np.ndarray) -> np.ndarray:
        weights = self._by(_biweights, chunk, by_row(medians, chunk), *fits)
        if not np.isnan(self.ties.second).all():
            weights[self.ties.are_trusted(chunk.columns[self.place], chunk)] = 1
        return weights

    def _reweighted(self, chunk: Chunk, weights: np.ndarray) -> list[np.ndarray]:
        counts, own = self.values.counts_and_weights(chunk)
        if own is not None:
            weights *= own
        weighing = weighing_columns(counts, weights)
        return self._beside_the_axes(chunk, chunk.columns[self.place], *weighing)

    def _beside_the_axes(self, chunk: Chunk, *columns: np.ndarray) -> list[np.ndarray]:
        """A row that lacks any of the job's columns lacks one of these too."""
        is_complete, (*others, last) = self.values.are_complete(chunk), columns
        last = last if is_complete.all() else np.where(is_complete, last, np.nan)
        return [*chunk.columns[: self.model.n_axes], *others, last]


@inlined
def _at(places: np.ndarray, column: int, row: int) -> float:
    return item_at(value_address(places, column, row))


@inlined
def _size(y: float, fit: float) -> float:
    """A row whose window has lost all weight has no fit, and stays an outlier."""
    size = abs(y - fit)
    return size if size < np.inf else np.inf


@in_place
def _sizes(places: np.ndarray, found: np.ndarray) -> None:
    """The columns are `y` and the fit."""
    for row in range(len(found)):
        set_item(found, row, _size(_at(places, 0, row), _at(places, 1, row)))


@in_place
def _limited_sizes(places: np.ndarray, found: np.ndarray) -> None:
    """The columns are `y`, the median, the fit, the plain fit, and a typical `y`."""
    for row in range(len(found)):
        median, fit = _at(places, 1, row), _at(places, 2, row)
        fit = fit if fit == fit else _at(places, 3, row)
        size, most = (
            _size(_at(places, 0, row), fit),
            _FAR_OFF * (abs(fit - _at(places, 4, row)) + median),
        )
        size = size if size < most else most
        size = size if size > median else median
        set_item(found, row, size if size < _LARGEST else _LARGEST)


@in_place
def _biweights(places: np.ndarray, found: np.ndarray) -> None:
    """The columns are `y`, the median and the fit, and last any plain fit and local mean."""
    for row in range(len(found)):
        y, scale, fit = _at(places, 0, row), _at(places, 1, row), _at(places, 2, row)
        size = _size(y, fit)
        if len(places) > 3:
            of_plain, local = _size(y, _at(places, 3, row)), _at(places, 4, row) ** _ROOT
            rise, most = (local / _ORDINARY) ** 2, _TO_MEDIAN * local
            rise = rise if rise < most else most
            # Where the scale rises, the rounds so far may have led the fit away from good rows.
            size = of_plain if fit != fit or (rise > 1 and of_plain < size) else size
            scale *= rise if rise > 1 else 1.0
        share = size / (_CUT_OFF * scale)
        set_item(found, row, (1 - share * share) ** 2 if share < 1 else 0.0)
