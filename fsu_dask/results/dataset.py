"""The labelled Dataset of a finished job."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fsu_dask.planning.plan import Plan
from fsu_dask.planning.report import bandwidth_methods, describe_bandwidths
from fsu_dask.results.labelling import dimension_names, with_lists
from fsu_dask.spec.keywords import DECLARED
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.stages.solve.statistic import Units
from fsu_dask.version import CALENDAR_FORMAT, PLAIN_FORMAT, __version__


def as_dataset(plan: Plan, variables: Mapping[str, Any], summary: Summary) -> xr.Dataset:
    table = plan.job.table
    dims = dimension_names([request.name for request in plan.job.requests], variables)
    data, units = {}, _units(plan)
    for name, _, extra, attrs in plan.outputs.variables:
        data[name] = xr.Variable((*dims, *extra), variables[name], attrs(units) if attrs else {})
        if "response" in extra and not table.several_responses:
            data[name] = data[name].isel(response=0)
    coordinates = _grid_coordinates(plan, dims)
    if any("axis" in v.dims for v in data.values()) or plan.survey.rotation is not None:
        coordinates["axis"] = _labels("axis", [column.name for column in table.axes])
    if table.several_responses:
        coordinates["response"] = _labels("response", [column.name for column in table.responses])
    if (rotation := plan.survey.rotation) is not None:
        epochs = [scale.epoch for scale in plan.job.scales]
        coordinates["component"] = _labels("component", dims)
        coordinates["origin"] = xr.Variable("axis", rotation.origin + epochs)
        coordinates["transform"] = xr.Variable(("component", "axis"), rotation.transform)
    return xr.Dataset(data, coordinates, with_lists(_attrs(plan, summary)))


def _labels(dim: str, names: Sequence[str]) -> xr.Variable:
    return xr.Variable(dim, np.array(names, object))


def _grid_coordinates(plan: Plan, dims: Sequence[str]) -> dict[str, xr.Variable]:
    coordinates, job = {}, plan.job
    for k, (dim, grid) in enumerate(zip(dims, plan.partition.grids, strict=True)):
        scale, boundary = job.requests[k].scale, plan.survey.boundaries[k]
        attrs: dict[str, Any] = {} if job.options.rotated else dict(job.table.axes[k].attrs)
        units = attrs.get("units")
        if scale.kind != "number":
            units = "s"
            attrs.pop("units", None)
        if scale.timezone:
            attrs["timezone"] = scale.timezone
        if dim != scale.name and scale.name:
            attrs.setdefault("long_name", scale.name)
        if boundary.kind != "open":
            ends = {"lower_bound": boundary.low, "upper_bound": boundary.high}
            attrs["boundary"] = boundary.kind
            attrs |= {name: end + scale.epoch for name, end in ends.items() if np.isfinite(end)}
        h = plan.partition.axes[k].bandwidth
        coordinates[dim] = xr.Variable(dim, _indexed(scale.as_shown(grid.coordinates)), attrs)
        coordinates[f"bandwidth_{dim}"] = xr.Variable(
            dim, h if grid.places is None else h[grid.places], {"units": units} if units else {}
        )
    return coordinates


def _indexed(values: np.ndarray) -> Any:
    """pandas would copy the numbers, on one thread, and there may be millions."""
    return pd.Index(values, copy=False) if values.dtype == np.float64 else values


def _column_units(plan: Plan) -> list[str]:
    return [
        column.attrs.get("units", "") if scale.kind == "number" else "s"
        for column, scale in zip(plan.job.table.axes, plan.job.scales, strict=True)
    ]


def _units(plan: Plan) -> Units:
    first, *others = [column.attrs for column in plan.job.table.responses] or [{}]
    shared = {k: v for k, v in first.items() if all(own.get(k) == v for own in others)}
    # A difference of "days since 2000" is in days.
    return Units([units.split(" since ")[0] for units in _column_units(plan)], shared)


def _keyword_attrs(plan: Plan) -> dict[str, Any]:
    """The keywords that bear on this result, with the values that it was made with."""
    job, settled = plan.job, dict(vars(plan.job.options))
    settled |= {"boundary": [a.boundary for a in job.requests], "extrapolate": job.extrapolates}
    if any(grid.stretched for grid in plan.partition.grids):
        settled["spacing"] = "stretched"
    if not job.model.kernel.is_approximate:
        settled["tolerance"] = None
    return {
        name: int(settled[name]) if isinstance(settled[name], bool) else settled[name]
        for name, own in DECLARED.items()
        if own.stored and settled[name] is not None
        if job.table.responses or own.group != "regression"
    }


def _attrs(plan: Plan, summary: Summary) -> dict[str, Any]:
    """Only what both JSON and NetCDF can hold, so flags are 0 or 1."""
    table = plan.job.table
    attrs: dict[str, Any] = {
        "method": "regress" if table.responses else "density",
        "n_samples": summary.n,
        "n_dropped": summary.n_dropped,
        "columns": [column.name for column in table.axes],
        "column_kinds": [scale.kind for scale in plan.job.scales],
        "column_units": _column_units(plan),
        "column_long_names": [column.attrs.get("long_name", "") for column in table.axes],
        "bandwidth_method": bandwidth_methods(plan),
        "weighted": int(table.weighted),
        **_keyword_attrs(plan),
    }
    if any(axis.adapts for axis in plan.job.requests):
        attrs["bandwidth_factor"] = [grid.factor for grid in plan.partition.grids]
        attrs["bandwidth_choice"] = describe_bandwidths(plan)
    if table.responses:
        attrs["responses"] = [column.name for column in table.responses]
    version = PLAIN_FORMAT
    if any(column.calendar for column in table.axes):
        attrs["column_calendars"] = [column.calendar or "" for column in table.axes]
        version = CALENDAR_FORMAT
    return attrs | {"fsu_dask_version": __version__, "fsu_dask_format": version}
