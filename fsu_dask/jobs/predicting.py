"""Exact predictions from a sample in memory, whose windows and robust weights are settled once."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fsu_dask.estimators.robust_weights import reweighted_rows
from fsu_dask.estimators.row_fits import RowFitter
from fsu_dask.jobs.mixtures import is_mixture, mixture_draws
from fsu_dask.jobs.quantile_plan import as_local_mean
from fsu_dask.jobs.request import Request
from fsu_dask.jobs.running import rows_and_windows
from fsu_dask.points.places import WIDTHS, Points
from fsu_dask.points.smoother import PointSmoother
from fsu_dask.points.sums.log_sums import log_kernel_sums
from fsu_dask.points.sums.summing import TreeSummer, tree_of
from fsu_dask.points.sums.views import Probes
from fsu_dask.quantile_fits.labelling import ranks_of
from fsu_dask.quantile_fits.parts import Parts
from fsu_dask.quantile_fits.reader import WindowReader
from fsu_dask.quantile_fits.sheet import Sheet
from fsu_dask.quantile_fits.tables import HeldTable
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.checks import LEAST_TOLERANCE
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.logarithms import decades
from fsu_dask.spec.scales import Scale

_FAINT = 1e6  # times the tolerance: a smaller share of the peak is summed again, in logarithms
_PEAK_ROWS = 1024


class Predictor:
    """Points are finite arrays `[point, column]`."""

    def __init__(self, x: Any, y: Any, keywords: Mapping[str, Any]) -> None:
        request = Request.of(x, y, {**keywords, "at": x})
        model = request.job.model
        if y is None and model.kernel.is_approximate and model.tolerance == Options.tolerance:
            request = Request.of(x, y, {**keywords, "at": x, "tolerance": LEAST_TOLERANCE})
        self._job, self._arrays = request.job, request.job.table.arrays or ()
        self._rows, self._windows = rows_and_windows(request)
        scales = request.job.scales
        self._walls = np.array([*map(_walls, scales, self._rows.survey.boundaries)]).T
        self._logs = np.array([scale.is_log for scale in scales])
        self._fitted_rows = [self._rows]
        if request.job.options.robust:
            fitter = RowFitter.of(self._smoother(self._weighty_rows[:1]))
            self._fitted_rows = [own.rows for own in reweighted_rows(self._rows, fitter)]

    def estimates(self, points: np.ndarray) -> np.ndarray:
        """`[point, response]`. An empty window takes the estimate at the nearest row."""
        found, rows = self._fitted(points.clip(*self._walls)), self._weighty_rows
        if len(gaps := np.flatnonzero(~np.isfinite(found).all(axis=1))):
            nearest = _nearest(
                *(np.where(self._logs, decades(own), own) for own in (rows, points[gaps]))
            )
            distinct, back = np.unique(nearest, return_inverse=True)
            found[gaps] = self._fitted(rows[distinct])[back]
        levels = np.atleast_1d(self._job.options.quantile or 0.5)
        for column in np.flatnonzero(~np.isfinite(found).all(axis=0)):
            response, place = divmod(column, len(levels))
            overall = np.quantile(self._arrays[len(self._logs) + response], levels[place])
            found[~np.isfinite(found[:, column]), column] = overall
        return found

    @np.errstate(divide="ignore")
    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """Minus infinity where the density is zero or negative, and beyond a reflecting bound."""
        inside = points.clip(*self._walls)
        smoother = self._smoother(inside)
        variables, model = smoother.estimates().variables, self._job.model
        logs = np.log(variables["density"].clip(0))
        if not (model.kernel.has_edges or model.kernel.negative):
            h = variables.get(WIDTHS, np.broadcast_to(smoother.units, points.shape))
            peaks = (
                np.log(model.kernel.peak / h).sum(axis=1)
                + np.linalg.slogdet(self._rows.survey.transform)[1]
            )
            error = model.tolerance if model.kernel.is_approximate else LEAST_TOLERANCE
            if len(faint := np.flatnonzero(logs < peaks + np.log(_FAINT * error))):
                logs[faint] = peaks[faint] + self._log_shares(smoother, inside[faint], h[faint])
        logs -= np.log(inside[:, self._logs] * np.log(10)).sum(axis=1)
        return np.where((inside == points).all(axis=1), logs, -np.inf)

    @cached_property
    def log_peak(self) -> float:
        """The largest at some of the sample's rows."""
        rows = self._weighty_rows
        return float(self.log_densities(rows[:: len(rows) // _PEAK_ROWS + 1]).max())

    def draws(self, n: int, random: np.random.Generator) -> np.ndarray | None:
        """None unless the density is a mixture of its rows."""
        known = self._rows, self._windows
        return mixture_draws(*known, n, random) if is_mixture(*known) else None

    def _log_shares(self, smoother: PointSmoother, points: np.ndarray, h: np.ndarray) -> np.ndarray:
        rows, z = self._rows, smoother.points.sample.preparation(list(points.T)).columns
        channels, weight = smoother.worker.solver.outputs.channels, rows.summary.weight
        summer = TreeSummer(channels, rows.survey.boundaries, smoother.units, weight, 0)
        tree = tree_of([summer.arrange(rows.numbered.preparation(self._arrays).columns, None)])
        return log_kernel_sums(summer, tree, Probes(np.array(z), h.T, None)) - np.log(weight)

    def _smoother(self, points: np.ndarray) -> PointSmoother:
        return PointSmoother.of(self._rows, self._windows, Points.given(self._job, points))

    def _fitted(self, points: np.ndarray) -> np.ndarray:
        """The plain fit stands in for a robust one where all of a window's rows are outliers."""
        if self._job.options.quantile:
            return self._quantiles(points)
        plain = self._smoother(points)
        smoothers = map(plain.for_rows, self._fitted_rows)
        found = np.hstack([s.estimates().variables["estimate"] for s in smoothers])
        if self._job.options.robust and (is_lost := np.isnan(found)).any():
            found[is_lost] = plain.estimates().variables["estimate"][is_lost]
        return found

    def _quantiles(self, points: np.ndarray) -> np.ndarray:
        """Each response has its levels in turn, in the order in which they were asked for."""
        rows, table = self._rows, self._table
        means = PointSmoother.of(
            as_local_mean(rows), self._windows, Points.given(self._job, points)
        )
        found = Sheet.of(rows, table.reader, means, means.estimates().variables).variables(table)
        return found["estimate"][..., ranks_of(self._job.options.quantile)].reshape(len(points), -1)

    @cached_property
    def _table(self) -> HeldTable:
        return HeldTable(
            self._rows, WindowReader.of(self._rows, self._windows), Parts.of(self._rows)
        )

    @cached_property
    def _weighty_rows(self) -> np.ndarray:
        rows = np.column_stack(self._arrays[: self._job.model.n_axes]).astype(float)
        return rows[self._arrays[-1] > 0] if self._job.table.weighted else rows


def _walls(scale: Scale, boundary: Boundary) -> tuple[float, float]:
    """In the column's own units. Zero is one for a log axis."""
    low, high = (boundary.low, boundary.high) if boundary.kind == "reflect" else (-np.inf, np.inf)
    return scale.as_stored(low), scale.as_stored(high)


def _nearest(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The row that is nearest to each point, on standardised columns."""
    (low, high), half = (rows.min(axis=0), rows.max(axis=0)), np.ptp(rows / 2, axis=0)
    spread = (rows / np.where(half, half, 1)).std(axis=0) * half
    unit = np.where(spread, spread, 1)
    return KDTree(rows / unit).query(points.clip(low, high) / unit)[1]
