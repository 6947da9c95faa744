"""The fields of a column of times, such as `time.dayofyear`, as xarray has them under `.dt`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.inputs.calendars import as_dates, as_ticks, is_calendar_date

_CFTIME_NAMES = {"day_of_year": "dayofyr", "day_of_week": "dayofwk", "days_in_month": "daysinmonth"}
_YEAR_LENGTHS = {"noleap": 365, "all_leap": 366, "360_day": 360}
_SPANS = {"month": 1, "quarter": 3, "year": 12}  # in months
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 7 * 86400}
_SINCE_MONDAY = 3 * 86400  # at the start of 1970
_SEASONS = np.array(["DJF", "MAM", "JJA", "SON"], object)


class _Times:
    """Times on the wall clock, none of them missing. Without a calendar they are NumPy's."""

    def __init__(self, ticks: np.ndarray, calendar: str | None) -> None:
        self._ticks, self.calendar = ticks, calendar
        self._times: Any = as_dates(ticks, calendar) if calendar else pd.Index(ticks)

    def __getitem__(self, name: str) -> np.ndarray:
        if self.calendar is None:
            return np.asarray(getattr(self._times, name))
        name = _CFTIME_NAMES.get(name, name)
        return np.array([getattr(date, name, 0) for date in self._times], np.int64)

    def total_seconds(self) -> np.ndarray:
        return self._ticks / np.timedelta64(1, "s")

    def days_in_year(self) -> np.ndarray:
        if self.calendar is None:
            return 365 + self["is_leap_year"]
        firsts = [date.replace(month=12, day=1) for date in self._times]
        return np.array([date.dayofyr + date.daysinmonth - 1 for date in firsts], np.int64)

    def seconds_of_day(self) -> np.ndarray:
        return (
            3600 * self["hour"] + 60 * self["minute"] + self["second"] + self["microsecond"] / 1e6
        )

    def decimal_year(self) -> np.ndarray:
        days = self["day_of_year"] - 1 + self.seconds_of_day() / 86400
        return self["year"] + days / self.days_in_year()

    def week(self) -> np.ndarray:
        if self.calendar:
            raise InputError(f"The {self.calendar} calendar has no ISO weeks. Use dayofyear.")
        return self._times.isocalendar()["week"].to_numpy(np.int64)

    def date(self) -> np.ndarray:
        days = 10_000 * self["year"].astype(np.int64) + 100 * self["month"] + self["day"]
        return _spelled(days, lambda n: f"{n // 10_000:04}-{n // 100 % 100:02}-{n % 100:02}")

    def time(self) -> np.ndarray:
        return _spelled(
            self.seconds_of_day(),
            lambda s: str((pd.Timestamp(0) + pd.Timedelta(s, "s").round("us")).time()),
        )

    def visits(self, unit: str) -> np.ndarray:
        """Times within one day, month or the like get one number."""
        if unit in _SPANS:
            return (12 * self["year"] + self["month"] - 1) // _SPANS[unit]
        return (self._ticks.astype("M8[s]").view(np.int64) + _SINCE_MONDAY) // _SECONDS[unit]

    def starts(self, n_months: int) -> np.ndarray:
        return (self["day"] == 1) & ((self["month"] - 1) % n_months == 0)

    def ends(self, n_months: int) -> np.ndarray:
        return (self["day"] == self["days_in_month"]) & (self["month"] % n_months == 0)


def _spelled(numbers: np.ndarray, spell: Callable[[Any], str]) -> np.ndarray:
    codes, distinct = pd.factorize(numbers)
    return np.array(list(map(spell, distinct.tolist())), object)[codes]


class _Rule(NamedTuple):
    words: str
    of: Callable[[_Times], np.ndarray] | None = None  # if the times don't have it by this name
    cycle: range | None = None  # its values, if the last is followed by the first
    visit: str = ""  # the stretch of time for which such a field keeps its value
    is_label: bool = False
    kind: str = "M"  # of the column's dtype


_DAY = _Rule("day of the year", lambda t: t["day_of_year"], range(1, 367), "day")
_WEEKDAY = _Rule("day of the week, from Monday", lambda t: t["day_of_week"], range(7), "day")
_WEEK = _Rule("week of the year", _Times.week, range(1, 54), "week")
_MONTH_LENGTH = _Rule("days in the month", lambda t: t["days_in_month"])
FIELDS = {
    "year": _Rule("year"),
    "decimal_year": _Rule("year", _Times.decimal_year),
    "quarter": _Rule("quarter", lambda t: (t["month"] + 2) // 3, range(1, 5), "quarter"),
    "month": _Rule("month", None, range(1, 13), "month"),
    **dict.fromkeys(["week", "weekofyear"], _WEEK),
    **dict.fromkeys(["dayofyear", "day_of_year"], _DAY),
    "day": _Rule("day of the month", None, range(1, 32), "day"),
    **dict.fromkeys(["dayofweek", "day_of_week", "weekday"], _WEEKDAY),
    "hour": _Rule("hour of the day", None, range(24), "hour"),
    "minute": _Rule("minute of the hour", None, range(60), "minute"),
    "second": _Rule("second of the minute", None, range(60), "second"),
    "microsecond": _Rule("microsecond"),
    "nanosecond": _Rule("nanosecond"),
    **dict.fromkeys(["days_in_month", "daysinmonth"], _MONTH_LENGTH),
    "days_in_year": _Rule("days in the year", _Times.days_in_year),
    "season": _Rule("", lambda t: _SEASONS[t["month"] // 3 % 4], is_label=True),
    "date": _Rule("", _Times.date, is_label=True),
    "time": _Rule("", _Times.time, is_label=True),
    "is_leap_year": _Rule("", lambda t: t.days_in_year() == 366, is_label=True),
    **{
        f"is_{span}_{end}": _Rule("", partial(test, n_months=n_months), is_label=True)
        for span, n_months in _SPANS.items()
        for end, test in (("start", _Times.starts), ("end", _Times.ends))
    },
    "total_seconds": _Rule("seconds", _Times.total_seconds, kind="m"),
    **{name: _Rule(name, kind="m") for name in ("days", "seconds", "microseconds", "nanoseconds")},
}


class TimeField(NamedTuple):
    column: str
    field: str

    @classmethod
    def named(cls, name: str) -> "TimeField | None":
        """What a name such as "time.hour" means, unless a column has that very name."""
        column, _, field = name.rpartition(".")
        field = field.strip().lower()
        return cls(column, field) if column and field in FIELDS else None

    @property
    def is_label(self) -> bool:
        """Whether its values are no numbers."""
        return FIELDS[self.field].is_label

    def cycle(self, times: Any) -> range | None:
        """Its values in the calendar of these times, if the last is followed by the first."""
        calendar = _calendar_of(times)
        if FIELDS[self.field] is _DAY and calendar in _YEAR_LENGTHS:
            return range(1, _YEAR_LENGTHS[calendar] + 1)
        is_short = (self.field, calendar) == ("day", "360_day")
        return range(1, 31) if is_short else FIELDS[self.field].cycle

    def of(self, times: Any, zone: str | None) -> Any:
        """Of a column as the readers give it, and in the same form. With a `zone` it is in UTC."""
        return self._by(FIELDS[self.field], times, zone)

    @property
    def visit(self) -> str:
        """Such as "day": for so long it keeps its value, if it comes round again."""
        return FIELDS[self.field].visit

    def visits(self, times: Any, zone: str | None) -> Any:
        """As `of`, with one number for all the times of one visit."""
        return self._by(_Rule("", partial(_Times.visits, unit=self.visit)), times, zone)

    def _by(self, rule: _Rule, times: Any, zone: str | None) -> Any:
        if times.size != 0 and ("M" if _calendar_of(times) else times.dtype.kind) != rule.kind:
            raise InputError(
                f"{self.field} is a field of {'dates' if rule.kind == 'M' else 'durations'}, and "
                f"column {self.column!r} holds none. Choose another, or give --date-format or "
                "--serial-dates."
            )
        data = data_of(times)
        dtype = np.dtype(object if rule.is_label else float)
        of_block = partial(self._of_block, rule=rule, zone=zone, dtype=dtype)
        is_lazy = isinstance(data, da.Array)
        values: Any = (
            data.map_blocks(of_block, meta=np.empty(0, dtype)) if is_lazy else of_block(data)
        )
        attrs = {"long_name": rule.words + f" in {zone}" * bool(zone)} if rule.words else {}
        if isinstance(times, xr.Variable | xr.DataArray):
            variable = xr.Variable(times.dims, values, attrs, fastpath=True)
            is_cube = isinstance(times, xr.DataArray)
            return xr.DataArray(variable, times.coords) if is_cube else variable  # type: ignore[union-attr]
        if is_lazy:
            values.attrs = attrs
        return values

    def _of_block(
        self, block: np.ndarray, rule: _Rule, zone: str | None, dtype: np.dtype
    ) -> np.ndarray:
        """A missing time gives NaN, or no label."""
        ticks, calendar = block.ravel(), None
        known = ~pd.isna(ticks)
        found = np.full(len(ticks), None if dtype.kind == "O" else np.nan, dtype)
        if not known.any():
            return found.reshape(block.shape)
        ticks = ticks[known]
        codes: Any = slice(None)
        if ticks.dtype == object:
            ticks, calendar = as_ticks(ticks, np.zeros(len(ticks), bool), self.column)
        if calendar:  # each of its dates takes microseconds
            ticks, codes = np.unique(ticks, return_inverse=True)
        elif zone:
            ticks = pd.DatetimeIndex(ticks, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()
        times = _Times(ticks, calendar)
        found[known] = (rule.of(times) if rule.of else times[self.field])[codes]
        return found.reshape(block.shape)


def data_of(column: Any) -> Any:
    return column if isinstance(column, np.ndarray | da.Array) else column.data


def first_block(column: Any) -> np.ndarray:
    data = data_of(column)
    return data.blocks[(0,) * data.ndim].compute() if isinstance(data, da.Array) else data


def _calendar_of(times: Any) -> str | None:
    if times.dtype != object:
        return None
    if calendar := getattr(times, "attrs", {}).get("calendar"):
        return str(calendar)
    first = next((date for date in first_block(times).flat if date is not None), None)
    return first.calendar if is_calendar_date(first) else None  # type: ignore[union-attr]
