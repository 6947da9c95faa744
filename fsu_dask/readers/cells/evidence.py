"""What the cells seen so far say about the spelling of a column."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from fsu_dask.readers.cells import calendar, dates, numbers
from fsu_dask.readers.cells.spelling import TRUTH_VALUES, Spelling
from fsu_dask.readers.options import ReadOptions
from fsu_dask.readers.source import Request

# How many columns are consulted when the wanted ones leave the decimal mark open.
WITNESS_COLUMNS = 50

_KINDS = ("pattern", "number", "date", "duration", "truth")
_OTHER_MARK = {".": ",", ",": "."}


class Evidence:
    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.counts: Counter[str] = Counter()
        self.symbols: Counter[str] = Counter()

    def add(self, raw: pa.Array) -> "Evidence":
        cells = numbers.trimmed(raw, self.options.na_value or ()).drop_null()
        self.counts["present"] += len(cells)
        if self.options.date_format:
            stamps = dates.parse_pattern(cells, self.options.date_format, "us")
            self._note("pattern", ~np.isnat(stamps))
        others = cells.filter(~self._add_numbers(cells))
        if len(others):
            self._note("truth", numbers.matches(others, TRUTH_VALUES))
            self._add_times(others.filter(numbers.matches(others, "[0-9]")))
        return self

    def _note(self, what: str, found: np.ndarray) -> None:
        self.counts[what] += int(found.sum())

    def _add_numbers(self, cells: pa.Array) -> np.ndarray:
        digits = numbers.plain(cells)
        fits = {mark: numbers.fits(digits, mark) for mark in ".,"}
        either = fits["."] | fits[","]
        self._note("number", either)
        for mark, other in _OTHER_MARK.items():
            self._note(f"decimal {mark}", fits[mark] & ~fits[other])
            unsure = fits[mark] & fits[other] & numbers.matches(digits, f"[{mark}]")
            self._note(f"unsure {mark}", unsure)
        for what, pattern in {
            "dressed": r"[^-+0-9.,eE]|-$|[.,].*[.,]",
            "small integer": r"^-?[1-9][0-9]{0,2}$",
            "serial": r"^(2[6-9]|[34][0-9]|5[0-4])[0-9]{3}([.,][0-9]*)?$",  # days of 1971 to 2050
            "padded": r"\.[0-9]{2}0$",
        }.items():
            self._note(what, either & numbers.matches(cells, pattern))
        self.symbols.update(numbers.symbols(cells.filter(either)))
        return either

    def _add_times(self, cells: pa.Array) -> None:
        stamps = dates.parse_stamps(cells, "us")
        valid = ~np.isnat(stamps.values)
        is_date = valid.any(axis=0)
        self._note("date", is_date)
        self._note("short date", numbers.matches(cells, "^[0-9]{1,2}[-/.][0-9]{1,2}[-/.]"))
        self._note("zoned", is_date & stamps.zoned)
        self._note("duration", ~np.isnat(dates.parse_durations(cells, "us")))
        self._note("nanoseconds", numbers.matches(cells, r":[0-9]{2}[.,][0-9]{6}0*[1-9]"))
        for order, fits in zip(calendar.ORDERS, valid, strict=True):
            self._note(order, fits)

    @property
    def kind(self) -> str | None:
        """The kind of most values, "words" if there are none, and None if all are missing."""
        kind = max(_KINDS, key=self.counts.__getitem__)
        if 2 * self.counts["pattern"] > self.counts["present"]:
            return "pattern"
        return kind if self.counts[kind] else "words" if self.counts["present"] else None

    @property
    def is_mostly_text(self) -> bool:
        return 2 * max(self.counts[kind] for kind in _KINDS) < self.counts["present"]

    @property
    def decimal(self) -> str | None:
        """The decimal mark that the numbers prove."""
        mark = max(".,", key=lambda mark: self.counts[f"decimal {mark}"])
        proof = self.counts[f"decimal {mark}"]
        # One mistyped 1,5 must not turn a whole column of 1.234 into thousands.
        return mark if proof and 10 * proof >= self.counts[f"unsure {_OTHER_MARK[mark]}"] else None

    @property
    def order(self) -> str | None:
        """The order that reads more dates than any other."""
        best, second, _ = sorted(calendar.ORDERS, key=self.counts.__getitem__, reverse=True)
        proven = best if self.counts[best] > self.counts[second] else None
        return self.options.date_order or proven

    def spelling(self, decimal: str | None, dot_is_usual: bool) -> Spelling:
        """`decimal` is the mark that the other columns show."""
        kind = self.kind or "number"
        unit = "ns" if self.counts["nanoseconds"] else "us"
        if kind == "number":
            mark = self.mark(decimal, dot_is_usual)
            symbol = max(self.symbols, key=self.symbols.__getitem__, default="")
            if 2 * self.symbols[symbol] < self.counts["number"]:
                symbol = ""
            grouped = any(self.counts[f"unsure {other}"] for other in ".," if other != mark)
            return Spelling(kind, mark, symbol, bare=not (self.counts["dressed"] or grouped))
        if kind == "date":
            zoned = 2 * self.counts["zoned"] > self.counts["date"]
            return Spelling(kind, order=self.order, zoned=zoned, unit=unit)
        zoned = kind == "pattern" and "%z" in (self.options.date_format or "").lower()
        return Spelling(kind, zoned=zoned, unit=unit)

    def mark(self, elsewhere: str | None, dot_is_usual: bool) -> str | None:
        """The decimal mark, unless no cell needs one or it is in doubt."""
        proven = self.options.decimal or self.decimal
        if proven or not (self.counts["unsure ."] or self.counts["unsure ,"]):
            return proven
        # Whoever writes 950 beside 1.200 isn't padding decimals.
        grouped = self.counts["small integer"] and self.counts["padded"]
        is_plain = dot_is_usual and not (self.counts["unsure ,"] or grouped)
        return elsewhere or ("." if is_plain else None)

    def is_settled(self, decimal: str | None, dot_is_usual: bool) -> bool:
        """Whether further cells need not be looked at."""
        if self.kind == "number" and (self.counts["unsure ."] or self.counts["unsure ,"]):
            return self.mark(decimal, dot_is_usual) is not None
        # 01/01/2024 reads the same either way, but the dates after it may not.
        is_open = self.kind == "date" and self.counts["short date"] and not self.order
        return self.kind is not None and not is_open

    def as_labels(self, request: Request, name: str) -> Spelling | None:
        """For a column that stays text, or None if it is to be read as values.

        The labels of groups stay as written, since 7, 007 and a later 7b are three. Among numbers,
        a word such as NA means missing, while among words it may be a name.
        """
        if request.text == "keep":
            return Spelling("text")
        if request.may_be_labels(name) and self.is_mostly_text:
            return Spelling("label")
        are_dates = 0 < self.counts["present"] == max(self.counts["date"], self.counts["pattern"])
        return Spelling("code") if request.holds_labels(name) and not are_dates else None


def shared_decimal(columns: Sequence[Evidence]) -> str | None:
    """The decimal mark that the numeric columns of a table agree on."""
    numeric = (each for each in columns if 2 * each.counts["number"] > each.counts["present"])
    marks = {column.decimal for column in numeric} - {None}
    return marks.pop() if len(marks) == 1 else None
