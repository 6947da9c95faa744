"""From a job's settings and files to the arguments of the public functions."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from fsu_dask.command import settings
from fsu_dask.command.per_axis import PerAxis
from fsu_dask.errors import InputError
from fsu_dask.readers import read_columns
from fsu_dask.readers.names import find_column


def read_job(
    given: Mapping[str, Any], inputs: Sequence[str], points: Sequence[str]
) -> tuple[Any, Any, dict[str, Any]]:
    """x, y (None for a density) and the keywords. `points` are the files of `at`, if it has any."""
    axes, responses = given.get("x"), given.get("y", [])
    by_row = {name: given[name] for name in ("weights", "point_bandwidth") if name in given}
    if by_row.get("point_bandwidth") == "abramson":
        del by_row["point_bandwidth"]
    others = [*responses, *by_row.values()]
    try:
        wanted = [*axes, *others] if axes else None
        columns = read_columns(inputs, wanted, settings.read_options(given))
    except InputError as error:
        raise InputError(f"{error}{_column_hint(str(error), given)}") from error
    if not axes:
        names = list(columns)
        found = {name: names[find_column(name, names, inputs[0])] for name in others}
        axes = [name for name in names if name not in found.values()]
        if not axes:
            raise InputError(f"{inputs[0]} has no column left for an axis. Name one with --x.")
        columns |= {name: columns[actual] for name, actual in found.items()}

    keywords = settings.chosen(given, settings.KEYWORDS)
    for name, value in keywords.items():
        if isinstance(value, PerAxis):
            keywords[name] = _per_axis(name, value, axes, keywords)
    keywords |= {keyword: {name: columns[name]} for keyword, name in by_row.items()}
    if given.get("at", "sample") != "sample":
        keywords["at"] = read_columns(points, axes, settings.read_options(given))
    x = {name: columns[name] for name in axes}
    return x, _as_response({name: columns[name] for name in responses}), keywords


def _column_hint(message: str, given: Mapping[str, Any]) -> str:
    """What a reader's error can't know: how the columns were asked for."""
    if not given.get("x") and "column" in message:
        return " With no x given, every column is an axis."
    for role in ("x", "y"):
        for name in given.get(role, ()):
            if "," in name and f"Unknown column {name!r}" in message:
                parts = [part.strip() for part in name.split(",")]
                listed = " ".join(f"--{role} {shlex.quote(part)}" for part in parts)
                return f" For several, write {f'{role} = {parts}' if 'config' in given else listed}"
    return ""


def _per_axis(name: str, value: PerAxis, columns: list[str], keywords: Mapping[str, Any]) -> Any:
    if not (keywords.get("rotate") or "bandwidth_matrix" in keywords):
        return value.resolve(name, columns)
    try:
        return value.resolve(name, [f"pc{index}" for index in range(len(columns))])
    except InputError as error:
        raise InputError(f"{error} The axes of a rotated grid are its components.") from None


def _as_response(responses: dict[str, Any]) -> Any:
    """A single column as a named array, unless its length is unknown, which xarray can't hold."""
    if len(responses) == 1:
        ((name, column),) = responses.items()
        if isinstance(column, xr.Variable):
            return xr.DataArray(column, name=name)
    return responses or None
