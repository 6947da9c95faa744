"""How lines divide into cells, and a careful reader that knows the line of every row."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from fsu_dask.readers.cells.header import shape_of

MAX_ROW_BYTES = 2**22
TOO_LONG = "a row is longer than the limit of 4 MiB. Check for an unclosed quote."

# Delimiters that are no single character.
SPACES, SPACES_BUT_TIMES, WIDE_SPACES, ONE_COLUMN = " ", "spaces but times", "wide spaces", "\x1f"
_QUOTED = '"(?:[^"]|"")*"(?![^ \t])'
SPACED = {
    SPACES: re.compile(rf"{_QUOTED}|[^ \t]+"),
    SPACES_BUT_TIMES: re.compile(
        rf"{_QUOTED}|[0-9][-/.0-9]{{5,}} [0-9]{{1,2}}:[^ \t]+(?: [AP]M\b)?|[^ \t]+"
    ),
    WIDE_SPACES: re.compile(rf"{_QUOTED}|[^ \t]+(?: [^ \t]+)*"),
}
# Marks of comments, which also begin labels. The signs begin the names of columns too.
MARKS, SIGNS = "#%@", ("%", "@")
BLANKS = " \t\x1a\x00\u00a0"
_RULE = re.compile(r"[-=_+|: \t]*[-=_]{3}[-=_+|: \t]*|```\w*")


class BadLine(Exception):
    """`place` counts lines from 0 in the text that was being read, or else bytes in the file."""

    def __init__(self, place: int, problem: str) -> None:
        super().__init__(place, problem)
        self.place, self.problem = place, problem


@dataclass(frozen=True)
class Dialect:
    """`shape` is that of most rows. `spans` are the header's extents, if columns align there."""

    delimiter: str
    quote: str = '"'
    comments: tuple[str, ...] = ()
    shape: str = ""
    spans: tuple[tuple[int, int], ...] = ()

    @property
    def is_spaced(self) -> bool:
        return self.delimiter in SPACED

    @property
    def is_delimited(self) -> bool:
        return not self.is_spaced and self.delimiter != ONE_COLUMN

    @property
    def dot_is_usual(self) -> bool:
        """Semicolons are what spreadsheets write where the decimal mark is a comma."""
        return self.delimiter != ";"

    @cached_property
    def prose_pattern(self) -> str:
        """A mark that stands alone, or one that the user has given."""
        return f" *(?:{'|'.join([f'[{MARKS}]+(?![!-~])|##', *map(re.escape, self.comments)])})"

    @cached_property
    def comment_pattern(self) -> str:
        """The lines that may be comments. Among labels, #ff0000 and @ann never are."""
        has_labels = self.shape[:1] == "w" and not self.is_spaced
        return self.prose_pattern + ("" if has_labels else f"| *[{MARKS}]")

    def fits(self, line: str, wholly: bool = False) -> bool:
        """Whether a line that may be a comment is a row of the table."""
        # An aligned label such as "% female" is one cell only between wide spaces.
        is_narrow = self.delimiter in (SPACES, SPACES_BUT_TIMES) and self.shape.startswith("w")
        if is_narrow and replace(self, delimiter=WIDE_SPACES).fits(line, wholly):
            return True
        first, *rest = (cell.strip() for cell in self.rough_cells(line))
        bare, width = first.lstrip(MARKS), len(self.shape)
        if line.lstrip().startswith(self.comments) or not (bare or (rest and self.is_delimited)):
            return False
        if re.fullmatch(r"#\S+[!?]", first) or shape_of([first]) == "m":  # a spreadsheet's error
            return True
        shape, is_loose = shape_of([bare, *rest]), not (wholly or bare.startswith(" "))
        shape = shape.ljust(width) if is_loose and rest and self.is_delimited else shape
        judged = [own for own, usual in zip(shape, self.shape, strict=False) if usual == "v"]
        if len(shape) < width or shape[width:].strip() or not judged:
            return len(shape) == width > 1 and self.is_delimited and all(rest)
        return "v" in judged and (is_loose or ("w" not in judged and (any(rest) or not rest)))

    def rough_cells(self, line: str) -> list[str]:
        """The cells of one line, whether or not it is a comment."""
        line = line.rstrip("\r\n")
        if self.is_spaced:
            return self._spaced_cells(line) or [""]
        with suppress(csv.Error):
            return next(self._reader([line])) or [""]
        return [line]

    def _reader(self, lines: Iterable[str]) -> Iterator[list[str]]:
        if csv.field_size_limit() < MAX_ROW_BYTES:
            csv.field_size_limit(MAX_ROW_BYTES)
        delimiter = "," if self.is_spaced else self.delimiter
        return csv.reader(lines, delimiter=delimiter, quotechar=self.quote, skipinitialspace=True)

    def extents(self, line: str) -> list[tuple[int, int]]:
        return [cell.span() for cell in SPACED[self.delimiter].finditer(line.rstrip("\r\n"))]

    def places(self, line: str) -> list[int] | None:
        """The column that each cell of an aligned line stands under, if that is clear."""
        places = []
        for start, stop in self.extents(line):
            under = [i for i, span in enumerate(self.spans) if start < span[1] and span[0] < stop]
            if len(under) != 1 or under[0] in places:
                return None
            places.append(under[0])
        return places

    def rows(self, lines: list[str]) -> Iterator[tuple[int, list[str]]]:
        """The first line and the cells of each row, without comments, rules and blank rows."""
        is_marked = re.compile(self.comment_pattern).match
        place = 0

        def feed() -> Iterator[str]:
            nonlocal place
            while place < len(lines):
                place += 1
                yield lines[place - 1]
            raise BadLine(first, "a quote is never closed. Close it, or remove it.")

        reader = self._reader(feed())
        while place < len(lines):
            first, line = place, lines[place].rstrip("\r\n")
            if (is_marked(line) and not self.fits(line)) or (
                line != "---" and _RULE.fullmatch(line)
            ):
                place += 1
                continue
            if self.is_spaced:
                place += 1
                cells = self._spaced_cells(line)
            else:
                try:
                    cells = next(reader)
                except csv.Error:
                    raise BadLine(first, TOO_LONG) from None
            # A lone "" is how pandas writes a missing value in a table of one column.
            if "".join(cells).strip(BLANKS) or (line == '""' and self.delimiter == ONE_COLUMN):
                yield first, cells

    def _spaced_cells(self, line: str) -> list[str]:
        found = SPACED[self.delimiter].findall(line)
        cells = [c[1:-1].replace('""', '"') if re.fullmatch('".*"', c) else c for c in found]
        if len(cells) < len(self.spans) and (places := self.places(line)):
            by_place = dict(zip(places, cells, strict=True))
            return [by_place.get(place, "") for place in range(len(self.spans))]
        return cells
