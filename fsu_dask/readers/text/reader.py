"""Delimited text files: settle how each column is spelled, then read blocks of bytes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa

from fsu_dask.errors import InputError, warn
from fsu_dask.inputs import integers
from fsu_dask.readers.cells.evidence import Evidence
from fsu_dask.readers.cells.spelling import BadCell, Spelling, convert
from fsu_dask.readers.content import Content
from fsu_dask.readers.options import ReadOptions
from fsu_dask.readers.paths import reading
from fsu_dask.readers.source import BLOCK_BYTES, Arrays, Request, Source, sample_bytes
from fsu_dask.readers.text.boundaries import byte_blocks
from fsu_dask.readers.text.census import Census
from fsu_dask.readers.text.layout import detect_layout
from fsu_dask.readers.text.lead_in import without_count, without_warm_up
from fsu_dask.readers.text.table import Piece, TextTable
from fsu_dask.readers.text.totals import find_totals, may_hold_total, without_totals

_LEAST_BLOCKS = 24


def scan(paths: Sequence[str], request: Request) -> Iterator[Source]:
    contents, n_bytes = [], sample_bytes(paths)
    for path in paths:
        with reading(path):
            contents.append(Content.of_text(path, request.options.encoding, n_bytes))
    return read_texts(contents, request, n_bytes)


def read_texts(contents: Sequence[Content], request: Request, n_bytes: int) -> Iterator[Source]:
    """`n_bytes` of each are looked through before they are read."""
    censuses = []
    for content in contents:
        with reading(content.path):
            if layout := detect_layout(content, request.clues, request.options):
                table = without_warm_up(TextTable(content, layout), n_bytes)
                if request.options.header_line is None and not layout.header:
                    table = without_count(table)
                censuses.append(Census(without_totals(table, request.options, n_bytes), request))
            elif len(contents) > 1:
                warn(f"{content.path} is empty, and was skipped.")
    for census in censuses:
        table, places = census.table, census.places
        spellings = {place: census.spelling(name, censuses) for name, place in places.items()}
        parser = _BlockParser(table, spellings, census.decimal, request.options)
        with reading(table.content.path):
            # A column that no one asked for by name needn't be readable.
            if request.text == "label" and request.names is None:
                for piece in table.pieces(0, n_bytes):
                    parser.parse(piece, is_lenient=True)
            step = _block_bytes(table.content.open().size, census.bytes_per_value)
            blocks = byte_blocks(table.content, partial(parser.read, list(places.values())), step)
        fields = {name: spellings[i].field(table.layout.units[i]) for name, i in places.items()}
        yield Source(table.content.path, fields, blocks, slow=True, is_untyped=True)


def _block_bytes(size: int, bytes_per_value: float) -> int:
    """As much text as gives a full block of values, within reason: later rows may be shorter."""
    most = min(4 * BLOCK_BYTES, max(BLOCK_BYTES, size // _LEAST_BLOCKS))
    return int(min(most, max(BLOCK_BYTES / 4, BLOCK_BYTES * bytes_per_value / 8)))


@dataclass(frozen=True)
class _BlockParser:
    """`decimal` is the mark that the file's columns agree on, if they do."""

    table: TextTable
    spellings: dict[int, Spelling]
    decimal: str | None
    options: ReadOptions

    def read(self, places: Sequence[int], start: int, stop: int) -> Arrays:
        pieces = []
        for piece in self.table.pieces(start, stop):
            pieces.append(self.parse(piece))
            if may_hold_total(self.table, piece, pieces[-1].values()) and self._late_totals:
                raise InputError(
                    f"{self.table.where(min(self._late_totals))}: the row is labelled as a total, "
                    "and adds up those above. Remove such rows, or skip them with --comment."
                )
        dtypes = {place: self.spellings[place].field().dtype for place in places}
        return tuple(integers.joined([piece[i] for piece in pieces], dtypes[i]) for i in places)

    @cached_property
    def _late_totals(self) -> set[int]:
        return find_totals(self.table, self.options)[0]

    def parse(self, piece: Piece, is_lenient: bool = False) -> dict[int, np.ndarray]:
        """Three tries, each slower and more tolerant. They agree wherever they succeed.

        If it `is_lenient`, a column that can't be read is spelled as labels from then on.
        """
        decimal, types = self._arrow_types()
        as_text = dict.fromkeys(types, pa.string())
        for attempt in (types, as_text) if types != as_text else (as_text,):
            if cells := self.table.quick_cells(piece, attempt, decimal):
                with suppress(BadCell):
                    return {place: self._convert(place, cells[place]) for place in types}
        starts, cells = self.table.careful_cells(piece, list(types))
        values = {}
        for place in types:
            try:
                values[place] = self._convert(place, cells[place])
            except BadCell as bad:
                name = self.table.layout.names[place]
                where = f"{self.table.where(starts[bad.row])}, column {name!r}"
                if not is_lenient:
                    raise InputError(f"{where}: {bad.problem}") from None
                warn(f"{where}: {bad.problem} The column was kept as text.")
                self.spellings[place] = Spelling("label")
        return values

    def _arrow_types(self) -> tuple[str, dict[int, pa.DataType]]:
        usual = self.decimal or ("." if self.table.layout.dialect.delimiter == "," else None)
        marks = {i: each.decimal or usual for i, each in self.spellings.items() if each.bare}
        decimal = next(filter(None, marks.values()), ".")
        types = dict.fromkeys(self.spellings, pa.string())
        for place, mark in marks.items():
            if mark in (None, decimal):
                types[place] = pa.float64() if mark else pa.int64()
        return decimal, types

    def _convert(self, place: int, cells: pa.Array) -> np.ndarray:
        spelling = self.spellings[place]
        if cells.type != pa.string():
            values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            if spelling.is_exact and integers.may_be_rounded(values):
                raise BadCell(0, "is to be read again from its text")
            return values
        if spelling.bare and spelling.decimal is None:
            # Fractions may turn up after whole numbers.
            usual = self.table.layout.dialect.dot_is_usual
            mark = Evidence(self.options).add(cells).mark(self.decimal, usual)
            spelling = replace(spelling, decimal=mark)
        return convert(cells, spelling, self.options)
