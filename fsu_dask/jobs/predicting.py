"""Exact predictions from a sample in memory, whose windows and robust weights are settled once."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fsu_dask.jobs.at_points import Smoother
from fsu_dask.jobs.mixtures import is_mixture, mixture_draws
from fsu_dask.jobs.point_bandwidths import row_width_smoother
from fsu_dask.jobs.refitting import refitted
from fsu_dask.jobs.robust import reweighted_samples
from fsu_dask.scattered.plan import PointPlan
from fsu_dask.scattered.points import given_points
from fsu_dask.scattered.sums.log_sums import log_kernel_sums
from fsu_dask.scattered.sums.summing import tree_of
from fsu_dask.scattered.sums.views import Probes
from fsu_dask.scattered.tasks import WIDTHS, point_variables
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.checks import LEAST_TOLERANCE
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.logarithms import decades
from fsu_dask.spec.scales import Scale
from fsu_dask.stages.sample.job import open_job
from fsu_dask.stages.solve.wild import watch_for_wild

_FAINT = 1e6  # times the tolerance: a smaller share of the peak is summed again, in logarithms
_PEAK_ROWS = 1024


class Predictor:
    """Points are finite arrays `[point, column]`."""

    def __init__(self, x: Any, y: Any, keywords: Mapping[str, Any]) -> None:
        job = open_job(x, y, {**keywords, "at": x})
        if (
            y is None
            and job.model.kernel.is_approximate
            and job.model.tolerance == Options.tolerance
        ):
            job = open_job(x, y, {**keywords, "at": x, "tolerance": LEAST_TOLERANCE})
        self._job, self._arrays = job, job.table.arrays or ()
        is_by_row = job.options.point_bandwidth
        self._smoother = row_width_smoother(job)[0] if is_by_row else Smoother.of(job)
        self._walls = np.array([*map(_walls, job.scales, self._smoother.survey.boundaries)]).T
        self._logs = np.array([scale.is_log for scale in job.scales])
        if job.options.robust:
            self._reweighted = reweighted_samples(self._plan(self._weighty_rows[:1]))[1]

    def estimates(self, points: np.ndarray) -> np.ndarray:
        """`[point, response]`. An empty window takes the estimate at the nearest row."""
        found, rows = self._fitted(points.clip(*self._walls)), self._weighty_rows
        if len(gaps := np.flatnonzero(~np.isfinite(found).all(axis=1))):
            nearest = _nearest(
                *(np.where(self._logs, decades(own), own) for own in (rows, points[gaps]))
            )
            distinct, back = np.unique(nearest, return_inverse=True)
            found[gaps] = self._fitted(rows[distinct])[back]
        for r in np.flatnonzero(~np.isfinite(found).all(axis=0)):
            found[~np.isfinite(found[:, r]), r] = np.median(self._arrays[len(self._logs) + r])
        return found

    @np.errstate(divide="ignore")
    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """Minus infinity where the density is zero or negative, and beyond a reflecting bound."""
        inside = points.clip(*self._walls)
        plan = self._plan(inside)
        variables, model = point_variables(plan), plan.job.model
        logs = np.log(variables["density"].clip(0))
        if not (model.kernel.has_edges or model.kernel.negative):
            h = variables.get(WIDTHS, np.broadcast_to(plan.units, points.shape))
            peaks = (
                np.log(model.kernel.peak / h).sum(axis=1)
                + np.linalg.slogdet(plan.survey.transform)[1]
            )
            error = model.tolerance if model.kernel.is_approximate else LEAST_TOLERANCE
            if len(faint := np.flatnonzero(logs < peaks + np.log(_FAINT * error))):
                logs[faint] = peaks[faint] + self._log_shares(plan, inside[faint], h[faint])
        logs -= np.log(inside[:, self._logs] * np.log(10)).sum(axis=1)
        return np.where((inside == points).all(axis=1), logs, -np.inf)

    @cached_property
    def log_peak(self) -> float:
        """The largest at some of the sample's rows."""
        rows = self._weighty_rows
        return float(self.log_densities(rows[:: len(rows) // _PEAK_ROWS + 1]).max())

    def draws(self, n: int, random: np.random.Generator) -> np.ndarray | None:
        """None unless the density is a mixture of its rows."""
        return mixture_draws(self._smoother, n, random) if is_mixture(self._smoother) else None

    def _log_shares(self, plan: PointPlan, points: np.ndarray, h: np.ndarray) -> np.ndarray:
        summer, z = plan.tree_summer, plan.points.sample.preparation(list(points.T)).columns
        tree = tree_of([summer.arrange(plan.rows.preparation(self._arrays).columns)])
        return log_kernel_sums(summer, tree, Probes(np.array(z), h.T, None)) - np.log(summer.weight)

    def _plan(self, points: np.ndarray) -> PointPlan:
        return self._smoother.plan(given_points(self._job, points))

    def _fitted(self, points: np.ndarray) -> np.ndarray:
        plans = [self._plan(points)]
        if self._job.options.robust:
            plans = [refitted(plans[0], own, r, True) for r, own in enumerate(self._reweighted)]
        found = {"estimate": np.hstack([point_variables(plan)["estimate"] for plan in plans])}
        return watch_for_wild(self._job, found, self._smoother.sorter.summary)["estimate"]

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
