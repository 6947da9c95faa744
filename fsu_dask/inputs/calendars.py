"""Dates in the calendars of cftime, such as "noleap" and "360_day".

Inside the package they are `datetime64[us]` that count from 1970-01-01 of their own calendar, so
their differences are right, and only their spelling needs the calendar.
"""

import re
from typing import Any

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.inputs.libraries import is_instance

NUMPY_CALENDAR = "proleptic_gregorian"
TICKS = "microseconds since 1970-01-01"

_ISO_DATE = re.compile(
    r"(-?\d{1,6})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(\.\d+)?)?)?)?)?)?"
)


def is_calendar_date(value: object) -> bool:
    return is_instance(value, "cftime", "datetime")


def count_alike(first: str | None, second: str | None) -> bool:
    """Whether two calendars give one moment the same count. None is NumPy's own."""
    return first == second or {first, second} <= {None, "standard"}


def as_ticks(dates: np.ndarray, missing: np.ndarray, name: str) -> tuple[np.ndarray, str | None]:
    """An array of cftime objects as counts, and their calendar unless that is NumPy's."""
    import cftime
    import pandas as pd

    present = dates[~missing]
    # After broadcasting most are repeats, and each conversion takes microseconds.
    codes, identities = pd.factorize(np.fromiter(map(id, present), np.uint64, len(present)))
    distinct = np.empty(len(identities), object)
    distinct[codes] = present
    calendar, *others = sorted({date.calendar for date in distinct})
    if others or not calendar:
        raise InputError(
            f"Column {name!r} mixes the calendars {', '.join(map(repr, [calendar, *others]))}. "
            "Give all its dates one, as with xarray's convert_calendar."
        )
    ticks = np.full(len(dates), "NaT", "M8[us]")
    counts = cftime.date2num(distinct, TICKS, calendar, distinct[0].has_year_zero)
    ticks[~missing] = np.asarray(counts, np.int64).view("M8[us]")[codes]
    return ticks, None if calendar == NUMPY_CALENDAR else calendar


def as_dates(ticks: np.ndarray, calendar: str | None) -> np.ndarray:
    """The reverse of `as_ticks`, with None where a date is missing."""
    if calendar is None:
        return ticks
    import cftime

    known = ~np.isnat(ticks)
    dates = np.full(ticks.shape, None, object)
    if known.any():
        dates[known] = cftime.num2date(ticks[known].astype("M8[us]").view("i8"), TICKS, calendar)
    return dates


def date_in(calendar: str, date: Any) -> np.datetime64:
    """The count of the day that has this spelling in `calendar`: ISO 8601 text, or any date."""
    import cftime

    if is_calendar_date(date) and date.calendar != calendar:
        raise ValueError(f"not in the calendar {calendar}")
    if isinstance(date, np.datetime64):
        date = str(np.datetime_as_string(date, unit="us"))
    found = _ISO_DATE.fullmatch(date if isinstance(date, str) else date.isoformat())
    if found is None:
        raise ValueError(date)
    year, month, day, hour, minute, second, fraction = found.groups()
    clock = int(hour or 0), int(minute or 0), int(second or 0)
    moment = cftime.datetime(int(year), int(month or 1), int(day or 1), *clock, calendar=calendar)
    microseconds = round(float(fraction or 0) * 1e6)
    return np.datetime64(int(cftime.date2num(moment, TICKS, calendar)) + microseconds, "us")


def with_calendar(column: Any, calendar: str | None) -> Any:
    """`as_dates`, for a Dask array too."""
    if calendar and not isinstance(column, np.ndarray):
        return column.map_blocks(as_dates, calendar, meta=np.empty(0, object))
    return as_dates(column, calendar)
