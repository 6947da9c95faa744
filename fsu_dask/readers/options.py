"""The settings that override what the readers detect."""

from dataclasses import dataclass, field
from typing import Any

FORMATS = ("csv", "parquet", "npy", "zarr", "netcdf", "xlsx")


def _option(help: str, type: type = str, **more: object) -> Any:
    return field(default=None, metadata={"help": help, "type": type, **more})


@dataclass(frozen=True)
class ReadOptions:
    """How to read the input files. None means detect.

    >>> ReadOptions(decimal=",", date_order="dmy").delimiter is None
    True
    """

    format: str | None = _option("file format; csv is any delimited text", choices=FORMATS)
    encoding: str | None = _option("text encoding, such as utf-8, cp1252 or shift_jis")
    delimiter: str | None = _option("one character between cells, or the word tab or space")
    decimal: str | None = _option("decimal mark", choices=(".", ","))
    header_line: int | None = _option("line that holds the column names, or 0 for none", int)
    comment: tuple[str, ...] | None = _option("skip lines that start with this text", repeat=True)
    na_value: tuple[str, ...] | None = _option("a further spelling of missing", repeat=True)
    date_order: str | None = _option(
        "order of day, month and year in dates such as 01/02/2024", choices=("dmy", "mdy", "ymd")
    )
    date_format: str | None = _option("strptime pattern of dates in an unusual spelling")
    sheet: str | None = _option("worksheet of an .xlsx file, by name or counted from 1")
    group: str | None = _option("group inside a NetCDF, HDF5 or Zarr file")
