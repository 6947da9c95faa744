"""`like`: a job on the windows of an earlier result, with its settings and its grid or points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fsu_dask.errors import InputError, warn
from fsu_dask.inputs.containers import Selection
from fsu_dask.inputs.groups import places_among
from fsu_dask.inputs.matching import WantedColumn, conversions_for, select_axes
from fsu_dask.inputs.quantities import unit_text
from fsu_dask.inputs.table import Arguments, Table
from fsu_dask.inputs.values import chained
from fsu_dask.jobs.growing import covering
from fsu_dask.jobs.like_sets import classes_for
from fsu_dask.points.places import Points
from fsu_dask.quantile_fits.labelling import levels_of
from fsu_dask.results.growth import KeptAxis
from fsu_dask.results.labelling import POINT
from fsu_dask.results.lineage import lineage_of_like
from fsu_dask.results.own_widths import FOR_OTHERS
from fsu_dask.results.settings import Settings
from fsu_dask.rows.rows import Rows
from fsu_dask.spec.axes import AxisOptions
from fsu_dask.spec.keywords import DECLARED, SHAPES_OF_LIKE
from fsu_dask.spec.options import checked_value
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.sample.codes import order_by_code
from fsu_dask.stages.sample.job import Job, job_on
from fsu_dask.stages.sample.rotation import Rotation
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.solve.kept_sums import SUMS
from fsu_dask.windows.windows import NearestWidths, OwnWindows, Windows


@dataclass(frozen=True)
class Like:
    settings: Settings

    @classmethod
    def of(cls, given: Any) -> "Like":
        return cls(Settings.of(opened(given), "like"))

    @property
    def _axes(self) -> list[WantedColumn]:
        return self.settings.dimensions.wanted

    @property
    def select(self) -> Selection:
        return partial(select_axes, self._axes, "x")

    def name(self, given: Arguments) -> None:
        """Columns without names get those of the result."""
        if not given.named and len(given.axes) == len(self._axes):
            for column, axis in zip(given.axes, self._axes, strict=True):
                column.name = axis.name
        names = self.settings.ds.attrs.get("responses", [])
        unnamed = [f"y{r}" for r in range(len(names))] if given.several_responses else ["y"]
        if [column.name for column in given.responses] == unnamed and len(names) == len(unnamed):
            for column, name in zip(given.responses, names, strict=True):
                column.name = name
        if sorted(str(column.name) for column in given.responses) == sorted(names):
            given.responses.sort(key=lambda column: names.index(column.name))

    def keywords(self, given: Mapping[str, Any], regression: bool) -> dict[str, Any]:
        settings, taken = self.settings, self.settings.keywords(regression)
        self._check_row_widths(given, regression)
        if regression and given.get("quantile") is None and (levels := levels_of(settings.ds)):
            taken["quantile"] = levels
        # Neither other places nor quantiles can be merged with the result.
        if given.get("at") is not None or given.get("quantile") is not None:
            taken.pop("keep_sums", None)
        for name in ("confidence", "simultaneous"):  # these must agree only among parts to merge
            if given.get(name) and not taken.get("keep_sums"):
                taken.pop(name, None)
        free = {"at", *["point_bandwidth"] * (settings.row_widths == "given")}
        for name, declared in DECLARED.items():
            if declared.is_default(value := given.get(name)) or name in free:
                continue
            if name in SHAPES_OF_LIKE:
                raise InputError(f"like brings its own grid and windows. Leave out {name}.")
            if name in taken and checked_value(name, value) != taken[name]:
                raise InputError(
                    f"{name} is {value!r}, but that of like is {taken[name]!r}. Leave it out."
                )
        dimensions = settings.dimensions
        taken["scale"] = ["log" if is_log else "linear" for is_log in dimensions.logs]
        taken["rotate"] = dimensions.transform is not None
        names = dimensions.dims if taken["rotate"] else dimensions.columns
        places = {} if given.get("at") is not None else self._places(names, given)
        widths = self._widths(names, "grid" in places)
        return {**given, **taken, **places, **widths}

    def _places(self, names: Sequence[str], given: Mapping[str, Any]) -> dict[str, Any]:
        settings, attrs = self.settings, self.settings.ds.attrs
        if not settings.point_columns:
            return {"grid": {name: settings.coordinates(k) for k, name in enumerate(names)}}
        at, labels = self._points, settings.ds.get(attrs.get("by"))
        if given.get("by") is not None and labels is not None and labels.dims == (POINT,):
            at[attrs.get("by_column", attrs["by"])] = labels.to_numpy()
        return {"at": at}

    @property
    def _points(self) -> dict[str, np.ndarray]:
        columns = enumerate(self.settings.dimensions.columns)
        return {column: self.settings.coordinates(k) for k, column in columns}

    def _widths(self, names: Sequence[str], has_grid: bool) -> dict[str, Any]:
        """At points, an axis gets one bandwidth for now. `windows_at_points` has the rest."""
        if row_widths := self.settings.row_widths:
            return {"point_bandwidth": "abramson"} if row_widths == "abramson" else {}
        widths = [self.settings.widths(k) for k in range(len(names))]
        widths = widths if has_grid else [np.nanmax(h) for h in widths]
        return {"bandwidth": dict(zip(names, widths, strict=True))}

    def _check_row_widths(self, given: Mapping[str, Any], regression: bool) -> None:
        problem, widths = "The rows of like had their own bandwidths", given.get("point_bandwidth")
        if self.settings.row_widths and regression:
            raise InputError(f"{problem}, which a fit can't take. Give it a bandwidth instead.")
        if self.settings.row_widths == "given" and (widths is None or isinstance(widths, str)):
            raise InputError(f"{problem}. Give these rows theirs, as point_bandwidth.")

    def windows_at_points(self, rows: Rows) -> Windows:
        """Bandwidths that vary are interpolated on a grid, and else are the nearest point's."""
        job, settings, survey = rows.job, self.settings, rows.survey
        if not settings.point_columns:
            places = [settings.coordinates(k) for k in range(job.model.n_axes)]
            points = [axis.scale.as_float(z) for axis, z in zip(job.requests, places, strict=True)]
            return self._for_each_set(
                rows, lambda h: Windows(list(map(Grid.of, places, points, h))).between_grid_points()
            )
        known = Points.given(job, self._points)
        on_axes = known.sample.prepared(boundaries=survey.boundaries, rotation=survey.rotation)
        z = np.array(on_axes.preparation(known.table.arrays or ()).columns)
        labels, has_own = settings.ds.get(settings.ds.attrs.get("by")), settings.bandwidths[0].attrs
        if labels is not None and labels.dims == (POINT,) and FOR_OTHERS in has_own:
            return self._of_labelled_points(rows, z, labels.to_numpy())
        return self._for_each_set(rows, partial(_of_the_nearest, z))

    def _of_labelled_points(self, rows: Rows, z: np.ndarray, labels: np.ndarray) -> Windows:
        """Each point had the windows of its own group, so a group looks among its own points."""
        h, for_others = (
            np.array([self.settings.widths(k) for k in range(len(z))]),
            self.settings.for_others,
        )
        others = Windows(list(map(Grid.anywhere, for_others[:, None])))
        if not rows.has_sets or rows.groups is None:
            return others
        codes = np.where(
            np.isfinite(h).all(axis=0), places_among(rows.groups.names, pd.Index(labels)), -1
        )
        order, starts = order_by_code(codes, len(rows.groups))
        members = [
            _of_the_nearest(z[:, own], h[:, own]) if len(own) else others
            for own in np.split(order, starts[1:-1])
        ]
        classes = np.arange(rows.survey.n_sets) % len(members)
        return Windows.of_sets(OwnWindows(members, classes, for_others))

    def windows_on(self, rows: Rows, grids: Sequence[Grid]) -> Windows:
        """The `grids` are the result's, perhaps with further points, which are as its ends."""

        def along(k: int, h: np.ndarray) -> Grid:
            grid, scale = grids[k], rows.job.requests[k].scale
            if len(h) < len(grid.points):
                h = np.interp(grid.points, scale.as_float(self.settings.coordinates(k)), h)
            return Grid.of(grid.coordinates, scale.as_float(grid.coordinates), h)

        return self._for_each_set(rows, lambda h: Windows(list(map(along, range(len(h)), h))))

    def _for_each_set(
        self, rows: Rows, made_of: Callable[[Sequence[np.ndarray]], Windows]
    ) -> Windows:
        """Windows are `made_of` each axis's bandwidths at the result's places."""
        settings, axes = self.settings, range(rows.job.model.n_axes)
        if (own := settings.own_widths) is None:
            return made_of([settings.widths(k) for k in axes])
        tables = [
            np.vstack([t, np.full(t.shape[1], h)])
            for t, h in zip(own.tables, settings.for_others, strict=True)
        ]
        used, classes = np.unique(classes_for(rows, settings.ds, own.classes), return_inverse=True)
        members = [made_of([table[code] for table in tables]) for code in used]
        if not (rows.has_sets or rows.series):
            return members[0]
        return Windows.of_sets(OwnWindows(members, classes, settings.for_others))

    def job(self, table: Table, keywords: Mapping[str, Any]) -> Job:
        """`keywords` come from the method of that name."""
        conversions = conversions_for(table, self._axes, "x", "like")
        axes = list(table.axes)
        for k, (column, axis) in enumerate(zip(axes, self._axes, strict=True)):
            units = column.attrs.get("units") if axis.kind == "number" else None
            if units and axis.units and units != axis.units and not unit_text(column.unit):
                raise InputError(
                    f"Column {column.name!r} is in {units}, but that of like is in {axis.units}. "
                    "Convert it."
                )
            known = {"units": axis.units} if axis.units and axis.kind == "number" else {}
            axes[k] = replace(column, name=axis.name, attrs=column.attrs | known)
        job = job_on(replace(table, axes=tuple(axes)), keywords)
        requests = [self._axis(k, axis, job) for k, axis in enumerate(job.requests)]
        converters = list(job.sample.preparation.converters)
        for k, (convert, request) in enumerate(zip(conversions, requests, strict=True)):
            converters[k] = chained(convert, converters[k])
            if request.boundary == "reflect":
                converters[k] = chained(converters[k], partial(_onto_the_walls, request))
        job = replace(
            job, sample=job.sample.prepared(converters=tuple(converters)), requests=requests
        )
        origin, transform = self.settings.dimensions.origin, self.settings.dimensions.transform
        if origin is None or transform is None:
            return job
        origin = origin - [scale.epoch for scale in job.scales]
        return replace(job, rotation=Rotation(origin, transform, np.ones(len(origin))))

    def _axis(self, k: int, axis: AxisOptions, job: Job) -> AxisOptions:
        settings = self.settings
        if self._continues_grid(job):
            axis = replace(axis, inherited_ends=tuple(KeptAxis(settings, k).is_free.tolist()))
        if settings.row_widths == "abramson":
            axis = replace(axis, bandwidth=settings.widths(k)[:1], rule=None)
        boundary = settings.boundary(k, axis.scale.epoch)
        if boundary.is_natural and job.model.n_responses:  # only a density has those
            return axis
        (low, high), is_natural = boundary.bounds, boundary.is_natural
        return replace(
            axis, boundary=boundary.kind, low=low, high=high, has_natural_bounds=is_natural
        )

    def covering(self, job: Job, spans: Sequence[tuple[float, float]]) -> Job:
        """The job's grid grows if its rows need that."""
        return covering(job, self.settings, spans) if self._continues_grid(job) else job

    def noted_in(self, ds: xr.Dataset) -> xr.Dataset:
        """A note keeps the new part from being saved in place of the total."""
        return ds.assign_attrs(lineage_of_like(self.settings.ds.attrs))

    def _continues_grid(self, job: Job) -> bool:
        ds = self.settings.ds
        return bool(ds.attrs.get("keep_sums")) and SUMS in ds and not job.options.at


def _of_the_nearest(z: np.ndarray, widths: Sequence[np.ndarray] | np.ndarray) -> Windows:
    grids = [Grid.anywhere(np.array([np.nanmax(h)])) for h in widths]
    if all(np.nanmin(h) == np.nanmax(h) for h in widths):
        return Windows(grids)
    return Windows(grids, at_points=NearestWidths(z, np.array(widths)))


def _onto_the_walls(axis: AxisOptions, values: np.ndarray) -> np.ndarray:
    """A stored bound is rounded, so the very rows that set it may lie just beyond it."""
    low = -np.inf if axis.low is None else axis.low
    high = np.inf if axis.high is None else axis.high
    if low <= values.min(initial=np.inf) and values.max(initial=-np.inf) <= high:
        return values
    within = values.clip(low, high)
    slack = 4 * np.spacing(np.maximum(abs(within + axis.scale.epoch), axis.scale.is_log))
    with np.errstate(invalid="ignore"):
        return np.where(abs(values - within) <= slack, within, values)


def opened(result: Any) -> Any:
    if isinstance(result, xr.Dataset | xr.DataArray | xr.DataTree):
        return result
    from fsu_dask.store import open_result  # Zarr loads slowly

    return open_result(result)


def warn_if_beside_the_grid(job: Job, windows: Windows, summary: Summary) -> None:
    for k, (axis, grid) in enumerate(zip(job.requests, windows.grids, strict=True)):
        z, reach = grid.points, job.model.kernel.padding * grid.widths
        is_beside = summary.high[k] < (z - reach).min() or summary.low[k] > (z + reach).max()
        if is_beside and axis.boundary == "open":
            warn(
                f"All of {axis.name!r} lies beyond the grid of like. Make the first result with "
                "bounds that cover the rows to come."
            )
