"""Worksheets of .xlsx files. A sheet has at most 2**20 rows, so it is read at once."""

import datetime
import itertools
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fsu_dask.errors import InputError, unknown_name
from fsu_dask.readers.cells.evidence import WITNESS_COLUMNS, Ambiguous, Evidence, shared_decimal
from fsu_dask.readers.cells.header import find_start, units_of, warn_if_like_data
from fsu_dask.readers.cells.spelling import BadCell, Spelling, convert, flags_behind, label_instead
from fsu_dask.readers.cells.totals import find_totals, report_totals
from fsu_dask.readers.names import folded, select, tidy_names
from fsu_dask.readers.paths import open_binary, reading, require
from fsu_dask.readers.source import Block, Field, Request, Source

_SAMPLE_ROWS = 400

NumberedRow = tuple[int, Sequence[Any]]


def scan(paths: Sequence[str], request: Request) -> Iterator[Source]:
    openpyxl = require("openpyxl", "excel", "Reading .xlsx")
    for path in paths:
        with reading(path), open_binary(path) as file, warnings.catch_warnings():
            # It warns of styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            source = _read_sheet(_choose_sheet(book, path, request), path, request)
        yield source


def _rows(sheet: Any, request: Request) -> Iterator[NumberedRow]:
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    comments = ("# ", *(request.options.comment or ()))
    first = request.options.header_line or 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if number < first or not any(_text(cell).strip() for cell in row):
            continue
        if number == first or not _text(row[0]).startswith(comments):
            yield number, row


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat()
    return "" if cell is None else str(cell)


def _choose_sheet(book: Any, path: str, request: Request) -> Any:
    """The named sheet, or else the only one that has the wanted columns."""
    sheets, given = book.worksheets, request.options.sheet
    if given is not None:
        for sheet in sheets:
            if folded(sheet.title) == folded(str(given)):
                return sheet
        if str(given).isdecimal() and 1 <= int(given) <= len(sheets):
            return sheets[int(given) - 1]
        raise InputError(f"{path}: {unknown_name('sheet', given, book.sheetnames)}")
    wanted = {folded(name) for name in request.names or ()}
    filled, fitting = [], []
    for sheet in sheets:
        rows = [row for _, row in itertools.islice(_rows(sheet, request), _SAMPLE_ROWS)]
        if rows and sheet.sheet_state == "visible":
            filled.append(sheet)
            if any(wanted <= {folded(_text(cell)) for cell in row} for row in rows):
                fitting.append(sheet)
    choices = fitting or filled or sheets[:1]
    if len(choices) > 1:
        titles = ", ".join(repr(sheet.title) for sheet in choices)
        have = "several" if fitting else "none of the"
        raise InputError(f"{path}: {have} sheets have these columns. Give --sheet: {titles}.")
    return choices[0]


def _read_sheet(sheet: Any, path: str, request: Request) -> Source:
    options, where = request.options, f"{path}, sheet {sheet.title!r}"
    rows = _rows(sheet, request)
    head = list(itertools.islice(rows, _SAMPLE_ROWS))
    if not head:
        raise InputError(f"{where} holds no rows. Check that it is the right one.")
    width = max(i + 1 for _, row in head for i, cell in enumerate(row) if cell is not None)
    texts = [[*map(_text, row), *[""] * width][:width] for _, row in head]
    known = None if options.header_line is None else 0 if options.header_line else -1
    start = find_start(texts, request.names or (), tuple(options.na_value or ()), known)
    if known is None and start.header is not None:
        warn_if_like_data(where, texts[start.header], start)
    names = tidy_names([""] * width if start.header is None else texts[start.header])
    units = [""] * width if start.units is None else units_of(texts[start.units])
    places = select(request.names, names, where)
    numbers = []
    columns: dict[int, list[Any]] = {place: [] for place in places.values()}
    last_rows: deque[Sequence[Any]] = deque(maxlen=_SAMPLE_ROWS)
    for number, row in itertools.chain(head[start.data :], rows):
        numbers.append(number)
        last_rows.append(row)
        for place, column in columns.items():
            column.append(row[place] if place < len(row) else None)
    tail = [list(map(_text, row)) for row in last_rows]
    if (totals := find_totals(tail)) is not None:
        report_totals(where, tail[totals])
        for values in (numbers, *columns.values()):
            del values[totals - len(tail) :]
    decimal = _typed_decimal([row for _, row in head[start.data :]], request)
    fields: dict[str, Field] = {}
    arrays, spellings = [], []
    for name, place in places.items():
        try:
            spelling, array = _convert(name, columns[place], decimal, request)
        except BadCell as bad:
            cell = f"row {numbers[bad.row]}, column {names[place]!r}"
            if not request.is_lenient:
                raise InputError(f"{where}, {cell}: {bad.problem}") from None
            spelling = label_instead(f"{where}, {cell}: {bad.problem}")
            array = convert(pa.array(map(_text, columns[place]), pa.string()), spelling, options)
        fields[name] = spelling.field(units[place])
        arrays.append(array)
        spellings.append(spelling)
    blocks = [Block(partial(tuple, arrays), len(numbers), 0)]
    return Source(path, fields, blocks, flags=flags_behind(spellings) | {"sheet"})


def _typed_decimal(rows: Sequence[Sequence[Any]], request: Request) -> str | None:
    """The decimal mark that the numbers stored as text agree on."""
    columns = itertools.islice(itertools.zip_longest(*rows), WITNESS_COLUMNS)
    texts = ([cell for cell in column if isinstance(cell, str)] for column in columns)
    return shared_decimal([Evidence(request.options).add(pa.array(t)) for t in texts if t])


def _convert(
    name: str, cells: Sequence[Any], decimal: str | None, request: Request
) -> tuple[Spelling, np.ndarray]:
    """Stored numbers are taken as they are. Everything else is read like delimited text."""
    options = request.options
    stored = np.array([type(cell) in (int, float) for cell in cells], bool)
    texts = pa.array(map(_text, cells), pa.string())
    typed = pc.if_else(pa.array(stored), None, texts)
    evidence = Evidence(options).add(typed)
    numeric = stored.sum() >= evidence.counts["present"] or evidence.kind in ("number", "text")
    if options.date_format and Evidence(options).add(texts).kind == "pattern":
        evidence, numeric = Evidence(options).add(texts), False
    if request.holds_labels(name) and (labels := Evidence(options).add(texts).as_labels()):
        return labels, convert(texts, labels, options)
    if request.text == "label" and Evidence(options).add(texts).is_mostly_text:
        return Spelling("label"), convert(texts, Spelling("label"), options)
    try:
        spelling = evidence.spelling(decimal, dot_is_usual=not stored.any())
    except Ambiguous as doubt:
        if request.keep_text:
            return Spelling("text"), convert(texts, Spelling("text"), options)
        row = next(i for i, cell in enumerate(cells) if doubt.cell in _text(cell))
        raise BadCell(row, doubt.problem) from None
    if request.keep_text:
        whole = Evidence(options).add(texts)
        kept = whole.kept(spelling)
        if kept.kind in ("text", "integer"):
            return kept, convert(texts, kept, options)
    if not numeric:
        return spelling, convert(texts, spelling, options)
    spelling = spelling if spelling.kind == "number" else Spelling()
    values = np.array(convert(typed, spelling, options))
    values[stored] = list(itertools.compress(cells, stored))
    return spelling, values
