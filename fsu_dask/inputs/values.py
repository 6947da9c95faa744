"""One in-memory column as a NumPy array of numbers or times, with NaN or NaT where missing."""

import datetime
import decimal
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.inputs.calendars import as_ticks, is_calendar_date
from fsu_dask.inputs.quantities import unwrapped

TICKS_PER_SECOND = {"ns": 10**9, "us": 10**6, "ms": 10**3, "s": 1}

Plain = tuple[np.ndarray, dict[str, str]]  # values, and the "timezone" or "calendar" of dates


def as_seconds(values: np.ndarray, epoch: int = 0) -> np.ndarray:
    """Datetimes or timedeltas as float64 seconds, less `epoch` whole seconds. NaT gives NaN.

    >>> as_seconds(np.array(["1970-01-01T00:01:00.5", "NaT"], "datetime64[ms]"), epoch=60)
    array([0.5, nan])
    """
    values = np.asarray(values)
    unit, _ = np.datetime_data(values.dtype)
    if unit not in TICKS_PER_SECOND:
        unit = "ns" if unit in ("ps", "fs", "as") else "s"
    ticks = values.astype(f"{values.dtype.kind}8[{unit}]", copy=False).view(np.int64)
    rate = TICKS_PER_SECOND[unit]
    whole = ticks // rate
    seconds = (whole - int(epoch)) + (ticks - whole * rate) / rate
    return np.where(np.isnat(values), np.nan, seconds)


def as_float(values: np.ndarray, epoch: int = 0) -> np.ndarray:
    """A plain column as float64, with times in seconds after `epoch`."""
    if values.dtype == np.float64:
        return np.asarray(values)
    if values.dtype.kind in "Mm":
        return as_seconds(values, epoch)
    with np.errstate(over="ignore"):
        return np.asarray(values, np.float64)


def kind_of(dtype: np.dtype) -> str:
    return {"M": "datetime", "m": "timedelta"}.get(dtype.kind, "number")


def plain_column(values: Any, name: str) -> Plain:
    """The column's values, uncopied if they are plain already."""
    values, _ = unwrapped(values)
    if isinstance(values, np.ma.MaskedArray):
        return _filled(values, name)
    if not isinstance(values, np.ndarray):
        if not isinstance(values.dtype, np.dtype):
            return _from_extension_type(values, name)
        values = values.to_numpy()
    kind = values.dtype.kind
    if kind == "O":
        return _from_objects(values, name)
    if kind not in "biufMm":
        raise refusal(name, {"c": "complex numbers", "V": "records"}.get(kind, "text"))
    return np.asarray(values, dtype=values.dtype.newbyteorder("=")), {}


def refusal(name: str, content: str) -> InputError:
    """The error for a column whose values can't lie on an axis."""
    remedy = (
        "Pass the real and imaginary parts as two columns."
        if content.startswith("complex")
        else "Convert it to numbers or datetimes (pandas.to_numeric, pandas.to_datetime), "
        "or leave it out."
    )
    return InputError(f"Column {name!r} holds {content}. {remedy}")


def _filled(values: np.ma.MaskedArray, name: str) -> Plain:
    mask = np.ma.getmaskarray(values)
    if values.dtype.kind == "O":
        return _from_objects(np.where(mask, np.array(None), values.data), name)
    data, _ = plain_column(values.data, name)
    if data.dtype.kind in "Mm":
        return np.where(mask, np.array("NaT", data.dtype), data), {}
    return np.where(mask, np.float64("nan"), data), {}


def _from_extension_type(values: Any, name: str) -> Plain:
    import pandas as pd

    series = pd.Series(values, copy=False)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories, facts = plain_column(dtype.categories, name)
        codes = series.cat.codes.to_numpy()
        missing = np.array(["NaT"], categories.dtype) if categories.dtype.kind in "Mm" else [np.nan]
        return np.concatenate([categories, missing])[codes], facts
    if isinstance(dtype, pd.PeriodDtype):
        return series.dt.to_timestamp().to_numpy(), {}
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "Mm":
        import pyarrow as pa

        zone = getattr(dtype.pyarrow_dtype, "tz", None)
        return pa.array(series).to_numpy(zero_copy_only=False), _known("timezone", zone)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return series.dt.tz_convert(None).to_numpy(), {"timezone": str(dtype.tz)}
    if dtype.kind in "biuf" or dtype.type is decimal.Decimal:
        return series.to_numpy(dtype=np.float64, na_value=np.nan), {}
    raise refusal(name, "text" if dtype.type is str else f"values of type {dtype}")


def _from_objects(values: np.ndarray, name: str) -> Plain:
    import pandas as pd

    missing = pd.isna(values)
    present = values[~missing]
    types = dict(zip(map(type, present), present, strict=True))  # with an example of each

    def all_are(*accepted: type) -> bool:
        return all(issubclass(found, accepted) for found in types)

    if types and all_are(datetime.timedelta, np.timedelta64):
        return pd.to_timedelta(np.where(missing, np.array(None), values)).to_numpy(), {}
    if types and all_are(datetime.date, np.datetime64):
        zones = {getattr(moment, "tzinfo", None) for moment in present}
        if None in zones and len(zones) > 1:
            raise InputError(
                f"Column {name!r} mixes times with and without a time zone. Give all one, or none."
            )
        moments = pd.to_datetime(np.where(missing, np.array(None), values), utc=True)
        names = {str(zone) for zone in zones}
        timezone = None if None in zones else names.pop() if len(names) == 1 else "UTC"
        return moments.tz_convert(None).to_numpy(), _known("timezone", timezone)
    if types and all(map(is_calendar_date, types.values())):
        ticks, calendar = as_ticks(values, missing, name)
        return ticks, _known("calendar", calendar)
    real = (numbers.Real, decimal.Decimal, np.bool_)
    if all_are(*real) and np.timedelta64 not in types:
        return np.where(missing, np.nan, values).astype(np.float64), {}
    odd = next((value for value in present if not isinstance(value, real)), present[0])
    if isinstance(odd, str | bytes):
        raise refusal(name, f"text, such as {odd[:40]!r}")
    if isinstance(odd, complex):
        raise refusal(name, "complex numbers")
    raise refusal(name, "values of type " + " and ".join(sorted(t.__name__ for t in types)))


def _known(fact: str, value: str | None) -> dict[str, str]:
    return {fact: value} if value else {}


def common_length(names: Sequence[str], lengths: Sequence[int]) -> int:
    """The length that all columns must share."""
    for name, length in zip(names, lengths, strict=True):
        if length != lengths[0]:
            raise InputError(
                f"Column {name!r} has length {length}, but {names[0]!r} has length {lengths[0]}. "
                "Give every column one value per point."
            )
    return lengths[0]


def chained(*steps: Any) -> Callable[[Any], Any]:
    """Conversions, one after another, as a function that can be sent to workers."""
    return partial(_in_turn, steps)


def _in_turn(steps: Sequence[Callable[[Any], Any]], values: Any) -> Any:
    for step in steps:
        values = step(values)
    return values
