"""How one column spells its values, and the conversion of its cells."""

import datetime
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fsu_dask.readers.cells import calendar, dates, numbers
from fsu_dask.readers.encoding import UNDECODABLE
from fsu_dask.readers.options import ReadOptions
from fsu_dask.readers.source import Field

TRUTH_VALUES = "^(?i:true|false)$"
_UNSURE_NUMBER = "its mark may separate thousands. Give the decimal mark with --decimal . or ,"
_UNSURE_SERIAL = "it may be a spreadsheet's date. Give --serial-dates or --no-serial-dates."
_UNSURE_DATE = "no date shows the order of day, month and year. Give --date-order dmy, mdy or ymd."


class BadCell(Exception):
    """A cell that can't be read. Whoever knows its line turns this into an InputError."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(row, problem)
        self.row, self.problem = row, problem


@dataclass(frozen=True)
class Spelling:
    """`kind` is number, truth, date, pattern, serial, duration, code, label, text or words.

    `decimal` and `order` are None unless the cells have settled them. `bare` numbers can be left
    to the CSV parser, and `is_exact` ones are never rounded if they are whole.
    """

    kind: str = "number"
    decimal: str | None = None
    symbol: str = ""
    bare: bool = False
    order: str | None = None
    zoned: bool = False
    unit: str = "us"
    is_exact: bool = False

    def field(self, units: str = "") -> Field:
        if self.kind in ("code", "label", "text"):
            return Field(np.dtype(object))
        if self.kind in ("date", "pattern", "serial", "duration"):
            dtype = np.dtype(f"{'m' if self.kind == 'duration' else 'M'}8[{self.unit}]")
            return Field(dtype, {"timezone": "UTC"} if self.zoned else {})
        units = units or self.symbol
        return Field(np.dtype(float), {"units": units} if units and self.kind == "number" else {})


def convert(raw: pa.Array, spelling: Spelling, options: ReadOptions) -> np.ndarray:
    """The values of a column of text. Raises BadCell for the first cell that has none."""
    if (garbled := numbers.matches(raw, UNDECODABLE)).any():
        raise BadCell(int(garbled.argmax()), "its bytes don't fit the encoding. Give --encoding.")
    if spelling.kind == "text":
        return raw.to_numpy(zero_copy_only=False)
    if spelling.kind == "label":
        labels = pc.utf8_trim_whitespace(pc.replace_substring(raw, "\u00a0", " "))
        return pc.if_else(pc.equal(labels, ""), None, labels).to_numpy(zero_copy_only=False)
    cells = numbers.trimmed(raw, options.na_value or ())
    if spelling.kind == "code":
        return cells.to_numpy(zero_copy_only=False)
    if spelling.kind in ("number", "words"):
        readings = [numbers.parse(cells, own, spelling.symbol) for own in spelling.decimal or ".,"]
        values = _only_reading(np.array(readings), cells, _UNSURE_NUMBER)
        valid = ~np.isnan(values)
    elif spelling.kind == "truth":
        valid = numbers.matches(cells, TRUTH_VALUES)
        values = np.where(valid, numbers.matches(cells, "^[Tt]"), np.nan)
    else:
        values = _times(cells, spelling, options)
        valid = ~np.isnat(values)
    stray = ~valid & cells.is_valid().to_numpy(zero_copy_only=False)
    if stray.any():
        row = int(stray.argmax())
        raise BadCell(row, _complaint(cells[row].as_py(), spelling))
    return numbers.exactly(values, cells) if spelling.is_exact else values


def _times(cells: pa.Array, spelling: Spelling, options: ReadOptions) -> np.ndarray:
    if spelling.kind == "duration":
        return dates.parse_durations(cells, spelling.unit)
    if spelling.kind == "serial":
        if not options.serial_dates:
            raise BadCell(0, f"{cells[0].as_py()!r} is ambiguous: {_UNSURE_SERIAL}")
        milliseconds = np.rint(86_400_000 * numbers.parse(cells, spelling.decimal or ".", ""))
        return np.datetime64("1899-12-30", "us") + milliseconds.astype("m8[ms]")
    if spelling.kind == "pattern":
        values = dates.parse_pattern(cells, pattern := options.date_format or "", spelling.unit)
        return _in_century(values, ~np.isnat(values) & ("%y" in pattern), cells, options)
    if (iso := dates.parse_iso(cells, spelling.zoned, spelling.unit)) is not None:
        return iso
    stamps = dates.parse_stamps(cells, spelling.unit)
    if spelling.order is None:
        values = _only_reading(stamps.values, cells, _UNSURE_DATE)
    else:
        values = stamps.values[calendar.ORDERS.index(spelling.order)]
    odd = (stamps.zoned != spelling.zoned) & ~np.isnat(values)
    if odd.any():
        row = int(odd.argmax())
        has = "has no" if spelling.zoned else "has a"
        problem = f"{has} time zone, unlike the other dates. Give one on all of them or on none."
        raise BadCell(row, f"{cells[row].as_py()!r} {problem}")
    return _in_century(values, stamps.has_short_year & ~np.isnat(values), cells, options)


def _in_century(
    values: np.ndarray, is_short: np.ndarray, cells: pa.Array, options: ReadOptions
) -> np.ndarray:
    """Two-digit years come as 1969 to 2068. One in the future could as well be long past."""
    if not is_short.any():
        return values
    months = values.astype("datetime64[M]")
    latest = options.latest_year or datetime.date.today().year
    centuries = np.where(is_short, (latest - 1970 - months.view(np.int64) // 12) // 100, 0)
    if not options.latest_year and centuries.any():
        row = int(centuries.argmin())
        remedy = "Give the latest year that they may have, as in --latest-year 2000 or 2070."
        raise BadCell(row, f"{cells[row].as_py()!r} is ambiguous: dates lack a century. {remedy}")
    return months + 1200 * centuries + (values - months)


def _only_reading(readings: np.ndarray, cells: pa.Array, doubt: str) -> np.ndarray:
    """The value of each cell, if all the readings that give it one agree."""
    values = np.fmax.reduce(readings)
    if (unsure := np.fmin.reduce(readings) < values).any():
        row = int(unsure.argmax())
        raise BadCell(row, f"{cells[row].as_py()!r} is ambiguous: {doubt}")
    return values


def _complaint(cell: str, spelling: Spelling) -> str:
    shown = repr(cell if len(cell) <= 60 else cell[:60] + "…")
    remedy = "Correct it, or name it with --na-value if it means missing"
    if spelling.kind == "number" and numbers.is_number(cell):
        sign = f"the sign {spelling.symbol}" if spelling.symbol else "no currency or percent sign"
        return (
            f"{shown} doesn't match the other numbers, which have the decimal mark "
            f"{spelling.decimal or '.'!r} and {sign}. Correct it, or give --decimal."
        )
    if spelling.kind == "date":
        what = f"a date in the order {spelling.order}" if spelling.order else "a date"
        flags = "--date-order or --date-format"
        return f"{shown} is not {what}, or its time zone is unclear. {remedy}, or give {flags}."
    if spelling.kind == "words":
        return f"{shown} is text. Choose another column, or give --date-format or --header-line."
    kinds = {"truth": "true or false", "duration": "a time", "pattern": "in the --date-format"}
    expected = kinds.get(spelling.kind, "a number")
    return f"{shown} is not {expected}. {remedy}, or skip its line with --comment."
