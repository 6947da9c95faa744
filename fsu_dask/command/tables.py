"""Writing a stream of Arrow tables as one CSV or Parquet file."""

import contextlib
from collections.abc import Iterable
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from fsu_dask.command import targets

# Spreadsheets run a cell that starts so, also after blanks and in the full-width forms.
_FORMULA_START = r"^([\t\r\n]|[\s\pZ\pC]*[=+\-@＝＋－＠])"


def write_table(blocks: Iterable[pa.Table], target: str, overwrite: bool) -> None:
    with targets.whole_file(target, overwrite) as stream:
        (write_csv if targets.suffix_of(target) == ".csv" else write_parquet)(blocks, stream)


def write_parquet(blocks: Iterable[pa.Table], stream: IO[bytes]) -> None:
    with contextlib.ExitStack() as stack:
        writer = None
        for block in blocks:
            if writer is None:
                writer = stack.enter_context(pyarrow.parquet.ParquetWriter(stream, block.schema))
            writer.write_table(block.cast(writer.schema))


def write_csv(blocks: Iterable[pa.Table], stream: IO[bytes]) -> None:
    for index, block in enumerate(blocks):
        names = _defused(pa.array(block.column_names)).to_pylist()
        table = pa.table([_for_csv(column) for column in block.columns], names=names)
        pyarrow.csv.write_csv(table, stream, pyarrow.csv.WriteOptions(include_header=index == 0))


def _defused(text: pa.Array) -> pa.Array:
    """An apostrophe in front makes a spreadsheet show the cell instead of running it."""
    return pc.replace_substring_regex(text, _FORMULA_START, r"'\1")


def _for_csv(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = column.type
    if pa.types.is_large_string(kind):
        return _defused(column)
    if pa.types.is_duration(kind):
        ticks = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
        return pc.divide(column.cast(pa.int64()).cast(pa.float64(), safe=False), ticks)
    if pa.types.is_timestamp(kind):
        # The cast fails, and the fractions stay, unless all times are whole seconds.
        with contextlib.suppress(pa.ArrowInvalid):
            return column.cast(pa.timestamp("s", kind.tz))
    return column
