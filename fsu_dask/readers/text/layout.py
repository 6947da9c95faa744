"""Detecting the delimiter and the header from the start of a file."""

import codecs
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from fsu_dask.errors import InputError
from fsu_dask.readers.cells.header import Start, find_start, shape_of, units_of, warn_if_like_data
from fsu_dask.readers.content import Content, not_text
from fsu_dask.readers.encoding import decode
from fsu_dask.readers.names import tidy_names
from fsu_dask.readers.options import ReadOptions
from fsu_dask.readers.source import MAX_COLUMNS, column_count
from fsu_dask.readers.text import comments
from fsu_dask.readers.text.comments import Reading
from fsu_dask.readers.text.dialect import (
    MAX_ROW_BYTES,
    ONE_COLUMN,
    SPACED,
    TOO_LONG,
    BadLine,
    Dialect,
)

_HEAD_BYTES = 2**18
_SAMPLE_ROWS = 400
_SAMPLE_CELLS = 20_000
# A head start for each delimiter: the rarer it is inside cells, the more its presence says.
_DELIMITERS = {"\t": 0.3, ";": 0.3, "|": 0.3, ",": 0.2, ONE_COLUMN: 0.0}
_DELIMITERS |= dict.fromkeys(SPACED, 0.0)
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_NO_ROW = re.compile(rb"\s*(#|[%@]+\s|$)")
_CONTROL_CODES = bytes([*range(9), *range(14, 26)])


@dataclass(frozen=True)
class Layout:
    """Rows have `width` cells as a rule, and start at byte `data_start`."""

    dialect: Dialect
    names: tuple[str, ...]
    units: tuple[str, ...]
    header: tuple[str, ...]
    width: int
    data_start: int


def detect_layout(content: Content, wanted: Sequence[str], options: ReadOptions) -> Layout | None:
    """None if the file holds no rows at all."""
    offset, raw_lines = _head_lines(content, options.header_line or 0)
    lines = [decode(line, content.encoding) for line in raw_lines]
    if options.header_line and not 0 < options.header_line <= len(lines):
        raise InputError(f"{content.path} has no line {options.header_line}. Check --header-line.")
    delimiters = _candidates(lines, options)
    quote = _quote("".join(lines[:_SAMPLE_ROWS]))
    dialects = [Dialect(each, quote, tuple(options.comment or ())) for each in delimiters]
    readings = [found for each in dialects if (found := _try(each, lines, wanted, options))]
    if not readings:
        return None
    best = max(readings, key=_likelihood)
    start = best.start
    column_count((0, start.width), content.path)
    header = [] if start.header is None else best.rows[start.header]
    if options.header_line is None:
        warn_if_like_data(content.path, header, start)
    names = _names(header, best)
    units = [] if start.units is None else units_of(best.rows[start.units])
    if start.header is None:
        first_line = best.places[start.data]
    else:
        last = start.data - 1
        first_line = best.places[last] + len("".join([*best.rows[last], "."]).encode().splitlines())
    return Layout(
        _aligned(best, lines),
        tuple(names),
        (*units, *[""] * len(names))[: len(names)],
        tuple(header),
        max(start.width, len(names)),
        offset + sum(map(len, raw_lines[:first_line])),
    )


def _head_lines(content: Content, at_least: int) -> tuple[int, list[bytes]]:
    """The length of the byte-order mark, and whole lines that reach past any comments."""
    size = _HEAD_BYTES
    while True:
        head = content.head(size)
        text = head.removeprefix(codecs.BOM_UTF8).removeprefix(codecs.BOM_UTF8)
        lines = text.splitlines(keepends=True)
        # Database exports leave a stray zero byte in text. Binary files are full of control codes.
        body = text.rstrip(b"\0")
        if b"\0" in body and sum(map(body.count, _CONTROL_CODES)) > 2 + len(body) // 25:
            raise not_text(content.path)
        for number, line in enumerate(lines, 1):
            if len(line) > MAX_ROW_BYTES:
                raise InputError(f"{content.path}, line {number}: {TOO_LONG}")
        if len(head) < size:
            return len(head) - len(text), lines
        rows = sum(not _NO_ROW.match(line) for line in lines[at_least:])
        if rows > 20 or size > 4 * MAX_ROW_BYTES:
            return len(head) - len(text), lines[:-1]
        size *= 4


def _candidates(lines: list[str], options: ReadOptions) -> list[str]:
    given = options.delimiter
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\1*\s*', lines[0])):
        lines[0] = ""
        given = given or declared[1]
    if given is None:
        text = "".join(lines)
        return [each for each in _DELIMITERS if len(each) > 1 or each in text + " " + ONE_COLUMN]
    delimiter = _DELIMITER_NAMES.get(given.lower(), given)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one ASCII character, tab or space, not {given!r}.")
    return list(SPACED) if delimiter == " " else [delimiter]


def _quote(text: str) -> str:
    opened = len(re.findall(r"(?m)(?:^|[,;|\t])'", text))
    closed = len(re.findall(r"(?m)(?:^|[,;|\t])'(?:[^'\r\n]|'')*'(?=[,;|\t\r]|$)", text))
    return "'" if opened and opened == closed and not re.search(r'(?m)(^|[,;|\t])"', text) else '"'


def _likelihood(reading: Reading) -> float:
    start = reading.start
    return start.has_names + start.fit + _DELIMITERS.get(reading.dialect.delimiter, 0)


def _sample(dialect: Dialect, lines: list[str], first: int) -> dict[int, list[str]]:
    """The first rows, by their lines."""
    rows, cells = {}, 0
    # The head may end inside a quoted cell. A quote that is never closed is reported later.
    with suppress(BadLine):
        for place, row in dialect.rows(lines[first:]):
            rows[first + place], cells = row, cells + len(row)
            if len(rows) >= _SAMPLE_ROWS or (cells > _SAMPLE_CELLS and len(rows) > 5):
                break
    return rows


def _try(
    dialect: Dialect, lines: list[str], wanted: Sequence[str], options: ReadOptions
) -> Reading | None:
    first = max(0, (options.header_line or 0) - 1)
    dialect = comments.with_shape(dialect, lines[first:])
    known = None if options.header_line is None else 0 if options.header_line else -1
    is_commented = known == 0 and bool(re.match(f" *#|{dialect.comment_pattern}", lines[first]))
    begin = first + is_commented if known == 0 else comments.below_preamble(dialect, lines, first)
    sample = _sample(dialect, lines, begin)
    places, rows = list(sample), list(sample.values())
    if rows and len(rows[-1]) > MAX_COLUMNS:
        return Reading(dialect, places, rows, Start(None, None, 0, len(rows[-1]), False, 3.0))
    missing = tuple(options.na_value or ())
    start = Start(None, None, 0, 0, False, 0.0)
    if rows:
        start = find_start(rows, wanted, missing, -1 if is_commented else known)
    reading = Reading(dialect, places, rows, start)
    if is_commented or (rows and known is None):
        reading = comments.header_in_comment(reading, lines, first, wanted, options) or reading
    start = reading.start
    if not reading.rows:
        return None
    if start.width == 1 and dialect.delimiter != ONE_COLUMN and options.delimiter is None:
        return None
    if dialect.delimiter == ONE_COLUMN and known is None and start.header is not None:
        # 1,NA above 2,5 is a row of two cells, and not the name of a column of fractions.
        parts = shape_of(reading.rows[start.header][0].split(","), missing)
        if len(parts) > 1 and "w" not in parts:
            return None
    return reading


def _names(header: list[str], reading: Reading) -> list[str]:
    body = reading.rows[reading.start.data :]
    width = reading.start.width
    used = comments.used_width(row for row in body if len(row) == width)
    if not header:
        return tidy_names([""] * used)
    # R and pandas leave out the name of the row labels.
    labels = [row[0] for row in body]
    if len(header) + 1 == used == width and len(set(labels)) == len(labels):
        counted = labels in ([str(first + i) for i in range(len(labels))] for first in (0, 1))
        if counted or "v" not in shape_of(labels):
            header = ["", *header]
    while len(header) > max(used, 1) and not header[-1].strip():
        header = header[:-1]
    return tidy_names(header)


def _aligned(reading: Reading, lines: list[str]) -> Dialect:
    """If every full row stands under the header, a short one shows which cells are blank."""
    dialect, start = reading.dialect, reading.start
    if not dialect.is_spaced or start.header is None:
        return dialect
    header = reading.comment or lines[reading.places[start.header]]
    aligned = replace(dialect, spans=tuple(dialect.extents(header)))
    body = [lines[place] for place in reading.places[start.data :]]
    padded = any("  " in line for line in body)
    return aligned if padded and all(map(aligned.places, body)) else dialect
