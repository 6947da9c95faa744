"""What every format reduces to: typed columns, and blocks of rows that can be read anywhere."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import getitem
from typing import Any

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.readers.names import find_column
from fsu_dask.readers.options import ReadOptions
from fsu_dask.readers.paths import reading
from fsu_dask.readers.scratch import BlockCache

Arrays = tuple[np.ndarray, ...]

BLOCK_BYTES = 32 * 2**20
MAX_BLOCK_ROWS = 2**21
MAX_COLUMNS = 100_000
# Inputs up to this size are read at once, so that planning passes cost nothing.
EAGER_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Request:
    names: tuple[str, ...] | None
    options: ReadOptions
    keep_text: bool
    format: str


@dataclass(frozen=True)
class Field:
    dtype: np.dtype
    attrs: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Block:
    """`read` is picklable and gives one array per field. `n_bytes` is roughly what it reads."""

    read: Callable[[], Arrays]
    n_rows: int | None
    n_bytes: int


@dataclass(frozen=True)
class Source:
    """One file. `slow` says that keeping its blocks is cheaper than reading them again."""

    path: str
    fields: dict[str, Field]
    blocks: list[Block]
    slow: bool = False


def rows_per_block(n_columns: int) -> int:
    return max(1, min(MAX_BLOCK_ROWS, BLOCK_BYTES // (8 * max(1, n_columns))))


def column_count(shape: tuple[int, ...], path: str) -> int:
    """The number of columns of a bare array."""
    if len(shape) not in (1, 2) or 0 in shape[1:]:
        raise InputError(
            f"{path} holds an array of shape {shape}. Save one of shape (N,) or (N, d)."
        )
    if math.prod(shape[1:]) > MAX_COLUMNS:
        raise InputError(
            f"{path} has {shape[1]} columns, over the limit of {MAX_COLUMNS}. "
            "Save it with one row per point."
        )
    return math.prod(shape[1:])


def checked_field(
    dtype: np.dtype, attrs: dict[str, str], name: str, path: str, keep_text: bool
) -> Field:
    """The field for a stored column, which must hold numbers or times unless text is wanted."""
    if dtype.kind in "biufmM":
        return Field(dtype.newbyteorder("="), attrs)
    if keep_text:
        return Field(np.dtype(object), attrs)
    held = "text" if dtype.kind in "OSUT" else f"{dtype} values"
    raise InputError(f"{path}: column {name!r} holds {held}. Choose one of real numbers or dates.")


@dataclass(frozen=True)
class _Part:
    path: str
    block: Block
    order: tuple[int, ...]


@dataclass(frozen=True)
class _Chunk:
    """Consecutive blocks that one task reads."""

    parts: tuple[_Part, ...]
    dtypes: tuple[np.dtype, ...]
    cache: BlockCache | None = None

    def __call__(self, index: int = 0) -> Arrays:
        if self.cache is None:
            return self._read()
        return self.cache.get(index, self._read)

    def _read(self) -> Arrays:
        columns: list[list[np.ndarray]] = [[] for _ in self.dtypes]
        for part in self.parts:
            with reading(part.path):
                arrays = part.block.read()
            for column, place, dtype in zip(columns, part.order, self.dtypes, strict=True):
                column.append(arrays[place].astype(dtype, copy=False))
        return tuple(
            column[0] if len(column) == 1 else np.concatenate([np.empty(0, dtype), *column])
            for column, dtype in zip(columns, self.dtypes, strict=True)
        )

    @property
    def n_rows(self) -> float:
        counts = [part.block.n_rows for part in self.parts]
        return sum(math.nan if count is None else count for count in counts)


def to_columns(sources: Sequence[Source]) -> dict[str, Any]:
    """The files' rows end to end: in memory if they are small, else one Dask task per chunk."""
    import xarray

    fields = dict(sources[0].fields)
    parts = []
    for source in sources:
        names = list(source.fields)
        order = tuple(find_column(name, names, source.path) for name in fields)
        for name, place in zip(list(fields), order, strict=True):
            where = f"Column {name!r} differs between {sources[0].path} and {source.path}"
            fields[name] = _common_field(fields[name], source.fields[names[place]], where)
        parts += [_Part(source.path, block, order) for block in source.blocks]
    dtypes = tuple(field.dtype for field in fields.values())
    arrays: Sequence[Any]
    if sum(part.block.n_bytes for part in parts) <= EAGER_BYTES:
        arrays = _Chunk(tuple(parts), dtypes)()
    else:
        keep = any(source.slow for source in sources) and np.dtype(object) not in dtypes
        cache = BlockCache() if keep else None
        arrays = _lazy([_Chunk(run, dtypes, cache) for run in _runs(parts)], dtypes)
    columns = {}
    for (name, described), array in zip(fields.items(), arrays, strict=True):
        if math.isnan(array.shape[0]):
            array.attrs = described.attrs  # type: ignore[union-attr]
            columns[name] = array
        else:
            # The fast path keeps xarray from reinterpreting objects as dates or strings.
            columns[name] = xarray.Variable("row", array, described.attrs, fastpath=True)
    return columns


def _common_field(first: Field, other: Field, where: str) -> Field:
    kinds = {"M": "dates", "m": "durations", "O": "text"}
    held = [kinds.get(each.dtype.kind, "numbers") for each in (first, other)]
    if "text" in held:
        return Field(np.dtype(object))
    if held[0] != held[1]:
        raise InputError(f"{where}: {held[0]} and {held[1]}. Convert one of them.")
    if ("timezone" in first.attrs) != ("timezone" in other.attrs):
        raise InputError(f"{where}: only one has a time zone. Give it in both or in neither.")
    units = [each.attrs.get("units") for each in (first, other)]
    if all(units) and units[0] != units[1]:
        raise InputError(f"{where}: units {units[0]!r} and {units[1]!r}. Convert one of them.")
    return Field(np.result_type(first.dtype, other.dtype), other.attrs | first.attrs)


def _runs(parts: Sequence[_Part]) -> list[tuple[_Part, ...]]:
    """Small blocks joined, since thousands of tiny tasks cost more than they read."""
    runs: list[list[_Part]] = []
    size = math.inf
    for part in parts:
        if size + part.block.n_bytes > BLOCK_BYTES // 2:
            runs.append([])
            size = 0
        runs[-1].append(part)
        size += part.block.n_bytes
    return [tuple(run) for run in runs]


def _lazy(chunks: Sequence[_Chunk], dtypes: Sequence[np.dtype]) -> list[Any]:
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    read = f"read-{uuid.uuid4().hex}"
    reads = {(read, index): (chunk, index) for index, chunk in enumerate(chunks)}
    sizes = (tuple(chunk.n_rows for chunk in chunks),)
    arrays = []
    for place, dtype in enumerate(dtypes):
        name = f"column-{place}-{read}"
        picks = {(name, index): (getitem, (read, index), place) for index in range(len(chunks))}
        layers: dict[str, Any] = {read: reads, name: picks}
        graph = HighLevelGraph(layers, {read: set(), name: {read}})
        arrays.append(da.Array(graph, name, sizes, meta=np.empty(0, dtype)))
    return arrays
