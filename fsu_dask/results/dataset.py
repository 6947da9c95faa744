"""The labelled Dataset of a finished job. Every kind of job has the same layout."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.points.places import LABELS, Points
from fsu_dask.results.attributes import attributes_of, column_units
from fsu_dask.results.coordinates import grid_coordinates, point_coordinates_of
from fsu_dask.results.labelling import (
    CLUSTERED,
    OF_KEPT_BANDS,
    POINT,
    dimension_names,
    names_of_kept,
)
from fsu_dask.results.log_axes import per_own_unit
from fsu_dask.results.sets import SetLabels, with_labels_of
from fsu_dask.rows.flat import unflattened
from fsu_dask.rows.rows import Rows
from fsu_dask.smoother import Estimates
from fsu_dask.spec.boundary import LARGEST
from fsu_dask.stages.solve.band_parts import LOWER, UPPER
from fsu_dask.stages.solve.cumulative import CDF
from fsu_dask.stages.solve.kept_sums import (
    FOLD_SUMS,
    FOLD_WEIGHTS,
    FOLDS,
    FREE_ENDS,
    SUMS,
    TOTALS,
    term_names,
    total_names,
)
from fsu_dask.stages.solve.outputs import outputs_at_points, result_variables
from fsu_dask.stages.solve.statistic import Units
from fsu_dask.stages.solve.stretches import STRETCH_TERMS, STRETCHES
from fsu_dask.windows.windows import Windows


def as_dataset(estimates: Estimates, windows: Windows, points: Points | None = None) -> xr.Dataset:
    """A variable's dimensions are those of its places, then of its sets, and then its own."""
    arrays, totals, rows, of_sets = estimates
    job, options, series = rows.job, rows.job.options, rows.series
    points = points if options.at else None
    if series and points and points.are_rows:
        arrays = {name: unflattened(array, series.cube) for name, array in arrays.items()}
    reserved = [*arrays, *[POINT] * bool(points)]
    reserved += names_of_kept([*arrays, *of_sets]) * options.keep_sums
    sets = SetLabels.of(rows, totals, arrays.get(LABELS) if points else None, reserved)
    axes = dimension_names([request.name for request in job.requests], [*reserved, *sets.taken])
    data = _variables(rows, arrays, [POINT] if points else axes, sets)
    if points:
        taken = [*sets.taken, *(name for name in (CDF.name, LOWER, UPPER) if name in data)]
        coordinates = point_coordinates_of(rows, windows, points, arrays, axes, sets, taken)
    else:
        coordinates = grid_coordinates(rows, windows, axes, sets, data["density"])
    coordinates = sets.coordinates | coordinates | _further_coordinates(rows, data, axes)
    if options.keep_sums:
        data[SUMS].attrs = _sums_attrs(rows)
        data[TOTALS] = sets.variable(
            totals.counted_from(job.requests[0].scale.epoch).kept, ["total"]
        )
        data |= _kept_for_bands(rows, arrays | dict(of_sets), [POINT] if points else axes, sets)
        coordinates |= _labels_for_bands(rows, data)
    attrs = attributes_of(rows, windows, sets.by) | ({CLUSTERED: 1} if options.cluster else {})
    ds = per_own_unit(xr.Dataset(data, coordinates, attrs))
    return with_labels_of(series.cube, ds) if series else ds


def _variables(
    rows: Rows, arrays: Mapping[str, Any], places: Sequence[str], sets: SetLabels
) -> dict[str, xr.Variable]:
    job, units, data = rows.job, _units(rows), {}
    for name, _, further, attrs, *_ in result_variables(job.model, job.options):
        variable = sets.variable(arrays[name], further, places)
        variable.attrs = attrs(units) if attrs else {}
        if "response" in further and not job.table.several_responses:
            variable = variable.isel(response=0)
        data[name] = sets.groups_first(variable)
    return data


def _kept_for_bands(
    rows: Rows, arrays: Mapping[str, Any], places: Sequence[str], sets: SetLabels
) -> dict[str, xr.Variable]:
    job, data = rows.job, {}
    if FOLD_SUMS in arrays:
        sums = sets.variable(arrays[FOLD_SUMS], OF_KEPT_BANDS[FOLD_SUMS], places)
        data[FOLD_SUMS] = sets.groups_first(sums)
        data[FOLD_WEIGHTS] = sets.variable(arrays[FOLD_WEIGHTS], OF_KEPT_BANDS[FOLD_WEIGHTS])
    if STRETCHES in arrays:
        epochs = job.requests[0].scale.epoch * (np.array(STRETCH_TERMS) == "mean x")
        kept = sets.variable(arrays[STRETCHES] + epochs, ["response", *OF_KEPT_BANDS[STRETCHES]])
        data[STRETCHES] = kept if job.table.several_responses else kept.isel(response=0)
    return data


def _labels_for_bands(rows: Rows, data: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
    labels = {"stretch_term": list(STRETCH_TERMS)} if STRETCHES in data else {}
    if FOLD_SUMS in data:
        job = rows.job.asking(sums_for=FOLDS)
        labels["fold_term"] = term_names(outputs_at_points(job.model, job.options, 0).channels)
    return {dim: _labels(dim, names) for dim, names in labels.items()}


def _further_coordinates(
    rows: Rows, data: Mapping[str, xr.Variable], axes: Sequence[str]
) -> dict[str, xr.Variable]:
    job, rotation, coordinates = rows.job, rows.survey.rotation, {}
    if any("axis" in variable.dims for variable in data.values()) or rotation is not None:
        coordinates["axis"] = _labels("axis", [column.name for column in job.table.axes])
    if job.table.several_responses:
        coordinates["response"] = _labels("response", [c.name for c in job.table.responses])
    if rotation is not None:
        epochs = [scale.epoch for scale in job.scales]
        coordinates["component"] = _labels("component", axes)
        coordinates["origin"] = xr.Variable("axis", rotation.origin + epochs)
        coordinates["transform"] = xr.Variable(("component", "axis"), rotation.transform)
    if job.options.keep_sums:
        channels = outputs_at_points(job.model, job.options, 0).channels
        coordinates["term"] = _labels("term", term_names(channels))
        coordinates["total"] = _labels("total", total_names(job.model.n_responses))
    return coordinates


def _sums_attrs(rows: Rows) -> dict[str, Any]:
    job, extents = rows.job, np.tile([-LARGEST, LARGEST], (rows.job.model.n_axes, 1))
    if (summary := rows.survey.summary) is not None:
        epochs = [axis.scale.epoch for axis in job.requests]
        extents = np.stack([summary.low + epochs, summary.high + epochs], axis=1)
    free_ends = [is_free and not job.options.at for a in job.requests for is_free in a.free_ends]
    return {
        "weight_exponent": job.weight_exponent,
        "extents": extents.ravel().tolist(),
        FREE_ENDS: list(map(int, free_ends)),
    }


def _labels(dim: str, names: Sequence[str]) -> xr.Variable:
    return xr.Variable(dim, np.array(names, object))


def _units(rows: Rows) -> Units:
    first, *others = [column.attrs for column in rows.job.table.responses] or [{}]
    shared = {k: v for k, v in first.items() if all(attrs.get(k) == v for attrs in others)}
    # A difference of "days since 2000" is in days.
    return Units([units.split(" since ")[0] for units in column_units(rows.job)], shared)
