"""The rows of one text file as columns of cells: by Arrow when they are regular, else with care."""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from fsu_dask.errors import InputError
from fsu_dask.readers.cells.header import is_value
from fsu_dask.readers.cells.numbers import MISSING
from fsu_dask.readers.content import Content
from fsu_dask.readers.encoding import decode
from fsu_dask.readers.text.boundaries import ends_in_quotes, line_start, row_start
from fsu_dask.readers.text.dialect import BLANKS, MARKS, MAX_ROW_BYTES, SPACES, TOO_LONG, BadLine
from fsu_dask.readers.text.layout import Layout

# Parsed at a time: small enough to stay in cache, and for the careful reader's lists.
PIECE_BYTES = 2**22

_FILLER = BLANKS + "-=_+|:"
_NULLS = sorted({form(word) for word in MISSING for form in (str, str.upper, str.title)} | {"NaN"})
_COMMENTED_OUT = (
    "it starts like a comment, but fits the table. Give --comment '#' to skip such lines, or "
    "remove the # to keep it."
)

Cells = dict[int, pa.Array]


class Piece(NamedTuple):
    """Whole rows, from byte `start` of a file."""

    start: int
    data: bytes


@dataclass(frozen=True)
class TextTable:
    """A row is known by the byte at which it starts. Those that are `skipped` are no data."""

    content: Content
    layout: Layout
    skipped: frozenset[int] = frozenset()
    may_have_totals: bool = True  # that aren't skipped

    def pieces(self, start: int = 0, stop: int = sys.maxsize) -> Iterator[Piece]:
        """The rows that belong to a range of bytes. Adjacent ranges share out every row."""
        file, dialect, first = self.content.open(), self.layout.dialect, self.layout.data_start
        with self._naming_lines():
            begin, end = (row_start(file, at, first, dialect) for at in (start, stop))
            while (offset := begin + PIECE_BYTES) < end:
                data = file.read(begin, min(line_start(file, offset), end))
                if ends_in_quotes(data, dialect):
                    data = file.read(begin, min(row_start(file, offset, begin, dialect), end))
                yield Piece(begin, data)
                begin += len(data)
        if begin < end:
            yield Piece(begin, file.read(begin, end))

    def where(self, offset: int) -> str:
        """The file and line for a message. Lines are counted only when one is needed."""
        file, line, ended_in_return = self.content.open(), 1, False
        for start in range(0, offset, PIECE_BYTES):
            data = file.read(start, min(start + PIECE_BYTES, offset))
            line += data.count(b"\n") + data.count(b"\r") - data.count(b"\r\n")
            line -= ended_in_return and data.startswith(b"\n")
            ended_in_return = data.endswith(b"\r")
        return f"{self.content.path}, line {line}"

    @contextmanager
    def _naming_lines(self, starts: Sequence[int] = range(sys.maxsize)) -> Iterator[None]:
        try:
            yield
        except BadLine as bad:
            raise InputError(f"{self.where(starts[bad.place])}: {bad.problem}") from None

    def text(self, piece: Piece) -> bytes:
        """As UTF-8."""
        data = piece.data
        return data if data.isascii() else decode(data, self.content.encoding).encode()

    def quick_cells(self, piece: Piece, types: Mapping, decimal: str = ".") -> Cells | None:
        """The columns at some places, or None if anything is irregular."""
        layout, dialect = self.layout, self.layout.dialect
        data = self.text(piece) if pa.string() in types.values() else piece.data
        if (dialect.is_spaced and dialect.delimiter != SPACES) or self._needs_care(data):
            return None
        if any(0 <= start - piece.start < len(piece.data) for start in self.skipped):
            return None
        if dialect.is_spaced:
            data = _squeezed(data)
        # Cells beyond the named columns must be empty.
        types = {**types, **dict.fromkeys(range(len(layout.names), layout.width), pa.null())}
        quoted = dialect.quote.encode() in data
        # Arrow lets a quote that is never closed swallow the rest in silence.
        if quoted and ends_in_quotes(data, dialect):
            return None
        names = list(map(str, range(layout.width)))
        at_once = csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names)
        parsing = csv.ParseOptions(
            delimiter=dialect.delimiter,
            quote_char=quoted and dialect.quote,
            newlines_in_values=quoted,
        )
        named = {str(place): kind for place, kind in types.items()}
        wanted = csv.ConvertOptions(
            column_types=named, include_columns=list(named), decimal_point=decimal
        )
        # Looking every cell up among the missing words slows Arrow by a sixth. Most hold an n.
        for nulls in [_NULLS] if b"n" in data or b"N" in data else [[""], _NULLS]:
            wanted.null_values = nulls
            with suppress(pa.ArrowInvalid, IndexError):  # no rows, no chunk
                table = csv.read_csv(pa.py_buffer(data), at_once, parsing, wanted).combine_chunks()
                cells = {place: table[str(place)].chunk(0) for place in types}
                return None if self._has_filler(data, cells) else cells
        return None

    def _has_filler(self, data: bytes, cells: Cells) -> bool:
        """Whether Arrow may have taken an empty row, a rule or a repeated header for data."""
        layout = self.layout
        first, column = next(iter(cells.items()))
        is_text = column.type == pa.string()
        name = layout.header[first : first + 1]
        if is_text and name and name[0] and pc.any(pc.equal(column, name[0])).as_py():
            return True
        # Searching the bytes costs as much as parsing them, so first look for a row of no values.
        blank = np.ones(len(column), bool)
        for column in sorted(cells.values(), key=lambda column: column.type == pa.string()):
            if column.type == pa.string():
                blank &= pc.less(pc.binary_length(pc.utf8_trim(column, _FILLER)), 1).to_numpy(False)
            elif column.null_count:
                blank &= column.is_null().to_numpy(False)
            else:
                return False
            if not blank.any():
                return False
        marks = (_FILLER + layout.dialect.delimiter + layout.dialect.quote).encode()
        filler = "".join(f"\\x{code:02x}" for code in marks)
        line = f"(^|[\\r\\n])[{filler}]+($|[\\r\\n])"
        return pc.match_substring_regex(pa.scalar(data), line).as_py()

    def _needs_care(self, data: bytes) -> bool:
        """Whether there are comments, or quotes after spaces, neither of which Arrow knows."""
        dialect = self.layout.dialect
        quote, after_space = dialect.quote.encode(), f"{dialect.delimiter} {dialect.quote}".encode()
        if dialect.is_delimited and quote in data and after_space in data:
            return True
        if not all(mark.isascii() for mark in dialect.comments):
            return True
        if not any(_may_begin_line(mark, data) for mark in (*MARKS, *dialect.comments)):
            return False
        return bool(re.search(f"[\r\n](?:{dialect.comment_pattern})".encode(), b"\n" + data))

    def rows(self, piece: Piece) -> tuple[list[int], list[list[str]]]:
        """The start and the cells of each row, however many it has."""
        header = list(self.layout.header)
        raw_lines = piece.data.splitlines(keepends=True)
        offsets = list(accumulate(map(len, raw_lines), initial=piece.start))
        lines = [decode(line, self.content.encoding) for line in raw_lines]
        starts, rows = [], []
        with self._naming_lines(offsets):
            for line, row in self.layout.dialect.rows(lines):
                if len(raw_lines[line]) > MAX_ROW_BYTES:
                    raise BadLine(line, TOO_LONG)
                if lines[line].startswith("# ") and is_value(row[0][1:].strip()):
                    raise BadLine(line, _COMMENTED_OUT)
                # Files that were joined repeat their header.
                is_header = row[1:] == header[1:] and [row[0].lstrip("\ufeff")] == header[:1]
                if not is_header and offsets[line] not in self.skipped:
                    starts.append(offsets[line])
                    rows.append(row)
        return starts, rows

    def careful_cells(self, piece: Piece, places: Sequence[int]) -> tuple[list[int], Cells]:
        """The start of each row, and the columns at some places."""
        (starts, rows), count = self.rows(piece), len(self.layout.names)
        for k, row in enumerate(rows):
            if len(row) != count:
                rows[k] = self._fitted(row, starts[k])
        return starts, {i: pa.array([row[i] for row in rows], pa.string()) for i in places}

    def _fitted(self, row: list[str], start: int) -> list[str]:
        count = len(self.layout.names)
        extra = "".join(row[count:]).strip()
        if len(row) < count and not self.layout.dialect.is_spaced:
            # Spreadsheets leave off empty cells at the end of a row.
            return row + [""] * (count - len(row))
        if len(row) > count and (not extra or extra.startswith("#")):
            return row
        shown = ", ".join(map(repr, row[:12]))[:200]
        raise InputError(
            f"{self.where(start)}: {len(row)} cells ({shown}) where the table has {count} columns. "
            "Quote cells that hold the delimiter, or give --delimiter, --header-line or --comment."
        )

    def cells(self, piece: Piece, places: Sequence[int]) -> Cells:
        quick = self.quick_cells(piece, dict.fromkeys(places, pa.string()))
        return quick or self.careful_cells(piece, places)[1]


def _may_begin_line(mark: str, data: bytes) -> bool:
    """Much faster than a regular expression, where cells hold percentages or addresses."""
    if mark.encode() not in data:
        return False
    codes = np.frombuffer(data, np.uint8)
    places = np.flatnonzero(codes == ord(mark[:1] or "\n"))
    return not mark or places[0] == 0 or bool((codes[places - 1] <= ord(" ")).any())


def _squeezed(data: bytes) -> bytes:
    """Each run of blanks between cells as one space, and none at the ends of lines."""
    codes = np.frombuffer(b"\n" + data.replace(b"\t", b" ") + b"\n", np.uint8)
    codes = codes[1:][(codes[1:] != 32) | (codes[:-1] > 32)]
    return codes[:-1][(codes[:-1] != 32) | (codes[1:] > 32)].tobytes()
