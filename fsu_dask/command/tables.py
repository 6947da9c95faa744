"""Writing a stream of Arrow tables as one CSV or Parquet file."""

import contextlib
import json
from collections.abc import Iterable
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from fsu_dask.command import targets

# Spreadsheets run a cell that starts so, also after blanks and in the full-width forms.
_FORMULA_START = r"^([\t\r\n]|[\s\pZ\pC]*[=+\-@＝＋－＠])"
# A number with a sign can't run anything, nor can the dashes that stand for a missing one.
_HARMLESS = r"^ *([-+][$€£]?([0-9.,]+([eEdD][-+]?[0-9]+)?|(?i:inf|infinity|nan)) ?[%€]?|-+) *$"
_CSV_ROWS = 2**16


def is_typed(target: str) -> bool:
    """Whether the table keeps the types of its columns, as Parquet does."""
    return target != "-" and targets.suffix_of(target) != ".csv"


def write_table(blocks: Iterable[pa.Table], target: str, overwrite: bool) -> None:
    with targets.whole_file(target, overwrite) as stream:
        (write_parquet if is_typed(target) else write_csv)(blocks, stream)


def write_parquet(blocks: Iterable[pa.Table], stream: IO[bytes]) -> None:
    with contextlib.ExitStack() as stack:
        writer = None
        for block in blocks:
            if writer is None:
                writer = stack.enter_context(pyarrow.parquet.ParquetWriter(stream, block.schema))
            writer.write_table(block.cast(writer.schema))


def write_csv(blocks: Iterable[pa.Table], stream: IO[bytes]) -> None:
    """Arrow's own writer would put quotes around numbers that are passed on as they were typed."""
    for index, block in enumerate(blocks):
        if index == 0:
            _write_lines([pa.array([name]) for name in block.column_names], stream)
        for batch in block.to_batches(_CSV_ROWS):
            _write_lines(batch.columns, stream)


def _write_lines(columns: list[pa.Array], stream: IO[bytes]) -> None:
    lines = pc.binary_join_element_wise(*map(_csv_cells, columns), ",")
    stream.write("".join(f"{line}\n" for line in lines.to_pylist()).encode())


def _csv_cells(column: pa.Array) -> pa.Array:
    cells = as_text(column).fill_null("")
    if pa.types.is_primitive(column.type):
        return cells
    # An apostrophe in front makes a spreadsheet show the cell instead of running it.
    is_formula = pc.match_substring_regex(cells, _FORMULA_START)
    if pc.any(is_formula).as_py():
        is_formula = pc.and_not(is_formula, pc.match_substring_regex(cells, _HARMLESS))
        cells = pc.if_else(is_formula, pc.binary_join_element_wise("'", cells, ""), cells)
    # With the other delimiters too, lest a spreadsheet that splits there find a formula.
    needs_quotes = pc.match_substring_regex(cells, r'[",;\t\r\n]|^#|^ | $|[ |][=+@-]')
    if not pc.any(needs_quotes).as_py():
        return cells
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    return pc.if_else(needs_quotes, quoted, cells)


def as_text(column: pa.Array) -> pa.Array:
    """Durations are seconds, times with a zone are in UTC, and lists and records are JSON."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind = column.type
    if pa.types.is_duration(kind):
        ticks = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
        column = pc.divide(column.cast(pa.int64()).cast(pa.float64(), safe=False), ticks)
    elif pa.types.is_timestamp(kind):
        column = column.cast(pa.timestamp(kind.unit, kind.tz and "UTC"))
        # The cast fails, and the fractions stay, unless all times are whole seconds.
        with contextlib.suppress(pa.ArrowInvalid):
            column = column.cast(pa.timestamp("s", kind.tz and "UTC"))
    if not isinstance(kind, pa.BaseExtensionType):
        with contextlib.suppress(pa.ArrowException):
            return column.cast(pa.string())
    return pa.array(map(_spelled, column.to_pylist()), pa.string())


def _spelled(item: object) -> str | None:
    if isinstance(item, list | dict):
        return json.dumps(item, ensure_ascii=False, default=_spelled)
    return None if item is None else item.hex() if isinstance(item, bytes) else str(item)
