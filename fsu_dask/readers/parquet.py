"""Parquet files, read by row groups and only in the wanted columns."""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fsu_dask.readers.names import select
from fsu_dask.readers.paths import open_binary, reading
from fsu_dask.readers.source import (
    Arrays,
    Block,
    Field,
    Request,
    Source,
    checked_field,
    rows_per_block,
)

_EARLY_ARROW = r"parquet-cpp(-arrow)? version (1?\d|2[0-2])\."  # up to 22
_BATCH_ROWS = 2**17
# Shares of a huge row group are larger than other blocks: each decodes the rows before its own.
_BLOCKS_PER_SPLIT = 2


def scan(paths: Sequence[str], request: Request) -> Iterator[Source]:
    for path in paths:
        with reading(path), open_binary(path) as file:
            source = _describe(path, file, request, len(paths))
        yield source


def _folder_values(path: str) -> dict[str, Any]:
    """Columns that a partitioned data set keeps in folder names, as in month=3/part.parquet."""
    values: dict[str, Any] = {}
    for folder in path.replace("\\", "/").split("/")[-2::-1]:
        name, equals, text = map(unquote, folder.partition("="))
        if not equals:
            break
        values[name] = np.nan if text == "__HIVE_DEFAULT_PARTITION__" else text
        for convert in (np.int64, np.float64, lambda day: np.datetime64(day, "us")):
            try:
                values[name] = convert(text)
                break
            except (ValueError, OverflowError):
                continue
    return values


def _reopened(handle: Any, file: pq.ParquetFile, int96_unit: str) -> pq.ParquetFile:
    return pq.ParquetFile(handle, metadata=file.metadata, coerce_int96_timestamp_unit=int96_unit)


def _int96_columns(file: pq.ParquetFile, wanted: Collection[str]) -> list[str]:
    return [c.path for c in file.schema if c.physical_type == "INT96" and c.path in wanted]


def _undo_overflow(times: np.ndarray) -> None:
    """Before 1970, `_EARLY_ARROW` wrote a negative time of day, which reads as 2⁶⁴ ns later."""
    ticks, overflow = times.view(np.int64), 2**64 // 1000
    ticks[(ticks > overflow // 2) & (ticks < overflow)] -= overflow


def _int96_unit(handle: Any, file: pq.ParquetFile, wanted: Collection[str], n_files: int) -> str:
    """The old timestamps of Spark and Impala span more years than nanoseconds can count.

    They are read in microseconds, unless the input is small enough to see that this loses digits
    and that none wraps around.
    """
    names = _int96_columns(file, wanted)
    if not names or n_files * file.metadata.num_rows > rows_per_block(len(names)):
        return "us"
    coarse = _reopened(handle, file, "us").read(names)
    loses_digits = False
    for micro, nano in zip(coarse.columns, file.read(names).columns, strict=True):
        whole, rest = np.divmod(nano.drop_null().cast(pa.int64()).to_numpy(), 1000)
        if not np.array_equal(whole, micro.drop_null().cast(pa.int64())):
            return "us"
        loses_digits |= bool(rest.any())
    return "ns" if loses_digits else "us"


def _describe(path: str, handle: Any, request: Request, n_files: int) -> Source:
    file = pq.ParquetFile(handle)
    schema = file.schema_arrow
    constants = {k: v for k, v in _folder_values(path).items() if k not in schema.names}
    available = [*schema.names, *constants]
    if request.names is None:
        available = [name for name in available if not name.startswith("__index_level_")]
    stored = {name: available[i] for name, i in select(request.names, available, path).items()}
    unit = _int96_unit(handle, file, stored.values(), n_files)
    schema = _reopened(handle, file, unit).schema_arrow
    fields = {}
    for name, column in stored.items():
        if column in constants:
            found = Field(np.asarray(constants[column]).dtype)
        else:
            found = _field(schema.field(column), file)
        fields[name] = checked_field(found.dtype, found.attrs, name, path, request)
    wanted = [(stored[name], field.dtype) for name, field in fields.items()]
    sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
    read = partial(_read, path, unit, wanted, constants)
    blocks = [
        Block(partial(read, groups, skip, n), n, 8 * n * len(wanted))
        for groups, skip, n in _spans(sizes, rows_per_block(len(wanted)))
    ]
    return Source(path, fields, blocks, slow=max(sizes, default=0) > 8 * rows_per_block(1))


def _field(column: pa.Field, file: pq.ParquetFile) -> Field:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    labels = {key.decode(): value.decode() for key, value in (column.metadata or {}).items()
              if key in (b"units", b"long_name")}  # fmt: skip
    if pa.types.is_timestamp(kind):
        zone = {"timezone": kind.tz} if kind.tz else {}
        return Field(np.dtype(f"datetime64[{kind.unit}]"), labels | zone)
    if pa.types.is_date(kind):
        return Field(np.dtype("datetime64[ms]"), labels)
    if pa.types.is_duration(kind) or pa.types.is_time(kind):
        return Field(np.dtype(f"timedelta64[{kind.unit}]"), labels)
    whole = pa.types.is_integer(kind) or pa.types.is_boolean(kind)
    if pa.types.is_floating(kind) or (whole and _is_complete(column, file)):
        return Field(np.dtype(kind.to_pandas_dtype()), labels)
    if whole or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return Field(np.dtype(np.float64), labels)
    return Field(np.dtype(object), labels)


def _is_complete(column: pa.Field, file: pq.ParquetFile) -> bool:
    """Whether the statistics promise that nothing is missing, so that integers stay integers."""
    metadata = file.metadata
    place = [file.schema.column(i).path for i in range(metadata.num_columns)].index(column.name)
    found = (metadata.row_group(g).column(place).statistics for g in range(file.num_row_groups))
    return not column.nullable or all(s and s.has_null_count and not s.null_count for s in found)


def _spans(sizes: Sequence[int], limit: int) -> Iterator[tuple[list[int], int, int]]:
    """Row groups, rows to skip and rows to read, for each block."""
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
    path: str,
    int96_unit: str,
    wanted: Sequence[tuple[str, np.dtype]],
    constants: dict[str, Any],
    groups: list[int],
    skip: int,
    n_rows: int,
) -> Arrays:
    arrays = {
        name: np.full(n_rows, constants[name], dtype) if name in constants
        else np.empty(n_rows, dtype)
        for name, dtype in wanted
    }  # fmt: skip
    names = [name for name in arrays if name not in constants]
    with open_binary(path) as handle:
        file = pq.ParquetFile(
            handle, buffer_size=2**20, pre_buffer=False, coerce_int96_timestamp_unit=int96_unit
        )
        row = -skip
        for batch in file.iter_batches(_BATCH_ROWS, groups, names, use_threads=False):
            start, stop = max(row, 0), min(row + batch.num_rows, n_rows)
            for name in names if start < stop else ():
                values = batch.column(name).slice(start - row, stop - start)
                arrays[name][start:stop] = _to_numpy(values, arrays[name].dtype)
            row += batch.num_rows
            if row >= n_rows:
                break
    if int96_unit == "us" and re.match(_EARLY_ARROW, file.metadata.created_by or ""):
        for name in _int96_columns(file, names):
            _undo_overflow(arrays[name])
    return tuple(arrays[name] for name, _ in wanted)


def _to_numpy(values: pa.Array, dtype: np.dtype) -> np.ndarray:
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    if pa.types.is_time(values.type):
        ticks = values.cast(pa.int32() if values.type.bit_width == 32 else pa.int64())
        values = ticks.cast(pa.int64()).cast(pa.duration(values.type.unit))
    elif pa.types.is_decimal(values.type):
        # Through text, which rounds correctly; the direct cast may be off in the last place.
        values = values.cast(pa.string()).cast(pa.float64())
    elif dtype == np.float64:
        values = values.cast(pa.float64(), safe=False)
    return values.to_numpy(zero_copy_only=False)
