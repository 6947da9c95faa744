"""What the cells seen so far say about the spelling of a column."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from fsu_dask.readers.cells import calendar, dates, numbers
from fsu_dask.readers.cells.spelling import TRUTH_VALUES, Spelling, unsure_date
from fsu_dask.readers.options import ReadOptions

# How many columns are consulted when the wanted ones leave the decimal mark open.
WITNESS_COLUMNS = 50

_KINDS = ("pattern", "number", "date", "duration", "truth")
_OTHER_MARK = {".": ",", ",": "."}
_SHORT_DATE = re.compile(r"([0-9]{2})([-/.])[0-9]{1,2}[-/.]([0-9]{2})(?![0-9])")


class Ambiguous(Exception):
    """The cells can be read in two ways. `cell` shows it."""

    def __init__(self, cell: str, problem: str) -> None:
        super().__init__(cell, problem)
        self.cell, self.problem = cell, problem


class Evidence:
    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.counts: Counter[str] = Counter()
        self.symbols: Counter[str] = Counter()
        self.examples: dict[str, str] = {}
        self._short_dates: set[tuple[str, ...]] = set()

    def add(self, raw: pa.Array) -> "Evidence":
        cells = numbers.trimmed(raw, self.options.na_value or ()).drop_null()
        self.counts["rows"] += len(raw)
        self._note("present", cells, np.ones(len(cells), bool))
        if not len(cells):
            self._note("stars", raw, numbers.matches(raw, r"^ *[*:]"))
        if self.options.date_format:
            stamps = dates.parse_pattern(cells, self.options.date_format, "us")
            self._note("pattern", cells, ~np.isnat(stamps))
        others = cells.filter(~self._add_numbers(cells))
        if len(others):
            self._note("truth", others, numbers.matches(others, TRUTH_VALUES))
            self._add_times(others.filter(numbers.matches(others, "[0-9]")))
        return self

    def _note(self, what: str, cells: pa.Array, found: np.ndarray) -> None:
        if found.any():
            self.counts[what] += int(found.sum())
            self.examples.setdefault(what, cells[int(found.argmax())].as_py())

    def _add_numbers(self, cells: pa.Array) -> np.ndarray:
        digits = numbers.plain(cells)
        fits = {mark: numbers.fits(digits, mark) for mark in ".,"}
        either = fits["."] | fits[","]
        self._note("number", cells, either)
        for mark, other in _OTHER_MARK.items():
            self._note(f"decimal {mark}", cells, fits[mark] & ~fits[other])
            unsure = fits[mark] & fits[other] & numbers.matches(digits, f"[{mark}]")
            self._note(f"unsure {mark}", cells, unsure)
        for what, pattern in {
            "dressed": r"[^-+0-9.,eE]|-$|[.,].*[.,]",
            "integer": r"^-?(0|[1-9][0-9]{0,17})$",
            "code": r"^0[0-9]+$|^\+?[0-9]{19,}$",
            "small integer": r"^-?[1-9][0-9]{0,2}$",
            "padded": r"\.[0-9]{2}0$",
        }.items():
            self._note(what, cells, either & numbers.matches(cells, pattern))
        self.symbols.update(numbers.symbols(cells.filter(either)))
        return either

    def _add_times(self, cells: pa.Array) -> None:
        stamps = dates.parse_stamps(cells, "us")
        valid = ~np.isnat(stamps.values)
        is_date = valid.any(axis=0)
        self._note("date", cells, is_date)
        self._note("short date", cells, numbers.matches(cells, "^[0-9]{1,2}[-/.][0-9]{1,2}[-/.]"))
        self._note("zoned", cells, is_date & stamps.zoned)
        self._note("duration", cells, ~np.isnat(dates.parse_durations(cells, "us")))
        self._note("nanoseconds", cells, numbers.matches(cells, r":[0-9]{2}[.,][0-9]{6}0*[1-9]"))
        for first, order in enumerate(calendar.ORDERS):
            self._note(order, cells, valid[first])
            for second, other in enumerate(calendar.ORDERS):
                differ = stamps.values[first] != stamps.values[second]
                self._note(f"{order} or {other}", cells, valid[first] & is_date & differ)
        short = cells.filter(valid[2] & (stamps.values[2] != stamps.values[0]))
        found = map(_SHORT_DATE.match, short.unique().to_pylist())
        self._short_dates.update(match.groups() for match in found if match)

    @property
    def kind(self) -> str | None:
        """The kind of most values, "text" if there are none, and None if all are missing."""
        kind = max(_KINDS, key=self.counts.__getitem__)
        if 2 * self.counts["pattern"] > self.counts["present"]:
            return "pattern"
        return kind if self.counts[kind] else "text" if self.counts["present"] else None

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
    def orders(self) -> list[str]:
        """The orders that read the most dates."""
        best = max(self.counts[order] for order in calendar.ORDERS)
        orders = [order for order in calendar.ORDERS if self.counts[order] == best]
        if self._short_dates and len(orders) > 1 and "ymd" in orders:
            firsts, marks, lasts = map(set, zip(*self._short_dates, strict=True))
            # Two-digit years come last, unless the first number is the steadier one.
            if len(firsts) > len(lasts) or (len(firsts) == len(lasts) and "-" not in marks):
                orders.remove("ymd")
        return orders

    @property
    def order(self) -> str | None:
        """The order that the dates prove."""
        return self.orders[0] if len(self.orders) == 1 else None

    def spelling(
        self, decimal: str | None, dot_is_usual: bool, order: str | None = None
    ) -> Spelling:
        """The spelling, given what other columns or files show. Raises Ambiguous."""
        kind = self.kind or "number"
        unit = "ns" if self.counts["nanoseconds"] else "us"
        if kind == "number":
            mark = self._decimal_mark(decimal, dot_is_usual)
            symbol = max(self.symbols, key=self.symbols.__getitem__, default="")
            if 2 * self.symbols[symbol] < self.counts["number"]:
                symbol = ""
            grouped = mark is not None and self.counts[f"unsure {_OTHER_MARK[mark]}"]
            return Spelling(kind, mark, symbol, bare=not (self.counts["dressed"] or grouped))
        if kind == "date":
            zoned = 2 * self.counts["zoned"] > self.counts["date"]
            return Spelling(kind, order=self._date_order(order), zoned=zoned, unit=unit)
        zoned = kind == "pattern" and "%z" in (self.options.date_format or "").lower()
        return Spelling(kind, zoned=zoned, unit=unit)

    def _decimal_mark(self, elsewhere: str | None, dot_is_usual: bool) -> str | None:
        if proven := self.options.decimal or self.decimal:
            return proven
        unsure = [mark for mark in ",." if self.counts[f"unsure {mark}"]]
        if not unsure:
            return None
        if elsewhere:
            return elsewhere
        # Whoever writes 950 beside 1.200 isn't padding decimals.
        grouped = self.counts["small integer"] and self.counts["padded"]
        if unsure == ["."] and dot_is_usual and not grouped:
            return "."
        cell = self.examples[f"unsure {unsure[0]}"]
        raise Ambiguous(
            cell,
            f"{cell!r} is ambiguous: its {unsure[0]!r} may be a decimal mark or separate "
            "thousands. Give --decimal . or --decimal , to name the decimal mark.",
        )

    def _date_order(self, elsewhere: str | None) -> str | None:
        if proven := self.options.date_order or self.order:
            return proven
        orders = self.orders
        if elsewhere in orders:
            return elsewhere
        for other in orders[1:]:
            if cell := self.examples.get(f"{orders[0]} or {other}"):
                raise Ambiguous(cell, unsure_date(cell))
        return orders[0] if self.counts["short date"] else None

    def is_settled(self, decimal: str | None, dot_is_usual: bool) -> bool:
        """Whether further cells need not be looked at."""
        try:
            self.spelling(decimal, dot_is_usual)
        except Ambiguous:
            return False
        if self.kind == "date" and not (self.options.date_order or self.order):
            # 01/01/2024 reads the same either way, but the dates after it may not.
            return not self.counts["short date"]
        return self.kind is not None

    def as_labels(self) -> Spelling | None:
        """For a column that names groups, or None if it is to be read as dates.

        Numbers stay as written, since 7, 007 and a later 7b are three labels. Among them, a word
        such as NA means missing, while among words it may be a name.
        """
        if self.kind in ("date", "pattern") and self.counts[self.kind] == self.counts["present"]:
            return None
        return Spelling("label" if self.is_mostly_text else "code")

    def kept(self, spelling: Spelling) -> Spelling:
        """For a column that is only passed through: text, unless it converts without loss."""
        counts = self.counts
        unreadable = counts[spelling.kind] < counts["present"] or counts["zoned"] % (
            counts["date"] or 1
        )
        mixed = (counts["decimal ."] and counts["decimal ,"]) or self.symbols
        if spelling.kind == "date" and spelling.order:
            unreadable = unreadable or counts[spelling.order] < counts["date"]
        # Alone in a column, *** marks significance.
        starred = counts["stars"] and not counts["present"]
        if unreadable or mixed or starred or counts["code"] or spelling.kind == "truth":
            return Spelling("text")
        return Spelling("integer") if counts["integer"] == counts["rows"] > 0 else spelling


def agreed(findings: Iterable[str | None]) -> str | None:
    """What all that have a finding say, or None."""
    found = set(findings) - {None}
    return found.pop() if len(found) == 1 else None


def shared_decimal(columns: Sequence[Evidence]) -> str | None:
    """The decimal mark that the numeric columns of a table agree on."""
    return agreed(
        column.decimal
        for column in columns
        if 2 * column.counts["number"] > column.counts["present"]
    )
