"""Worksheets of .xlsx files. A sheet has at most 2**20 rows, and is read at once as text."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any

from fsu_dask.readers.content import Content, InMemory
from fsu_dask.readers.names import choose_table
from fsu_dask.readers.paths import open_binary, reading, require
from fsu_dask.readers.source import Block, Request, Source
from fsu_dask.readers.text.reader import read_texts

_SAMPLE_ROWS = 400
_TYPED_WITH_COMMA = re.compile(r"\W*[\d.\s]+,\d+\W*")


def scan(paths: Sequence[str], request: Request) -> Iterator[Source]:
    openpyxl = require("openpyxl", "excel", "Reading .xlsx")
    as_text = replace(request, options=replace(request.options, delimiter=","))
    for path in paths:
        with reading(path), open_binary(path) as file, warnings.catch_warnings():
            # It warns of styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            heads = [(sheet.title, _first_rows(sheet)) for sheet in book.worksheets]
            sheet = book.worksheets[choose_table(heads, request.clues, request.options.sheet, path)]
            text = InMemory(_as_csv(list(sheet.values), request).encode())
        content = Content(f"{path}, sheet {sheet.title!r}", text)
        for source in read_texts([content], as_text, text.size):
            columns = [block.read() for block in source.blocks]
            blocks = [Block(partial(tuple, own), len(own[0]), 0) for own in columns]
            yield replace(source, path=path, blocks=blocks)


def _first_rows(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    filled = (list(map(str, row)) for row in sheet.values if set(row) - {None})
    return list(itertools.islice(filled, _SAMPLE_ROWS if sheet.sheet_state == "visible" else 0))


def _as_csv(rows: list[Sequence[Any]], request: Request) -> str:
    typed = (cell for row in rows for cell in row if isinstance(cell, str))
    has_commas = request.options.decimal or any(map(_TYPED_WITH_COMMA.fullmatch, typed))
    if has_commas and request.text != "keep":
        rows = [list(map(_without_mark, row)) for row in rows]
    text, width = io.StringIO(), max(map(len, rows), default=0)
    csv.writer(text).writerows([*row, *[None] * (width - len(row))] for row in rows if width)
    return text.getvalue()


def _without_mark(cell: Any) -> Any:
    """A stored 2.5 as 25e-1, since it says nothing of the decimal mark in cells that were typed."""
    if not isinstance(cell, float):
        return cell
    sign, digits, exponent = Decimal(repr(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
