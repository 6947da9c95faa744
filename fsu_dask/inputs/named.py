"""Columns of the table `x` that `y`, `weights`, `by` and the like ask for by name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fsu_dask.errors import InputError, unknown_name
from fsu_dask.inputs.arrow import ArrowColumns, speaks_arrow
from fsu_dask.inputs.containers import (
    OneColumn,
    Selection,
    arrow_columns,
    chosen_keys,
    keys_of,
    offered_by,
)
from fsu_dask.inputs.queries import is_lazy_frame

_OF_LABELS = ("by", "cluster")


def with_named_columns(
    x: Any, others: Mapping[str, Any], called: str, most: int, select: Selection | None
) -> tuple[Any, dict[str, Any]]:
    """`x` without the columns that `others` name, and `others` with those in place of the names.

    A query or a stream is run once for all of them, so that its rows stay together.
    """
    names = {role: own for role, given in others.items() if (own := _names(role, given))}
    if not names:
        return x, dict(others)
    arrow = ArrowColumns(x) if speaks_arrow(x) else None
    keys = arrow.names if arrow and arrow.is_table else keys_of(x)
    taken = [name for own in names.values() for name in own]
    if keys is None:
        raise InputError(
            f"{called} is no table, so {next(iter(names))} takes the values themselves, as in "
            f"{next(iter(names))}=table[{taken[0]!r}], and not a name."
        )
    offered = keys if arrow else offered_by(x)
    for name in taken:
        if name not in offered:
            raise unknown_name("column", name, offered)
    rest, more = ([key for key in own if key not in taken] for own in (keys, offered))
    axes = list(chosen_keys(rest, called, most, select, more).values())
    labels: dict[str, Any] = {}
    if arrow:
        numbers = [*axes, *(name for role in names.keys() - _OF_LABELS for name in names[role])]
        of_labels = [name for role in _OF_LABELS for name in names.get(role, ())]
        x, labels = arrow_columns(arrow, list(dict.fromkeys(numbers)), of_labels)
    found: dict[str, Any] = {}
    for role, own in names.items():
        are_labels = labels and role in _OF_LABELS
        columns = {name: replace(labels[name]) if are_labels else x[name] for name in own}
        found[role] = OneColumn(columns) if isinstance(others[role], str) else columns
    return {key: x[key] for key in axes}, {**others, **found}


def has_column(table: Any, name: str) -> bool:
    """Whether it is a table that has this column. No query is run for that."""
    if not speaks_arrow(table):
        return name in offered_by(table)
    if is_lazy_frame(table):
        return name in table.collect_schema()
    schema = getattr(table, "schema", None)
    names = getattr(schema, "names", None)
    return name in (names if isinstance(names, list) else getattr(table, "columns", ()))


def _names(role: str, given: Any) -> list[str]:
    """A list of texts names several responses, but for `by` it is the labels themselves."""
    if isinstance(given, str):
        return [given]
    is_list = role == "y" and isinstance(given, list | tuple)
    return list(given) if is_list and all(isinstance(item, str) for item in given) else []
