"""What every format reduces to: typed columns, and blocks of rows that can be read anywhere."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import getitem
from typing import Any, Literal

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.readers.block_cache import BlockCache
from fsu_dask.readers.far_values import warn_of_far_values
from fsu_dask.readers.names import find_column, folded
from fsu_dask.readers.options import ReadOptions
from fsu_dask.readers.paths import reading

Arrays = tuple[np.ndarray, ...]
# What becomes of text: an error; labels, where a column holds no values; or every column that
# wouldn't convert without loss is kept as written, for a table that is written out again.
TextRule = Literal["refuse", "label", "keep"]

BLOCK_BYTES = 32 * 2**20
MAX_BLOCK_ROWS = 2**21
MAX_COLUMNS = 100_000
# Inputs up to this size are read at once, so that planning passes cost nothing.
EAGER_BYTES = 64 * 2**20


@dataclass(frozen=True)
class Request:
    names: tuple[str, ...] | None
    options: ReadOptions
    text: TextRule
    format: str
    labels: str | None = None  # the column that names groups, and may be text under any rule

    def holds_labels(self, name: str) -> bool:
        return self.labels is not None and folded(name) == folded(self.labels)

    @property
    def allows_text(self) -> bool:
        return self.text != "refuse"

    @property
    def keep_text(self) -> bool:
        return self.text == "keep"

    @property
    def is_lenient(self) -> bool:
        """Whether a column that can't be read becomes text, since no one asked for it by name."""
        return self.text == "label" and self.names is None


@dataclass(frozen=True)
class Field:
    """Integers that `has_gaps` come as floats in blocks that lack some. `step` is of packing."""

    dtype: np.dtype
    attrs: dict[str, str] = field(default_factory=dict)
    has_gaps: bool = False
    step: float = 0.0


@dataclass(frozen=True)
class Block:
    """`read` is picklable and gives one array per field. `n_bytes` is roughly what it reads."""

    read: Callable[[], Arrays]
    n_rows: int | None
    n_bytes: int


@dataclass(frozen=True)
class Source:
    """One file. `slow` says that keeping its blocks is cheaper than reading them again.

    `flags` are the options that had a bearing on it.
    """

    path: str
    fields: dict[str, Field]
    blocks: list[Block]
    slow: bool = False
    flags: frozenset[str] = frozenset()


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
    dtype: np.dtype, attrs: dict[str, str], name: str, path: str, request: Request
) -> Field:
    """The field for a stored column, which must hold numbers or times unless text is wanted."""
    if dtype.kind in "biufmM":
        return Field(dtype.newbyteorder("="), attrs)
    if request.allows_text or request.holds_labels(name):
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
                column.append(_cast(arrays[place], dtype, part.path))
        return tuple(
            column[0] if len(column) == 1 else np.concatenate([np.empty(0, dtype), *column])
            for column, dtype in zip(columns, self.dtypes, strict=True)
        )

    @property
    def n_rows(self) -> float:
        counts = [part.block.n_rows for part in self.parts]
        return sum(math.nan if count is None else count for count in counts)


def _cast(values: np.ndarray, dtype: np.dtype, path: str) -> np.ndarray:
    if values.dtype == dtype or (values.dtype.kind == "f" and dtype.kind in "iu"):
        return values
    if values.dtype.kind == "M" and dtype == "datetime64[ns]":
        seconds = values.astype("datetime64[s]").view(np.int64)
        beyond = (np.abs(seconds) >= 2**63 // 10**9) & ~np.isnat(values)
        if beyond.any():
            raise InputError(
                f"{path} holds {values[beyond][0]}, but another file has nanoseconds, which only "
                "span 1678 to 2262. Save that in microseconds, or name the date with --na-value."
            )
    return values.astype(dtype)


def to_columns(sources: Sequence[Source], is_copy: bool) -> dict[str, Any]:
    """The files' rows end to end: in memory if they are small, else one Dask task per chunk.

    `is_copy` says that the columns will be written out again, rather than analysed.
    """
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
        if not is_copy:
            warn_of_far_values(dict(zip(fields, arrays, strict=True)))
    else:
        dtypes = _lazy_dtypes(list(fields.values()), parts, is_copy)
        keep = any(source.slow for source in sources) and np.dtype(object) not in dtypes
        cache = BlockCache() if keep else None
        chunks = [_Chunk(run, dtypes, cache) for run in _runs(parts)]
        if chunks and not is_copy:
            warn_of_far_values(dict(zip(fields, chunks[0](0), strict=True)))
        arrays = _lazy(chunks, dtypes)
    columns = {}
    for (name, described), array in zip(fields.items(), arrays, strict=True):
        if math.isnan(array.shape[0]):
            array.attrs = described.attrs  # type: ignore[union-attr]
            columns[name] = array
        else:
            # The fast path keeps xarray from reinterpreting objects as dates or strings.
            columns[name] = xarray.Variable("row", array, described.attrs, fastpath=True)
    return columns


def _lazy_dtypes(
    fields: Sequence[Field], parts: Sequence[_Part], is_copy: bool
) -> tuple[np.dtype, ...]:
    """Floats for integers that may lack some. A copy looks first, lest it round identifiers."""
    dtypes = tuple(field.dtype for field in fields)
    unsure = {i for i, field in enumerate(fields) if field.has_gaps and field.dtype.kind in "iu"}
    gapped = set() if is_copy else unsure
    for part in parts:
        if gapped == unsure:
            break
        arrays = _Chunk((part,), dtypes)()
        gapped |= {i for i in unsure if arrays[i].dtype.kind == "f"}
    return tuple(np.dtype(float) if i in gapped else dtype for i, dtype in enumerate(dtypes))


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
