"""How one column spells its values, and the conversion of its cells."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fsu_dask.errors import warn
from fsu_dask.readers.cells import calendar, dates, numbers
from fsu_dask.readers.options import ReadOptions
from fsu_dask.readers.source import Field

TRUTH_VALUES = "^(?i:true|false)$"


class BadCell(Exception):
    """A cell that can't be read. Whoever knows its line turns this into an InputError."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(row, problem)
        self.row, self.problem = row, problem


@dataclass(frozen=True)
class Spelling:
    """`kind` is number, integer, truth, date, pattern, duration, code, label or text.

    `decimal` is None while only whole numbers have been seen, and `order` while no date has
    needed one. `bare` numbers can be left to the CSV parser.
    """

    kind: str = "number"
    decimal: str | None = None
    symbol: str = ""
    bare: bool = False
    order: str | None = None
    zoned: bool = False
    unit: str = "us"

    def field(self, units: str = "") -> Field:
        dtype = {
            "integer": "int64",
            "date": f"datetime64[{self.unit}]",
            "pattern": f"datetime64[{self.unit}]",
            "duration": f"timedelta64[{self.unit}]",
            "code": "object",
            "label": "object",
            "text": "object",
        }.get(self.kind, "float64")
        attrs = {"timezone": "UTC"} if self.zoned else {}
        if self.kind in ("number", "integer") and (units or self.symbol):
            attrs["units"] = units or self.symbol
        return Field(np.dtype(dtype), attrs)


def flags_behind(spellings: Iterable[Spelling]) -> frozenset[str]:
    """The options that have a bearing on a table of cells with these columns."""
    for_dates = {"date": "date_order", "pattern": "date_format"}
    dated = {for_dates[each.kind] for each in spellings if each.kind in for_dates}
    return frozenset({"decimal", "header_line", "comment", *dated})


def label_instead(problem: str) -> Spelling:
    """For a column that can't be read, but that no one asked for by name."""
    warn(f"{problem} The column was kept as text.")
    return Spelling("label")


def convert(raw: pa.Array, spelling: Spelling, options: ReadOptions) -> np.ndarray:
    """The values of a column of text. Raises BadCell for the first cell that has none."""
    if spelling.kind == "text":
        return raw.fill_null("").to_numpy(zero_copy_only=False)
    if spelling.kind == "label":
        labels = pc.utf8_trim_whitespace(raw)
        return pc.if_else(pc.equal(labels, ""), None, labels).to_numpy(zero_copy_only=False)
    cells = numbers.trimmed(raw, options.na_value or ())
    if spelling.kind == "code":
        return cells.to_numpy(zero_copy_only=False)
    if spelling.kind == "integer":
        return cells.cast(pa.int64()).to_numpy()
    if spelling.kind == "number":
        values, valid = numbers.parse(cells, spelling.decimal or ".", spelling.symbol)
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
    return values


def _times(cells: pa.Array, spelling: Spelling, options: ReadOptions) -> np.ndarray:
    if spelling.kind == "duration":
        return dates.parse_durations(cells, spelling.unit)
    if spelling.kind == "pattern":
        return dates.parse_pattern(cells, options.date_format or "", spelling.unit)
    if (values := dates.parse_iso(cells, spelling.zoned, spelling.unit)) is not None:
        return values
    stamps = dates.parse_stamps(cells, spelling.unit)
    if spelling.order is None:
        raise_if_order_matters(cells, stamps)
        values = np.fmax.reduce(stamps.values)
    else:
        values = stamps.values[calendar.ORDERS.index(spelling.order)]
    odd = (stamps.zoned != spelling.zoned) & ~np.isnat(values)
    if odd.any():
        row = int(odd.argmax())
        has = "has no" if spelling.zoned else "has a"
        problem = f"{has} time zone, unlike the other dates. Give one on all of them or on none."
        raise BadCell(row, f"{cells[row].as_py()!r} {problem}")
    return values


def raise_if_order_matters(cells: pa.Array, stamps: dates.Stamps) -> None:
    unsure = np.fmin.reduce(stamps.values) < np.fmax.reduce(stamps.values)
    if unsure.any():
        row = int(unsure.argmax())
        raise BadCell(row, unsure_date(cells[row].as_py()))


def unsure_date(cell: str) -> str:
    return (
        f"the date {cell!r} is ambiguous, and no other date shows the order of day, month and "
        "year. Give --date-order dmy, mdy or ymd."
    )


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
        order = f" in the order {spelling.order}" if spelling.order else ""
        return (
            f"{shown} is not a date{order}, or its time zone is unclear. "
            f"{remedy}, or give --date-order or --date-format."
        )
    expected = {
        "truth": "true or false",
        "duration": "a time",
        "pattern": "a date in the given --date-format",
    }.get(spelling.kind, "a number")
    return f"{shown} is not {expected}. {remedy}, or skip its line with --comment."
