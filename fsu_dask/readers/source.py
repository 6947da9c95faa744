"""What every format reduces to: typed columns, and blocks of rows that can be read anywhere."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.readers.content import Stored
from fsu_dask.readers.names import folded
from fsu_dask.readers.options import ReadOptions

Arrays = tuple[Any, ...]
# What becomes of text: an error; labels, where a column holds no values; or it is kept like every
# other column, as it is stored and as Arrow if possible, for a table that is written out again.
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
    labels: tuple[str, ...] = ()  # these name groups or clusters, and may be text under any rule
    format: str = ""
    clues: tuple[str, ...] = ()  # some of the names, which show the header and the sheet

    def holds_labels(self, name: str) -> bool:
        return folded(name) in map(folded, self.labels)

    def may_be_labels(self, name: str) -> bool:
        return self.text != "refuse" or self.holds_labels(name)

    def field(self, dtype: np.dtype, attrs: dict[str, str], name: str, path: str) -> "Field":
        """For a stored column, which must hold numbers or times unless it may be labels."""
        if dtype.kind in "biufmM":
            return Field(dtype.newbyteorder("="), attrs)
        if self.may_be_labels(name):
            return Field(np.dtype(object), attrs)
        held = "text" if dtype.kind in "OSUT" else f"{dtype} values"
        raise InputError(f"{path}: column {name!r} holds {held}. Choose real numbers or dates.")


@dataclass(frozen=True)
class Field:
    """Integers that `has_gaps` come as floats in blocks that lack some. `step` is of packing."""

    dtype: np.dtype
    attrs: dict[str, str] = field(default_factory=dict)
    has_gaps: bool = False
    step: float = 0.0

    def lazy_dtype(self, options: ReadOptions) -> np.dtype:
        """One that holds the values of every block."""
        may_lack = (self.has_gaps and self.dtype.kind == "b") or self.dtype.kind in "iu"
        return np.dtype(float) if may_lack and (self.has_gaps or options.na_value) else self.dtype


@dataclass(frozen=True)
class Block:
    """`read` is picklable and gives one array per field. `n_bytes` is roughly what it reads."""

    read: Callable[..., Any]
    n_rows: float  # NaN if unknown
    n_bytes: int


@dataclass(frozen=True)
class Source:
    """One file. `slow` says that keeping its blocks is cheaper than reading them again."""

    path: str
    fields: dict[str, Field]
    blocks: list[Block]
    slow: bool = False
    is_untyped: bool = False  # its numbers and dates are stored as text


def rows_per_block(n_columns: int) -> int:
    return max(1, min(MAX_BLOCK_ROWS, BLOCK_BYTES // (8 * max(1, n_columns))))


def column_count(shape: tuple[int, ...], path: str) -> int:
    """The number of columns of a bare array."""
    if len(shape) not in (1, 2) or 0 in shape[1:]:
        raise InputError(f"{path} holds an array of shape {shape}. Save one of shape (N, d).")
    if (count := math.prod(shape[1:])) > MAX_COLUMNS:
        remedy = "Save it with one row per point."
        raise InputError(f"{path} has {count} columns, over the limit of {MAX_COLUMNS}. {remedy}")
    return count


def sample_bytes(paths: Sequence[str]) -> int:
    """How much of each file to look through before it is read: all of an input that is small."""
    sizes = itertools.accumulate(Stored(path).size for path in paths)
    return EAGER_BYTES if all(size <= EAGER_BYTES for size in sizes) else 2**20
