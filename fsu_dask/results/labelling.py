"""The names in a result, and finding them again after xarray or a file has changed its form."""

import re
import unicodedata
from collections.abc import Container, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.results.text_lists import as_list
from fsu_dask.stages.solve.band_parts import LOWER, UPPER
from fsu_dask.stages.solve.cumulative import CDF
from fsu_dask.stages.solve.kept_sums import FOLD_SUMS, FOLD_WEIGHTS
from fsu_dask.stages.solve.stretches import STRETCHES

POINT = "point"  # the dimension of a result that has no grid
GROUP_SIZES, SERIES_SIZES = "group_size", "series_size"
OF_KEPT_SUMS = ("sums", "term", "totals", "total")  # two variables, each with its dimension
# What a band or clusters add to those: variables, with their own dimensions.
OF_KEPT_BANDS = {
    FOLD_SUMS: ("fold", "fold_term"),
    FOLD_WEIGHTS: ("fold",),
    STRETCHES: ("stretch", "stretch_term"),
}
CLUSTERED = "clustered"  # of a result whose rows had `cluster`
WITHIN_ROWS = "within_rows"  # of a result in which each set's curve is blank beyond its rows
NATURAL_BOUNDS = "natural_bounds"  # of an axis whose rows suggested its reflecting bounds
# Holds a `units` attribute that would make xarray turn plain numbers into dates.
SHIELDED_UNITS = "original_units"
# These have an entry per column or response. NetCDF gives a list of one back as its item.
PER_COLUMN_ATTRIBUTES = (
    *("columns", "column_kinds", "column_units", "column_long_names", "column_calendars"),
    *("bandwidth_method", "bandwidth_factor", "bandwidth_choice", "adjust", "boundary", "scale"),
)
LIST_ATTRIBUTES = (
    *PER_COLUMN_ATTRIBUTES,
    *("responses", "inputs", "dim", "other_dims", "skewed_columns", "parts", "like_parts"),
)

# In every result. Any other variable's name is reserved only in those that hold it.
RESERVED = (
    *("density", "n_points", "estimate", "gradient", "degree", "standard_error"),
    *("axis", "response", "origin", "transform", "component", "zarr.json"),
)
_NOT_IN_A_PATH = re.compile(r"[/\\\x00-\x1f\ud800-\udfff]|^\.|^(?=__)_+|^$")
_MOST_NAME_BYTES = 200


def dimension_names(
    columns: Sequence[str], variables: Iterable[str] = (), reserved: Iterable[str] = RESERVED
) -> list[str]:
    """The columns' names, changed only where Zarr or the result's own names rule them out."""
    taken = {*reserved, *(name.casefold() for name in variables)}

    def claim(name: str) -> bool:
        # Some file systems don't tell letter cases or Unicode forms apart.
        folded = unicodedata.normalize("NFC", name).casefold()
        needed = {folded, f"bandwidth_{folded}"}
        is_free = not needed & taken
        taken.update(needed if is_free else ())
        return is_free

    dims = [
        _NOT_IN_A_PATH.sub("_", name).encode()[:_MOST_NAME_BYTES].decode(errors="ignore")
        for name in columns
    ]
    kept = [dim == name and claim(name) for dim, name in zip(dims, columns, strict=True)]
    for place in (place for place, is_kept in enumerate(kept) if not is_kept):
        while dims[place] in columns or not claim(dims[place]):
            dims[place] += "_" if dims[place].strip("_") else "x"
    return dims


def reserved_against_sets(rotated: bool) -> list[str]:
    """Groups and series may have names that only a rotation needs, such as a flight's `origin`."""
    return [name for name in RESERVED if rotated or name not in ("origin", "component")]


def label_columns(ds: xr.Dataset) -> list[str]:
    """What a table of points may call the labels of a result's groups."""
    names = dict.fromkeys([ds.attrs.get("by_column", ds.attrs["by"]), ds.attrs["by"]])
    return [name for name in names if name not in ds.attrs["columns"]]


def names_of_parts(ds: xr.Dataset) -> list[str]:
    """Groups, series, kept sums, a band or a cdf have taken these, so no axis has them."""
    names = [ds.attrs["by"], GROUP_SIZES] if "by" in ds.attrs else []
    if "dim" in ds.attrs:
        names += [SERIES_SIZES, *as_list(ds.attrs.get("other_dims", []))]
    names += [CDF.name] * bool(ds.attrs.get("cumulative"))
    names += [LOWER, UPPER] * ("confidence" in ds.attrs)
    names += ["quantile"] * ({"quantile", "bandwidth_quantile_"} <= ds.coords.keys())
    return names + (names_of_kept(ds.data_vars) if ds.attrs.get("keep_sums") else [])


def names_of_kept(variables: Container[Any]) -> list[str]:
    """Kept sums take these names, in a result with these variables."""
    of_bands = ((name, *dims) for name, dims in OF_KEPT_BANDS.items() if name in variables)
    return [*OF_KEPT_SUMS, *chain(*of_bands)]


def point_columns(columns: Sequence[str], rotated: bool, taken: Sequence[str] = ()) -> list[str]:
    """The names of the coordinates of a result along `point`."""
    widths = [f"bandwidth_pc{k}" for k in range(len(columns) * rotated)]
    return dimension_names(columns, [POINT, *widths, *taken])


def point_coordinates(ds: xr.Dataset) -> dict[str, str]:
    """The column of each such coordinate, if the result was made at points."""
    columns = as_list(ds.attrs["columns"]) if {"at", "columns"} <= ds.attrs.keys() else []
    names = point_columns(columns, "transform" in ds.variables, names_of_parts(ds))
    return dict(zip(names, columns, strict=True))


def restored(ds: xr.Dataset) -> xr.Dataset:
    """A shallow copy of a result, without the changes of being stored and opened."""
    # CF lists coordinates with spaces between them, so a name with a space can't be listed.
    columns = [name for name in point_coordinates(ds) if name in ds.data_vars]
    widths = (f"bandwidth_{name}" for name in (*ds.coords, *columns))
    others = (*widths, *([ds.attrs["by"]] if "by" in ds.attrs else []))
    ds = ds.copy().set_coords([*columns, *(name for name in others if name in ds.data_vars)])
    for variable in ds.variables.values():
        if SHIELDED_UNITS in variable.attrs:
            variable.attrs["units"] = variable.attrs.pop(SHIELDED_UNITS)
    ds.attrs = with_lists(ds.attrs)
    return ds


def with_lists(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Give the attributes of a result that was read from a file, with lists where they belong."""
    return {**attrs, **{name: as_list(attrs[name]) for name in LIST_ATTRIBUTES if name in attrs}}


def spelled_label(label: Any) -> str:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return f"{label:.10g}" if isinstance(label, float | np.floating) else str(label)
