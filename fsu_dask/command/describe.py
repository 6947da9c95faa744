"""A result in words: the summary after a job, and the longer page of `info`."""

import shlex
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.inputs.calendars import is_calendar_date
from fsu_dask.quantile_fits.labelling import levels_of
from fsu_dask.results.at_points import is_at_points
from fsu_dask.results.dimensions import Result, dimensions_of, fit_name
from fsu_dask.results.labelling import (
    CLUSTERED,
    GROUP_SIZES,
    POINT,
    point_coordinates,
    spelled_label,
)
from fsu_dask.results.lineage import LIKE_PARTS, PARTS, parts_in
from fsu_dask.results.trees import panels_of
from fsu_dask.runtime.progress import compute

Entry = tuple[str, str]

_TIME_UNITS = (("d", 86400), ("h", 3600), ("min", 60))
_TOLD_ELSEWHERE = {
    *("method", "columns", "responses", "kernel", "combine", "n_samples", "n_dropped"),
    *("column_kinds", "column_units", "column_long_names", "column_calendars", "bandwidth_choice"),
    *("dim", "other_dims", "skewed_columns", "confidence", "simultaneous", CLUSTERED),
}


def summary(result: Result) -> str:
    if isinstance(result, xr.DataTree):
        return "\n".join(_of_tree(result))
    rows = [*_outline(result), *_value_ranges(result)]
    return "\n".join([_title(result), *_aligned(rows), *_hints(result)])


def _hints(result: xr.Dataset) -> list[str]:
    return [
        f"{name} is positive and strongly skewed. Try --scale {shlex.quote(f'{name}=log')}"
        for name in result.attrs.get("skewed_columns", ())
    ]


def _of_tree(tree: xr.DataTree) -> list[str]:
    panels = list(panels_of(tree).values())
    singles = [ds for ds in panels if len(ds.attrs["columns"]) == 1]
    counts = [ds.attrs["n_samples"] for ds in panels]
    rows = [("rows", f"{_span(f'{min(counts):,}', f'{max(counts):,}')} in each panel")]
    rows += [
        *_sets(singles[0]),
        *_uncertainty(singles[0]),
        ("kernel", f"{panels[-1].attrs['kernel']}, {panels[-1].attrs['combine']}"),
    ]
    rows += [row for ds in singles for row in _grid_outline(ds)]
    n_pairs = len(panels) - len(singles)
    pairs = f"{n_pairs:,} pair{'s' * (n_pairs != 1)}"
    title = f"Densities of {_listed(tree.attrs['columns'])}, and of {pairs}"
    return [title, *_aligned(rows), *(hint for ds in singles for hint in _hints(ds))]


def details(result: Result) -> str:
    """It reads no variable, so it is quick at any size."""
    attrs = {name: value for name, value in result.attrs.items() if name != LIKE_PARTS}
    if PARTS in attrs and (parts := parts_in(attrs)):
        attrs[PARTS] = f"{len(parts):,}"
    made = [(str(name), _listed(value)) for name, value in attrs.items()]
    made = [(name, text) for name, text in made if text and name not in _TOLD_ELSEWHERE]
    if isinstance(result, xr.DataTree):
        return "\n".join([*_of_tree(result), "Made with", *_aligned(made)])
    variables = [
        (str(name), f"{variable.dtype} ({', '.join(map(str, variable.dims))})")
        for name, variable in result.data_vars.items()
    ]
    return "\n".join(
        [
            _title(result),
            *_aligned(_outline(result)),
            "Variables",
            *_aligned(variables),
            "Made with",
            *_aligned(made),
        ]
    )


def _title(result: xr.Dataset) -> str:
    columns = _listed(result.attrs["columns"])
    if "estimate" not in result:
        return f"Density of {columns}"
    fit = fit_name(result.attrs.get("degree"))
    if levels_of(result) is not None:
        fit = f"{fit.removesuffix(' mean')} quantile"
    return f"{fit} regression of {_listed(result.attrs['responses'])} on {columns}"


def _uncertainty(result: xr.Dataset) -> list[Entry]:
    attrs, rows = result.attrs, []
    if (levels := levels_of(result)) is not None:
        rows.append(("quantiles" if isinstance(levels, list) else "quantile", _listed(levels)))
    if "confidence" in attrs:
        where = "at all places at once" if attrs.get("simultaneous") else "at each place"
        kind = "simultaneous" if attrs.get("simultaneous") else "pointwise"
        rows.append(
            ("band", f"{100 * attrs['confidence']:.6g}% {kind}: lower and upper hold {where}")
        )
    if attrs.get(CLUSTERED):
        label = attrs.get("cluster_column", "label")
        rows.append(("clusters", f"rows with the same {label} may depend on each other"))
    return rows


def _outline(result: xr.Dataset) -> list[Entry]:
    attrs = result.attrs
    rows = [
        ("rows", f"{attrs['n_samples']:,} used, {attrs['n_dropped']:,} dropped"),
        ("kernel", f"{attrs['kernel']}, {attrs['combine']}"),
    ]
    if "dim" in attrs:
        rows[0] = (
            "rows",
            f"up to {attrs['n_samples']:,} in each series, along {_listed(attrs['dim'])}",
        )
    rows[1:1] = [*_sets(result), *_uncertainty(result)]
    return rows + (_point_outline(result) if is_at_points(result) else _grid_outline(result))


def _grid_outline(result: xr.Dataset) -> list[Entry]:
    rows, choices, dims = [], result.attrs.get("bandwidth_choice", []), dimensions_of(result).dims
    for k, dim in enumerate(dims):
        grid = result[dim].values
        widths = result[f"bandwidth_{dim}"]
        show_width = partial(_width, result[f"bandwidth_{dim}"], grid.dtype.kind in "mMO")
        points = f"{grid.size:,} point{'s' * (grid.size != 1)}"
        extent = _span(_value(grid.min()), _value(grid.max()))
        if is_calendar_date(grid[0]):
            extent += f" ({grid[0].calendar} calendar)"
        ends = compute(widths.min().data, widths.max().data, stage="summary")
        width = _span(*(show_width(float(end)) for end in ends))
        rows.append((str(dim), f"{points}, {extent}, bandwidth {width}"))
        if len(choices) == len(dims) and choices[k] != "given":
            rows.append(("", f"chosen as {choices[k]}"))
    return rows


def _sets(result: xr.Dataset) -> list[Entry]:
    if (by := result.attrs.get("by")) in result.dims:
        counts, labels = result[GROUP_SIZES].values, list(map(spelled_label, result[by].values))
        of = _span(f"{counts.min():,}", f"{counts.max():,}")
        return [("groups", f"{len(labels):,} by {by}, of {of} rows: {_listed(labels)}")]
    sizes = {
        dim: result.sizes[dim] for dim in result.attrs.get("other_dims", ()) if dim in result.dims
    }
    shape = " × ".join(f"{size:,}" for size in sizes.values())
    return [("series", f"{shape} along {', '.join(sizes)}")] if sizes else []


def _point_outline(result: xr.Dataset) -> list[Entry]:
    attrs, n_points = result.attrs, result.sizes[POINT]
    whose = ", the sample's own rows" * (attrs.get("at") == "sample")
    rows = [("points", f"{n_points:,}{whose}" + ", each left out" * attrs.get("leave_one_out", 0))]
    rotated = "transform" in result.coords
    dims = (
        [f"pc{k}" for k in range(len(attrs["columns"]))] if rotated else point_coordinates(result)
    )
    for k, dim in enumerate(dims if n_points else ()):
        widths = result[f"bandwidth_{dim}"]
        show = partial(_width, widths, not rotated and attrs["column_kinds"][k] != "number")
        ends = compute(widths.min().data, widths.max().data, stage="summary")
        rows.append((dim, f"bandwidth {_span(*(show(float(end)) for end in ends))}"))
        if "bandwidth_choice" in attrs and attrs["bandwidth_choice"][k] != "given":
            rows.append(("", f"chosen as {attrs['bandwidth_choice'][k]}"))
    return rows


def _value_ranges(result: xr.Dataset) -> list[Entry]:
    main = result["estimate" if "estimate" in result else "density"]
    if not main.size:
        return []
    grid_dims, at_points = result["density"].dims, is_at_points(result)
    anywhere, everywhere = ("point", "points") if at_points else ("grid point", "grid")
    figures = [main.min(grid_dims), main.max(grid_dims), main.isnull().mean(grid_dims)]
    if main.chunks:
        figures = list(compute(*figures, stage="summary"))
    names = result.attrs["responses"] if "response" in main.dims else [main.name]
    levels = levels_of(result)
    endings = [f", quantile {level}" for level in levels] if isinstance(levels, list) else [""]
    labels, rows = [f"{name}{ending}" for name in names for ending in endings], []
    flat = (own.transpose("response", ..., missing_dims="ignore").values.ravel() for own in figures)
    for label, low, high, blank in zip(labels, *flat, strict=True):
        is_empty = blank == 1 or (main.name == "density" and low == high == 0)
        text = f"no data near any {anywhere}" if is_empty else f"{low:.4g} to {high:.4g}"
        if 0 < blank < 1:
            text += f", no data near {100 * blank:.3g}% of the {everywhere}"
        rows.append((str(label), text))
    return rows


def _value(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="s")).removesuffix("T00:00:00")
    if is_calendar_date(value):
        return value.isoformat(timespec="seconds").removesuffix("T00:00:00")
    if isinstance(value, np.timedelta64):
        return _duration(float(value / np.timedelta64(1, "s")))
    return f"{value:.6g}"


def _duration(seconds: float) -> str:
    unit, size = next((pair for pair in _TIME_UNITS if abs(seconds) >= pair[1]), ("s", 1))
    return f"{seconds / size:.4g} {unit}"


def _width(widths: xr.DataArray, of_times: bool, width: float) -> str:
    if widths.attrs.get("units") == "decades":
        return f"{width:.4g} decades"
    return _duration(width) if of_times else _value(width)


def _span(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def _listed(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} = {entry!r}" for name, entry in value.items())
    if isinstance(value, list):
        items = [f"[{_listed(item)}]" if isinstance(item, list) else str(item) for item in value]
        return ", ".join(items[:12]) + (f" and {len(items) - 12:,} more" if items[12:] else "")
    return "" if value is None else str(value)


def _aligned(rows: Sequence[Entry]) -> list[str]:
    width = max((len(label) for label, _ in rows), default=0)
    return [f"  {label:<{width}}  {text}" for label, text in rows]
