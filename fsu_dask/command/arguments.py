"""From a job's settings and files to the arguments of the public functions."""

import difflib
import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import fsu_dask as fsu
from fsu_dask.command import settings
from fsu_dask.command.columns import Files, as_clusters, zone_of
from fsu_dask.command.cycles import visits_as_clusters, with_cycles
from fsu_dask.command.per_axis import PerAxis
from fsu_dask.errors import InputError
from fsu_dask.readers.formats import detect_format
from fsu_dask.readers.names import find_column
from fsu_dask.readers.time_fields import FIELDS, TimeField

_OF_NUMBERS, _OF_LABELS = ("weights", "counts", "point_bandwidth"), ("by", "cluster")
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?")


class Job(NamedTuple):
    x: Any
    y: Any  # None for a density
    keywords: dict[str, Any]
    record: dict[str, str]  # for the result's attributes


def read_job(given: Mapping[str, Any], inputs: Sequence[str], points: Sequence[str]) -> Job:
    """`points` are the files of `at`, if it has any."""
    like = fsu.open_result(given["like"]).attrs if "like" in given else {}
    axes, responses = given.get("x") or list(like.get("columns", ())), given.get("y", [])
    by_row = {role: given[role] for role in (*_OF_NUMBERS, *_OF_LABELS) if role in given}
    if by_row.get("point_bandwidth") == "abramson":
        del by_row["point_bandwidth"]
    numbers = [*axes, *responses, *(by_row[role] for role in _OF_NUMBERS if role in by_row)]
    labels = [by_row[role] for role in _OF_LABELS if role in by_row]
    files = Files(inputs, settings.read_options(given), zone_of(given, like), given.get("dim", ()))
    try:
        read = files.read(numbers, labels, with_the_rest=not axes)
    except InputError as error:
        raise InputError(f"{error}{_column_hint(str(error), given)}") from error
    if "timezone" in given and not read.zones:
        raise InputError(
            "timezone applies to a field, such as time.hour, of times that have a zone. "
            "This job has none. Leave it out."
        )
    columns, zone = read.values, next(iter(read.zones)) if len(read.zones) == 1 else None
    if not axes:
        names = list(columns)
        found = {name: names[find_column(name, names, inputs[0])] for name in (*numbers, *labels)}
        axes = [name for name in names if name not in found.values()]
        if not axes:
            raise InputError(f"{inputs[0]} has no column left for an axis. Name one with --x.")
        columns |= {name: columns[actual] for name, actual in found.items()}

    keywords = settings.chosen(given, settings.KEYWORDS)
    for name, value in keywords.items():
        if isinstance(value, PerAxis):
            keywords[name] = _per_axis(name, value, axes, keywords)
    keywords = with_cycles(keywords, axes, read.cycles)
    for role, name in by_row.items():
        keywords[role] = {name: as_clusters(columns[name]) if role == "cluster" else columns[name]}
    if responses and "cluster" not in given:
        visits = visits_as_clusters(keywords, axes, read.cycles, like)
        keywords |= {"cluster": visits} if visits else {}
    if given.get("at", "sample") != "sample":
        of_points = Files(points, files.options, zone or files.zone)
        keywords["at"] = _read_points(of_points, axes, given.get("by"))
    x = {name: columns[name] for name in axes}
    roles = (role for role in (*_OF_NUMBERS, "cluster") if isinstance(keywords.get(role), dict))
    record = {f"{role}_column": next(iter(keywords[role])) for role in roles}
    record |= {"timezone": zone} if zone else {}
    return Job(x, _as_response({name: columns[name] for name in responses}), keywords, record)


def _read_points(files: Files, axes: list[str], by: str | None) -> dict[str, Any]:
    """With their labels, if they have any."""
    if by is not None and by not in axes:
        with suppress(InputError):  # any other mistake is met again below
            columns = files.read(axes, [by]).values
            return {name: columns[name] for name in (*axes, by)}
    columns = files.read(axes).values
    return {name: columns[name] for name in axes}


def with_numbers_as_labels(
    result: xr.Dataset, given: Mapping[str, Any], inputs: Sequence[str]
) -> xr.Dataset:
    """Labels in cells are read as written. If all are plain numbers, they become those."""
    by = result.attrs.get("by")
    if by in result.indexes and result[by].dtype == float and TimeField.named(given["by"]):
        is_whole = not (
            result[by].values % 1
        ).any()  # a field is a float, so that it can be missing
        return result.assign_coords({by: result[by].astype(np.int64)}) if is_whole else result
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
    unknown = re.search(r"Unknown column '[^']+\.(\w+)'", message)
    if unknown and (nearest := difflib.get_close_matches(unknown[1], FIELDS, n=1)):
        return f" A column of times has fields such as {nearest[0]!r}."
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
