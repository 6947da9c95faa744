"""Labelled columns, put in one order by their labels or refused where that can't be done."""

from collections.abc import Hashable, Sequence
from typing import Any

from fsu_dask.errors import InputError
from fsu_dask.inputs.containers import RawColumn
from fsu_dask.inputs.labels import OtherLabelsError, check_same_index, matching_order
from fsu_dask.inputs.libraries import is_variable

_BY_POSITION = "To pair them by position, pass their .variable, which has no labels."


def align(columns: Sequence[RawColumn]) -> None:
    """Give each xarray column the order of the earlier ones, and check that pandas' have one."""
    leaders: dict[tuple[frozenset[Hashable], ...], RawColumn] = {}  # one for each kind of labels
    for column in (column for column in columns if column.coords):
        for leader in leaders.values():
            _follow(leader, column, columns)
        leaders.setdefault((frozenset(column.coords), frozenset(column.values.dims)), column)
    if series := [(str(c.name), c.row_index) for c in columns if c.row_index is not None]:
        check_same_index(series + _like_indexes(series[0][1], list(leaders.values())))


def _follow(leader: RawColumn, column: RawColumn, columns: Sequence[RawColumn]) -> None:
    names = _deciding(leader.coords, column.coords)
    expected, found = ({name: c.coords.variables[name] for name in names} for c in (leader, column))
    try:
        order = matching_order(expected, found)
    except OtherLabelsError as other:
        raise InputError(
            f"The coordinate {other.name!r} of {column.name!r} differs from that of "
            f"{leader.name!r}, so their rows can't be paired. To keep the labels that both have, "
            f"use xarray.align. {_BY_POSITION}"
        ) from None
    for dim in order:
        if bare := next((own for own in columns if _lacks_labels(own, dim)), None):
            raise InputError(
                f"{leader.name!r} and {column.name!r} have {dim!r} in different orders, and "
                f"{bare.name!r} has no labels that say which it follows. Give it that coordinate, "
                "or put all the columns in one order, as with sortby."
            )
    if order:
        column.values = column.values.isel(order)
        column.coords = column.coords.to_dataset().isel(order).coords


def _deciding(first: Any, second: Any) -> list[Hashable]:
    """The coordinates that tell the rows apart. As in xarray, an index overrules the others."""
    shared = {
        name: set(own.dims)
        for name, own in first.variables.items()
        if name in second and set(own.dims) == set(second.variables[name].dims)
    }
    indexed = {name for name, dims in shared.items() if dims == {name}}
    return [name for name, dims in shared.items() if name in indexed or dims - indexed]


def _lacks_labels(column: RawColumn, dim: Hashable) -> bool:
    if not is_variable(column.values):
        return True
    along = (own.dims for own in column.coords.variables.values()) if column.coords else ()
    return dim in column.values.dims and (dim,) not in along


def _like_indexes(index: Any, columns: Sequence[RawColumn]) -> list[tuple[str, Any]]:
    """The xarray indexes that label the same thing as a pandas one: by name, or as times."""
    return [
        (str(column.name), own)
        for column in columns
        for dim, own in column.coords.indexes.items()
        if column.values.dims == (dim,)
        if dim == index.name or own.dtype.kind == index.dtype.kind == "M"
    ]
