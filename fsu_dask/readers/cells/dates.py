"""Columns of dates, times and durations."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fsu_dask.errors import InputError
from fsu_dask.readers.cells import calendar
from fsu_dask.readers.cells.numbers import matches

_CLOCK = r":(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9]|60)(?:[.,](?P<fraction>[0-9]+))?)?"
_STAMP = rf"^(?P<date>.+?)(?:(?:T|[ ,_:]+)(?P<hour>[0-9]{{1,2}}){_CLOCK}(?P<tail>.*))?$"
_DURATION = (
    r"^(?:(?P<days>-?[0-9]{1,5}) days?,? \+?|(?P<minus>-))?"
    rf"(?P<hour>[0-9]{{1,5}}){_CLOCK} ?(?P<half>[AaPp]\.?[Mm]\.?)?$"
)
_REWRITES = (
    ("[\u00a0\u2009\u202f]", " "),
    (r"^([0-9]{8}[T ][0-9]{2}:?[0-9]{2})([0-9]{2})", r"\1:\2"),
    (r"^([0-9]{4})([0-9]{2})([0-9]{2})[T ]([0-9]{2}):?([0-9]{2})", r"\1-\2-\3 \4:\5"),
    (r"( [0-9]{1,2}) ?([AaPp][Mm])$", r"\1:00 \2"),
)
_NEEDS_REWRITE = "[\u00a0\u2009\u202f]|^[0-9]{8}| [0-9]{1,2} ?[AaPp][Mm]$"
_TAIL = re.compile(
    r" *(?:(?P<half>[ap])\.? ?m\b\.?)? *(?P<zone>.*?) *(?:(?<= )(?P<year>\d{4}))?", re.I
)
_DIGITS = {"us": 6, "ns": 9}
_NAT = np.iinfo(np.int64).min
_ONE_STAMP, _ONE_DURATION = re.compile(_STAMP), re.compile(_DURATION)


class Stamps(NamedTuple):
    """`values[k]` reads the cells in `calendar.ORDERS[k]`, in UTC where `zoned`; else NaT."""

    values: np.ndarray
    zoned: np.ndarray
    has_short_year: np.ndarray


def is_time(cell: str) -> bool:
    """Whether one cell is a date, in any order, or a duration."""
    if len(cell) > 80 or not any(map(str.isdigit, cell)):
        return False
    for old, new in _REWRITES:
        cell = re.sub(old, new, cell)
    stamp = _ONE_STAMP.match(cell)
    days = _describe(stamp["date"], stamp["tail"] or "")[0] if stamp else ()
    return any(day != _NAT for day in days) or bool(_ONE_DURATION.match(cell))


def _describe(date: str, tail: str) -> tuple[list[int], str, int | str | None]:
    """The days under each order, "a" or "p" on a 12-hour clock, and the zone."""
    after = _TAIL.fullmatch(tail)
    zone = calendar.zone(after["zone"]) if after and after["zone"] else None
    if not after or (after["zone"] and zone is None) or len(date) > 60:
        return [_NAT] * len(calendar.ORDERS), "", None
    days = calendar.days(f"{date} {after['year']}" if after["year"] else date)
    return [_NAT if day is None else day for day in days], (after["half"] or "").lower(), zone


def _integers(digits: pa.Array) -> np.ndarray:
    return pc.utf8_lpad(digits.fill_null(""), 1, "0").cast(pa.int64()).to_numpy()


def _ticks(parts: pa.StructArray, hours: np.ndarray, unit: str) -> np.ndarray:
    digits = _DIGITS[unit]
    fraction = pc.utf8_rpad(parts.field("fraction"), digits, "0")
    minutes = 60 * hours + _integers(parts.field("minute"))
    seconds = 60 * minutes + _integers(parts.field("second"))
    return seconds * 10**digits + _integers(pc.utf8_slice_codeunits(fraction, 0, digits))


def _on_24_hours(hours: np.ndarray, morning: np.ndarray, afternoon: np.ndarray) -> np.ndarray:
    return np.where(morning | afternoon, hours % 12 + 12 * afternoon, hours)


def parse_iso(cells: pa.Array, zoned: bool, unit: str) -> np.ndarray | None:
    """The quick way, if every cell is ISO 8601."""
    with suppress(pa.ArrowInvalid):
        return cells.cast(pa.timestamp(unit, "UTC" if zoned else None)).to_numpy(False)
    return None


def parse_stamps(cells: pa.Array, unit: str) -> Stamps:
    if matches(cells, _NEEDS_REWRITE).any():
        for old, new in _REWRITES:
            cells = pc.replace_substring_regex(cells, old, new)
    parts = pc.extract_regex(cells, _STAMP)
    pairs = pc.binary_join_element_wise(parts.field("date"), parts.field("tail"), "\n")
    encoded = pairs.fill_null("\n").dictionary_encode()
    rows = encoded.indices.to_numpy()
    described = [_describe(*pair.split("\n")) for pair in encoded.dictionary.to_pylist()]
    days = np.array([each[0] for each in described], np.int64).reshape(-1, 3)[rows].T
    half = np.array([each[1] for each in described], "U1")[rows]
    zones = [each[2] for each in described]
    offsets = np.array([zone if isinstance(zone, int) else 0 for zone in zones], np.int64)[rows]
    hours = _integers(parts.field("hour"))
    second = 10 ** _DIGITS[unit]
    ticks = _ticks(parts, _on_24_hours(hours, half == "a", half == "p"), unit)
    valid = (days != _NAT) & (ticks <= 86400 * second) & ((half != "a") | (hours <= 12))
    valid &= np.abs(days) < np.iinfo(np.int64).max // (86400 * second) - 2
    ticks = np.where(valid, days * 86400 * second + ticks - 60 * second * offsets, _NAT)
    values = ticks.view(f"datetime64[{unit}]")
    for name in {zone for zone in zones if isinstance(zone, str)}:
        local = np.array([zone == name for zone in zones])[rows]
        for reading in values:
            reading[local] = _to_utc(reading[local], name)
    is_short = ~matches(encoded.dictionary, r"[0-9]{4}.*\n| [0-9]{4}$")[rows]
    return Stamps(values, np.array([zone is not None for zone in zones], bool)[rows], is_short)


def _to_utc(local: np.ndarray, zone: str) -> np.ndarray:
    stamps = pd.DatetimeIndex(local).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    return stamps.tz_convert(None).to_numpy()


def parse_pattern(cells: pa.Array, pattern: str, unit: str) -> np.ndarray:
    try:
        stamps = pd.to_datetime(cells.to_pandas(), format=pattern, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"--date-format {pattern!r} is no strptime pattern: {error}.") from error
    return stamps.dt.tz_convert(None).to_numpy().astype(f"datetime64[{unit}]")


def parse_durations(cells: pa.Array, unit: str) -> np.ndarray:
    """Durations, or times of day as the time since midnight."""
    parts = pc.extract_regex(cells, _DURATION)
    half = parts.field("half")
    hours = _integers(parts.field("hour"))
    hours = _on_24_hours(hours, matches(half, "^[Aa]"), matches(half, "^[Pp]"))
    ticks = _ticks(parts, hours + 24 * _integers(parts.field("days")), unit)
    ticks = np.where(matches(parts.field("minus"), "-"), -ticks, ticks)
    valid = parts.is_valid().to_numpy(zero_copy_only=False)
    return np.where(valid, ticks, _NAT).view(f"timedelta64[{unit}]")
