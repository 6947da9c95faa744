"""What any task does with the rows of whole sets: it fits trends, and reads the windows."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fsu_dask.quantile_fits.batch import Batch, codes_of
from fsu_dask.quantile_fits.descent import Loss
from fsu_dask.quantile_fits.lattice import Line, Spacing, lattice_of
from fsu_dask.quantile_fits.lens import Lens, brackets
from fsu_dask.quantile_fits.scanning import quantiles_by_masses, window_quantiles
from fsu_dask.quantile_fits.spots import Wanted
from fsu_dask.quantile_fits.trend import HEIGHT, SLOPES, USED_DEGREE, Trend
from fsu_dask.rows.rows import Rows
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.bandwidths import neighbors_per_axis
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.windows.windows import Windows

_BLUR = 0.8  # a typical row's `K / K(0)` along one axis
_ROWS_PER_TERM, _ROWS_IN_THE_TAIL = 4, 1.0  # that a cell of a trend has, at least


class Question(NamedTuple):
    """Levels of one response that are read from the same values, since they have one trend."""

    response: int
    places: slice  # among the job's levels


class Readings(NamedTuple):
    trend: np.ndarray  # `[place, response, level, detail]`
    offsets: np.ndarray  # `[place, response, level, reading]`: quantiles of the residuals

    @classmethod
    def blank(cls, n_places: int, reader: "WindowReader", n_readings: int) -> "Readings":
        model = reader.model
        shape = n_places, model.n_responses, len(reader.levels)
        n_details = SLOPES + model.n_axes if model.degree else 0
        return cls(np.full((*shape, n_details), np.nan), np.full((*shape, n_readings), np.nan))

    @property
    def heights(self) -> np.ndarray:
        """Without a trend they are zero."""
        return self.trend[..., HEIGHT : HEIGHT + 1].sum(axis=-1)

    @property
    def values(self) -> np.ndarray:
        return self.heights[..., None] + self.offsets

    def enter(self, question: Question, answer: "Answer") -> None:
        at, n_readings = (answer.slots, *question), self.offsets.shape[-1]
        self.offsets[at] = answer.offsets.reshape(
            -1, answer.offsets.shape[1] // n_readings, n_readings
        )
        if answer.trend is not None:
            self.trend[at] = answer.trend[:, None]


class Masses(NamedTuple):
    sums: np.ndarray  # `Σ w K / K(0)`
    # Half of a typical row's share. A curve that is the mean over so many levels has no steps.
    blur: np.ndarray


class Answer(NamedTuple):
    slots: np.ndarray
    trend: np.ndarray | None
    offsets: np.ndarray  # `[place, the readings of each level in turn]`


@dataclass(frozen=True)
class WindowReader:
    model: Model
    levels: np.ndarray  # rising
    lens: Lens
    spacing: Spacing
    transform: np.ndarray  # from the input's columns to the axes

    @classmethod
    def of(cls, rows: Rows, windows: Windows | None) -> "WindowReader":
        """Without `windows`, the rows alone space the knots."""
        job, model, survey = rows.job, rows.job.model, rows.survey
        lens, shares = Lens.of(model, survey.boundaries), [0.0] * model.n_axes
        if windows is not None and job.options.neighbors is not None:
            counts = neighbors_per_axis(job.options.neighbors, n := rows.summary.n, survey)
            windows, shares = None, [count / n / 2 for count in counts]
        elif windows is not None and not job.options.at:
            own, between = windows.own, Windows.between_grid_points
            windows = own.changed(between, 0) if own else between(windows)
        spacing = Spacing(windows, model.kernel.reach, shares, lens.periods)
        return cls(
            model, np.sort(np.atleast_1d(job.options.quantile)), lens, spacing, survey.transform
        )

    @property
    def questions(self) -> list[Question]:
        n = len(self.levels)
        runs = [slice(j, j + 1) for j in range(n)] if self.model.degree else [slice(0, n)]
        return [Question(r, own) for r in range(self.model.n_responses) for own in runs]

    def lines(self, rows: Batch) -> list[Line]:
        return [Line.of(rows, k, self.spacing) for k in range(self.model.n_axes)]

    def fewest_rows(self, level: float) -> float:
        n_terms = self.model.n_terms(np.array(self.model.degree)).item()
        return max(_ROWS_PER_TERM * n_terms, _ROWS_IN_THE_TAIL / min(level, 1 - level))

    def trends(
        self, rows: Batch, questions: Iterable[Question], thinning: float = 1.0
    ) -> Sequence[Trend]:
        """If the rows are one in `thinning`, wider cells make up for their noise."""
        model, lines, found = self.model, self.lines(rows), []
        widening = np.full(rows.n_sets, math.pow(thinning, 1 / (model.n_axes + 4)))
        for response, places in questions:
            level = self.levels[places].item()
            lattice = lattice_of(
                rows, lines, self.spacing, np.full(rows.n_sets, self.fewest_rows(level)), widening
            )
            loss = Loss(level, float(model.ridge), float(model.lasso))
            found.append(Trend.of(rows, rows.y[response], lattice, model.degree, loss))
        return found

    def answer(
        self,
        rows: Batch,
        question: Question,
        trend: Trend | None,
        wanted: Wanted,
        levels: np.ndarray,
    ) -> Answer:
        """`levels` are as `window_quantiles` takes them."""
        wanted = wanted._replace(z=self.lens.within_bounds(wanted.z))
        offsets = window_quantiles(
            self.lens, rows, residuals(rows, question, trend), wanted, levels
        )
        return Answer(wanted.slots, self.details(trend, wanted, rows.first), offsets)

    def answer_with_masses(
        self, rows: Batch, question: Question, trend: Trend | None, wanted: Wanted, masses: Masses
    ) -> Answer:
        """At the question's own levels."""
        levels = brackets(self.levels[None, question.places], masses.blur[:, None] * bool(trend))
        if self.model.kernel.is_approximate:  # and so are the masses
            return self.answer(rows, question, trend, wanted, levels)
        wanted = wanted._replace(z=self.lens.within_bounds(wanted.z))
        values = residuals(rows, question, trend)
        found = quantiles_by_masses(
            self.lens, rows, values, wanted, levels, masses.sums, bool(trend)
        )
        return Answer(wanted.slots, self.details(trend, wanted, rows.first), found)

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def masses(self, density: np.ndarray, volumes: np.ndarray, totals: Totals) -> Masses:
        """Each place has its density, the product of its bandwidths, and the totals of its set."""
        model, d = self.model, self.model.n_axes
        peak = model.kernel.peak / (d * 2 ** (d - 1)) if model.additive else model.kernel.peak**d
        sums = density * volumes * totals.weight / (peak * abs(np.linalg.det(self.transform)))
        row = totals.squared_weight / totals.weight * _BLUR**d
        return Masses(sums, np.nan_to_num(row / sums / 2))

    def details(self, trend: Trend | None, wanted: Wanted, first: int) -> np.ndarray | None:
        return trend and trend.details(wanted.z, codes_of(wanted.starts, first), self.model.limited)

    def variables(
        self, readings: Readings, is_blank: np.ndarray, lows: np.ndarray, highs: np.ndarray
    ) -> dict[str, np.ndarray]:
        """They are `[place, response, level, ...]`. The `lows` and `highs` are those of `y`."""
        fits = np.where(is_blank[:, None, None], np.nan, readings.values[..., 0])
        estimate = fits.clip(lows[..., None], highs[..., None]) if self.model.limited else fits
        is_blank = np.asarray(np.isnan(fits).any(axis=(1, 2)))
        if not self.model.degree:
            return {"estimate": estimate, "degree": -is_blank.astype(np.int8)}
        gradient = np.einsum("...k,kj->...j", readings.trend[..., SLOPES:], self.transform)
        gradient[abs(estimate - fits) > 1e-8 * (highs - lows)[..., None]] = 0
        gradient[is_blank] = np.nan
        if len(self.levels) > 1:  # each level has its own trend, so a few may have crossed
            order = np.argsort(estimate, axis=2, kind="stable")
            estimate = np.take_along_axis(estimate, order, 2)
            gradient = np.take_along_axis(gradient, order[..., None], 2)
        degree = np.where(is_blank, -1, readings.trend[..., USED_DEGREE].min(axis=(1, 2)))
        return {"estimate": estimate, "gradient": gradient, "degree": degree.astype(np.int8)}


def residuals(rows: Batch, question: Question, trend: Trend | None) -> np.ndarray:
    y = rows.y[question.response]
    return y if trend is None else y - trend.at(rows.x, rows.sets)
