"""The rows of some files as Arrow tables, with each column as it is stored there."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fsu_dask.command.tables import as_text
from fsu_dask.errors import InputError
from fsu_dask.readers import ReadOptions, scan
from fsu_dask.readers.cells import numbers
from fsu_dask.readers.names import folded
from fsu_dask.readers.paths import reading
from fsu_dask.readers.source import Block, Field, Request, Source

# A type that text may take, and the pattern of the cells that lose nothing by it.
Reading = tuple[pa.DataType, str]

_EXPONENT = r"([eE][-+]?[0-9]+)?"
_READINGS: list[Reading] = [
    (pa.int64(), r"0|-?[1-9][0-9]*"),
    (pa.float64(), rf"-?((0|[1-9][0-9]{{0,14}})(\.0|\.[0-9]*[1-9])?{_EXPONENT}|inf)"),
    (pa.bool_(), "(?i:true|false)"),
    *((pa.timestamp(unit, zone), ".*") for zone in (None, "UTC") for unit in ("us", "ns")),
]


class StoredRows:
    """`clues` are the names of some of the columns, which show where the header is."""

    def __init__(self, inputs: Sequence[str], options: ReadOptions, clues: Sequence[str]) -> None:
        request = Request(None, options, "keep", clues=tuple(clues))
        self._sources, self.formats = scan(inputs, request)
        self._fields = dict(self._sources[0].fields)
        for source in self._sources:
            for name, field in zip(self._names(source), source.fields.values(), strict=True):
                self._fields.setdefault(name, field)
        self.names = list(self._fields)

    def blocks(self) -> Iterator[tuple[dict[str, Any], pa.Table]]:
        """Each block as its reader gives it, and as a table. Delimited text stays text."""
        for source in self._sources:
            yield from (self._read(source, block) for block in _blocks_of(source))

    def typed_blocks(self) -> Iterator[tuple[dict[str, Any], pa.Table]]:
        """The same with one schema, in which text is numbers or dates if that loses nothing."""
        schema = self._schema()
        for arrays, table in self.blocks():
            columns = [_converted(table[field.name], field) for field in schema]
            yield arrays, pa.table(columns, schema=schema)

    def _names(self, source: Source) -> list[str]:
        """Its columns, spelled as in earlier files."""
        known = {folded(name): name for name in self._fields if name not in source.fields}
        return [
            name if name in self._fields else known.get(folded(name), name)
            for name in source.fields
        ]

    def _read(self, source: Source, block: Block) -> tuple[dict[str, Any], pa.Table]:
        fields = source.fields.values()
        with reading(source.path):
            read = block.read()
        arrays = dict(zip(self._names(source), read, strict=True))
        columns = dict(zip(arrays, map(_to_arrow, read, fields), strict=True))
        absent = pa.nulls(len(read[0]))
        return arrays, pa.table({name: columns.get(name, absent) for name in self.names})

    def _schema(self) -> pa.Schema:
        types: dict[str, set[pa.DataType]] = {name: set() for name in self.names}
        readings: dict[str, list[Reading]] = {}
        for source in self._sources:
            # Only text can change its types from one block to the next.
            blocks = _blocks_of(source)
            for block in blocks if source.slow and math.isnan(blocks[0].n_rows) else blocks[:1]:
                table = self._read(source, block)[1]
                for name in self._names(source):
                    if not source.is_untyped:
                        types[name].add(table[name].type)
                    elif len(cells := numbers.trimmed(table[name], ()).drop_null()):
                        candidates = readings.get(
                            name, [*_READINGS, *_fixed_point(cells[0].as_py())]
                        )
                        readings[name] = [own for own in candidates if _fits(cells, *own)]
        for name, fitting in readings.items():
            types[name].add(fitting[0][0] if fitting else pa.string())
        return pa.schema(
            pa.field(name, _common(types[name]), metadata=_labels(field))
            for name, field in self._fields.items()
        )


def _blocks_of(source: Source) -> list[Block]:
    """A file without rows still has its columns."""
    empty = [np.empty(0, field.dtype) for field in source.fields.values()]
    return source.blocks or [Block(lambda: empty, 0, 0)]


def _to_arrow(column: Any, field: Field) -> pa.Array:
    if not isinstance(column, np.ndarray):
        return column
    if "calendar" in field.attrs:
        # Arrow's dates have no 30 February.
        return pa.array([date and date.isoformat() for date in column], pa.string())
    if column.ndim > 1:
        return pa.array(column.tolist())
    if field.dtype.kind in "iu":  # which come as floats or objects where some are missing
        items = column.astype(field.dtype) if column.dtype.kind in "iu" else column
        return pa.array(items, pa.from_numpy_dtype(field.dtype), from_pandas=True)
    if field.dtype.kind != "O":
        return pa.array(column.astype(field.dtype, copy=False), from_pandas=True)
    with suppress(pa.ArrowException):
        return pa.array(column, pa.string(), from_pandas=True)
    return pa.array([None if x is None or x != x else str(x) for x in column], pa.string())


def _fixed_point(cell: str) -> list[Reading]:
    """Zeros at the end say nothing if all cells have as many decimals as this one."""
    decimals = re.search(r"\.([0-9]{1,30})", cell)
    whole = r"-?(0|[1-9][0-9]{0,14})"
    return [(pa.float64(), rf"{whole}\.[0-9]{{{len(decimals[1])}}}{_EXPONENT}")] if decimals else []


def _fits(cells: pa.ChunkedArray, kind: pa.DataType, pattern: str) -> bool:
    with suppress(pa.ArrowInvalid):
        for some in (cells[:100], cells):  # most readings fail at once
            if not pc.all(pc.match_substring_regex(some, f"^(?:{pattern})$")).as_py():
                return False
            some.cast(kind)
        return True
    return False


def _common(types: set[pa.DataType]) -> pa.DataType:
    schemas = [pa.schema({"": kind}) for kind in types or [pa.string()]]
    with suppress(pa.ArrowException):
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    return pa.string()


def _labels(field: Field) -> dict[str, str]:
    return {key: field.attrs[key] for key in ("units", "long_name") if key in field.attrs}


def _converted(column: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray:
    if column.type == field.type:
        return column
    if field.type == pa.string():
        return as_text(column)
    try:
        return (numbers.trimmed(column, ()) if column.type == pa.string() else column).cast(
            field.type
        )
    except pa.ArrowInvalid as error:
        raise InputError(
            f"Column {field.name!r} differs between the files, and no one type holds it: {error}. "
            "Give an --out that ends in .csv."
        ) from None
