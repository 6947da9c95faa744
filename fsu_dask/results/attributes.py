"""The attributes that say how a result was made."""

from typing import Any

from dask.base import tokenize

from fsu_dask.results.labelling import WITHIN_ROWS
from fsu_dask.results.lineage import PARTS, identity
from fsu_dask.rows.rows import Rows
from fsu_dask.spec.keywords import DECLARED
from fsu_dask.stages.sample.job import Job
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.version import FORMAT_ATTRIBUTE, FORMAT_VERSION, __version__
from fsu_dask.windows.describing import bandwidth_methods, describe_bandwidths
from fsu_dask.windows.windows import Windows


def attributes_of(rows: Rows, windows: Windows, by: str | None) -> dict[str, Any]:
    """They are only what both JSON and NetCDF can hold, so flags are 0 or 1."""
    job, table, summary = rows.job, rows.job.table, rows.survey.summary
    (n_samples, n_dropped), labels = (
        _row_counts(rows),
        rows.series.cube.by if rows.series else table.by,
    )
    attrs: dict[str, Any] = {
        "method": "regress" if table.responses else "density",
        "n_samples": n_samples,
        "n_dropped": n_dropped,
        "columns": [column.name for column in table.axes],
        "column_kinds": [scale.kind for scale in job.scales],
        "column_units": column_units(job),
        "column_long_names": [column.attrs.get("long_name", "") for column in table.axes],
        "bandwidth_method": bandwidth_methods(job),
        "weighted": int(table.weighing.has_weights),
        **_keyword_attrs(rows, windows),
    }
    if any(axis.adapts for axis in job.requests):
        attrs["bandwidth_factor"] = [grid.factor for grid in windows.grids]
        attrs["bandwidth_choice"] = describe_bandwidths(job, windows)
    if table.responses:
        attrs["responses"] = [column.name for column in table.responses]
    if summary is not None and (skewed := _skewed_columns(job, summary)):
        attrs["skewed_columns"] = skewed
    if any(column.calendar for column in table.axes):
        attrs["column_calendars"] = [column.calendar or "" for column in table.axes]
    parts = {
        "by": by,
        "by_column": labels and labels.name != by and labels.name,
        "keep_sums": int(job.options.keep_sums),
        WITHIN_ROWS: int(job.model.within_rows),
    }
    attrs |= {name: value for name, value in parts.items() if value}
    if job.options.keep_sums:
        attrs[PARTS] = [identity(_fingerprint(rows))]
    return attrs | {"fsu_dask_version": __version__, FORMAT_ATTRIBUTE: FORMAT_VERSION}


def _fingerprint(rows: Rows) -> object | None:
    """It tells these rows from others. A lazy cube has none unless a pass has read it."""
    if rows.series and not rows.has_sets:
        return None if rows.series.cube.is_lazy else tokenize(list(rows.series.cube.columns))
    return rows.summary.n, rows.summary.checksum, [scale.epoch for scale in rows.job.scales]


def _skewed_columns(job: Job, summary: Summary) -> list[str]:
    """These may be better off on a log axis."""
    return [
        scale.name
        for scale, axis, is_skewed in zip(job.scales, job.requests, summary.skewed, strict=True)
        if is_skewed
        and not (scale.is_log or scale.kind == "datetime" or axis.boundary == "periodic")
    ]


def _row_counts(rows: Rows) -> tuple[int, int]:
    """Series count the rows that each has room for. What each one uses is in a coordinate."""
    return (rows.series.n_rows, 0) if rows.series else (rows.summary.n, rows.summary.n_missing)


def column_units(job: Job) -> list[str]:
    return [
        column.attrs.get("units", "") if scale.kind == "number" else "s"
        for column, scale in zip(job.table.axes, job.scales, strict=True)
    ]


def _keyword_attrs(rows: Rows, windows: Windows) -> dict[str, Any]:
    """These keywords bear on this result, and come with the values that it was made with."""
    job = rows.job
    settled = dict(vars(job.options))
    settled["boundary"] = [boundary.kind for boundary in rows.survey.boundaries]
    settled["extrapolate"] = not job.model.limited
    factors = [axis.adjust for axis in job.requests]
    settled |= {"degree": job.model.degree, "adjust": factors if set(factors) != {1} else None}
    scales = ["log" if scale.is_log else "linear" for scale in job.scales]
    settled["scale"] = scales if "log" in scales else None
    if any(grid.stretched for grid in windows.grids):
        settled["spacing"] = "stretched"
    if not job.model.kernel.is_approximate:
        settled["tolerance"] = None
    settled["spacing" if job.options.at else "leave_one_out"] = None
    settled |= {name: settled[name] or None for name in ("robust", "cumulative", "simultaneous")}
    return {
        name: int(settled[name]) if isinstance(settled[name], bool) else settled[name]
        for name, own in DECLARED.items()
        if own.stored and settled[name] is not None
        if job.table.responses or own.group != "regression"
    }
