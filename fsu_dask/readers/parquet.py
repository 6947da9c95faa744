"""Parquet files, read by row groups and only in the wanted columns."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fsu_dask.readers.arrow import source_of, wanted_columns
from fsu_dask.readers.paths import open_binary, reading
from fsu_dask.readers.source import Block, Request, Source, rows_per_block

Span = tuple[list[int], int, int]  # a block's row groups, rows to skip and rows to read
_EARLY_ARROW = r"parquet-cpp(-arrow)? version (1?\d|2[0-2])\."  # up to 22
_BATCH_ROWS = 2**17
# Shares of a huge row group are larger than other blocks: each decodes the rows before its own.
_BLOCKS_PER_SPLIT = 2


def scan(paths: Sequence[str], request: Request) -> Iterator[Source]:
    for path in paths:
        with reading(path), open_binary(path) as file:
            source = _describe(path, file, request, len(paths))
        yield source


def _folder_values(path: str) -> dict[str, pa.Scalar]:
    """Columns that a partitioned data set keeps in folder names, as in month=3/part.parquet."""
    values = {}
    for folder in path.replace("\\", "/").split("/")[-2::-1]:
        name, equals, text = map(unquote, folder.partition("="))
        if not equals:
            break
        values[name] = pa.scalar(None if text == "__HIVE_DEFAULT_PARTITION__" else text)
        for kind in (pa.timestamp("us"), pa.float64(), pa.uint64(), pa.int64()):  # the last wins
            with suppress(pa.ArrowInvalid):
                values[name] = pa.scalar(text).cast(kind)
    return values


def _int96_columns(file: pq.ParquetFile, wanted: Collection[str]) -> list[str]:
    return [c.path for c in file.schema if c.physical_type == "INT96" and c.path in wanted]


def _undo_overflow(times: pa.ChunkedArray) -> pa.ChunkedArray:
    """Before 1970, `_EARLY_ARROW` wrote a negative time of day, which reads as 2⁶⁴ ns later."""
    ticks, overflow = times.to_numpy().view(np.int64), 2**64 // 1000
    ticks = ticks - overflow * ((ticks > overflow // 2) & (ticks < overflow))
    return pa.chunked_array([pa.array(ticks, times.type, mask=times.is_null().to_numpy())])


def _needs_nanoseconds(fine: pa.Table, coarse: pa.Table) -> bool:
    """Whether microseconds lose digits of these times, while none wraps around in nanoseconds."""
    loses_digits = False
    for micro, nano in zip(coarse.columns, fine.columns, strict=True):
        whole, rest = np.divmod(nano.drop_null().cast(pa.int64()).to_numpy(), 1000)
        if not np.array_equal(whole, micro.drop_null().cast(pa.int64())):
            return False
        loses_digits |= bool(rest.any())
    return loses_digits


def _describe(path: str, handle: Any, request: Request, n_files: int) -> Source:
    file = pq.ParquetFile(handle)
    constants = {k: v for k, v in _folder_values(path).items() if k not in file.schema_arrow.names}
    wanted = set(wanted_columns(path, [*file.schema_arrow.names, *constants], request).values())
    # The old timestamps of Spark and Impala span more years than nanoseconds can count.
    coarse = pq.ParquetFile(handle, metadata=file.metadata, coerce_int96_timestamp_unit="us")
    old = _int96_columns(file, wanted)
    is_small = old and n_files * file.metadata.num_rows <= rows_per_block(len(old))
    unit = "ns" if is_small and _needs_nanoseconds(file.read(old), coarse.read(old)) else "us"
    schema = (file if unit == "ns" else coarse).schema_arrow
    schema = pa.schema([*schema, *(pa.field(name, own.type) for name, own in constants.items())])
    groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
    sizes = [group.num_rows for group in groups]
    blocks = [
        Block(partial(_read, path, unit, constants, (run, skip, n)), n, 8 * n * len(wanted))
        for run, skip, n in _spans(sizes, rows_per_block(len(wanted)))
    ]
    complete = list(constants)
    for place, column in enumerate(file.schema):
        found = (group.column(place).statistics for group in groups if column.path in wanted)
        if not column.max_definition_level or all(own and own.null_count == 0 for own in found):
            complete.append(column.path)
    source = source_of(path, schema, blocks, request, complete)
    return replace(source, slow=max(sizes, default=0) > 8 * rows_per_block(1))


def _spans(sizes: Sequence[int], limit: int) -> Iterator[Span]:
    groups: list[int] = []
    total = 0
    for group, size in enumerate(sizes):
        if groups and total + size > limit:
            yield groups, 0, total
            groups, total = [], 0
        if size > _BLOCKS_PER_SPLIT * limit:
            step = _BLOCKS_PER_SPLIT * limit
            yield from (([group], skip, min(step, size - skip)) for skip in range(0, size, step))
        elif size:
            groups.append(group)
            total += size
    if groups:
        yield groups, 0, total


def _read(
    path: str, int96_unit: str, constants: dict[str, pa.Scalar], span: Span, wanted: list[str]
) -> dict[str, pa.ChunkedArray]:
    groups, skip, n_rows = span
    names = [name for name in wanted if name not in constants]
    batches, row = [], -skip
    with open_binary(path) as handle:
        file = pq.ParquetFile(
            handle, buffer_size=2**20, pre_buffer=False, coerce_int96_timestamp_unit=int96_unit
        )
        for batch in file.iter_batches(_BATCH_ROWS, groups, names, use_threads=False):
            if row + batch.num_rows > 0:
                batches.append(batch[max(0, -row) : n_rows - row])
            if (row := row + batch.num_rows) >= n_rows:
                break
    columns = {name: pa.chunked_array(batch[name] for batch in batches) for name in names}
    if int96_unit == "us" and re.match(_EARLY_ARROW, file.metadata.created_by or ""):
        columns |= {name: _undo_overflow(columns[name]) for name in _int96_columns(file, names)}
    return columns | {n: pa.chunked_array([pa.repeat(v, n_rows)]) for n, v in constants.items()}
