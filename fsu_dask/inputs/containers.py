"""Splitting an array, frame, mapping or Dataset into its columns, with what is known of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.inputs.arrow import ArrowColumns, speaks_arrow
from fsu_dask.inputs.libraries import (
    is_dask_array,
    is_dask_series,
    is_frame,
    is_instance,
    is_variable,
)
from fsu_dask.inputs.quantities import unwrapped
from fsu_dask.inputs.sequences import from_sequence

# From the names that a table offers to those to take, by what to call them. None takes all.
Selection = Callable[[Sequence[str]], Mapping[str, str] | None]

_SELECT = " Select the columns to use."


@dataclass
class RawColumn:
    """A column as the user gave it."""

    name: str | None
    values: Any  # NumPy, pandas, xarray Variable, Dask array or Dask Series
    index: int | None = None  # its place in `values`, if that is a Dask array of shape (N, d)
    attrs: Mapping[Any, Any] = field(default_factory=dict)
    row_index: Any = None  # of a pandas Series
    coords: Any = None  # of an xarray DataArray
    unit: Any = None  # Pint's or astropy's
    facts: Mapping[str, str] = field(default_factory=dict)  # of values that are plain already
    run: object | None = None  # of the query that it comes from
    holds_labels: bool = False  # of groups, so it needn't be numbers


class OneColumn(dict[str, Any]):
    """A column under its name, which unlike a table of one column adds no dimension."""


def split_columns(
    data: Any, argument: str, limit: int | None, select: Selection | None = None
) -> tuple[list[RawColumn], bool]:
    """The columns of `data`, at most `limit`, and whether it was a table, not a single column."""
    if speaks_arrow(data):
        arrow = ArrowColumns(data)
        if not arrow.is_table:
            return [_only_column(arrow)], False
        chosen = chosen_keys(arrow.names, argument, limit, select)
        found, _ = arrow_columns(arrow, list(chosen.values()))
        return [replace(found[key], name=name or None) for name, key in chosen.items()], True
    if (keys := keys_of(data)) is not None:
        chosen = chosen_keys(keys, argument, limit, select, offered_by(data))
        columns = [_member(data[key], name, argument) for name, key in chosen.items()]
        return columns, not isinstance(data, OneColumn)
    column = _as_column(data, argument)
    values = column.values
    if is_variable(values) or values.ndim == 1:
        return [column], False
    if values.ndim != 2:
        raise InputError(
            f"{argument} has shape {values.shape}. Pass one row per point, as (N,) or (N, d), "
            "or an xarray Dataset, which is flattened."
        )
    if np.isnan(values.shape[1]):
        values = values.copy().compute_chunk_sizes()
    width = values.shape[1]
    hint = f" Its shape is {values.shape}: if each row is an axis, transpose it."
    _check_width(width, argument, limit, hint if values.shape[0] < width else _SELECT)
    if is_dask_array(values):
        return [RawColumn(None, values, index, unit=column.unit) for index in range(width)], True
    return [RawColumn(None, values[:, index], unit=column.unit) for index in range(width)], True


def keys_of(data: Any) -> list[Any] | None:
    """What `data[key]` gives the columns for, if it is a table."""
    if is_frame(data) or is_instance(data, "astropy.table", "Table"):
        return list(data.columns)
    if isinstance(data, Mapping):
        return list(data)
    fields = getattr(getattr(data, "dtype", None), "names", None)
    return list(fields) if fields and not is_instance(data, "xarray", "DataArray") else None


def offered_by(data: Any) -> list[Any]:
    """The keys of a table, and of a Dataset also those of its coordinates."""
    return list(data.variables) if is_instance(data, "xarray", "Dataset") else keys_of(data) or []


def chosen_keys(
    keys: list[Any],
    argument: str,
    limit: int | None,
    select: Selection | None,
    offered: list[Any] | None = None,
) -> dict[str, Any]:
    """The keys to take, by the names of their columns. A selection may take any `offered`."""
    key_of = {str(key): key for key in offered or keys}
    selected = None if select is None else select(list(key_of))
    names = [str(key) for key in keys]
    for name in names if selected is None else selected.values():
        if names.count(name) > 1:
            raise InputError(f"{argument} has two columns named {name!r}. Rename or drop one.")
    if selected is not None:
        return {name: key_of[found] for name, found in selected.items()}
    _check_width(len(keys), argument, limit, _SELECT)
    return dict(zip(names, keys, strict=True))


def _check_width(width: int, argument: str, limit: int | None, hint: str) -> None:
    if width == 0:
        raise InputError(f"{argument} has no columns. Pass at least one.")
    if limit is not None and width > limit:
        raise InputError(f"{argument} has {width} columns, and the limit is {limit}.{hint}")


def _member(data: Any, name: str, argument: str) -> RawColumn:
    label = f"Column {name!r} of {argument}"
    if isinstance(data, RawColumn):
        return replace(data, name=name)
    if speaks_arrow(data):
        arrow = ArrowColumns(data)
        _check_width(len(arrow.names), label, 1, _SELECT)
        return replace(_only_column(arrow), name=name or None)
    column = _as_column(data, label)
    if column.values.ndim != 1 and not is_variable(column.values):
        raise InputError(
            f"{label} has shape {column.values.shape}. "
            "Give it one value per point, for example with ravel()."
        )
    return replace(column, name=name)


def arrow_columns(
    arrow: ArrowColumns, names: Sequence[str], of_labels: Sequence[str] = ()
) -> tuple[dict[str, RawColumn], dict[str, RawColumn]]:
    """Some columns of numbers and some of labels, by name, from one reading."""
    plain, labels = arrow.read(names, of_labels)
    columns = {
        name: RawColumn(name or None, values, facts=facts, run=arrow.run)
        for name, (values, facts) in zip(names, plain, strict=True)
    }
    pairs = zip(of_labels, labels, strict=True)
    return columns, {name: RawColumn(name or None, own, run=arrow.run) for name, own in pairs}


def _only_column(arrow: ArrowColumns) -> RawColumn:
    return arrow_columns(arrow, arrow.names)[0][arrow.names[0]]


def _as_column(data: Any, label: str) -> RawColumn:
    """Anything array-like, of any shape, with the name, attributes and labels that it carries."""
    if is_instance(data, "xarray", "DataArray"):
        column = _as_column(data.variable, label)
        return replace(column, name=_name_of(data), coords=data.coords)
    if is_variable(data):
        values, unit = unwrapped(data.data)
        variable = data if unit is None else data.copy(deep=False, data=values)
        return RawColumn(None, variable, attrs=data.attrs, unit=unit)
    if is_instance(data, "dask.dataframe", "Index"):
        return RawColumn(_name_of(data), data.to_series())
    if is_dask_series(data):
        return RawColumn(_name_of(data), data)
    if is_instance(data, "zarr", "Array"):
        import dask.array as da

        return RawColumn(None, da.from_zarr(data), attrs=dict(data.attrs))
    if is_instance(data, "netCDF4", "Variable"):  # only indexing applies its mask
        return RawColumn(None, data[...], attrs=vars(data))
    if is_instance(data, "scipy.io", "netcdf_variable"):
        return RawColumn(None, data[...])
    values, unit = unwrapped(data)
    if is_instance(data, "pandas", "Series", "Index"):
        index = data.index if is_instance(data, "pandas", "Series") else None
        return RawColumn(_name_of(data), values, row_index=index, unit=unit)
    if is_dask_array(values):
        attrs = getattr(values, "attrs", {})  # as `read` sets them, where xarray can't be used
        return RawColumn(attrs.get("name"), values, attrs=attrs, unit=unit)
    if not isinstance(values, np.ma.MaskedArray) and not is_instance(
        values, "pandas.api.extensions", "ExtensionArray"
    ):
        values, unit = from_sequence(values, unit, label)
    return RawColumn(None, values, unit=unit)


def _name_of(data: Any) -> str | None:
    return None if data.name is None else str(data.name)
