"""From a job's settings and files to the arguments of the public functions."""

import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

import fsu_dask as fsu
from fsu_dask.command import settings
from fsu_dask.command.per_axis import PerAxis
from fsu_dask.errors import InputError
from fsu_dask.readers import read_columns
from fsu_dask.readers.formats import detect_format
from fsu_dask.readers.names import find_column

_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?")


def read_job(
    given: Mapping[str, Any], inputs: Sequence[str], points: Sequence[str]
) -> tuple[Any, Any, dict[str, Any]]:
    """x, y (None for a density) and the keywords. `points` are the files of `at`, if it has any."""
    axes, responses = given.get("x"), given.get("y", [])
    if not axes and "like" in given:
        axes = list(fsu.open_result(given["like"]).attrs.get("columns", ()))
    by_row = {name: given[name] for name in ("weights", "point_bandwidth", "by") if name in given}
    if by_row.get("point_bandwidth") == "abramson":
        del by_row["point_bandwidth"]
    others = [*responses, *by_row.values()]
    try:
        wanted = [*axes, *others] if axes else None
        columns = _read(given, inputs, wanted)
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
        keywords["at"] = _read_points(given, points, axes)
    x = {name: columns[name] for name in axes}
    return x, _as_response({name: columns[name] for name in responses}), keywords


def _read(
    given: Mapping[str, Any], inputs: Sequence[str], names: list[str] | None
) -> dict[str, Any]:
    by, options = given.get("by"), settings.read_options(given)
    labels = by if (names or []).count(str(by)) < 2 else None  # an axis, say, must be numbers
    if "dim" in given and names:
        from fsu_dask.readers.labelled.cubes import read_cubes

        return dict(read_cubes(inputs, names, given["dim"], options, labels))
    return read_columns(inputs, names, options, labels=labels)


def _read_points(
    given: Mapping[str, Any], points: Sequence[str], axes: list[str]
) -> dict[str, Any]:
    """With their labels, if they have any."""
    options = settings.read_options(given)
    if "by" in given and given["by"] not in axes:
        with suppress(InputError):  # any other mistake is met again below
            return read_columns(points, [*axes, given["by"]], options, labels=given["by"])
    return read_columns(points, axes, options)


def with_numbers_as_labels(
    result: xr.Dataset, given: Mapping[str, Any], inputs: Sequence[str]
) -> xr.Dataset:
    """Labels in cells are read as written. If all are plain numbers, they become those."""
    by = result.attrs.get("by")
    if by not in result.indexes or result[by].dtype != object:
        return result
    if (given.get("format") or detect_format(inputs[0])) not in ("csv", "xlsx"):
        return result
    texts = result[by].values.tolist()
    if not all(isinstance(text, str) and _PLAIN_NUMBER.fullmatch(text) for text in texts):
        return result
    numbers = np.array([float(text) if "." in text else int(text) for text in texts])
    if len(np.unique(numbers)) < len(numbers):
        return result
    return result.assign_coords({by: numbers}).isel({by: np.argsort(numbers)})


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
    if name == "scale" or not (keywords.get("rotate") or "bandwidth_matrix" in keywords):
        return value.resolve(name, columns)
    try:
        return value.resolve(name, [f"pc{index}" for index in range(len(columns))])
    except InputError as error:
        raise InputError(f"{error} The axes of a rotated grid are its components.") from None


def _as_response(responses: dict[str, Any]) -> Any:
    """A single column as a named array, unless its length is unknown, which xarray can't hold."""
    if len(responses) == 1:
        ((name, column),) = responses.items()
        if isinstance(column, xr.Variable | xr.DataArray):
            return xr.DataArray(column, name=name)
    return responses or None
