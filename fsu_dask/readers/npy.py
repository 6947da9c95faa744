"""NumPy files. Only the header is parsed as text, and nothing is ever unpickled."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib import format as npy_format

from fsu_dask.errors import InputError
from fsu_dask.readers.content import Stored
from fsu_dask.readers.names import select
from fsu_dask.readers.paths import open_binary, reading
from fsu_dask.readers.source import Arrays, Block, Request, Source, column_count, rows_per_block


@dataclass(frozen=True)
class _StoredArray:
    file: Stored
    offset: int
    dtype: np.dtype
    n_rows: int
    n_columns: int
    by_column: bool

    def read(self, places: Sequence[int], start: int, count: int) -> Arrays:
        if self.by_column:
            return tuple(self._items(place * self.n_rows + start, count).copy() for place in places)
        rows = self._items(start * self.n_columns, count * self.n_columns)
        if names := self.dtype.names:
            return tuple(rows[names[place]].copy() for place in places)
        return tuple(rows[place :: self.n_columns].copy() for place in places)

    def _items(self, first: int, count: int) -> np.ndarray:
        start = self.offset + first * self.dtype.itemsize
        return np.frombuffer(self.file.read(start, start + count * self.dtype.itemsize), self.dtype)


def scan(paths: Sequence[str], request: Request) -> Iterator[Source]:
    for path in paths:
        with reading(path):
            stored = _read_header(path)
        names = stored.dtype.names
        available = names or [f"x{place}" for place in range(stored.n_columns)]
        places = select(request.names, available, path)
        fields = {
            name: request.field(stored.dtype[place] if names else stored.dtype, {}, name, path)
            for name, place in places.items()
        }
        read = partial(stored.read, tuple(places.values()))
        step = rows_per_block(len(places) if stored.by_column else len(available))
        sizes = {start: min(step, stored.n_rows - start) for start in range(0, stored.n_rows, step)}
        blocks = [Block(partial(read, at, n), n, 8 * n * len(places)) for at, n in sizes.items()]
        yield Source(path, fields, blocks)


def _read_header(path: str) -> _StoredArray:
    with open_binary(path) as file:
        version = npy_format.read_magic(file)
        read = getattr(npy_format, f"read_array_header_{min(version[0], 2)}_0")
        shape, fortran, dtype = read(file, max_header_size=2**20)
        offset = file.tell()
    if version >= (3, 0) and dtype.names:
        # Version 3 differs from 2 only in that its field names are UTF-8.
        dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled Python objects, which are never loaded. "
            "Save an array of numbers, such as array.astype(float)."
        )
    n_columns = column_count((math.prod(shape),) if dtype.names else shape, path)
    if (stored := Stored(path)).size < offset + math.prod(shape) * dtype.itemsize:
        raise InputError(f"{path} is shorter than its header says. Copy or write it again.")
    n_rows = math.prod(shape) // n_columns
    return _StoredArray(stored, offset, dtype, n_rows, n_columns, fortran and not dtype.names)
