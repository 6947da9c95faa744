"""Between an axis's own values and the floats that the engine sees: seconds, or decades."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fsu_dask.errors import InputError
from fsu_dask.inputs import Column
from fsu_dask.inputs.calendars import as_dates, count_alike, date_in, is_calendar_date
from fsu_dask.inputs.values import TICKS_PER_SECOND, as_float, kind_of, plain_column
from fsu_dask.spec.checks import is_real
from fsu_dask.spec.durations import seconds_in
from fsu_dask.spec.logarithms import powers_of_ten
from fsu_dask.spec.units import in_units

_UNREADABLE = (TypeError, ValueError, OverflowError)


@dataclass(frozen=True)
class Scale:
    name: str
    kind: str = "number"
    epoch: int = 0  # seconds since 1970. One near the data keeps its fractions of a second.
    timezone: str | None = None
    resolution: str = "ns"
    calendar: str | None = None
    units: str | None = None  # of its lengths, before any logarithm
    is_log: bool = False

    @classmethod
    def of(cls, column: Column, typical: float, is_log: bool) -> "Scale":
        kind = kind_of(column.dtype)
        if kind == "number":
            return cls(column.name, units=column.attrs.get("units"), is_log=is_log)
        epoch = int(typical // 86400) * 86400 if kind == "datetime" else 0
        unit = np.datetime_data(column.dtype)[0]
        resolution = unit if unit in TICKS_PER_SECOND else "ns" if unit.endswith("s") else "s"
        facts = column.timezone, resolution, column.calendar
        return cls(column.name, kind, epoch, *facts, "s", is_log)

    @property
    def has_durations(self) -> bool:
        """As its lengths."""
        return self.kind != "number" and not self.is_log

    def as_float(self, values: np.ndarray) -> np.ndarray:
        plain = as_float(values, self.epoch)
        if not self.is_log:
            return plain
        if len(refused := plain[plain <= 0]) and np.isfinite(worst := refused.max()):
            raise InputError(
                f'With scale="log", {self.name!r} must be positive, but it has the value '
                f"{worst:g}. Remove such rows, add a constant, or keep the axis linear."
            )
        with np.errstate(invalid="ignore"):
            return np.log10(plain)

    def as_stored(self, place: float) -> float:
        """For an attribute: in the column's units, and for a date in seconds since 1970."""
        return float(powers_of_ten(np.array(place))) if self.is_log else place + self.epoch

    def coordinates(self, grid: np.ndarray, from_sample: bool = False) -> np.ndarray:
        """Places in the axis's own type. Values `from_sample` keep its resolution."""
        grid = powers_of_ten(grid) if self.is_log else grid
        if self.kind == "number":
            return grid
        farthest = np.abs(grid + self.epoch).max(initial=0) + 1
        units = list(TICKS_PER_SECOND)
        for unit in units[units.index(self.resolution) if from_sample or self.calendar else 0 :]:
            if farthest * (rate := TICKS_PER_SECOND[unit]) < 2**63:
                whole = np.floor(grid)
                ticks = (whole.astype(np.int64) + self.epoch) * rate
                ticks += np.rint((grid - whole) * rate).astype(np.int64)
                ticks = np.maximum(ticks, 1) if self.is_log else ticks
                return ticks.view(f"{'M' if self.kind == 'datetime' else 'm'}8[{unit}]")
        raise InputError(
            f"The grid of {self.name!r} reaches beyond all dates. Use a smaller bandwidth."
        )

    def as_shown(self, coordinates: np.ndarray) -> np.ndarray:
        """Coordinates as the user knows them, which for a calendar of cftime is as its dates."""
        return as_dates(coordinates, self.calendar)

    def positions(self, keyword: str, given: Any) -> np.ndarray:
        """A copy of the user's positions along the axis, as a 1-D array in its own type."""
        units = None if self.kind == "datetime" else self.units
        plain = in_units(given, units, f"{keyword} of {self.name!r}", of_lengths=False)
        try:
            values = _as_array(plain)
            if self.kind == "datetime":
                values = self._dates(values)
            elif self.kind == "timedelta" and values.dtype.kind != "m":
                values = np.rint(_durations(values) * 1e9).astype("m8[ns]")
            elif self.kind == "number":
                values = _numbers(values)
            if np.isfinite(values).all() and not (self.is_log and (as_float(values) <= 0).any()):
                return values
        except _UNREADABLE:
            pass
        calendar = f" of the {self.calendar} calendar" if self.calendar else ""
        wanted = {
            "number": "finite numbers",
            "datetime": f'dates{calendar}, such as "2024-03-01T06:00"',
            "timedelta": 'durations, such as "6h"',
        }
        raise InputError(
            f"{keyword} of {self.name!r} must be {'positive ' * self.is_log}{wanted[self.kind]}, "
            f"like the column's own values, not {shown(given)}."
        )

    def lengths(self, keyword: str, given: Any) -> np.ndarray:
        """Positive lengths along the axis, as a 1-D array of floats."""
        units = None if self.is_log else self.units
        plain = in_units(given, units, f"{keyword} of {self.name!r}", of_lengths=True)
        try:
            values = (_durations if self.has_durations else _numbers)(_as_array(plain))
            if len(values) and ((values >= 1e-300) & (values <= 1e300)).all():
                return values
        except _UNREADABLE:
            pass
        wanted = 'duration, such as "6h"' if self.has_durations else "number (1e-300 to 1e300)"
        wanted += " of decades" * self.is_log
        raise InputError(
            f"{keyword} of {self.name!r} must be a positive {wanted}, or one for each "
            f"grid point, not {shown(given)}."
        )

    def _dates(self, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind == "M" and self.calendar is None:
            return values
        if self.calendar is None and any(map(is_calendar_date, values)):
            ticks, facts = plain_column(values, self.name)
            if not count_alike(facts.get("calendar"), None):
                raise TypeError(facts)
            return ticks
        moments = []
        for value in values:
            if not (
                isinstance(value, str | datetime.date | np.datetime64) or is_calendar_date(value)
            ):
                raise TypeError(value)
            if self.calendar is not None:
                moments.append(date_in(self.calendar, value))
                continue
            moment = pd.Timestamp(_from_text(value) if isinstance(value, str) else value)
            # NumPy's dates are in UTC, like the result's coordinates. People write local time.
            if moment.tzinfo is None and self.timezone and not isinstance(value, np.datetime64):
                moment = moment.tz_localize(self.timezone, True, "shift_forward")
            moments.append(moment.to_datetime64())
        return np.array(moments, "M8")


def shown(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:59] + "…"


def _from_text(text: str) -> pd.Timestamp | np.datetime64:
    try:
        return pd.to_datetime(text, format="ISO8601")
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 reads only what nanoseconds can hold
        return np.datetime64(text)


def _as_array(given: Any) -> np.ndarray:
    if np.ma.is_masked(given):
        raise ValueError("missing")
    values = np.array(given, ndmin=1)
    if values.ndim > 1:
        raise ValueError("nested")
    if values.dtype.kind in "Um" and isinstance(given, list | tuple):
        return np.array(given, object)  # NumPy would give numbers the type of their neighbours
    return values


def _numbers(values: np.ndarray) -> np.ndarray:
    values = plain_column(values, "")[0]
    if values.dtype.kind not in "iuf":
        raise TypeError(values.dtype)
    return values.astype(np.float64, copy=False)


def _durations(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    if values.dtype.kind in "iuf":
        return _numbers(values)
    return np.array([_seconds(value) for value in values], float)


def _seconds(value: Any) -> float:
    if is_real(value):
        return float(value)
    if isinstance(value, str):
        try:
            return float(value)  # pandas would count nanoseconds
        except ValueError:
            return seconds_in(str(value))
    elif not isinstance(value, datetime.timedelta | np.timedelta64):
        raise TypeError(value)
    return float(pd.Timedelta(value).to_timedelta64() / np.timedelta64(1, "s"))
