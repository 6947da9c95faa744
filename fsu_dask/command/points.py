"""A table of points, block by block, with a result's values as further columns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import dask
import numpy as np
import pyarrow as pa
import xarray as xr
from dask.system import CPU_COUNT

import fsu_dask as fsu
from fsu_dask.interpolation.points import Method
from fsu_dask.readers import ReadOptions, read_columns
from fsu_dask.readers.names import find_column, folded
from fsu_dask.results.labelling import POINT, label_columns


class InterpolatedTable:
    """Iterating yields Arrow tables in the input's row order, and counts their rows."""

    def __init__(
        self,
        result: xr.Dataset,
        inputs: Sequence[str],
        names: Sequence[str] | None,
        method: Method,
        options: ReadOptions,
    ) -> None:
        self._inputs, self._options, self._method = inputs, options, method
        self._columns = read_columns(inputs, None, options, keep_text=True)
        self._source_of_axis = _match_axes(result, list(self._columns), names, inputs[0])
        self._result, self._labels = result.compute(), _label_column(result, list(self._columns))
        self.n_rows = self.n_blank = 0

    def __iter__(self) -> Iterator[pa.Table]:
        attrs = {name: getattr(column, "attrs", {}) for name, column in self._columns.items()}
        for block in _blocks(self._columns):
            points = {axis: block[name] for axis, name in self._source_of_axis.items()}
            self._refuse_text(block, attrs)
            by = None if self._labels is None else block[self._labels]
            values = fsu.interpolate(self._result, points, method=self._method, by=by)
            main = values["estimate" if "estimate" in values else "density"]
            self.n_rows += main.sizes["point"]
            self.n_blank += int(main.isnull().all(set(main.dims) - {"point"}).sum())

            yield _with_values(block, attrs, values, "_interpolated")

    def _refuse_text(self, block: Mapping[str, np.ndarray], attrs: Mapping[str, Any]) -> None:
        """Read an axis that holds text strictly, for an error that names the line and the word."""
        worded = [
            name
            for name in self._source_of_axis.values()
            if block[name].dtype == object and "calendar" not in attrs[name]
        ]
        if worded:
            for _ in _blocks(read_columns(self._inputs, worded, self._options)):
                pass


def rows_with_values(
    result: xr.Dataset, inputs: Sequence[str], options: ReadOptions
) -> Iterator[pa.Table]:
    """The files' rows, for a result that was made at them."""
    columns, first = read_columns(inputs, None, options, keep_text=True), 0
    attrs = {name: getattr(column, "attrs", {}) for name, column in columns.items()}
    for block in _blocks(columns):
        end = first + len(next(iter(block.values())))
        if end <= result.sizes[POINT]:
            values = result.reset_coords(drop=True).isel({POINT: slice(first, end)})
            yield _with_values(block, attrs, values.compute(), "_smoothed")
        first = end
    if first != result.sizes[POINT]:
        raise fsu.InputError(
            f"{inputs[0]} has {first:,} rows with all its columns, but {result.sizes[POINT]:,} "
            "points. Write the values alone, with an --out that ends in .zarr or .nc."
        )


def _with_values(
    block: Mapping[str, np.ndarray], attrs: Mapping[str, Any], values: xr.Dataset, suffix: str
) -> pa.Table:
    """A variable whose name is taken gets the `suffix`."""
    table = {name: _to_arrow(column, attrs[name]) for name, column in block.items()}
    for name, column in _flat_columns(values):
        while name in table:
            name += suffix
        table[name] = _to_arrow(column, {})
    return pa.table(table)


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
        sources = [available[find_column(name, available, path)] for name in names]
    except fsu.InputError as error:
        raise fsu.InputError(
            f"{error} The result's axes are {', '.join(axes)}: name a column for each with --x."
        ) from None
    return dict(zip(axes, sources, strict=True))


def _label_column(result: xr.Dataset, available: Sequence[str]) -> str | None:
    """The one that is named like the result's groups, if there are both."""
    for name in label_columns(result) if result.attrs.get("by") in result.dims else ():
        found = [own for own in available if folded(own) == folded(name)]
        if found:
            return name if name in found else found[0]
    return None


def _blocks(columns: Mapping[str, Any]) -> Iterator[dict[str, np.ndarray]]:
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


def _to_arrow(column: np.ndarray, attrs: Mapping[str, str]) -> pa.Array:
    column = column.astype(column.dtype.newbyteorder("="), copy=False)
    if "calendar" in attrs:
        # Arrow's dates have no 30 February.
        return pa.array([date and date.isoformat() for date in column], pa.large_string())
    if column.dtype.kind in "OSU":
        try:
            return pa.array(column, pa.large_string(), from_pandas=True)
        except pa.ArrowException:
            cells = [None if cell is None or cell != cell else str(cell) for cell in column]
            return pa.array(cells, pa.large_string())
    array = pa.array(column, from_pandas=True)
    if "timezone" in attrs and pa.types.is_timestamp(array.type):
        return array.cast(pa.timestamp(array.type.unit, "UTC"))
    return array
