"""JSON Lines: one object a line, whose keys are the columns."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from fsu_dask.errors import InputError
from fsu_dask.readers.arrow import source_of
from fsu_dask.readers.content import Content
from fsu_dask.readers.paths import reading
from fsu_dask.readers.source import Request, Source, sample_bytes
from fsu_dask.readers.text.boundaries import byte_blocks, lines_between

Types = dict[str, pa.DataType]
# Python writes NaN, which is no JSON. Strings are matched to spare them.
_NAN = re.compile(rb'("(?:[^"\\]|\\.)*")|NaN')


def scan(paths: Sequence[str], request: Request) -> Iterator[Source]:
    n_bytes = sample_bytes(paths)
    for path in paths:
        with reading(path):
            content = Content.of_text(path, None, 0)
            sample = lines_between(content, 0, n_bytes)
            fixed = _fixed_types(sample)
            table = _parse(sample, fixed)
            order = _parse(sample[: sample.find(b"\n") + 1], {}).column_names + table.column_names
            schema = pa.schema({name: _type(table[name], request) for name in order})
            schema = schema if request.names else schema.with_metadata({"is_closed": ""})
            blocks = byte_blocks(content, partial(_read, content, fixed, schema))
        if schema:  # Spark leaves empty parts
            yield replace(source_of(path, schema, blocks, request), slow=True)


def _parse(lines: bytes, types: Types) -> pa.Table:
    lines = _NAN.sub(lambda found: found[1] or b"null", lines) if b"NaN" in lines else lines
    at_once = pa.json.ReadOptions(use_threads=False, block_size=len(lines) + 1)
    typed = pa.json.ParseOptions(pa.schema(types))
    return pa.json.read_json(pa.py_buffer(lines or b"\n"), at_once, typed)


def _fixed_types(sample: bytes) -> Types:
    """Left to infer them, Arrow drops the zones of times and rounds integers from 2⁶³."""
    table, types = _parse(sample, {}), {}
    for name, kind in zip(table.column_names, table.schema.types, strict=True):
        if pa.types.is_timestamp(kind) or kind == pa.string():
            types[name] = pa.string()
        elif kind == pa.float64() and pc.max(table[name]).as_py() >= 2**63:
            with suppress(pa.ArrowInvalid):
                types[name] = _parse(sample, {name: pa.uint64()})[name].type
    return types


def _type(column: pa.ChunkedArray, request: Request) -> pa.DataType:
    """JSON has no dates, so they are text in ISO 8601."""
    if column.type == pa.string() and request.text != "keep":
        for unit, zone in [("us", None), ("us", "UTC"), ("ns", None), ("ns", "UTC")]:
            with suppress(pa.ArrowInvalid):
                return column.cast(pa.timestamp(unit, zone)).type
    return column.type


def _read(
    content: Content, fixed: Types, schema: pa.Schema, start: int, stop: int, names: list[str]
) -> dict[str, pa.ChunkedArray]:
    """The schema is closed if all the columns are wanted: then no key may turn up late."""
    table = _parse(lines_between(content, start, stop), fixed)
    if schema.metadata and (late := set(table.column_names) - set(schema.names)):
        raise InputError(f"{content.path}: the key {min(late)!r} comes late. Add it to line 1.")
    absent = pa.chunked_array([pa.nulls(len(table))])
    columns = {name: table[name] if name in table.column_names else absent for name in names}
    times = {own.name: own.type for own in schema if pa.types.is_timestamp(own.type)}
    return {name: own.cast(times.get(name, own.type)) for name, own in columns.items()}
