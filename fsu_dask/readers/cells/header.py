"""Where a table starts among rows of cells: after titles, at its header, if it has one."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from fsu_dask.errors import warn
from fsu_dask.readers.cells import dates, numbers
from fsu_dask.readers.names import folded

Row = Sequence[str]

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%‰²³].*|\w{1,4}(/\w{1,4}\^?\d?)+|.*[a-z]\^?-\d|deg(rees?)?([ _]?\w+)?|UTC"
    r"|[kcmµμnhMG]?(m|g|s|l|L|Pa|W|Wh|V|A|Hz|N|J|bar|mol)[23]?|[KCFh]|min|sec|ppm|ppb|psu|PSU|dB"
    r"|ft|mph|kt|lb|rpm|USD|EUR|GBP|[$€£]|(met(er|re)|second|minute|hour|day|knot)s|percent"
)
# These may be names too, so they count only in a row that holds nothing else.
_RARER_UNIT = re.compile(r"yr|mo|dy|hr|mn|nmi|mi|in|kts?|years|months|counts?|Celsius|Kelvin|-")
_FORMAT = re.compile(
    r"\d+[sdn]|%[-+\d.]*[a-z]|[AI]\d+|[DEFG]\d+\.\d+|(?i:u?int|float)\d*|(?i:integer|long|double"
    r"|real|numeric|number|char|str|string|text|bool|boolean|date|datetime)"
    r"|(?i:(yy|mm|dd|hh|ss)([-/.: T]?(yy|mm|dd|hh|ss))+)"
)
_YEAR = re.compile("(19|20)[0-9][0-9]")
# Spellings of missing that a column may well be called, such as sodium.
_ALSO_NAMES = ("Na", "missing", "Missing", "none", "nil")


@dataclass(frozen=True)
class Start:
    """Places among the rows. `fit` rates, from 0 to about 2.5, how like a table they are."""

    header: int | None
    units: int | None
    data: int
    width: int
    has_names: bool
    fit: float


@lru_cache(maxsize=2**14)
def is_value(cell: str) -> bool:
    return numbers.is_number(cell) or dates.is_time(cell.strip("'").translate(numbers.NARROW))


def shape_of(row: Row, missing: tuple[str, ...] = ()) -> str:
    """One letter per cell: v for a value, w for a word, m for missing, a space for empty."""
    cells = list(map(str.strip, row))
    gaps = {cell for cell in cells if cell.lower() in numbers.MISSING or cell in missing}
    return "".join(" " if not c else "m" if c in gaps else "wv"[is_value(c)] for c in cells)


def _filled(shape: str) -> int:
    return len(shape) - shape.count(" ")


def units_of(row: Row) -> list[str]:
    return [re.sub(r"^[\[(](.*)[\])]$|^-$", r"\1", cell.strip()) for cell in row]


def find_start(
    rows: Sequence[Row], wanted: Sequence[str], missing: tuple[str, ...], header: int | None = None
) -> Start:
    """`header` is the header's place if that is known, or -1 if there is none."""
    sample = _Sample(rows, missing, 0 if header is None else header + 1)
    shapes, width = sample.shapes, sample.width
    named = sample.row_with_names(wanted)
    if header is None:
        header = named if named is not None else sample.likely_header()
    units = None
    if header is None or header < 0:
        data = 0 if header else next(filter(sample.is_data, range(len(rows))))
        while data and len(shapes[data - 1]) == width and sample.has_gaps(data - 1):
            data -= 1
        header = None
    else:
        data = header + 1
        while data < len(rows) and sample.describes(data):
            if units is None and not _is_formats(rows[data]):
                units = data
            data += 1
    fit = _fit(shapes[data:], None if header is None else shapes[header], width)
    return Start(header, units, data, width, named is not None, fit)


class _Sample:
    """The first rows. `typed` columns hold values, and `full` rows fill all that are `used`."""

    def __init__(self, rows: Sequence[Row], missing: tuple[str, ...], first: int) -> None:
        self.rows, self.shapes = rows, [shape_of(row, missing) for row in rows]
        body = [shape for shape in self.shapes[first:] if "v" in shape]
        widths = Counter(map(len, body or self.shapes))
        self.width = max(widths, key=lambda width: (widths[width] * min(width, 3), width))
        body = [shape for shape in body if len(shape) == self.width]
        columns = ["".join(column) for column in zip(*body[len(body) // 4 :], strict=True)]
        self.typed = [i for i, own in enumerate(columns) if own.count("v") > own.count("w")]
        self.used = sum(2 * _filled(column) > len(column) for column in columns)
        filled = (i for i, shape in enumerate(self.shapes) if _filled(shape) >= self.used)
        self.full = list(filter(self.is_data, filled))
        if self.shapes[:2] == ["v", "w"] and rows[0][0].strip().isdecimal() and self.full[1:]:
            del self.full[0]  # a count above the name of a single column

    def typed_cells(self, place: int) -> list[str]:
        return [self.shapes[place][i] for i in self.typed if i < len(self.shapes[place])]

    def is_data(self, place: int) -> bool:
        cells = self.typed_cells(place)
        return "v" in cells and 2 * len(cells) > len(self.typed) and cells[0] != "w"

    def row_with_names(self, wanted: Sequence[str]) -> int | None:
        shapes, used = self.shapes, self.used
        names = {folded(own) for own in wanted if not (own.isdecimal() and int(own) < self.width)}
        found = [
            i
            for i, row in enumerate(self.rows if names else ())
            if set(shapes[i]) != {"v"} or i == 0
            if 2 * _filled(shapes[i]) >= used and names <= {folded(c.strip(" '")) for c in row}
            if not self.continues_table(i)
        ]
        # A note such as "depth: 10" above the table may hold a name too.
        return min(found, key=lambda i: ("v" in shapes[i], _filled(shapes[i]) < used), default=None)

    def continues_table(self, place: int) -> bool:
        """Whether a row is like data, and follows data or a whole header: then it is no header."""
        cells = self.typed_cells(place)
        if not place or not cells or 2 * cells.count("w") > len(cells) or self.heads_years(place):
            return False
        before = self.rows[place - 1]
        is_worded = self.shapes[place - 1] == "w" * len(self.shapes[place])
        return place - 1 in self.full or (is_worded and len(set(before)) == len(before) > 1)

    def heads_years(self, place: int) -> bool:
        """Whether a row is like name,2020,2021, and the rows around it hold no years."""
        years = [cell.strip() for cell in self.rows[place] if is_value(cell.strip())]
        if len(years) < 2 or not all(map(_YEAR.fullmatch, years)) or years != sorted(set(years)):
            return False
        around = [*self.rows[max(0, place - 1) : place], *self.rows[place + 1 : place + 4]]
        has_more = any(_YEAR.fullmatch(cell.strip()) for row in around for cell in row[1:])
        return len(years) < len(self.rows[place]) and not has_more

    def has_gaps(self, place: int) -> bool:
        """Whether the words in a row's columns of values all mark gaps, so that they are no names.

        A word such as MM is known for a mark by turning up again among the values below.
        """
        row, shape = self.rows[place], self.shapes[place]
        below = (own for i, own in enumerate(self.rows) if i > place and "v" in self.shapes[i])
        later = {own[i].strip() for own in below if own != row for i in self.typed if i < len(own)}
        for cell, kind in ((row[i].strip(), shape[i]) for i in self.typed if i < len(row)):
            is_name = kind == "w" and cell not in later and not is_value(cell.lstrip("#"))
            if is_name or (cell in _ALSO_NAMES and "w" in shape):
                return False
        return bool(self.typed) or not shape.strip("m ")

    def describes(self, place: int) -> bool:
        """Whether a row gives the units or the formats of the columns."""
        row, shape = self.rows[place], self.shapes[place]
        if {cell.strip() for cell in row} <= {"", "-"}:
            return True
        # A label such as "A" or "m" beside missing values is data.
        if "v" in shape or (self.typed and "w" not in self.typed_cells(place)):
            return False
        words = [cell.strip() for cell, kind in zip(row, shape, strict=True) if kind == "w"]
        units = sum(bool(_UNIT.fullmatch(word)) for word in words)
        return bool(words and (2 * units >= len(words) or (self.typed and only_describes(words))))

    def likely_header(self) -> int | None:
        shapes, width, full = self.shapes, self.width, self.full
        if not full:
            return max(
                range(len(shapes)), key=lambda i: len(shapes[i]) == width and _filled(shapes[i])
            )
        # pandas writes the names 0, 1, ... for a table that has none.
        if width > 2 and list(self.rows[0]) == ["", *map(str, range(width - 1))]:
            return 0
        is_unnamed = not any(shape.count("w") == width for shape in shapes[: full[0]])
        if is_unnamed and len(full) > 1 and self.heads_years(full[0]):
            return full[0]
        above = [
            i
            for i in range(full[0])
            if "w" in shapes[i] and not self.is_data(i) and not self.has_gaps(i)
            if 2 * _filled(shapes[i]) > self.used or (width == 2 and shapes[i] == " w")
        ]
        if not above:
            return None
        header = max(above, key=lambda i: (len(shapes[i]) == width, shapes[i].count("w"), i))
        while header - 1 in above and width > 1 and self.describes(header):
            if _filled(shapes[header - 1]) < _filled(shapes[header]):
                break
            header -= 1
        return header


def _is_formats(row: Row) -> bool:
    return all(_FORMAT.fullmatch(cell.strip()) for cell in row if cell.strip()) and any(row)


def only_describes(row: Row) -> bool:
    """Whether every cell is a unit or a format."""
    cells = [cell.strip() for cell in row if cell.strip()]
    return all(any(p.fullmatch(cell) for p in (_UNIT, _RARER_UNIT, _FORMAT)) for cell in cells)


def warn_if_like_data(where: str, header: Row, start: Start) -> None:
    """A guessed header such as depth,400,500 could be a row with a word in it."""
    values = sum(is_value(cell) and not _YEAR.fullmatch(cell) for cell in map(str.strip, header))
    if not start.has_names and header[:1] != [""] and 2 * values >= len(header) > 0:
        warn(
            f"{where}: the row {', '.join(header[:6])[:80]!r} was taken for the header. "
            "If it is data, give --header-line 0."
        )


def _fit(body: Sequence[str], header: str | None, width: int) -> float:
    cells = Counter("".join(body))
    regular = sum(len(shape) == width for shape in body) / max(1, len(body))
    values = cells["v"] / max(1, cells["v"] + cells["w"])
    if header is None:
        return regular + values
    used = max((len(shape.rstrip()) for shape in body), default=width)
    matching = used <= len(header) and len(header.rstrip()) <= width
    gaps = " " in header.strip()
    # Any lines at all make a single column of text under a header.
    bonus = 0.2 if width == 1 and body and not values else 0.5
    return regular + values + (bonus if matching else 0) - (0.4 if gaps else 0)
