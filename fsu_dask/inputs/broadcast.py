"""Broadcasting xarray variables against each other by dimension name."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.inputs.containers import RawColumn
from fsu_dask.inputs.libraries import is_dask_array, is_variable
from fsu_dask.inputs.plain import made_plain


def flatten_variables(arguments: list[list[RawColumn]], keep_order: bool) -> None:
    """Replace each xarray Variable among the columns of x, y and weights by its flat values.

    Lazy variables are flattened chunk by chunk, which moves no data but changes the order of
    the rows. That isn't done with `keep_order`, or when other columns pair up by position.
    """
    groups = [[column for column in columns if is_variable(column.values)] for columns in arguments]
    keep_order = keep_order or sum(map(len, groups)) < sum(map(len, arguments))
    groups = [group for group in groups if group]
    # Arguments along one dimension each are columns, whatever that dimension is called.
    if any(len({dim for column in group for dim in column.values.dims}) != 1 for group in groups):
        groups = [[column for group in groups for column in group]]
    for group in groups:
        _flatten_together(group, keep_order)


def _flatten_together(columns: list[RawColumn], keep_order: bool) -> None:
    sizes, chunks = dimension_sizes(columns), leading_chunks(columns)
    for column in columns:
        variable = column.values
        if len(sizes) == 1 and variable.ndim == 1:
            column.values = variable.data
            continue
        data, shape = plain_along(column, list(sizes)), tuple(sizes.values())
        if chunks:
            wanted = tuple(chunks.get(dim, "auto") for dim in sizes)
            column.values = _flatten_lazily(data, shape, wanted, keep_order)
        else:
            column.values = np.broadcast_to(data, shape).reshape(-1)


def plain_along(column: RawColumn, dims: list[Hashable]) -> Any:
    """A Variable's plain values along these dimensions, with length one along those it lacks."""
    variable, data = column.values, column.values.data
    # Converting before broadcasting converts each value once, and while it has its mask.
    if not column.holds_labels:
        data, facts = made_plain(data, str(column.name))
        column.facts = {**column.facts, **facts}
    data = data.transpose([variable.dims.index(dim) for dim in dims if dim in variable.dims])
    return data[(..., *(slice(None) if dim in variable.dims else None for dim in dims))]


def leading_chunks(columns: list[RawColumn]) -> dict[Hashable, Any]:
    """Along each dimension, those of the lazy variable that has the most dimensions."""
    chunks: dict[Hashable, Any] = {}
    for column in sorted(columns, key=lambda column: column.values.ndim):
        chunks.update(column.values.chunksizes)
    return chunks


def dimension_sizes(columns: list[RawColumn]) -> dict[Hashable, int]:
    """All dimensions, in the order of the variable that has the most."""
    sizes: dict[Hashable, int] = {}
    for column in sorted(columns, key=lambda column: -column.values.ndim):
        for dim, size in column.values.sizes.items():
            if sizes.setdefault(dim, size) != size:
                raise InputError(
                    f"Column {column.name!r} has length {size} along {dim!r}, but another has "
                    f"{sizes[dim]}. Align them first, for example with xarray.align."
                )
    return sizes


def _flatten_lazily(data: Any, shape: tuple[int, ...], wanted: tuple, keep_order: bool) -> Any:
    import dask.array as da

    chunks = da.core.normalize_chunks(wanted, shape, dtype=np.float64)
    if keep_order and any(len(along) > 1 for along in chunks[1:]):
        whole_rows = ("auto",) + (-1,) * (len(shape) - 1)
        chunks = da.core.normalize_chunks(whole_rows, shape, dtype=np.float64)
    own = tuple(
        along if size == full else (1,)
        for along, size, full in zip(chunks, data.shape, shape, strict=True)
    )
    data = data.rechunk(own) if is_dask_array(data) else da.from_array(data, chunks=own)
    full = da.broadcast_to(data, shape, chunks=chunks)
    return da.reshape_blockwise(full, (full.size,)) if full.ndim > 1 else full
