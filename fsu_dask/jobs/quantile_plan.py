"""A job with `quantile`. A local mean on its windows gives the density, and checks the rows."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fsu_dask.grid.series.smoother import SeriesSmoother
from fsu_dask.jobs.by_class import ClassSmoother, finished
from fsu_dask.jobs.on_a_line import LineSmoother
from fsu_dask.points.places import is_about_points
from fsu_dask.points.smoother import PointSmoother
from fsu_dask.quantile_fits.bands import uncertainty
from fsu_dask.quantile_fits.parts import Parts
from fsu_dask.quantile_fits.reader import WindowReader
from fsu_dask.quantile_fits.series import FITTED, with_quantiles
from fsu_dask.quantile_fits.sheet import Sheet
from fsu_dask.quantile_fits.tables import HeldTable
from fsu_dask.rows.flat import flattened
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.memory import check_memory
from fsu_dask.runtime.progress import compute
from fsu_dask.smoother import Estimates, Smoother
from fsu_dask.stages.solve.statistic import ESTIMATE_ALONE
from fsu_dask.windows.windows import Windows

Engine = Smoother | ClassSmoother | LineSmoother
_BYTES_PER_PLACE, _BYTES_PER_VALUE = 160, 48  # of a table's result, with what it is made from


def engine_estimates(engine: Engine) -> Estimates:
    return engine.finished() if isinstance(engine, LineSmoother) else finished(engine)


def as_local_mean(rows: Rows) -> Rows:
    plain = {"degree": 0, "ridge": 0.0, "lasso": 0.0, "limited": False}
    return rows.asking(quantile=None, simultaneous=False, **plain, **ESTIMATE_ALONE)


@dataclass(frozen=True)
class QuantilePlan:
    rows: Rows
    chosen: Windows  # before the engine has learnt its places
    means: Engine  # for a cube that keeps its shape, it finds the quantiles too
    engine_for: Callable[[Rows], Engine]

    @classmethod
    def of(
        cls, rows: Rows, windows: Windows, engine_for: Callable[[Rows], Engine]
    ) -> "QuantilePlan":
        options, means = rows.job.options, engine_for(as_local_mean(rows))
        if isinstance(on_grid := behind_any_line(means), SeriesSmoother):
            is_plain = not (options.confidence or options.standard_error)
            if is_plain and (whole := with_quantiles(on_grid, rows, windows)):
                means = replace(means, on_grid=whole) if isinstance(means, LineSmoother) else whole
                return cls(rows, windows, means, engine_for)
            return cls.of(flattened(rows), windows, engine_for)
        if rows.series is not None:  # the engine has made a table of the cube
            job = replace(means.rows.job, model=rows.job.model, options=options)
            rows = replace(means.rows, job=job)
        plan = cls(rows, windows, means, engine_for)
        check_memory(
            f"A table's quantiles at {plan.n_places:,} places",
            "Use a smaller grid, or fewer points or levels, or take the groups a few at a time.",
            rows.job.sample.resources.here,
            result=plan.n_places * _BYTES_PER_PLACE + plan.n_values * _BYTES_PER_VALUE,
            task=0,
        )
        return plan

    @property
    def windows(self) -> Windows:
        return self.means.windows

    @property
    def in_blocks(self) -> bool:
        return isinstance(behind_any_line(self.means), SeriesSmoother)

    @property
    def n_places(self) -> int:
        """A place counts once for each of its sets."""
        if isinstance(on_grid := behind_any_line(self.means), PointSmoother):
            return sum(on_grid.outline.block_rows) * on_grid.points.n_copies
        sizes = [len(grid.points) for grid in on_grid.windows.grids]
        return math.prod(sizes) * self.rows.survey.n_sets

    @property
    def n_values(self) -> int:
        model, options = self.rows.job.model, self.rows.job.options
        each = 1 + model.n_axes * (model.degree > 0)
        each += 2 * bool(options.confidence) + options.standard_error
        return self.n_places * model.n_responses * np.size(options.quantile) * each

    @property
    def n_passes(self) -> int:
        options = self.rows.job.options
        n_more = 1 + bool(options.confidence) + bool(options.confidence or options.standard_error)
        return self.means.n_passes + (0 if self.in_blocks else n_more)

    def finished(self) -> Estimates:
        estimates = engine_estimates(self.means)
        variables = dict(estimates.variables)
        if self.in_blocks:
            found = {name: variables.pop(own) for name, own in FITTED.items() if own in variables}
        else:
            found = self._of_the_table(variables)
        return estimates._replace(variables=variables | found, rows=self.rows)

    def _of_the_table(self, lazy: Mapping[str, Any]) -> dict[str, Any]:
        rows, options, on_grid = self.rows, self.rows.job.options, behind_any_line(self.means)
        reader, means = WindowReader.of(rows, self.chosen), _computed(lazy)
        table = HeldTable(rows, reader, Parts.of(rows, self.n_places / rows.survey.n_sets))
        places = on_grid if isinstance(on_grid, PointSmoother) else on_grid.windows
        sheet = Sheet.of(rows, reader, places, means)
        found = sheet.variables(table)
        if options.confidence or options.standard_error:
            found |= uncertainty(table, sheet, found["estimate"], self._fit)
        return _chunked_like(lazy["density"], means | sheet.unfolded(found))

    def _fit(self, rows: Rows) -> dict[str, np.ndarray]:
        return _computed(engine_estimates(self.engine_for(rows)).variables)


def behind_any_line(engine: Engine) -> Smoother | ClassSmoother:
    return engine.on_grid if isinstance(engine, LineSmoother) else engine


def _computed(variables: Mapping[str, Any]) -> dict[str, np.ndarray]:
    own = {name: values for name, values in variables.items() if not is_about_points(name)}
    if isinstance(own["density"], np.ndarray):
        return own
    return dict(zip(own, compute(*own.values(), stage="sums"), strict=True))


def _chunked_like(density: Any, variables: dict[str, np.ndarray]) -> dict[str, Any]:
    """Lazy input gives a lazy result, even if its values are known by now."""
    if isinstance(density, np.ndarray):
        return variables
    import dask.array as da

    return {
        name: da.from_array(values, (*density.chunks, *values.shape[density.ndim :]), name=False)
        for name, values in variables.items()
    }
