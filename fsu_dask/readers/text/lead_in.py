"""The first rows of a table, where they fit it and yet are no data: a count, or a warm-up."""

import re
from dataclasses import replace

from fsu_dask.errors import InputError
from fsu_dask.readers.text.table import TextTable

_HEAD_BYTES = 2**16
# As Stan writes them, above its table and below the warm-up.
_SAVED_WARM_UP = re.compile(rb"(?im)^#\s*save_warmup\s*=\s*(true|1)\b")
_NO_WARM_UP = re.compile(rb"(?im)^#\s*((num_)?warmup\s*=\s*0\b|.*=\s*fixed_param)")
_WARM_UP_END = re.compile(rb"(?m)^# Adaptation terminated")


def without_count(table: TextTable) -> TextTable:
    """A lone whole number is no row if the table is wider, or if as many rows follow it."""
    head = next(table.pieces(0, table.layout.data_start + _HEAD_BYTES))
    starts, rows = table.rows(head)
    is_lone = [row[0].strip().isdecimal() and not "".join(row[1:]).strip() for row in rows]
    if len(rows) < 2 or not is_lone[0]:
        return table
    rest = _from_byte(table, starts[1])
    if len(rows[0]) < len(rows[-1]):
        return rest
    count = int(rows[0][0])
    # Only a number near the estimate is worth a pass over a large file.
    is_near = 0.1 < count * len(head.data) / len(rows) / table.content.open().size < 10
    if not is_near or count != sum(len(rest.cells(own, [0])[0]) for own in rest.pieces()):
        return table
    if all(is_lone):
        raise InputError(
            f"{table.where(starts[0])}: {count} may count the numbers below. If so, give "
            "--header-line with that line. If it is data, give --header-line 0."
        )
    return rest


def _from_byte(table: TextTable, start: int) -> TextTable:
    return replace(table, layout=replace(table.layout, data_start=start))


def without_warm_up(table: TextTable, sample_bytes: int) -> TextTable:
    if "lp__" not in table.layout.names:
        return table
    settings = table.content.head(table.layout.data_start)
    is_saved = _SAVED_WARM_UP.search(settings) and not _NO_WARM_UP.search(settings)
    for piece in table.pieces(0, table.content.open().size if is_saved else sample_bytes):
        if end := _WARM_UP_END.search(piece.data):
            return _from_byte(table, piece.start + end.start())
    if is_saved:
        raise InputError(
            f"{table.content.path} holds the sampler's warm-up, but no line '# Adaptation "
            "terminated' shows where it ends. Add that line, or remove the line of save_warmup."
        )
    return table
