"""Splitting an array, frame, mapping or Dataset into its columns, without touching the values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.inputs.values import is_instance

_SELECT = " Select the columns to use."


@dataclass
class RawColumn:
    """A column as the user gave it."""

    name: str | None
    values: Any  # NumPy, pandas, xarray Variable, Dask array or Dask Series
    index: int | None = None  # its place in `values`, if that is a Dask array of shape (N, d)
    attrs: Mapping[Any, Any] = field(default_factory=dict)


def is_dask_array(values: object) -> bool:
    return is_instance(values, "dask.array", "Array")


def is_dask_series(values: object) -> bool:
    return is_instance(values, "dask.dataframe", "Series")


def is_frame(values: object) -> bool:
    return is_instance(values, "pandas", "DataFrame") or is_instance(
        values, "dask.dataframe", "DataFrame"
    )


def split_columns(data: Any, argument: str, limit: int | None) -> tuple[list[RawColumn], bool]:
    """The columns of `data`, at most `limit`, and whether it was a table, not a single column."""
    if is_instance(data, "pyarrow", "Table", "RecordBatch"):
        data = dict(zip(_distinct(data.column_names, argument), data.columns, strict=True))
    if is_frame(data) or isinstance(data, Mapping):
        return _named_columns(data, list(data.columns if is_frame(data) else data), argument, limit)
    column = _as_column(data, argument)
    values = column.values
    if is_instance(values, "xarray", "Variable"):
        return [column], False
    fields = getattr(values.dtype, "names", None)
    if fields:
        return _named_columns(values, list(fields), argument, limit)
    if values.ndim == 1:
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
        return [RawColumn(None, values, index) for index in range(width)], True
    return [RawColumn(None, values[:, index]) for index in range(width)], True


def _named_columns(
    data: Any, keys: list[Any], argument: str, limit: int | None
) -> tuple[list[RawColumn], bool]:
    _check_width(len(keys), argument, limit, _SELECT)
    columns = []
    for key, name in zip(keys, _distinct(keys, argument), strict=True):
        column = _as_column(data[key], f"Column {name!r} of {argument}")
        if column.values.ndim != 1 and not is_instance(column.values, "xarray", "Variable"):
            raise InputError(
                f"Column {name!r} of {argument} has shape {column.values.shape}. "
                "Give it one value per point, for example with ravel()."
            )
        column.name = name
        columns.append(column)
    return columns, True


def _distinct(keys: list[Any], argument: str) -> list[str]:
    names = [str(key) for key in keys]
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{argument} has two columns named {repeated!r}. Rename or drop one.")
    return names


def _check_width(width: int, argument: str, limit: int | None, hint: str) -> None:
    if width == 0:
        raise InputError(f"{argument} has no columns. Pass at least one.")
    if limit is not None and width > limit:
        raise InputError(f"{argument} has {width} columns, and the limit is {limit}.{hint}")


def _as_column(data: Any, label: str) -> RawColumn:
    """Anything array-like, of any shape, with the name and attributes that it carries."""
    if isinstance(data, np.ma.MaskedArray) or is_dask_array(data):
        return RawColumn(None, data)
    if isinstance(data, np.ndarray):
        return RawColumn(None, np.asarray(data))
    if is_instance(data, "zarr", "Array"):
        import dask.array as da

        return RawColumn(None, da.from_zarr(data), attrs=dict(data.attrs))
    if is_instance(data, "xarray", "Variable"):
        return RawColumn(None, data, attrs=data.attrs)
    if is_instance(data, "xarray", "DataArray"):
        return RawColumn(_name_of(data), data.variable, attrs=data.attrs)
    if is_instance(data, "dask.dataframe", "Index"):
        return RawColumn(_name_of(data), data.to_series())
    if is_dask_series(data) or is_instance(data, "pandas", "Series", "Index"):
        return RawColumn(_name_of(data), data)
    if is_instance(data, "pandas.api.extensions", "ExtensionArray"):
        return RawColumn(None, data)
    if is_instance(data, "pyarrow", "Array", "ChunkedArray"):
        return RawColumn(None, data.to_pandas())
    return RawColumn(None, _from_sequence(data, label))


def _name_of(data: Any) -> str | None:
    return None if data.name is None else str(data.name)


def _from_sequence(data: Any, label: str) -> np.ndarray:
    is_list = isinstance(data, list | tuple)
    if is_list and data and (is_dask_array(data[0]) or is_dask_series(data[0])):
        raise InputError(f"{label} is a list of Dask columns. Pass them as a dict, by name.")
    try:
        values = np.asarray(data)
    except ValueError as error:
        raise InputError(
            f"{label} has rows of unequal lengths. Give each point one value per column."
        ) from error
    if values.ndim == 0:
        shown = repr(data)[:60] if np.isscalar(data) or data is None else type(data).__name__
        raise InputError(
            f"{label} must hold one value per point, but is {shown}. "
            "Pass the data itself: an array, a list, a DataFrame or a dict of columns."
        )
    # NumPy gives all columns the type of one text or timedelta cell; objects keep them apart.
    if is_list and values.ndim == 2 and values.dtype.kind in "USm":
        return np.array(data, dtype=object)
    return values
