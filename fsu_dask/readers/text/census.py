"""Looking at as few rows as it takes to know how each wanted column is spelled."""

import re
import sys
from collections.abc import Sequence
from dataclasses import replace

from fsu_dask.errors import InputError, warn
from fsu_dask.readers.cells.evidence import WITNESS_COLUMNS, Evidence, shared_decimal
from fsu_dask.readers.cells.spelling import Spelling
from fsu_dask.readers.names import select
from fsu_dask.readers.source import Request
from fsu_dask.readers.text.table import TextTable

_SAMPLE_BYTES = 2**16
_DATE_NAME = re.compile(r"(?i)(?<![a-z])(date|day|when|datetime|datum|fecha)(?![a-z])")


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
        later = table.pieces(sample_end, 0 if request.text == "keep" else sys.maxsize)
        while (unsettled := self._unsettled()) and (piece := next(later, None)):
            cells = table.cells(piece, unsettled)
            for place in unsettled:
                self.columns[place].add(cells[place])

    def _select(self) -> dict[str, int]:
        content, layout = self.table.content, self.table.layout
        guessed = content.guessed_encoding
        advice = f"The file isn't UTF-8, and was read as {guessed}. Give --encoding if it's wrong."
        try:
            places = select(self.request.names, layout.names, content.path)
        except InputError as error:
            if not layout.header:
                raise InputError(f"{error} No header was found; --header-line names one.") from None
            raise (InputError(f"{error} {advice}") if guessed else error) from None
        if guessed and (self.request.labels or self.request.names is None):
            warn(f"{content.path}: {advice}")
        return places

    def _unsettled(self) -> list[int]:
        usual = self.table.layout.dialect.dot_is_usual
        return [i for i, own in self.columns.items() if not own.is_settled(self.decimal, usual)]

    def spelling(self, name: str, files: Sequence["Census"]) -> Spelling:
        """A column without values takes its kind from the other `files`."""
        column = self.columns[self.places[name]]
        if column.kind is None:
            same = (file.columns[file.places[name]] for file in files if name in file.places)
            known = next((each for each in same if each.kind), column)
            column = known if known.kind != "number" else column
        spelling = column.spelling(self.decimal, self.table.layout.dialect.dot_is_usual)
        is_serial = column.counts["serial"] == column.counts["present"] > 0
        is_dated = _DATE_NAME.search(self.table.layout.names[self.places[name]])
        if is_serial and is_dated and self.request.options.serial_dates is not False:
            spelling = replace(spelling, kind="serial", bare=False)
        is_exact = spelling.kind == "number" and self.request.may_be_labels(name)
        return column.as_labels(self.request, name) or replace(spelling, is_exact=is_exact)
