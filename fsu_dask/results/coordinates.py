"""The coordinates of a result's places, each with its bandwidths."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fsu_dask.inputs.calendars import with_calendar
from fsu_dask.inputs.table import Column
from fsu_dask.points.places import COLUMN, WIDTHS, Points
from fsu_dask.results.labelling import NATURAL_BOUNDS, POINT, point_columns
from fsu_dask.results.own_widths import FOR_OTHERS, OwnWidths
from fsu_dask.results.sets import SetLabels, along_points
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.parts import in_parts
from fsu_dask.runtime.resources import Resources
from fsu_dask.spec.scales import Scale
from fsu_dask.windows.windows import Windows


def grid_coordinates(
    rows: Rows, windows: Windows, dims: Sequence[str], sets: SetLabels, like: xr.Variable
) -> dict[str, xr.Variable]:
    """Bandwidths that differ between the sets are laid out `like` that variable."""
    coordinates = {}
    for k, (dim, grid) in enumerate(zip(dims, windows.grids, strict=True)):
        scale, (attrs, units) = rows.job.requests[k].scale, _axis_attrs(rows, k, dim)
        h = grid.widths_at_coordinates
        h = np.full(len(h), windows.of_rows.typical) if windows.of_rows else h
        coordinates[dim] = xr.Variable(dim, _indexed(scale.as_shown(grid.coordinates)), attrs)
        coordinates[f"bandwidth_{dim}"] = xr.Variable(dim, h, units)
        if own := windows.own:
            table = np.array([one.grids[k].widths_at_coordinates for one in own.members])
            widths = OwnWidths([table], sets.variable(own.classes))
            coordinates[f"bandwidth_{dim}"] = widths.coordinate(0, dim, like, units)
            coordinates[f"bandwidth_{dim}"].attrs[FOR_OTHERS] = float(own.for_others[k])
    return coordinates


def point_coordinates_of(
    rows: Rows, windows: Windows, points: Points, arrays: Mapping[str, Any], axes: Sequence[str],
    sets: SetLabels, taken: Sequence[str],
) -> dict[str, xr.Variable]:  # fmt: skip
    """The points are in the sample's own columns and units, also if the axes are rotated."""
    job, coordinates = rows.job, {}
    cube = rows.series.cube if rows.series and points.are_rows else None
    is_shared = cube is not None and cube.shares_first(job.model.n_axes)
    names = point_columns([column.name for column in job.table.axes], job.options.rotated, taken)
    given = (
        [arrays[COLUMN.format(k)] for k in range(len(axes))]
        if not (cube and is_shared)
        else list(cube.series(0)[: len(axes)])
    )
    typical = [] if WIDTHS in arrays else zip(given, windows.typical, strict=True)
    copies = _copies(
        [*given, *(_repeated(float(h), like) for like, h in typical)], job.sample.resources
    )
    for k, (name, axis, column) in enumerate(zip(names, axes, job.table.axes, strict=True)):
        values = points.conversions[k](copies[k]) if points.conversions else copies[k]
        attrs, units = _axis_attrs(rows, k, axis)
        if job.options.rotated:
            attrs = _column_attrs(column, job.scales[k], name)
        coordinates[name] = along_points(with_calendar(values, column.calendar), rows, attrs)
        h = arrays[WIDTHS][..., k] if WIDTHS in arrays else copies[len(axes) + k]
        if WIDTHS in arrays:
            h = h[(slice(None), *[0] * (h.ndim - 1))] if is_shared and not windows.own else h
        if (own := windows.own) is None:
            coordinates[f"bandwidth_{axis}"] = along_points(h, rows, units)
            continue
        widths = sets.variable(h, places=[POINT])
        widths.attrs = units | {FOR_OTHERS: float(own.for_others[k])}
        coordinates[f"bandwidth_{axis}"] = sets.groups_first(widths)
    return coordinates


def _repeated(value: float, like: Any) -> Any:
    is_in_memory = isinstance(like, np.ndarray)
    return (
        np.broadcast_to(value, like.shape)
        if is_in_memory
        else np.full_like(like, value, dtype=float)
    )


def _copies(arrays: Sequence[Any], resources: Resources) -> list[Any]:
    """Fresh pages are slow, so the threads share the columns that are in memory."""
    if not all(type(array) is np.ndarray and array.shape == (len(arrays[0]),) for array in arrays):
        return [array.copy() for array in arrays]
    copies = [np.empty(len(array), array.dtype) for array in arrays]

    def fill(part: slice) -> None:
        for copy, array in zip(copies, arrays, strict=True):
            copy[part] = array[part]

    in_parts(resources, "coordinates", fill, len(arrays[0]), 4 * len(arrays))
    return copies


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


def _axis_attrs(rows: Rows, k: int, dim: str) -> tuple[dict[str, Any], dict[str, str]]:
    """The first are those of an axis's coordinate, and the second those of its bandwidth."""
    job, boundary = rows.job, rows.survey.boundaries[k]
    scale = job.requests[k].scale
    attrs = _column_attrs(None if job.options.rotated else job.table.axes[k], scale, dim)
    if boundary.kind != "open":
        ends = {"lower_bound": boundary.low, "upper_bound": boundary.high}
        attrs |= {"boundary": boundary.kind} | ({NATURAL_BOUNDS: 1} if boundary.is_natural else {})
        attrs |= {name: scale.as_stored(end) for name, end in ends.items() if np.isfinite(end)}
    units = "s" if scale.has_durations else "decades" if scale.is_log else attrs.get("units")
    return attrs, {"units": units} if units else {}


def _indexed(values: np.ndarray) -> Any:
    """pandas would copy the numbers, on one thread, and there may be millions."""
    return pd.Index(values, copy=False) if values.dtype == np.float64 else values
