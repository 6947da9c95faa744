"""The labelled Dataset of a finished job."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fsu_dask.inputs.calendars import with_calendar
from fsu_dask.inputs.groups import warn_of_lookalikes
from fsu_dask.inputs.table import Column
from fsu_dask.planning.plan import ResultPlan
from fsu_dask.results.attributes import attributes_of, column_units
from fsu_dask.results.labelling import (
    GROUP_SIZES,
    OF_KEPT_SUMS,
    POINT,
    SERIES_SIZES,
    dimension_names,
    point_columns,
    reserved_against_sets,
    with_lists,
)
from fsu_dask.results.log_axes import per_own_unit
from fsu_dask.results.sets import check_free, labels_at, with_labels_of
from fsu_dask.scattered.plan import PointPlan
from fsu_dask.scattered.tasks import COLUMN, LABELS, WIDTHS
from fsu_dask.series.plan import SeriesPlan
from fsu_dask.spec.boundary import LARGEST
from fsu_dask.spec.scales import Scale
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.solve.cumulative import CDF
from fsu_dask.stages.solve.kept_sums import FREE_ENDS, SUMS, TOTALS, term_names, total_names
from fsu_dask.stages.solve.outputs import result_variables
from fsu_dask.stages.solve.statistic import Units


def as_dataset(
    plan: ResultPlan, variables: Mapping[str, Any], summary: Summary | None
) -> xr.Dataset:
    """The variables have the dimensions of groups or series after those of the places."""
    table, options = plan.job.table, plan.job.options
    at_points = isinstance(plan, PointPlan) and bool(options.at)
    reserved = [*variables, *[POINT] * at_points, *OF_KEPT_SUMS * options.keep_sums]
    sets, coordinates, taken = _sets(plan, variables, summary, reserved)
    dims = dimension_names([request.name for request in plan.job.requests], [*reserved, *taken])
    data, units, places = {}, _units(plan), [POINT] if at_points else dims
    for name, _, extra, attrs, *_ in result_variables(plan.outputs, options):
        own = xr.Variable((*places, *sets, *extra), variables[name], attrs(units) if attrs else {})
        own = own.transpose(*sets, ...) if sets and table.by else own
        data[name] = (
            own.isel(response=0) if "response" in extra and not table.several_responses else own
        )
    if isinstance(plan, PointPlan) and at_points:
        coordinates |= _point_coordinates(
            plan, dims, variables, taken + [CDF.name] * options.cumulative
        )
    else:
        coordinates |= _grid_coordinates(plan, dims)
    if any("axis" in v.dims for v in data.values()) or plan.survey.rotation is not None:
        coordinates["axis"] = _labels("axis", [column.name for column in table.axes])
    if table.several_responses:
        coordinates["response"] = _labels("response", [column.name for column in table.responses])
    if (rotation := plan.survey.rotation) is not None:
        epochs = [scale.epoch for scale in plan.job.scales]
        coordinates["component"] = _labels("component", dims)
        coordinates["origin"] = xr.Variable("axis", rotation.origin + epochs)
        coordinates["transform"] = xr.Variable(("component", "axis"), rotation.transform)
    if options.keep_sums:
        data[SUMS].attrs = _sums_attrs(plan, summary)
        totals = variables[TOTALS] if TOTALS in variables else _totals(plan, summary)
        data[TOTALS] = xr.Variable((*sets, "total"), totals)
        coordinates["term"] = _labels("term", term_names(plan.outputs.channels))
        coordinates["total"] = _labels("total", total_names(plan.job.model.n_responses))
    ds = xr.Dataset(
        data, coordinates, with_lists(attributes_of(plan, summary, taken[0] if table.by else None))
    )
    ds = per_own_unit(ds)
    return with_labels_of(plan.cube, ds) if isinstance(plan, SeriesPlan) else ds


def _sets(
    plan: ResultPlan, variables: Mapping[str, Any], summary: Summary | None, reserved: list[str]
) -> tuple[list[str], dict[str, xr.Variable], list[str]]:
    """The dimensions of groups or series, their coordinates, and the names that these take."""
    fixed = reserved_against_sets(plan.job.options.rotated)
    if isinstance(plan, SeriesPlan):
        check_free(plan.cube, [*reserved, *fixed])
        dims = list(map(str, plan.cube.across))
        return dims, {SERIES_SIZES: xr.Variable(dims, variables[SERIES_SIZES])}, dims
    if (by := plan.job.table.by) is None or summary is None or (groups := summary.groups) is None:
        return [], {}, []
    warn_of_lookalikes(groups.names)
    axes = [axis.name for axis in plan.job.requests if by.name]  # as when `by` is `x > 0`
    (dim,) = dimension_names([by.name or "group"], [*reserved, GROUP_SIZES, *axes], fixed)
    if LABELS in variables:
        labels = xr.Variable(POINT, labels_at(groups.names, variables[LABELS]))
        return [], {dim: labels}, [dim, GROUP_SIZES]
    coordinates = {dim: groups.names.to_numpy(), GROUP_SIZES: groups.sizes}
    return (
        [dim],
        {name: xr.Variable(dim, own) for name, own in coordinates.items()},
        [dim, GROUP_SIZES],
    )


def _totals(plan: ResultPlan, summary: Summary | None) -> np.ndarray:
    assert summary is not None
    if (groups := summary.groups) is not None:
        return np.hstack([groups.weights, groups.centres])
    return np.array([summary.weight, summary.squared_weight, *plan.job.response_centres])


def _sums_attrs(plan: ResultPlan, summary: Summary | None) -> dict[str, Any]:
    extents = np.tile([-LARGEST, LARGEST], (plan.job.model.n_axes, 1))
    if summary is not None:
        epochs = [axis.scale.epoch for axis in plan.job.requests]
        extents = np.stack([summary.low + epochs, summary.high + epochs], axis=1)
    return {
        "weight_exponent": plan.job.weight_exponent,
        "extents": extents.ravel().tolist(),
        FREE_ENDS: [int(own) for axis in plan.job.requests for own in axis.free_ends],
    }


def _labels(dim: str, names: Sequence[str]) -> xr.Variable:
    return xr.Variable(dim, np.array(names, object))


def _grid_coordinates(plan: ResultPlan, dims: Sequence[str]) -> dict[str, xr.Variable]:
    coordinates = {}
    for k, (dim, grid) in enumerate(zip(dims, plan.grids, strict=True)):
        scale, (attrs, units) = plan.job.requests[k].scale, _axis_attrs(plan, k, dim)
        h = grid.widths_at_coordinates
        if isinstance(plan, PointPlan):  # the rows have their own, and this is their typical one
            h = np.full(len(h), plan.units[k])
        coordinates[dim] = xr.Variable(dim, _indexed(scale.as_shown(grid.coordinates)), attrs)
        coordinates[f"bandwidth_{dim}"] = xr.Variable(dim, h, units)
    return coordinates


def _point_coordinates(
    plan: PointPlan, dims: Sequence[str], variables: Mapping[str, Any], taken: Sequence[str]
) -> dict[str, xr.Variable]:
    """The points in the sample's own columns and units, also if the axes are rotated."""
    job, (table, _, conversions), coordinates = plan.job, plan.points, {}
    names = point_columns([column.name for column in job.table.axes], job.options.rotated, taken)
    for k, (name, dim, column) in enumerate(zip(names, dims, job.table.axes, strict=True)):
        values = variables[COLUMN.format(k)] if table.arrays is None else table.arrays[k].copy()
        values = with_calendar(conversions[k](values) if conversions else values, column.calendar)
        attrs, units = _axis_attrs(plan, k, dim)
        if job.options.rotated:
            attrs = _column_attrs(column, job.scales[k], name)
        coordinates[name] = xr.Variable(POINT, values, attrs)
        like = variables["density"]
        like = like[:, 0] if like.ndim > 1 else like
        h = variables[WIDTHS][:, k] if WIDTHS in variables else np.full_like(like, plan.units[k])
        coordinates[f"bandwidth_{dim}"] = xr.Variable(POINT, h, units)
    return coordinates


def _column_attrs(column: Column | None, scale: Scale, name: str) -> dict[str, Any]:
    attrs: dict[str, Any] = {} if column is None else dict(column.attrs)
    if scale.kind != "number":
        attrs.pop("units", None)
    if scale.is_log:
        attrs["scale"] = "log"
    if scale.timezone:
        attrs["timezone"] = scale.timezone
    if name != scale.name and scale.name:
        attrs.setdefault("long_name", scale.name)
    return attrs


def _axis_attrs(plan: ResultPlan, k: int, dim: str) -> tuple[dict[str, Any], dict[str, str]]:
    """Those of an axis's coordinate, and of its bandwidth."""
    job, boundary = plan.job, plan.survey.boundaries[k]
    scale = job.requests[k].scale
    attrs = _column_attrs(None if job.options.rotated else job.table.axes[k], scale, dim)
    if boundary.kind != "open":
        ends = {"lower_bound": boundary.low, "upper_bound": boundary.high}
        attrs["boundary"] = boundary.kind
        attrs |= {name: scale.as_stored(end) for name, end in ends.items() if np.isfinite(end)}
    units = "s" if scale.has_durations else "decades" if scale.is_log else attrs.get("units")
    return attrs, {"units": units} if units else {}


def _indexed(values: np.ndarray) -> Any:
    """pandas would copy the numbers, on one thread, and there may be millions."""
    return pd.Index(values, copy=False) if values.dtype == np.float64 else values


def _units(plan: ResultPlan) -> Units:
    first, *others = [column.attrs for column in plan.job.table.responses] or [{}]
    shared = {k: v for k, v in first.items() if all(own.get(k) == v for own in others)}
    # A difference of "days since 2000" is in days.
    return Units([units.split(" since ")[0] for units in column_units(plan)], shared)
