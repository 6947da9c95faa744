"""The blocks of all the files as columns: in memory if they are small, and else in Dask."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from operator import getitem
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray
from dask.highlevelgraph import HighLevelGraph

from fsu_dask.errors import InputError
from fsu_dask.inputs import integers
from fsu_dask.readers import source
from fsu_dask.readers.block_cache import BlockCache
from fsu_dask.readers.markers import blanked
from fsu_dask.readers.names import find_column
from fsu_dask.readers.paths import reading
from fsu_dask.readers.source import Arrays, Block, Field, Request, Source
from fsu_dask.readers.stand_ins import extremes, refuse_stand_ins


class _Part(NamedTuple):
    """A block of a file, with the place and the field that each column has there."""

    path: str
    block: Block
    columns: list[tuple[int, Field]]


@dataclass(frozen=True)
class _Chunk:
    """Consecutive blocks that one task reads. `seen` has the extremes of the first chunk."""

    parts: Sequence[_Part]
    dtypes: dict[str, np.dtype]
    request: Request
    cache: BlockCache
    seen: dict[str, np.ndarray]

    def __call__(self, index: int) -> Arrays:
        return self.cache.get(index, self._read)

    def _read(self) -> Arrays:
        arrays = _read(self.parts, self.dtypes, self.request, self.seen)
        for (name, dtype), values in zip(self.dtypes.items(), arrays, strict=True):
            if values.dtype != dtype:
                raise InputError(
                    f"Column {name!r} has numbers of over 15 digits, but none in its first rows, "
                    "so they would be rounded. Put such a row first, or save the column as text."
                )
        return arrays


def _read(
    parts: Sequence[_Part], dtypes: dict[str, np.dtype], request: Request, seen: dict[str, Any]
) -> Arrays:
    """Integers that may be labels aren't cast to a type that would round them."""
    columns: dict[str, list[np.ndarray]] = {name: [] for name in dtypes}
    for part in parts:
        with reading(part.path):
            arrays = part.block.read()
        for (name, dtype), (place, field) in zip(dtypes.items(), part.columns, strict=True):
            values = blanked(arrays[place], request.options.na_value, field.step)
            is_exact = request.may_be_labels(name) and dtype.kind in "iuf"
            if not (is_exact and values.dtype.type != dtype.type and integers.is_long(values)):
                values = _cast(values, dtype, part.path)
            columns[name].append(values)
    joined = {name: integers.joined(columns[name], dtype) for name, dtype in dtypes.items()}
    for name, values in joined.items():
        if not request.holds_labels(name):
            refuse_stand_ins(name, values, request.options, seen.get(name, ()))
    return tuple(joined.values())


def _cast(values: np.ndarray, dtype: np.dtype, path: str) -> np.ndarray:
    if dtype.kind == "O":
        return integers.as_objects(values)
    if values.dtype.kind in "fO" and dtype.kind in "biu":  # some are missing
        return values.astype(float, copy=False)
    if values.dtype.kind == "M" and values.dtype != dtype == "datetime64[ns]":
        seconds = values.astype("datetime64[s]").view(np.int64)
        beyond = (np.abs(seconds) >= 2**63 // 10**9) & ~np.isnat(values)
        if beyond.any():
            raise InputError(
                f"{path} holds {values[beyond][0]}, but another file has nanoseconds, which only "
                "span 1678 to 2262. Save that in microseconds, or name the date with --na-value."
            )
    return values.astype(dtype, copy=False)


def to_columns(sources: Sequence[Source], request: Request) -> dict[str, Any]:
    """The files' rows end to end, with one Dask task per chunk if they are large."""
    fields = dict(sources[0].fields)
    parts = []
    for file in sources:
        names, own = list(file.fields), list(file.fields.values())
        places = [find_column(name, names, file.path) for name in fields]
        for name, place in zip(list(fields), places, strict=True):
            where = f"Column {name!r} differs between {sources[0].path} and {file.path}"
            fields[name] = _common_field(fields[name], own[place], where)
        placed = [(place, own[place]) for place in places]
        parts += [_Part(file.path, block, placed) for block in file.blocks]
    arrays: Sequence[Any]
    if not parts or sum(part.block.n_bytes for part in parts) <= source.EAGER_BYTES:
        arrays = _read(parts, {name: own.dtype for name, own in fields.items()}, request, {})
    else:
        arrays = _lazy(_chunks(parts, fields, request, any(file.slow for file in sources)))
    columns = {}
    for (name, described), array in zip(fields.items(), arrays, strict=True):
        if math.isnan(array.shape[0]):
            array.attrs = described.attrs  # type: ignore[union-attr]
            columns[name] = array
        else:
            # The fast path keeps xarray from reinterpreting objects as dates or strings.
            columns[name] = xarray.Variable("row", array, described.attrs, fastpath=True)
    return columns


def _chunks(
    parts: Sequence[_Part], fields: dict[str, Field], request: Request, is_slow: bool
) -> list[_Chunk]:
    """The first is read now, since it shows which integers are too long to be floats."""
    dtypes = {name: field.lazy_dtype(request.options) for name, field in fields.items()}
    runs = _runs(parts)
    first = dict(zip(dtypes, _read(runs[0], dtypes, request, {}), strict=True))
    dtypes |= {name: np.dtype(object) for name in dtypes if first[name].dtype != dtypes[name]}
    cache = BlockCache(is_slow and np.dtype(object) not in dtypes.values())
    cache.get(0, lambda: tuple(first.values()))
    seen = {name: extremes(values) for name, values in first.items()}
    return [_Chunk(run, dtypes, request, cache, seen) for run in runs]


def _held(field: Field) -> str:
    if "calendar" in field.attrs:
        return f"dates of the {field.attrs['calendar']} calendar"
    return {"M": "dates", "m": "durations", "O": "text"}.get(field.dtype.kind, "numbers")


def _common_field(first: Field, other: Field, where: str) -> Field:
    held = [_held(first), _held(other)]
    if held[0] != held[1] and "calendar" in first.attrs | other.attrs:
        raise InputError(
            f"{where}: {held[0]} and {held[1]}. Read them in separate jobs, or give them one "
            "calendar with xarray's convert_calendar."
        )
    if "text" in held:
        return Field(np.dtype(object))
    if held[0] != held[1]:
        raise InputError(f"{where}: {held[0]} and {held[1]}. Convert one of them.")
    if ("timezone" in first.attrs) != ("timezone" in other.attrs):
        raise InputError(f"{where}: only one has a time zone. Give it in both or in neither.")
    units = [each.attrs.get("units") for each in (first, other)]
    if all(units) and units[0] != units[1]:
        raise InputError(f"{where}: units {units[0]!r} and {units[1]!r}. Convert one of them.")
    dtype = np.result_type(first.dtype, other.dtype)
    return Field(dtype, other.attrs | first.attrs, first.has_gaps or other.has_gaps)


def _runs(parts: Sequence[_Part]) -> list[list[_Part]]:
    """Small blocks joined, since thousands of tiny tasks cost more than they read."""
    runs: list[list[_Part]] = []
    size = math.inf
    for part in parts:
        if size + part.block.n_bytes > source.BLOCK_BYTES // 2:
            runs.append([])
            size = 0
        runs[-1].append(part)
        size += part.block.n_bytes
    return runs


def _lazy(chunks: Sequence[_Chunk]) -> list[Any]:
    read = f"read-{uuid.uuid4().hex}"
    reads = {(read, index): (chunk, index) for index, chunk in enumerate(chunks)}
    sizes = (tuple(sum(part.block.n_rows for part in chunk.parts) for chunk in chunks),)
    arrays = []
    for place, dtype in enumerate(chunks[0].dtypes.values()):
        name = f"column-{place}-{read}"
        picks = {(name, index): (getitem, (read, index), place) for index in range(len(chunks))}
        layers: dict[str, Any] = {read: reads, name: picks}
        graph = HighLevelGraph(layers, {read: set(), name: {read}})
        arrays.append(da.Array(graph, name, sizes, meta=np.empty(0, dtype)))
    return arrays
