"""A table of points, matched to the columns of a sample or of a result."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from fsu_dask.errors import InputError, unknown_name
from fsu_dask.inputs.calendars import count_alike
from fsu_dask.inputs.quantities import Conversion, conversion, unit_text
from fsu_dask.inputs.table import Column, Table, as_table
from fsu_dask.inputs.values import kind_of


class WantedColumn(NamedTuple):
    name: str
    alias: str
    kind: str
    calendar: str | None
    units: str | None


def matched_points(
    points: Any, axes: Sequence[WantedColumn], called: str, owner: str, by: Any = None
) -> tuple[Table, list[Conversion]]:
    """The points' columns in the order of the axes, and what brings each into its axis's units."""
    select = partial(select_axes, axes, called)
    table = as_table(points, by=by, keep_order=True, called=called, select=select)
    return table, conversions_for(table, axes, called, owner)


def conversions_for(
    table: Table, axes: Sequence[WantedColumn], called: str, owner: str
) -> list[Conversion]:
    if len(table.axes) != len(axes):
        raise InputError(
            f"{called} has {len(table.axes)} column(s), but {owner} has {len(axes)}: "
            f"{', '.join(axis.name for axis in axes)}. "
            "Pass one row per point, also for a single point."
        )
    conversions = []
    for column, axis in zip(table.axes, axes, strict=True):
        what = f"Column {column.name!r} of {called}"
        if table.n_rows != 0:
            _check_column(column, axis, what)
        is_known = axis.units and unit_text(column.unit)
        conversions.append(
            conversion(column.unit, str(axis.units), what) if is_known else Conversion()
        )
    return conversions


def select_axes(
    axes: Sequence[WantedColumn], called: str, offered: Sequence[str]
) -> dict[str, str] | None:
    """Of named columns, those of the axes."""
    names = [axis.name for axis in axes]
    if names == [f"x{place}" for place in range(len(axes))] and set(offered).isdisjoint(names):
        return None
    selected = {axis.name: axis.name if axis.name in offered else axis.alias for axis in axes}
    for name, found in selected.items():
        if found not in offered:
            raise InputError(
                f"{called} needs the columns {', '.join(names)}. "
                f"{unknown_name('column', name, offered)}"
            )
    return selected


def _check_column(column: Column, axis: WantedColumn, what: str) -> None:
    if kind_of(column.dtype) != axis.kind:
        raise InputError(
            f"{what} holds {kind_of(column.dtype)}s, but the axis {axis.name!r} holds "
            f"{axis.kind}s. Convert the column."
        )
    if not count_alike(column.calendar, axis.calendar):
        raise InputError(
            f"{what} has the {column.calendar or 'ordinary'} calendar, but the axis "
            f"{axis.name!r} has the {axis.calendar or 'ordinary'} one. Convert the dates, as with "
            "xarray's convert_calendar."
        )
