"""Looking at as few rows as it takes to know how each wanted column is spelled."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from fsu_dask.errors import InputError, warn
from fsu_dask.readers.cells.evidence import (
    WITNESS_COLUMNS,
    Ambiguous,
    Evidence,
    agreed,
    shared_decimal,
)
from fsu_dask.readers.cells.spelling import Spelling, label_instead
from fsu_dask.readers.names import select
from fsu_dask.readers.source import Request
from fsu_dask.readers.text.content import decode
from fsu_dask.readers.text.table import BadColumn, TextTable

_SAMPLE_BYTES = 2**16


class Census:
    """The evidence in one file. `places` has the wanted columns by the name asked for."""

    def __init__(self, table: TextTable, request: Request) -> None:
        self.table, self.request = table, request
        self.places = self._select()
        wanted = sorted(set(self.places.values()))
        sample_end = table.layout.data_start + _SAMPLE_BYTES
        self.columns = {place: Evidence(request.options) for place in wanted}
        witnesses = [i for i in range(len(table.layout.names))[:WITNESS_COLUMNS] if i not in wanted]
        pieces = list(table.pieces(0, sample_end))
        samples = [table.cells(piece, [*wanted, *witnesses]) for piece in pieces]
        n_values = sum(len(cells[place]) for cells in samples for place in wanted)
        self.bytes_per_value = sum(len(piece.data) for piece in pieces) / max(1, n_values)
        for cells in samples:
            for place in wanted:
                self.columns[place].add(cells[place])
        self.decimal = request.options.decimal or shared_decimal(list(self.columns.values()))
        if self.decimal is None and samples:
            others = [Evidence(request.options).add(samples[0][i][:200]) for i in witnesses]
            self.decimal = shared_decimal([*self.columns.values(), *others])
        if unsettled := self._unsettled():
            for piece in table.pieces(sample_end):
                cells = table.cells(piece, unsettled)
                for place in unsettled:
                    self.columns[place].add(cells[place])
                if not (unsettled := self._unsettled()):
                    break

    def _select(self) -> dict[str, int]:
        content, layout = self.table.content, self.table.layout
        head = content.head(layout.data_start + _SAMPLE_BYTES).rpartition(b"\n")[0]
        guessed = not content.encoding and decode(head, None).encode() != head
        advice = "The file isn't UTF-8, and was read as cp1252. Give --encoding if that is wrong."
        try:
            places = select(self.request.names, layout.names, content.path)
        except InputError as error:
            if not layout.header:
                raise InputError(f"{error} No header was found; --header-line names one.") from None
            raise (InputError(f"{error} {advice}") if guessed else error) from None
        if guessed and (
            self.request.labels or (self.request.allows_text and self.request.names is None)
        ):
            warn(f"{content.path}: {advice}")
        return places

    def _unsettled(self) -> list[int]:
        return [
            place
            for place, column in self.columns.items()
            if self.request.keep_text
            or not column.is_settled(self.decimal, _dot_is_usual(self.table))
        ]

    def spellings(self, files: Sequence["Census"]) -> dict[int, Spelling]:
        """The spelling at each place. Where this file leaves doubt, `files` like it may not."""
        return {place: self._spelling(name, place, files) for name, place in self.places.items()}

    def _spelling(self, name: str, place: int, files: Sequence["Census"]) -> Spelling:
        column, keep_text = self.columns[place], self.request.keep_text
        decimal, order = self.decimal, None
        if not column.is_settled(decimal, _dot_is_usual(self.table)):
            delimiter = self.table.layout.dialect.delimiter
            alike = [file for file in files if file.table.layout.dialect.delimiter == delimiter]
            same = [file.columns[file.places[name]] for file in files if name in file.places]
            decimal = decimal or agreed(file.decimal for file in alike)
            order = agreed(each.order for each in same) or agreed(
                each.order for each in self.columns.values()
            )
            if column.kind is None:
                known = next((each for each in same if each.kind), column)
                column = known if known.kind != "number" else column
        if self.request.holds_labels(name) and (labels := column.as_labels()):
            return labels
        if self.request.text == "label" and column.is_mostly_text:
            return Spelling("label")
        try:
            spelling = column.spelling(decimal, _dot_is_usual(self.table), order)
        except Ambiguous as doubt:
            if keep_text:
                return Spelling("text")
            error = _located(self.table, place, doubt.cell, doubt.problem)
            if self.request.is_lenient:
                return label_instead(str(error))
            raise error from None
        if keep_text:
            return column.kept(spelling)
        if spelling.kind == "text":
            cell = column.examples["present"]
            problem = (
                f"{cell[:60]!r} is text, not a number or a date. Choose another column, "
                "or give --date-format, --delimiter or --header-line."
            )
            raise _located(self.table, place, cell, problem)
        return spelling


def late_spelling(table: TextTable, place: int, seen: Evidence, decimal: str | None) -> Spelling:
    """For fractions that turn up after whole numbers: as if they had been in the first rows."""
    usual = _dot_is_usual(table)
    if seen.kind != "number":
        return Spelling()
    if not seen.is_settled(decimal, usual):
        seen = Evidence(seen.options)
        for piece in table.pieces():
            if seen.add(table.cells(piece, [place])[place]).decimal:
                break
    try:
        return seen.spelling(decimal, usual)
    except Ambiguous as doubt:
        raise _located(table, place, doubt.cell, doubt.problem) from None


def _dot_is_usual(table: TextTable) -> bool:
    """Semicolons are what spreadsheets write where the decimal mark is a comma."""
    return table.layout.dialect.delimiter != ";"


def _located(table: TextTable, place: int, cell: str, problem: str) -> BadColumn:
    where = table.content.path
    for piece in table.pieces():
        lines, cells = table.careful_cells(piece, [place])
        row = pc.index(pc.match_substring(cells[place], cell), pa.scalar(True)).as_py()
        if row >= 0:
            where = table.where(piece, lines[row])
            break
    return table.bad_column(where, place, problem)
