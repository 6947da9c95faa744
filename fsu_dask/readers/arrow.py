"""Feather files and Arrow streams, and the columns of any format that is read as Arrow tables."""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from fsu_dask.inputs.integers import with_gaps
from fsu_dask.readers.cells import numbers
from fsu_dask.readers.content import Stored
from fsu_dask.readers.names import select
from fsu_dask.readers.paths import open_binary, reading
from fsu_dask.readers.source import Arrays, Block, Request, Source


def scan(paths: Sequence[str], request: Request) -> Iterator[Source]:
    for path in paths:
        with reading(path), open_binary(path) as handle:
            file = Stored(path)
            if file.read(0, 6) == b"ARROW1":
                reader = pa.ipc.open_file(handle)
                schema, n = reader.schema, reader.num_record_batches
                blocks = [Block(partial(_batch, path, k), np.nan, file.size // n) for k in range(n)]
            else:
                schema = pa.ipc.open_stream(handle).schema
                handle.seek(0)
                blocks = list(_stream_blocks(file, handle))
        yield source_of(path, schema, blocks, request)


def _batch(path: str, index: int, names: list[str]) -> pa.Table:
    with open_binary(path) as handle:
        places = list(map(pa.ipc.open_file(handle).schema.names.index, names))
        options = pa.ipc.IpcReadOptions(included_fields=places)
        return pa.table(pa.ipc.open_file(handle, options=options).get_batch(index))


def _stream_blocks(file: Stored, handle: pa.NativeFile) -> Iterator[Block]:
    """A batch is a stream of its own, if the schema and the dictionaries so far precede it."""
    preamble, start = b"", 0
    for message in pa.ipc.MessageReader.open_stream(handle):
        stop = handle.tell()
        if message.type == "record batch":
            yield Block(partial(_streamed, file, preamble, start, stop), np.nan, stop - start)
        else:
            preamble += file.read(start, stop)
        start = stop


def _streamed(file: Stored, preamble: bytes, start: int, stop: int, names: list[str]) -> pa.Table:
    return pa.ipc.open_stream(preamble + file.read(start, stop)).read_all()


def wanted_columns(path: str, available: Sequence[str], request: Request) -> dict[str, str]:
    """The stored name for each name that was asked for."""
    if request.names is None:
        available = [name for name in available if not name.startswith("__index_level_")]
    return {name: available[i] for name, i in select(request.names, available, path).items()}


def source_of(
    path: str, schema: pa.Schema, blocks: list[Block], request: Request, complete: Container = ()
) -> Source:
    """These blocks take stored names, and give a table. `complete` columns lack no value."""
    stored = wanted_columns(path, schema.names, request)
    fields = {}
    for name, column in stored.items():
        field = request.field(*_described(schema.field(column)), name, path)
        fields[name] = replace(field, has_gaps=column not in complete)
    read = partial(_arrays, list(stored.values()), request.text == "keep")
    return Source(path, fields, [replace(own, read=partial(read, own.read)) for own in blocks])


def _described(column: pa.Field) -> tuple[np.dtype, dict[str, str]]:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    metadata = column.metadata or {}
    attrs = {k.decode(): metadata[k].decode() for k in (b"units", b"long_name") if k in metadata}
    if pa.types.is_timestamp(kind):
        zone = {"timezone": kind.tz} if kind.tz else {}
        return np.dtype(f"datetime64[{kind.unit}]"), attrs | zone
    if pa.types.is_date(kind):
        return np.dtype("datetime64[ms]"), attrs
    if pa.types.is_duration(kind) or pa.types.is_time(kind):
        return np.dtype(f"timedelta64[{kind.unit}]"), attrs
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return np.dtype(kind.to_pandas_dtype()), attrs
    return np.dtype(float if pa.types.is_decimal(kind) or kind == pa.null() else object), attrs


def _arrays(names: list[str], as_stored: bool, read: Callable[[list[str]], pa.Table]) -> Arrays:
    table = read(list(dict.fromkeys(names)))
    columns = (_without_views(table[name]) for name in names)
    return tuple(columns if as_stored else map(_to_numpy, columns))


def _without_views(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Arrow can neither decode nor store the dictionaries of string views that polars writes."""
    if pa.types.is_dictionary(kind := values.type) and kind.value_type == pa.string_view():
        return values.cast(pa.dictionary(kind.index_type, pa.string(), kind.ordered))
    return values


def _to_numpy(values: pa.ChunkedArray) -> np.ndarray:
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    kind = values.type
    if pa.types.is_time(kind):
        ticks = values.cast(pa.int32() if kind.bit_width == 32 else pa.int64())
        values = ticks.cast(pa.int64()).cast(pa.duration(kind.unit))
    elif pa.types.is_decimal(kind):
        # Through text, which rounds correctly; the direct cast may be off in the last place.
        text = values.cast(pa.string())
        return numbers.exactly(text.cast(pa.float64()).to_numpy(), text.combine_chunks())
    elif kind == pa.null() or (values.null_count and kind == pa.bool_()):
        values = values.cast(pa.float64())
    elif values.null_count and pa.types.is_integer(kind):
        return with_gaps(values.fill_null(0).to_numpy(), values.is_null().to_numpy())
    return values.to_numpy()
