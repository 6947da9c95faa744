"""Which lines are comments, since their marks also begin labels and the names of columns."""

import re
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from fsu_dask.readers.cells.header import Start, find_start, is_value, only_describes, shape_of
from fsu_dask.readers.options import ReadOptions
from fsu_dask.readers.text.dialect import MARKS, SIGNS, Dialect

# How many of the comments above the data may hold the names.
_HEADER_COMMENTS = 3
_SHAPE_LINES = 60


@dataclass(frozen=True)
class Reading:
    """The first rows in one dialect, and their lines. `comment` is one that holds the header."""

    dialect: Dialect
    places: list[int]
    rows: list[list[str]]
    start: Start
    comment: str | None = None


def with_shape(dialect: Dialect, lines: list[str]) -> Dialect:
    """The dialect with the shape of the last rows of a sample, which tells rows from comments."""
    is_prose = re.compile(dialect.prose_pattern).match
    lines = [line for line in lines[-_SHAPE_LINES:] if line.strip() and not is_prose(line)]
    shapes = {line: shape_of(dialect.rough_cells(line)) for line in lines[len(lines) // 2 :]}
    plain = [own for line, own in shapes.items() if "v" in own and line.lstrip()[0] not in MARKS]
    rows = plain or list(shapes.values()) or [""]
    width = statistics.mode(map(len, rows))
    columns = zip(*(shape for shape in rows if len(shape) == width), strict=True)
    return replace(dialect, shape="".join("vw"[c.count("w") > c.count("v")] for c in columns))


def below_preamble(dialect: Dialect, lines: list[str], first: int) -> int:
    """The first line that may be a row. Above a header, no comment is one, however it fits."""
    is_marked = re.compile(dialect.comment_pattern).match
    unmarked = (i for i in range(first, len(lines)) if lines[i].strip() and not is_marked(lines[i]))
    stop = next(unmarked, len(lines))
    if stop < len(lines) and "v" not in shape_of(dialect.rough_cells(lines[stop])):
        return stop
    return next((i for i in range(first, stop) if dialect.fits(lines[i], wholly=True)), stop)


def header_in_comment(
    plain: Reading, lines: list[str], first: int, wanted: Sequence[str], options: ReadOptions
) -> Reading | None:
    """The table under the comment that holds its names, if one does.

    NumPy, gnuplot and MATLAB users put them in the last comment, or above a comment of units.
    """
    is_comment = re.compile(plain.dialect.comment_pattern).match
    stop = next(iter(plain.places[plain.start.data :]), len(lines))
    above = [i for i in range(first, stop) if is_comment(lines[i]) and re.search(r"\w", lines[i])]
    is_given = bool(options.header_line)
    skip = plain.start.data if plain.start.header is None and not is_given else 0
    body = dict(list(zip(plain.places, plain.rows, strict=True))[skip:])
    rated = []
    for place in [first] if is_given else above[-_HEADER_COMMENTS:]:
        for line in _forms(lines[place], plain.dialect):
            names = plain.dialect.rough_cells(line)
            rows = {place: names} | {i: row for i, row in body.items() if i > place}
            for other in [i for i in above if i > place][:1]:  # which may be a row of units
                for cells in map(plain.dialect.rough_cells, _forms(lines[other], plain.dialect)):
                    if len(cells) == len(names) and only_describes(cells):
                        rows[other] = cells
            table = [rows[i] for i in sorted(rows)]
            start = find_start(table, wanted, tuple(options.na_value or ()), 0)
            reading = Reading(plain.dialect, sorted(rows), table, start, line)
            is_whole = line == lines[place]
            fits = len(names) == start.width or not plain.rows
            if is_whole and not fits and not plain.dialect.is_spaced:
                fits = start.has_names or used_width([names]) == used_width(plain.rows)
            is_header = fits and not any(map(is_value, names[:1] if is_whole else names))
            if is_given or (is_header and _displaces(reading, plain, lines, above, wanted)):
                rank = (fits, start.has_names, start.units is not None, place, is_whole)
                rated.append((rank, reading))
    return max(rated, key=lambda each: each[0])[1] if rated else None


def _forms(line: str, dialect: Dialect) -> list[str]:
    """The line with spaces for its mark, and also whole if that may begin a name: "% change"."""
    marks = "|".join([*map(re.escape, dialect.comments), *MARKS])
    bare = re.sub(rf"^ *({marks})\1*", lambda mark: " " * len(mark[0]), line)
    return [bare, line] if line.lstrip().startswith(SIGNS) else [bare]


def used_width(rows: Iterable[Sequence[str]]) -> int:
    return max((k + 1 for row in rows for k, cell in enumerate(row) if cell.strip()), default=0)


def _displaces(
    commented: Reading, plain: Reading, lines: list[str], above: list[int], wanted: Sequence[str]
) -> bool:
    """Whether a comment makes a likelier header than the other lines do."""
    rival = [] if plain.start.header is None else plain.rows[plain.start.header]
    if plain.start.has_names:
        return commented.start.has_names and any(map(is_value, rival))
    if commented.start.has_names:
        return True
    mark = lines[commented.places[0]].lstrip()
    is_whole = commented.comment == lines[commented.places[0]]
    if mark.startswith(plain.dialect.comments) or any(re.fullmatch("x[0-9]+", n) for n in wanted):
        return False
    # Several lines with @ are directives, as Grace and Weka write them.
    are_many = sum(lines[i].lstrip()[0] == "@" for i in above) > 1
    if mark[0] == "@" and (not is_whole or (are_many and not plain.dialect.is_delimited)):
        return False
    if not rival:
        return True
    names = commented.rows[0]
    if not is_whole or names[0] in SIGNS or any(map(is_value, names)):
        return False
    # Prose has a space after its commas.
    spaced = plain.dialect.delimiter + " "
    if plain.dialect.is_delimited and spaced in mark and spaced not in lines[plain.places[-1]]:
        return False
    return rival not in commented.rows[commented.start.data :]
