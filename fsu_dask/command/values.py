"""The kinds of value that a setting takes.

Each converter accepts the text of a flag or a TOML value, and raises `Expected` otherwise.
"""

import datetime
import math
import re
import unicodedata
import zoneinfo
from collections.abc import Callable
from typing import Any, get_args

from fsu_dask.spec.keywords import Rule

Converter = Callable[[Any], Any]

_WHOLE = re.compile(r"[+-]?\d{1,18}")
_MOMENT = re.compile(
    r"\d{4}[-/]\d\d?([-/]\d\d?([T ]\d\d?(:\d\d(:\d\d(\.\d+)?)?)? ?(Z|[+-]\d\d(:?\d\d)?)?)?)?"
)
_RULE = re.compile(r"[^\W\d]+")
_DURATION = re.compile(r"[+-]?(\d+(\.\d*)? ?[^\W\d]+ ?)+")


class Expected(ValueError):
    """What the value should have been, as a phrase such as "a number"."""


def _tidy(value: Any) -> Any:
    return value.strip().replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value


def _as_number(value: Any) -> int | float | None:
    """The number that `value` spells, keeping whole numbers apart from floats."""
    value = _tidy(value)
    if isinstance(value, str):
        try:
            return int(value) if _WHOLE.fullmatch(value) else float(value)
        except ValueError:
            return None
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return value if isinstance(value, float) or abs(value) < 2**63 else None


def _as_time(value: Any) -> str | None:
    """A date or a duration, as the text that the public functions take."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    value = _tidy(value)
    if isinstance(value, str) and (_MOMENT.fullmatch(value) or _DURATION.fullmatch(value)):
        return value
    return None


def as_items(value: Any) -> list[Any] | None:
    """The items of a TOML array or of "a,b,c". None for a single value."""
    if isinstance(value, str) and "," in value:
        return value.strip().removesuffix(",").split(",")
    return value if isinstance(value, list) else None


def switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise Expected("true or false, without quotes")
    return value


def switch_or_auto(value: Any) -> bool | str:
    if isinstance(value, bool) or (isinstance(value, str) and word(value) == "auto"):
        return value
    raise Expected('true or false, without quotes, or "auto"')


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise Expected("text in quotes")
    return value


def word(value: Any) -> str:
    return unicodedata.normalize("NFKC", text(value)).strip().lower()


def path(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise Expected("a path or a URL")
    return value


def points(value: Any) -> str:
    """A file of points, or "sample"."""
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise Expected('a path, a URL or "sample"')
    return value


def column(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise Expected("a column name")
    return str(value)


def dimensions(value: Any) -> list[str]:
    names = as_items(value) or [value]
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise Expected("the names of dimensions")
    return [name.strip() for name in names]


def whole_number(value: Any) -> int:
    parsed = _as_number(value)
    if not isinstance(parsed, int):
        raise Expected("a whole number")
    return parsed


def whole_number_or_auto(value: Any) -> int | str:
    if isinstance(value, str) and word(value) == "auto":
        return "auto"
    try:
        return whole_number(value)
    except Expected:
        raise Expected('a whole number, or "auto"') from None


def count(value: Any) -> int:
    """A positive whole number, which may be written as 1e6."""
    parsed = _as_number(value)
    if parsed is None or not 1 <= parsed < 2**63 or parsed != int(parsed):
        raise Expected("a whole number of at least 1")
    return int(parsed)


def number(value: Any) -> float:
    parsed = _as_number(value)
    if parsed is None:
        raise Expected("a number")
    return float(parsed)


def share_or_count(value: Any) -> int | float:
    value = _tidy(value)
    if isinstance(value, str) and value.endswith("%") and _as_number(value[:-1]) is not None:
        return number(value[:-1]) / 100
    parsed = _as_number(value)
    if parsed is None:
        raise Expected("a share such as 0.15, or a count such as 200")
    return parsed


def shares(value: Any) -> list[int | float]:
    try:
        return [share_or_count(item) for item in as_items(value) or [value]]
    except Expected:
        raise Expected("shares such as 0.68,0.95 or 68%,95%") from None


def levels(value: Any) -> float | list[float]:
    try:
        found = list(map(float, shares(value)))
    except Expected:
        raise Expected("a level such as 0.9 or 90%, or several such as 0.1,0.5,0.9") from None
    return found[0] if as_items(value) is None else found


def time_zone(value: Any) -> str:
    try:
        return zoneinfo.ZoneInfo(text(value).strip()).key
    except (ValueError, KeyError, OSError):
        raise Expected("a time zone such as Europe/Paris or UTC") from None


def byte_size(value: Any) -> int | str:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise Expected('a size with its unit, such as "2GiB"')
    return value


def matrix(value: Any) -> list[list[float]]:
    rows = value.split(";") if isinstance(value, str) else value
    if isinstance(rows, list):
        cells = [[_as_number(cell) for cell in as_items(row) or [row]] for row in rows]
        if all(len(row) == len(cells) and None not in row for row in cells):
            return [[number(cell) for cell in row] for row in cells]
    raise Expected('a square matrix, such as "1,0.5;0.5,2"')


def _coordinate(value: Any, expected: str) -> float | str:
    parsed = _as_number(value)
    if parsed is not None:
        return float(parsed)
    time = _as_time(value)
    if time is None:
        raise Expected(expected)
    return time


def bandwidth(value: Any) -> float | str | list[float | str]:
    """One axis's bandwidth: a number, a duration, a rule, or one width per grid point."""
    expected = "a number, a duration such as 6h, a rule such as scott, or a list of widths"
    if (items := as_items(value)) is not None:
        return [_coordinate(item, expected) for item in items]
    if isinstance(value, str) and _RULE.fullmatch(value.strip()) and _as_number(value) is None:
        return word(value) if word(value) in get_args(Rule) else value.strip()  # MS isn't ms
    return _coordinate(value, expected)


def grid(value: Any) -> int | list[float | str]:
    """One axis's grid: a number of points, or the coordinates."""
    expected = "a whole number of points, or a list of coordinates such as 0,0.5,2"
    if (items := as_items(value)) is not None:
        return [_coordinate(item, expected) for item in items]
    try:
        return count(value)
    except Expected:
        raise Expected(expected) from None


def _end(value: Any) -> float | str | None:
    if _tidy(value) == "":
        return None
    end = _coordinate(value, "LOW:HIGH, such as 0:24, -3:3, 0: or 2013-01-01:2013-07-01")
    return None if isinstance(end, float) and math.isinf(end) else end


def interval(value: Any) -> tuple[float | str | None, float | str | None]:
    """One axis's bounds. An empty or infinite end is open."""
    if isinstance(value, list) and len(value) == 2:
        return _end(value[0]), _end(value[1])
    if isinstance(value, str):
        # Times of day hold colons too: take the cut that leaves two ends of one kind.
        for colon in re.finditer(":", value):
            try:
                low, high = _end(value[: colon.start()]), _end(value[colon.end() :])
            except Expected:
                continue
            if None in (low, high) or type(low) is type(high):
                return low, high
    raise Expected("LOW:HIGH, such as 0:24, -3:3, 0: or 2013-01-01:2013-07-01")
