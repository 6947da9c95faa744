"""Whether results can be merged: each has kept its sums, and they are alike."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.results.labelling import CLUSTERED, OF_KEPT_BANDS, WITHIN_ROWS
from fsu_dask.results.settings import Settings
from fsu_dask.spec.scales import shown
from fsu_dask.stages.solve.kept_sums import SUMS, TOTALS, total_names


def mergeable(ds: xr.Dataset, name: str) -> Settings:
    settings = Settings.of(ds, name)
    ds = settings.ds
    if ds.attrs.get("robust"):
        raise InputError(
            f"{name} is a robust fit, whose weights depend on all the rows, so it can't be merged. "
            "Fit all the rows in one job."
        )
    if not (ds.attrs.get("keep_sums") and SUMS in ds and TOTALS in ds):
        raise InputError(
            f"{name} hasn't kept its sums, so it can't be merged. Make it with keep_sums."
        )
    names = total_names(len(ds.attrs.get("responses", ())))
    if ds.sizes["total"] < len(names):
        return replace(settings, ds=_with_extremes(ds, names))
    return settings


def _with_extremes(ds: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Before format 6, a fit's totals lack them. Its `y` could then have been anything.

    A typical weight stands for the least, which is right if all were equal.
    """
    ds = ds.reindex(total=np.array(names, object))
    totals, labels = ds[TOTALS], ds["total"]
    weight, squares = (totals.sel(total=name, drop=True) for name in ("w", "w^2"))
    totals = totals.where(~labels.str.startswith("least"), -np.inf)
    totals = totals.where(~labels.str.startswith("greatest"), np.inf)
    totals = totals.where(labels != "least w", squares / weight.where(weight > 0))
    return ds.assign({TOTALS: totals.variable})


def check_alike(parts: Sequence[Settings], names: Sequence[str]) -> None:
    """Bandwidths that differ between the sets are compared when those are matched."""
    are_shared = not any(part.own_widths for part in parts)
    for part, name in zip(parts[1:], names[1:], strict=True):
        facts = (_facts(own, are_shared) for own in (parts[0], part))
        for (what, first), (_, other) in zip(*facts, strict=False):
            if difference := _difference(first, other):
                one, another = (own.replace("Part ", "part ") for own in (names[0], name))
                raise InputError(
                    f"Can't merge {one} and {another}: they differ in {what}, {difference}. Make "
                    "each later part with like, which takes over the grid, windows and settings."
                )


def _facts(part: Settings, compares_widths: bool) -> Iterator[tuple[str, Any]]:
    """Each decides which follow, so that two parts agree on those until they differ."""
    ds, dimensions = part.ds, part.dimensions
    attrs, keywords = ds.attrs, part.keywords(regression=ds.attrs["method"] == "regress")
    yield "their method", attrs["method"]
    yield "whether they are at points", bool(part.point_columns)
    yield "whether each row has its own bandwidth", bool(part.row_widths)
    yield "their columns", list(dimensions.columns)
    yield "their responses", list(attrs.get("responses", ()))
    yield "the kinds of their columns", list(dimensions.kinds)
    yield "their calendars", list(dimensions.calendars)
    yield "their units", list(dimensions.units)
    yield "which axes are logarithmic", list(dimensions.logs)
    yield "the units of y", ds["estimate"].attrs.get("units") if "estimate" in ds else None
    for name in ("kernel", "combine", "tolerance", "degree", "ridge", "lasso", "confidence"):
        yield name, keywords.get(name)
    for name in ("standard_error", "cumulative", "simultaneous"):
        yield name, name in keywords
    yield "whether they have weights", bool(attrs["weighted"])
    yield "whether they have clusters", bool(attrs.get(CLUSTERED))
    yield "what they have kept", [name for name in OF_KEPT_BANDS if name in ds.data_vars]
    yield "the time zone of their fields", attrs.get("timezone")
    yield "by", attrs.get("by")
    yield "whether they are rotated", dimensions.transform is not None
    yield "their rotation", dimensions.transform
    yield "the origin of their rotation", dimensions.origin
    widths = part.places().widths if compares_widths else None
    for k, dim in enumerate(dimensions.dims):
        boundary = part.boundary(k)
        yield f"the {'points' if part.point_columns else 'grid'} of {dim!r}", part.coordinates(k)
        yield f"the bandwidth of {dim!r}", None if part.row_widths or widths is None else widths[k]
        yield f"the boundary of {dim!r}", (boundary.kind, boundary.low, boundary.high)
    yield "whether each curve ends with its rows", bool(attrs.get(WITHIN_ROWS))
    yield "extrapolate", bool(keywords.get("extrapolate") or not keywords.get("degree"))
    others = sorted(str(dim) for dim in ds[TOTALS].dims if dim != "total")
    yield "their other dimensions", others
    for dim in others:
        if dim != attrs.get("by"):
            yield f"the length of {dim!r}", ds.sizes[dim]
    if (by := attrs.get("by")) in ds.coords and by not in others:
        yield "their group", ds[by].item()


def _difference(first: Any, other: Any) -> str:
    if not isinstance(first, np.ndarray):
        return "" if first == other else f"{shown(first)} against {shown(other)}"
    if first.shape != other.shape:
        return f"{first.size:,} values against {other.size:,}"
    if not len(unequal := np.flatnonzero((first != other) & ~(pd.isna(first) & pd.isna(other)))):
        return ""
    return f"{first.flat[unequal[0]]} against {other.flat[unequal[0]]}"
