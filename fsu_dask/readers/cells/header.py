"""Where a table starts among rows of cells: after titles, at its header, if it has one."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from fsu_dask.readers.cells import dates, numbers
from fsu_dask.readers.names import folded

Row = Sequence[str]

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%‰²³].*|\w{1,4}(/\w{1,4}\^?\d?)+|.*[a-z]\^?-\d|deg(rees?)?([ _]?\w+)?|UTC"
    r"|[kcmµμnhMG]?(m|g|s|l|L|Pa|W|Wh|V|A|Hz|N|J|bar|mol)[23]?|[KCFh]|min|sec|ppm|ppb|psu|PSU|dB"
    r"|ft|mph|kt|lb|rpm|USD|EUR|GBP|[$€£]|(met(er|re)|second|minute|hour|day|knot)s|percent"
)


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


def _shape(row: Row, missing: tuple[str, ...]) -> str:
    """One letter per cell: v for a value, w for a word, m for missing, a space for empty."""
    return "".join(
        " " if not cell else "m" if numbers.is_missing(cell, missing) else "wv"[is_value(cell)]
        for cell in map(str.strip, row)
    )


def _filled(shape: str) -> int:
    return len(shape) - shape.count(" ")


def units_of(row: Row) -> list[str]:
    return [re.sub(r"^[\[(](.*)[\])]$|^-$", r"\1", cell.strip()) for cell in row]


def find_start(
    rows: Sequence[Row], wanted: Sequence[str], missing: tuple[str, ...], header: int | None = None
) -> Start:
    """`header` is the header's place if that is known, or -1 if there is none."""
    shapes = [_shape(row, missing) for row in rows]
    body = [shape for shape in shapes[0 if header is None else header + 1 :] if "v" in shape]
    widths = Counter(map(len, body or shapes))
    width = max(widths, key=lambda width: (widths[width] * min(width, 3), width))
    body = [shape for shape in body if len(shape) == width]
    body = body[len(body) // 4 :]
    columns = ["".join(column) for column in zip(*body, strict=True)]
    typed = [i for i, column in enumerate(columns) if column.count("v") > column.count("w")]
    used = sum(2 * _filled(column) > len(column) for column in columns)
    named = _row_with_names(rows, shapes, wanted, width, used)
    if header is None:
        header = named if named is not None else _likely_header(rows, shapes, typed, width, used)
    units = None
    if header is None or header < 0:
        data = 0 if header else next(i for i, s in enumerate(shapes) if _is_data(s, typed))
        while data and len(shapes[data - 1]) == width and not shapes[data - 1].strip("m "):
            data -= 1
        header = None
    else:
        if header + 1 < len(rows) and _is_units(rows[header + 1], shapes[header + 1]):
            units = header + 1
        data = (units or header) + 1
    fit = _fit(shapes[data:], None if header is None else shapes[header], width)
    return Start(header, units, data, width, named is not None, fit)


def _row_with_names(
    rows: Sequence[Row], shapes: Sequence[str], wanted: Sequence[str], width: int, used: int
) -> int | None:
    names = {folded(name) for name in wanted if not (name.isdecimal() and int(name) < width)}
    found = [
        i
        for i, row in enumerate(rows if names else ())
        if set(shapes[i]) != {"v"} or i == 0
        if 2 * _filled(shapes[i]) >= used and names <= {folded(cell.strip(" '")) for cell in row}
    ]
    # A note such as "depth: 10" above the table may hold a name too.
    return min(found, key=lambda i: ("v" in shapes[i], _filled(shapes[i]) < used), default=None)


def _is_data(shape: str, typed: Sequence[int]) -> bool:
    cells = [shape[i] for i in typed if i < len(shape)]
    return "v" in cells and 2 * len(cells) > len(typed) and cells[0] != "w"


def _is_units(row: Row, shape: str) -> bool:
    if {cell.strip() for cell in row} <= {"", "-"}:
        return True
    words = [cell.strip() for cell, kind in zip(row, shape, strict=True) if kind == "w"]
    units = sum(bool(_UNIT.fullmatch(word)) for word in words)
    return "v" not in shape and units > 0 and 2 * units >= len(words)


def _likely_header(
    rows: Sequence[Row], shapes: Sequence[str], typed: Sequence[int], width: int, used: int
) -> int | None:
    full = [i for i, s in enumerate(shapes) if _is_data(s, typed) and _filled(s) >= used]
    if not full:
        return max(range(len(shapes)), key=lambda i: len(shapes[i]) == width and _filled(shapes[i]))
    # pandas writes the names 0, 1, ... for a table that has none.
    if width > 2 and list(rows[0]) == ["", *map(str, range(width - 1))]:
        return 0
    above = [
        i
        for i in range(full[0])
        if "w" in shapes[i] and not _is_data(shapes[i], typed)
        if 2 * _filled(shapes[i]) > used or (width == 2 and shapes[i] == " w")
    ]
    if not above:
        return None
    header = max(above, key=lambda i: (len(shapes[i]) == width, shapes[i].count("w"), i))
    follows_names = header - 1 in above and _filled(shapes[header - 1]) >= _filled(shapes[header])
    return (
        header - 1
        if follows_names and width > 1 and _is_units(rows[header], shapes[header])
        else header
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
    return regular + values + (0.5 if matching else 0) - (0.4 if gaps else 0)
