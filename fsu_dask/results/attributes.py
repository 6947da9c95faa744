"""The attributes that say how a result was made."""

from typing import Any

from dask.base import tokenize

from fsu_dask.planning.plan import ResultPlan
from fsu_dask.planning.report import bandwidth_methods, describe_bandwidths
from fsu_dask.results.lineage import PARTS, identity
from fsu_dask.series.plan import SeriesPlan
from fsu_dask.spec.keywords import DECLARED
from fsu_dask.stages.sample.scan import Summary
from fsu_dask.version import FORMAT_ATTRIBUTE, FORMAT_VERSION, __version__


def attributes_of(plan: ResultPlan, summary: Summary | None, by: str | None) -> dict[str, Any]:
    """Only what both JSON and NetCDF can hold, so flags are 0 or 1."""
    table, (n_samples, n_dropped) = plan.job.table, _row_counts(plan, summary)
    attrs: dict[str, Any] = {
        "method": "regress" if table.responses else "density",
        "n_samples": n_samples,
        "n_dropped": n_dropped,
        "columns": [column.name for column in table.axes],
        "column_kinds": [scale.kind for scale in plan.job.scales],
        "column_units": column_units(plan),
        "column_long_names": [column.attrs.get("long_name", "") for column in table.axes],
        "bandwidth_method": bandwidth_methods(plan),
        "weighted": int(table.weighted),
        **_keyword_attrs(plan),
    }
    if any(axis.adapts for axis in plan.job.requests):
        attrs["bandwidth_factor"] = [grid.factor for grid in plan.grids]
        attrs["bandwidth_choice"] = describe_bandwidths(plan)
    if table.responses:
        attrs["responses"] = [column.name for column in table.responses]
    if summary is not None and (skewed := _skewed_columns(plan, summary)):
        attrs["skewed_columns"] = skewed
    if any(column.calendar for column in table.axes):
        attrs["column_calendars"] = [column.calendar or "" for column in table.axes]
    parts = {
        "by": by,
        "by_column": table.by and table.by.name != by and table.by.name,
        "keep_sums": int(plan.job.options.keep_sums),
    }
    attrs |= {name: value for name, value in parts.items() if value}
    if plan.job.options.keep_sums:
        attrs[PARTS] = [identity(_fingerprint(plan, summary))]
    return attrs | {"fsu_dask_version": __version__, FORMAT_ATTRIBUTE: FORMAT_VERSION}


def _fingerprint(plan: ResultPlan, summary: Summary | None) -> object | None:
    """Of the rows. A lazy cube has none, since it isn't read until its result is computed."""
    if isinstance(plan, SeriesPlan):
        return None if plan.cube.is_lazy else tokenize(list(plan.cube.columns))
    assert summary is not None
    return summary.n, summary.checksum, [scale.epoch for scale in plan.job.scales]


def _skewed_columns(plan: ResultPlan, summary: Summary) -> list[str]:
    """Those that may be better off on a log axis."""
    return [
        scale.name
        for scale, axis, is_skewed in zip(
            plan.job.scales, plan.job.requests, summary.skewed, strict=True
        )
        if is_skewed
        and not (scale.is_log or scale.kind == "datetime" or axis.boundary == "periodic")
    ]


def _row_counts(plan: ResultPlan, summary: Summary | None) -> tuple[int, int]:
    """Series count the rows that each has room for. What each one uses is in a coordinate."""
    if isinstance(plan, SeriesPlan):
        return plan.cube.n_rows, 0
    assert summary is not None
    return summary.n, summary.n_dropped


def column_units(plan: ResultPlan) -> list[str]:
    return [
        column.attrs.get("units", "") if scale.kind == "number" else "s"
        for column, scale in zip(plan.job.table.axes, plan.job.scales, strict=True)
    ]


def _keyword_attrs(plan: ResultPlan) -> dict[str, Any]:
    """The keywords that bear on this result, with the values that it was made with."""
    job, settled = plan.job, dict(vars(plan.job.options))
    settled |= {"boundary": [a.boundary for a in job.requests], "extrapolate": job.extrapolates}
    scales = ["log" if scale.is_log else "linear" for scale in job.scales]
    settled["scale"] = scales if "log" in scales else None
    if any(grid.stretched for grid in plan.grids):
        settled["spacing"] = "stretched"
    if not job.model.kernel.is_approximate:
        settled["tolerance"] = None
    settled["spacing" if job.options.at else "leave_one_out"] = None
    settled |= {name: settled[name] or None for name in ("robust", "cumulative")}
    return {
        name: int(settled[name]) if isinstance(settled[name], bool) else settled[name]
        for name, own in DECLARED.items()
        if own.stored and settled[name] is not None
        if job.table.responses or own.group != "regression"
    }
