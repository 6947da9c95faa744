"""Files in, named columns out. Importing this package loads nothing heavy."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from fsu_dask.errors import InputError
from fsu_dask.readers.options import ReadOptions, is_whole_number, one_or_many
from fsu_dask.readers.paths import expand_inputs, reading

if TYPE_CHECKING:
    import dask.array
    import xarray

    from fsu_dask.readers.source import Request, Source, TextRule

__all__ = ["ReadOptions", "expand_inputs", "read", "read_columns", "scan"]

_MODULES = {
    "csv": "text.reader",
    "jsonl": "json_lines",
    "parquet": "parquet",
    "arrow": "arrow",
    "npy": "npy",
    "zarr": "labelled.reader",
    "netcdf": "labelled.reader",
    "xlsx": "excel",
    "fits": "astronomy",
    "ecsv": "astronomy",
}


def read(
    inputs: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    columns: str | int | Iterable[str | int] | None = None,
    **options: object,
) -> dict[str, xarray.DataArray | dask.array.Array]:
    """Read files as the command does, into a mapping of names to columns.

    Parameters
    ----------
    inputs
        One or more files, folders, globs or URLs. Their rows follow each other.
    columns
        One or more names, or places counted from 0. The default is all columns.
    **options
        The readers' flags: `format`, `encoding`, `delimiter`, `decimal`, `header_line`,
        `comment`, `na_value`, `keep_value`, `date_order`, `date_format`, `latest_year`,
        `serial_dates`, `sheet` and `group`. `comment` and the values take one or several.

    Returns
    -------
    dict
        Named `xarray.DataArray`s along "row", with their units, backed by Dask if the input
        is large. The length of large text is unknown, so its columns are Dask arrays that
        carry their name and units in `attrs`. Columns of text hold Python strings.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "a.csv").write_text("site;depth\\nA;1,5\\nB;-999\\n")
    ...     table = read(folder, na_value=-999)
    >>> table["site"].values, table["depth"].values
    (array(['A', 'B'], dtype=object), array([1.5, nan]))
    """
    import xarray

    paths = one_or_many(inputs)
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(f"inputs takes paths or URLs, not {inputs!r:.200}.")
    names = None if columns is None else one_or_many(columns)
    if names is not None:
        if not names or not all(isinstance(name, str) or is_whole_number(name) for name in names):
            raise InputError(f"columns takes names or places, not {columns!r:.200}.")
        names = list(map(str, names))
    table = read_columns(paths, names, ReadOptions.from_keywords(options), text="label")
    for name, column in table.items():
        if isinstance(column, xarray.Variable):
            table[name] = xarray.DataArray(column, name=name)
        else:
            column.attrs = column.attrs | {"name": name}
    if any(column.chunks for column in table.values()):
        from fsu_dask.runtime.schedulers import active_client
        from fsu_dask.runtime.visibility import check_inputs_visible

        if (client := active_client()) is not None:
            check_inputs_visible(client, expand_inputs(paths))
    return table


def read_columns(
    inputs: Sequence[str],
    columns: Sequence[str] | None,
    options: ReadOptions,
    *,
    text: TextRule = "refuse",
    labels: Sequence[str] = (),
) -> dict[str, Any]:
    """The named columns (None for all) of files, folders, globs or URLs, one after another.

    Each value is an `xarray.Variable` along "row", backed by Dask if the input is large, or
    a bare Dask array if the number of rows is unknown. `labels` names the columns that are read as
    the labels of groups or clusters.
    """
    from fsu_dask.readers.flags import warn_of_unused_flags
    from fsu_dask.readers.joining import to_columns
    from fsu_dask.readers.source import Request

    names = None if columns is None else tuple(dict.fromkeys(columns))
    request = Request(names, options, text, tuple(labels), clues=names or ())
    sources, formats = scan(inputs, request)
    warn_of_unused_flags(options, sources, formats)
    return to_columns(sources, request)


def scan(inputs: Sequence[str], request: Request) -> tuple[list[Source], set[str]]:
    """The files in their order, with their blocks still unread, and their formats."""
    from fsu_dask.readers.formats import detect_format

    paths = expand_inputs(inputs)
    by_format: dict[str, list[str]] = {}
    for path in paths:
        with reading(path):
            by_format.setdefault(request.options.format or detect_format(path), []).append(path)
    sources = []
    for format, files in by_format.items():
        module = import_module(f"{__name__}.{_MODULES[format]}")
        sources += module.scan(files, replace(request, format=format))
    if not sources:
        raise InputError(f"{paths[0]} holds no rows. Check that it is the right one.")
    place = {path: index for index, path in enumerate(paths)}
    return sorted(sources, key=lambda source: place[source.path]), set(by_format)
