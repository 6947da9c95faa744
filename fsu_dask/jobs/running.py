"""One call, from its arguments to its Dataset: rows → windows → smoother → estimates → labels."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import xarray as xr

from fsu_dask.estimators.abramson import with_abramson_widths
from fsu_dask.grid.memory import grid_sizes
from fsu_dask.grid.series.smoother import SeriesSmoother
from fsu_dask.grid.smoother import GridSmoother
from fsu_dask.jobs.by_class import ClassSmoother
from fsu_dask.jobs.like import warn_if_beside_the_grid
from fsu_dask.jobs.on_a_line import LineSmoother, line_through
from fsu_dask.jobs.quantile_plan import Engine, QuantilePlan, engine_estimates
from fsu_dask.jobs.request import Request
from fsu_dask.points.places import Points
from fsu_dask.points.smoother import PointSmoother
from fsu_dask.quantile_fits.choosing import choose_for_quantiles
from fsu_dask.quantile_fits.labelling import with_levels
from fsu_dask.results.dataset import as_dataset
from fsu_dask.rows.flat import flattened
from fsu_dask.rows.rows import Rows
from fsu_dask.smoother import Estimates, Smoother
from fsu_dask.stages.partition.grids import warn_if_coarse
from fsu_dask.stages.sample.job import Job
from fsu_dask.windows.choosing import choose_windows
from fsu_dask.windows.windows import Windows

Plan = Engine | QuantilePlan


def smooth(x: Any, y: Any, keywords: Mapping[str, Any]) -> xr.Dataset:
    request = Request.of(x, y, keywords)
    smoother = _plan(request)
    estimates = _finished(smoother)
    found = estimates.rows.survey.summary
    # A single pass has to guess at the rows, and may have guessed wrong.
    if found and not smoother.rows.survey.summary and (better := request.suited_to(found)):
        smoother = _smoother_for(better)
        estimates = _finished(smoother)
    engine = smoother.means if isinstance(smoother, QuantilePlan) else smoother
    points = engine.points if isinstance(engine, PointSmoother | LineSmoother) else None
    _warn_if_rows_are_missed(request, engine, estimates.rows)
    label = partial(as_dataset, windows=engine.windows, points=points)
    ds = with_levels(estimates, label) if request.job.options.quantile else label(estimates)
    return request.like.noted_in(ds) if request.like else ds


def plan_job(x: Any, y: Any, keywords: Mapping[str, Any]) -> Plan:
    return _plan(Request.of(x, y, keywords))


def rows_and_windows(request: Request) -> tuple[Rows, Windows]:
    """The windows are the same whichever engine then sums over them."""
    rows, options = request.rows(), request.job.options
    if options.point_bandwidth == "abramson":
        rows = with_abramson_widths(rows)
    if request.like and options.at and not options.point_bandwidth:
        return rows, request.like.windows_at_points(rows)
    choose = choose_for_quantiles if options.quantile else choose_windows
    rows, windows = choose(rows, None if options.at else grid_sizes)
    if request.like and request.like.settings.own_widths:
        windows = request.like.windows_on(rows, windows.grids)
    return rows, windows


def _plan(request: Request) -> Plan:
    smoother = _smoother_for(request)
    if (summary := smoother.rows.survey.summary) and (grown := request.covering(summary)):
        return _smoother_for(grown)
    return smoother


def _smoother_for(request: Request) -> Plan:
    points = request.points()
    rows, windows = rows_and_windows(request)
    engine_for = partial(_engine, request.job, windows, points)
    if not request.job.options.quantile:
        return engine_for(rows)
    return QuantilePlan.of(rows, windows, engine_for)


def _engine(job: Job, windows: Windows, points: Points | None, rows: Rows) -> Engine:
    if not (job.options.at or job.model.row_widths):
        return grid_smoother(rows, windows)
    if points and (line := line_through(rows, windows, points)):
        return LineSmoother.of(grid_smoother(rows, line), windows, points)
    if not job.options.at:  # the sweep needs windows that follow the grid, and not the rows
        points = Points.given(job, job.scales[0].as_shown(windows.grids[0].coordinates))
    rows = flattened(rows)
    return PointSmoother.of(rows, windows, points or Points.of_rows(rows))


def grid_smoother(rows: Rows, windows: Windows) -> Smoother | ClassSmoother:
    """Series keep their cube's shape, unless a robust fit must give each row its own weight."""
    if rows.series and not rows.has_sets and not rows.job.options.robust:
        return SeriesSmoother.of(rows, windows)
    return (ClassSmoother if windows.own else GridSmoother).of(flattened(rows), windows)


def _finished(plan: Plan) -> Estimates:
    return plan.finished() if isinstance(plan, QuantilePlan) else engine_estimates(plan)


def _warn_if_rows_are_missed(request: Request, smoother: Engine, rows: Rows) -> None:
    """A grid may be too coarse for the rows, or lie beside them."""
    job, summary = rows.job, rows.survey.summary
    if summary is None:
        return
    partition = smoother.partition if isinstance(smoother, GridSmoother | SeriesSmoother) else None
    for k, grid in enumerate(() if job.options.at else smoother.windows.narrowest_grids):
        warn_if_coarse(job, k, grid, summary, partition.values[k] if partition else None)
    if request.like and not job.options.at:
        warn_if_beside_the_grid(job, smoother.windows, summary)
