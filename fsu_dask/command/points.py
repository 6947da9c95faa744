"""A table of points, block by block, with a result's values as further columns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import dask
import numpy as np
import pyarrow as pa
import xarray as xr
from dask.system import CPU_COUNT

import fsu_dask as fsu
from fsu_dask.command.columns import Files
from fsu_dask.command.stored_rows import StoredRows
from fsu_dask.inputs import integers
from fsu_dask.interpolation.points import Method
from fsu_dask.readers import ReadOptions
from fsu_dask.readers.markers import as_number, blanked
from fsu_dask.readers.names import find_column, folded
from fsu_dask.readers.time_fields import TimeField
from fsu_dask.results.labelling import POINT, label_columns, names_of_kept

Columns = dict[str, np.ndarray]


class InterpolatedTable:
    """Iterating yields Arrow tables in the input's row order, and counts their rows.

    A table that `is_typed` has numbers and dates in place of the cells of delimited text.
    """

    def __init__(
        self,
        result: xr.Dataset,
        inputs: Sequence[str],
        names: Sequence[str] | None,
        method: Method,
        options: ReadOptions,
        is_typed: bool,
    ) -> None:
        self._files, self._method = Files(inputs, options, result.attrs.get("timezone")), method
        clues = self._files.stored_names(names or result.attrs["columns"])
        self._rows = StoredRows(inputs, options, clues)
        self._source_of_axis = _match_axes(result, self._rows.names, names, inputs[0])
        self._result = _without_sums(result).compute()
        self._labels = _label_column(result, self._rows.names)
        self._is_typed = is_typed
        self.n_rows = self.n_blank = 0

    def __iter__(self) -> Iterator[pa.Table]:
        for table, block in self._tables_and_points():
            points = {axis: block[name] for axis, name in self._source_of_axis.items()}
            by = None if self._labels is None else self._like_groups(block[self._labels])
            values = fsu.interpolate(self._result, points, method=self._method, by=by)
            main = values["estimate" if "estimate" in values else "density"]
            self.n_rows += main.sizes["point"]
            self.n_blank += int(main.isnull().all(set(main.dims) - {"point"}).sum())
            yield _with_values(table, values, "_interpolated")

    def _tables_and_points(self) -> Iterator[tuple[pa.Table, Columns]]:
        axes = list(self._source_of_axis.values())
        names = [*axes, self._labels] if self._labels else axes
        blocks = self._rows.typed_blocks() if self._is_typed else self._rows.blocks()
        if self._rows.formats <= {"netcdf", "zarr"}:
            # Read alone, the axes wouldn't be repeated along the other variables' dimensions.
            for arrays, table in blocks:
                yield table, {name: self._among(arrays, name) for name in names}
            return
        columns = self._files.read(axes, names[len(axes) :]).values
        points = _Queue({name: columns[name] for name in names})
        for _, table in blocks:
            yield table, points.take(len(table))
        points.check_is_empty()

    def _among(self, arrays: Columns, name: str) -> np.ndarray:
        field = None if name in arrays else TimeField.named(name)
        values = blanked(arrays[field.column if field else name], self._files.options.na_value)
        return field.of(values, None) if field else values

    def _like_groups(self, labels: np.ndarray) -> np.ndarray:
        """Labels in cells are read as written, while the result's may have become numbers."""
        if labels.dtype != object or self._result[self._result.attrs["by"]].dtype.kind not in "iuf":
            return labels
        numbers = {own: as_number(own) for own in set(labels) if isinstance(own, str)}
        return np.array([numbers.get(own, own) for own in labels], object)


class _Queue:
    """Hands out the rows of some columns in runs of any length."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        self._blocks = _blocks(columns)
        self._rest = next(self._blocks)

    def take(self, count: int) -> Columns:
        runs = [self._rest]
        while sum(map(_length, runs)) < count:
            if (block := next(self._blocks, None)) is None:
                raise _unequal_rows()
            runs.append(block)
        rows = {
            name: integers.joined([run[name] for run in runs], column.dtype)
            for name, column in self._rest.items()
        }
        self._rest = {name: column[count:] for name, column in rows.items()}
        return {name: column[:count] for name, column in rows.items()}

    def check_is_empty(self) -> None:
        if _length(self._rest) or any(map(_length, self._blocks)):
            raise _unequal_rows()


def _length(block: Columns) -> int:
    return len(next(iter(block.values())))


def _unequal_rows() -> fsu.InputError:
    return fsu.InputError(
        "The axes alone have another number of rows than the whole table. Give files of one "
        "format, and --header-line for text."
    )


def rows_with_values(
    result: xr.Dataset, inputs: Sequence[str], options: ReadOptions, is_typed: bool
) -> Iterator[pa.Table]:
    """The files' rows, for a result that was made at them."""
    clues = Files(inputs, options).stored_names(result.attrs["columns"])
    rows, first, result = StoredRows(inputs, options, clues), 0, _without_sums(result)
    for _, table in rows.typed_blocks() if is_typed else rows.blocks():
        end = first + len(table)
        if end <= result.sizes[POINT]:
            values = result.reset_coords(drop=True).isel({POINT: slice(first, end)})
            yield _with_values(table, values.compute(), "_smoothed")
        first = end
    if first != result.sizes[POINT]:
        raise fsu.InputError(
            f"{inputs[0]} has {first:,} rows with all its columns, but {result.sizes[POINT]:,} "
            "points. Write the values alone, with an --out that ends in .zarr or .nc."
        )


def _without_sums(result: xr.Dataset) -> xr.Dataset:
    """They are for merging, and no values of a point."""
    kept = names_of_kept(result.data_vars) if result.attrs.get("keep_sums") else []
    return result.drop_vars(kept, errors="ignore")


def _with_values(table: pa.Table, values: xr.Dataset, suffix: str) -> pa.Table:
    """A variable whose name is taken gets the `suffix`."""
    for name, column in _flat_columns(values):
        while name in table.column_names:
            name += suffix
        table = table.append_column(name, pa.array(column, from_pandas=True))
    return table


def _match_axes(
    result: xr.Dataset, available: list[str], names: Sequence[str] | None, path: str
) -> dict[str, str]:
    axes = result.attrs["columns"]
    if names is None:
        is_bare_array = available == [f"x{index}" for index in range(len(axes))]
        names = available if is_bare_array and set(axes) != set(available) else axes
    if len(names) != len(axes):
        raise fsu.InputError(f"Give --x once for each axis, in this order: {', '.join(axes)}.")
    try:
        sources = [_source(name, available, path) for name in names]
    except fsu.InputError as error:
        raise fsu.InputError(
            f"{error} The result's axes are {', '.join(axes)}: name a column for each with --x."
        ) from None
    return dict(zip(axes, sources, strict=True))


def _source(name: str, available: Sequence[str], path: str) -> str:
    """The table's spelling of a column, or of a field of its times."""
    if folded(name) not in map(folded, available) and (field := TimeField.named(name)):
        return f"{available[find_column(field.column, available, path)]}.{field.field}"
    return available[find_column(name, available, path)]


def _label_column(result: xr.Dataset, available: Sequence[str]) -> str | None:
    """The one that is named like the result's groups, if there are both."""
    for name in label_columns(result) if result.attrs.get("by") in result.dims else ():
        found = [own for own in available if folded(own) == folded(name)]
        if found:
            return name if name in found else found[0]
        if (field := TimeField.named(name)) and folded(field.column) in map(folded, available):
            return _source(name, available, "")
    return None


def _blocks(columns: Mapping[str, Any]) -> Iterator[Columns]:
    arrays = [c.data if isinstance(c, xr.Variable) else c for c in columns.values()]
    if not dask.is_dask_collection(arrays[0]):
        yield dict(zip(columns, arrays, strict=True))
        return
    # Unoptimised, the columns of a block keep the one task that reads them all.
    blocks = list(zip(*(array.to_delayed(optimize_graph=False) for array in arrays), strict=True))
    for start in range(0, len(blocks), CPU_COUNT):
        for block in dask.compute(*blocks[start : start + CPU_COUNT], optimize_graph=False):
            yield dict(zip(columns, block, strict=True))


def _flat_columns(values: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """One column per variable, response and axis, such as gradient_arr_delay_hour."""
    for name, variable in values.data_vars.items():
        variable = variable.transpose(..., "point")
        labels = [values[dim].values for dim in variable.dims[:-1]]
        for index in np.ndindex(variable.shape[:-1]):
            parts = [str(label[place]) for label, place in zip(labels, index, strict=True)]
            yield "_".join([str(name), *parts]), variable.values[index]
