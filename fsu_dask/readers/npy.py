"""NumPy files. Only the header is parsed as text, and nothing is ever unpickled."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.lib import format as npy_format

from fsu_dask.errors import InputError
from fsu_dask.readers.names import select
from fsu_dask.readers.paths import file_size, is_url, locate, open_binary, reading
from fsu_dask.readers.source import (
    Arrays,
    Block,
    Request,
    Source,
    checked_field,
    column_count,
    rows_per_block,
)

_WINDOW_BYTES = 2**24


@dataclass(frozen=True)
class _StoredArray:
    path: str
    offset: int
    dtype: np.dtype
    n_rows: int
    n_columns: int
    by_column: bool

    def read(self, columns: Sequence[int | str], start: int, stop: int) -> Arrays:
        if self.by_column:
            firsts = [int(column) * self.n_rows + start for column in columns]
            return tuple(np.array(self._items(first, stop - start)) for first in firsts)
        arrays = tuple(
            np.empty(stop - start, self.dtype[c] if isinstance(c, str) else self.dtype)
            for c in columns
        )
        # One window is mapped at a time, since mapped pages count as resident.
        step = max(1, _WINDOW_BYTES // (self.n_columns * self.dtype.itemsize))
        for row in range(start, stop, step):
            count = min(step, stop - row)
            rows = self._items(row * self.n_columns, count * self.n_columns)
            for column, array in zip(columns, arrays, strict=True):
                values = rows[column] if isinstance(column, str) else rows[column :: self.n_columns]
                array[row - start : row - start + count] = values
        return arrays

    def _items(self, first: int, count: int) -> np.ndarray:
        start = self.offset + first * self.dtype.itemsize
        if not is_url(self.path):
            return np.memmap(self.path, self.dtype, "r", start, (count,))
        filesystem, name = locate(self.path)
        data = filesystem.cat_file(name, start=start, end=start + count * self.dtype.itemsize)
        return np.frombuffer(data, self.dtype).reshape(count)


def scan(paths: Sequence[str], request: Request) -> Iterator[Source]:
    for path in paths:
        with reading(path):
            stored = _read_header(path)
        names = stored.dtype.names
        available = names or [f"x{place}" for place in range(stored.n_columns)]
        fields = {}
        columns: list[int | str] = []
        for name, place in select(request.names, available, path).items():
            dtype = stored.dtype[place] if names else stored.dtype
            fields[name] = checked_field(dtype, {}, name, path, request)
            columns.append(names[place] if names else place)
        step = rows_per_block(len(columns))
        sizes = {start: min(step, stored.n_rows - start) for start in range(0, stored.n_rows, step)}
        blocks = [
            Block(partial(stored.read, columns, start, start + n), n, 8 * n * len(columns))
            for start, n in sizes.items()
        ]
        yield Source(path, fields, blocks)


def _read_header(path: str) -> _StoredArray:
    with open_binary(path) as file:
        version = npy_format.read_magic(file)
        read = (
            npy_format.read_array_header_1_0
            if version == (1, 0)
            else npy_format.read_array_header_2_0
        )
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
    if file_size(path) < offset + math.prod(shape) * dtype.itemsize:
        raise InputError(f"{path} is shorter than its header says. Copy or write it again.")
    n_rows = math.prod(shape) // n_columns
    return _StoredArray(path, offset, dtype, n_rows, n_columns, fortran and not dtype.names)
