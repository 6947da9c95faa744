"""Tables in FITS and ECSV files. A block is the header and some rows, which astropy reads."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from fsu_dask.errors import InputError
from fsu_dask.readers.arrow import source_of
from fsu_dask.readers.content import Content
from fsu_dask.readers.names import choose_table
from fsu_dask.readers.paths import reading, require
from fsu_dask.readers.source import Block, Request, Source, rows_per_block
from fsu_dask.readers.text.boundaries import byte_blocks, lines_between


def scan(paths: Sequence[str], request: Request) -> Iterator[Source]:
    require("astropy", "astronomy", "Reading FITS or ECSV")
    for path in paths:
        with reading(path):
            first, blocks = (_fits if request.format == "fits" else _ecsv)(path, request)
        yield replace(source_of(path, first.schema, blocks, request), slow=request.format == "ecsv")


def _ecsv(path: str, request: Request) -> tuple[pa.Table, list[Block]]:
    content = Content.of_text(path, None, 0)
    header = re.match(rb"(?:\W*#.*\n)*\s*.*\n?", content.head(2**22))[0]  # type: ignore[index]
    read = partial(_ecsv_rows, content, len(header))
    return read(0, 1, None), byte_blocks(content, read)


def _ecsv_rows(
    content: Content, first: int, start: int, stop: int, names: list[str] | None
) -> pa.Table:
    from astropy.table import Table

    lines = lines_between(content, first + start, first + stop, first)
    # Without a row, astropy knows no shapes of vectors.
    rows = lines if lines.strip() else lines_between(content, 0, first + 1, first)
    table = Table.read((content.head(first) + rows).decode("utf-8-sig"), format="ascii.ecsv")
    return _to_arrow(table, names)[: None if lines.strip() else 0]


def _fits(path: str, request: Request) -> tuple[pa.Table, list[Block]]:
    from astropy.io import fits

    content = Content(path)
    with content.stream() as stream, fits.open(stream) as units:
        tables = [own for own in units if isinstance(own, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise InputError(f"{path} holds no table. Save an image as .npy or NetCDF.")
        heads = [(table.name, [table.columns.names]) for table in tables]
        table = tables[choose_table(heads, request.clues, request.options.sheet, path)]
        header, offset = table.header, table.fileinfo()["datLoc"]
    read, n_rows = partial(_fits_rows, content, header.tostring(), offset), header["NAXIS2"]
    # Arrays of varying length lie in a heap after the last row, so such a table is one block.
    step = max(1, n_rows) if header["PCOUNT"] else rows_per_block(header["NAXIS1"] // 8)
    sizes = {start: min(step, n_rows - start) for start in range(0, n_rows, step)}
    blocks = [Block(partial(read, at, n), n, n * header["NAXIS1"]) for at, n in sizes.items()]
    return read(0, n_rows if header["PCOUNT"] else min(1, n_rows), None), blocks


def _fits_rows(
    content: Content, cards: str, offset: int, start: int, count: int, names: list[str] | None
) -> pa.Table:
    from astropy.io import fits
    from astropy.table import Table

    header = fits.Header.fromstring(cards)
    header["NAXIS2"], first = count, offset + start * header["NAXIS1"]
    rows = content.open().read(first, first + count * header["NAXIS1"] + header["PCOUNT"])
    parts = [fits.PrimaryHDU().header.tostring().encode(), header.tostring().encode(), rows]
    file = io.BytesIO(b"".join([*parts, bytes(-len(rows) % 2880)]))  # padded to whole records
    table = Table.read(file, format="fits", astropy_native=True, unit_parse_strict="silent")
    return _to_arrow(table, names)


def _to_arrow(table: Any, names: list[str] | None) -> pa.Table:
    """Coordinates become columns such as c.ra, and vectors flux[0], flux[1], ..."""
    from astropy.table import represent_mixins_as_columns
    from astropy.time import Time

    for name in [name for name, own in table.columns.items() if isinstance(own, Time)]:
        table[name] = table[name].datetime64
    fields, arrays = [], []
    for name, column in represent_mixins_as_columns(table).columns.items():
        labels = {"units": column.unit, "long_name": column.description}
        for index in np.ndindex(column.shape[1:]):
            own = name + "".join(f"[{place}]" for place in index)
            if names is None or own in names:
                part = column[:, *index]
                kind = str if part.dtype.kind == "S" else part.dtype.newbyteorder("=")
                values = np.asarray(part).astype(kind)
                arrays.append(pa.array(values, mask=np.ma.getmaskarray(part)))
                metadata = {key: str(label) for key, label in labels.items() if label}
                fields.append(pa.field(own, arrays[-1].type, metadata=metadata))
    return pa.table(arrays, schema=pa.schema(fields))
