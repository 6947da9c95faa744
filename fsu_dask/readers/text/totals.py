"""Rows that are labelled as totals and add up those above. They would count as huge points."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fsu_dask.errors import InputError, warn
from fsu_dask.readers.cells import numbers
from fsu_dask.readers.cells.evidence import WITNESS_COLUMNS, Evidence, shared_decimal
from fsu_dask.readers.cells.header import shape_of
from fsu_dask.readers.options import ReadOptions
from fsu_dask.readers.text.table import Piece, TextTable

_LABEL = (
    r"(?i:\b(sub)?(total[est]?|totaal|suma?|(zwischen|gesamt)?summ[ae]|somme|(ins)?gesamt"
    r"|gesamtergebnis|razem)\b|итого|всего|合計|合计|总计|小計|小计)"
)
_BARE_LABEL = re.compile(rf"(?i)(grand |overall )?{_LABEL}( g[eé]n[eé]ral)?:?")
_TAIL_BYTES = 2**16
# A total may span this many earlier ones, and this many notes may follow the last.
_NESTED, _NOTES = 50, 10
_ROUNDING, _GIANT = 0.005, 30


def without_totals(table: TextTable, options: ReadOptions, n_bytes: int) -> TextTable:
    """The whole table is searched if a label turns up in its first `n_bytes` or near its end."""
    size = table.content.open().size
    tail = list(table.pieces(max(0, size - _TAIL_BYTES)))
    is_labelled = (_has_label(table, piece) for piece in chain(tail, table.pieces(0, n_bytes)))
    if "v" not in table.layout.dialect.shape or not any(is_labelled):
        return replace(table, may_have_totals=size > n_bytes)
    totals, uses = find_totals(table, options)
    last_rows = [row for piece in tail for row in zip(*table.rows(piece), strict=True)][-_NOTES:]
    for place, (start, row) in reversed(list(enumerate(last_rows))):
        label = next((cell.strip() for cell in row if cell.strip()), "")
        is_bare = _BARE_LABEL.fullmatch(label) and uses[label] < 2
        if start in totals or (is_bare and "v" not in shape_of(row)):
            totals |= {at for at, _ in last_rows[place:]}
        elif is_bare:
            raise InputError(
                f"{table.where(start)}: the last row is labelled {label!r}, but doesn't add up "
                "those above. If it is a total, skip it with --comment. If not, change its label."
            )
        if "v" in shape_of(row):
            break
    if totals:
        warn(f"{table.where(min(totals))}: rows were skipped as totals, {len(totals):,} in all.")
    return replace(table, skipped=frozenset(totals), may_have_totals=False)


def find_totals(table: TextTable, options: ReadOptions) -> tuple[set[int], Counter[str]]:
    """Where they start, and how often each label that might mark one is used."""
    labels, spans = _labelled_rows(table, options)
    # A label that seldom adds up is a category, and a total of one row proves nothing.
    uses, votes = Counter(labels.values()), Counter(labels[at] for at in labels if spans[at])
    totals = {at for at, label in labels.items() if 2 * votes[label] > uses[label]}
    return totals if any(spans[at] > 1 for at in totals) else set(), uses


def may_hold_total(table: TextTable, piece: Piece, columns: Iterable[np.ndarray]) -> bool:
    """One that the first search has missed adds up very many rows, so it dwarfs the others."""
    sizes = (np.abs(own) for own in columns if own.dtype.kind == "f" and len(own))
    is_giant = (np.fmax.reduce(own) > _GIANT * np.nansum(own) / len(own) for own in sizes)
    return table.may_have_totals and any(is_giant) and _has_label(table, piece)


def _has_label(table: TextTable, piece: Piece) -> bool:
    """Every Latin label has one of these letters, which are far quicker to search for."""
    may_have = not piece.data.isascii() or any(letter in piece.data for letter in b"oOmM")
    return may_have and numbers.matches(pa.array([table.text(piece)], pa.string()), _LABEL)[0]


def _labelled_rows(table: TextTable, options: ReadOptions) -> tuple[dict[int, str], dict[int, int]]:
    """The label of each such row, and how many rows it adds up."""
    width, shape = len(table.layout.names), table.layout.dialect.shape
    places = range(min(width, WITNESS_COLUMNS))
    numeric = [place for place in places if shape[place : place + 1] == "v"]
    labels, spans, decimal = {}, {}, options.decimal
    # The sums of the other rows so far, with their count in front, and the same at each label.
    running = np.zeros(1 + len(numeric))
    earlier = [running]
    for piece in table.pieces():
        if _has_label(table, piece):
            starts, rows = table.rows(piece)
            if table.layout.dialect.is_spaced:  # where the label Grand Total is two cells
                rows = [[" ".join(r), *r[1:][1 - width :]] if r[width:] else r for r in rows]
            cells = [pa.array(("".join(r[k : k + 1]) for r in rows), pa.string()) for k in places]
            label = pc.coalesce(*(pc.if_else(numbers.matches(c, _LABEL), c, None) for c in cells))
        else:
            cells = list(table.cells(piece, places).values())
            label = pa.nulls(len(cells[0]))
        decimal = decimal or shared_decimal([Evidence(options).add(own[:400]) for own in cells])
        is_plain = label.is_null().to_numpy(zero_copy_only=False)
        values = np.column_stack([is_plain, *(_numbers(cells[k], decimal) for k in numeric)])
        own = np.nan_to_num(values, posinf=0, neginf=0)
        sums = np.cumsum(np.vstack([running, own * is_plain[:, None]]), axis=0)
        for row in np.flatnonzero(~is_plain):
            labels[starts[row]] = label[row].as_py().strip()
            spans[starts[row]] = _span(own[row, 1:], sums[row] - [earlier[0], *earlier[-_NESTED:]])
            earlier.append(sums[row])
            if len(labels) == _NESTED and 2 * sum(map(bool, spans.values())) < _NESTED:
                return labels, dict.fromkeys(spans, 0)  # they are mere words
        running = sums[-1]
    return labels, spans


def _numbers(cells: pa.Array, decimal: str | None) -> np.ndarray:
    if decimal != ",":
        with suppress(pa.ArrowInvalid):  # the quick way, if all are plain
            return cells.cast(pa.float64()).to_numpy()
    return numbers.parse(numbers.plain(numbers.trimmed(cells, ())), decimal or ".", "")


def _span(own: np.ndarray, runs: np.ndarray) -> int:
    """The length of the longest of some runs of rows that these numbers add up, or 0."""
    hits = (own != 0) & np.isclose(runs[:, 1:], own, _ROUNDING, 0)
    # Rates and years don't add up, and a small number may do so by chance.
    is_likely = 3 * hits.sum(axis=1) >= max(1, np.count_nonzero(own))
    return int(runs[is_likely | (hits & (np.abs(own) >= 100)).any(axis=1), 0].max(initial=0))
