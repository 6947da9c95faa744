"""The settings that override what the readers detect."""

import datetime
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any

from fsu_dask.errors import InputError, unknown_name

FORMATS = ("csv", "jsonl", "parquet", "arrow", "npy", "zarr", "netcdf", "xlsx", "fits", "ecsv")

_CELLS = ("csv", "xlsx")


def _option(help: str, formats: tuple[str, ...] = FORMATS, type: type = str, **more: object) -> Any:
    """`formats` are those that the option applies to."""
    return field(default=None, metadata={"help": help, "formats": formats, "type": type, **more})


@dataclass(frozen=True)
class ReadOptions:
    """How to read the input files. None means detect.

    >>> ReadOptions(decimal=",", date_order="dmy").delimiter is None
    True
    """

    format: str | None = _option("file format; csv is any delimited text", choices=FORMATS)
    encoding: str | None = _option("text encoding, such as utf-8, cp1252 or shift_jis", ("csv",))
    delimiter: str | None = _option("a character between cells, or the word tab or space", ("csv",))
    decimal: str | None = _option("decimal mark", _CELLS, choices=(".", ","))
    header_line: int | None = _option("line of the column names, or 0 for none", _CELLS, int)
    comment: tuple[str, ...] | None = _option(
        "skip lines that start with this text", _CELLS, repeat=True
    )
    na_value: tuple[str, ...] | None = _option(
        "a further value that means missing, such as -999", repeat=True
    )
    keep_value: tuple[str, ...] | None = _option(
        "a number that is data, although it looks like a stand-in for missing", repeat=True
    )
    date_order: str | None = _option(
        "how to read dates such as 01/02/2024", _CELLS, choices=("dmy", "mdy", "ymd"), dates=True
    )
    date_format: str | None = _option(
        "strptime pattern of dates in an unusual spelling", _CELLS, dates=True
    )
    latest_year: int | None = _option(
        "the latest year that two digits stand for; with 2000, 40 is 1940", _CELLS, int, dates=True
    )
    serial_dates: bool | None = _option("45322 in a column such as 'date' is a day", _CELLS, bool)
    sheet: str | None = _option(
        "worksheet, or table of a FITS file, by name or counted from 1", ("xlsx", "fits")
    )
    group: str | None = _option("group inside a NetCDF, HDF5 or Zarr file", ("netcdf", "zarr"))

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, object]) -> "ReadOptions":
        """From what a Python caller passes, checked as the command checks its flags."""
        known = {option.name: option for option in fields(cls)}
        checked: dict[str, Any] = {}
        for name, given in keywords.items():
            if name not in known:
                raise unknown_name("option", name, known)
            if given is None:
                continue
            if known[name].metadata.get("repeat"):
                checked[name] = tuple(_checked(known[name], item) for item in one_or_many(given))
            else:
                checked[name] = _checked(known[name], given)
        return cls(**checked)


def one_or_many(given: Any) -> list[Any]:
    is_many = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    return list(given) if is_many else [given]


def is_whole_number(given: object) -> bool:
    return isinstance(given, numbers.Integral) and not isinstance(given, bool)


def _checked(option: Field[Any], given: Any) -> Any:
    if option.metadata["type"] is bool:
        if isinstance(given, bool):
            return given
        raise InputError(f"{option.name} takes True or False, not {given!r:.200}.")
    if option.metadata["type"] is int:
        if is_whole_number(given) and given >= 0:
            return int(given)
        raise InputError(f"{option.name} takes a whole number from 0, not {given!r:.200}.")
    also: Any = {"na_value": numbers.Real | datetime.date, "keep_value": numbers.Real}
    also["sheet"] = numbers.Integral
    if isinstance(given, also.get(option.name, ())) and not isinstance(given, bool):
        return str(given)
    if not isinstance(given, str) or (not given and option.name == "comment"):
        expected = "text or a number" if option.name in also else "text"
        raise InputError(f"{option.name} takes {expected}, not {given!r:.200}.")
    if given not in (choices := option.metadata.get("choices", [given])):
        raise unknown_name(option.name, given, choices)
    return given
