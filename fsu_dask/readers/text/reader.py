"""Delimited text files."""

from collections.abc import Iterator, Sequence
from functools import partial

from pyarrow import csv

from fsu_dask.readers.names import select
from fsu_dask.readers.paths import open_binary, reading
from fsu_dask.readers.source import Block, Request, Source, checked_field


def scan(paths: Sequence[str], request: Request) -> Iterator[Source]:
    for path in paths:
        with reading(path), open_binary(path) as file:
            table = csv.read_csv(file)
        places = select(request.names, table.column_names, path)
        arrays = {name: table.column(i).to_numpy() for name, i in places.items()}
        fields = {
            n: checked_field(a.dtype, {}, n, path, request.keep_text) for n, a in arrays.items()
        }
        yield Source(path, fields, [Block(partial(tuple, arrays.values()), table.num_rows, 0)])
