"""Files in, named columns out. Importing this package loads nothing heavy."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module
from typing import Any

from fsu_dask.errors import InputError
from fsu_dask.readers.options import ReadOptions
from fsu_dask.readers.paths import detect_format, expand_inputs, reading

__all__ = ["ReadOptions", "expand_inputs", "read_columns"]

_MODULES = {
    "csv": "text.reader",
    "parquet": "parquet",
    "npy": "npy",
    "zarr": "labelled",
    "netcdf": "labelled",
    "xlsx": "excel",
}


def read_columns(
    inputs: Sequence[str],
    columns: Sequence[str] | None,
    options: ReadOptions,
    *,
    keep_text: bool = False,
) -> dict[str, Any]:
    """The named columns (None for all) of files, folders, globs or URLs, one after another.

    Each value is an `xarray.Variable` along "row", backed by Dask if the input is large, or
    a bare Dask array if the number of rows is unknown. `keep_text` lets text columns through.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "a.csv").write_text("Depth;Site\\n1,5;north\\n2,25;south\\n")
    ...     read_columns([folder], ["depth"], ReadOptions())["depth"].values
    array([1.5 , 2.25])
    """
    from fsu_dask.readers.source import Request, to_columns

    paths = expand_inputs(inputs)
    by_format: dict[str, list[str]] = {}
    for path in paths:
        with reading(path):
            by_format.setdefault(options.format or detect_format(path), []).append(path)
    names = None if columns is None else tuple(dict.fromkeys(columns))
    sources = []
    for format, files in by_format.items():
        if format not in _MODULES:
            raise InputError(f"Unknown format {format!r}. Choose from: {', '.join(_MODULES)}.")
        module = import_module(f"{__name__}.{_MODULES[format]}")
        for source in module.scan(files, Request(names, options, keep_text, format)):
            sources.append(source)
    # Rows follow the order of the inputs, also when their formats alternate.
    place = {path: index for index, path in enumerate(paths)}
    return to_columns(sorted(sources, key=lambda source: place[source.path]))
