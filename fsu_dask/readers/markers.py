"""The values that the user has named as missing, in columns of any format."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fsu_dask.readers.options import ReadOptions
from fsu_dask.readers.source import Arrays, Field, Source

_BLANKS: dict[str, Any] = {"M": np.datetime64("NaT"), "O": None}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?")


def as_number(marker: str) -> int | float | None:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(marker.replace("\N{MINUS SIGN}", "-"))
    return None


def as_date(marker: str) -> np.datetime64 | None:
    with suppress(ValueError):
        return np.datetime64(marker.strip()) if _ISO_DATE.fullmatch(marker.strip()) else None
    return None


@dataclass(frozen=True)
class Markers:
    """Matched by value, so that -999 also stands for -999.0."""

    numbers: tuple[int | float, ...]
    dates: tuple[np.datetime64, ...]
    words: tuple[str, ...]

    @classmethod
    def of(cls, options: ReadOptions, in_text: bool = False) -> "Markers":
        given = options.na_value or ()
        return cls(
            tuple(number for number in map(as_number, given) if number is not None),
            tuple(date for date in map(as_date, given) if date is not None),
            tuple(given) if in_text else (),
        )

    def found_in(self, values: np.ndarray, step: float = 0) -> np.ndarray:
        """`step` is that of a packed variable, which holds a marker only to the nearest."""
        found = np.zeros(values.shape, bool)
        kind = values.dtype.kind
        if kind == "O" and self.words:
            import pandas as pd

            return pd.Series(values, dtype=object).isin(self.words).to_numpy()
        for date in self.dates if kind == "M" else ():
            # A date beyond the column's range would wrap around.
            if (cast := date.astype(values.dtype)).astype(date.dtype) == date:
                found |= values == cast
        with np.errstate(over="ignore", invalid="ignore"):
            for number in self.numbers if kind in "iuf" else ():
                is_rounded = step and kind == "f"
                found |= np.abs(values - number) < step / 2 if is_rounded else values == number
        return found

    def blanked(self, values: np.ndarray, step: float) -> np.ndarray:
        values = values.astype(object) if values.dtype.kind in "UT" else values
        found = self.found_in(values.reshape(-1), step).reshape(values.shape)
        blank = _BLANKS.get(values.dtype.kind, np.nan)
        return np.where(found, blank, values) if found.any() else values


def without_markers(source: Source, markers: Markers) -> Source:
    """The source with NaN, NaT or None in place of the markers."""
    if not (markers.numbers or markers.dates or markers.words):
        return source
    fields = {
        name: replace(field, has_gaps=field.has_gaps or bool(markers.numbers))
        for name, field in source.fields.items()
    }
    blocks = [
        replace(block, read=partial(_blanked, block.read, tuple(fields.values()), markers))
        for block in source.blocks
    ]
    return replace(source, fields=fields, blocks=blocks)


def _blanked(read: Callable[[], Arrays], fields: Sequence[Field], markers: Markers) -> Arrays:
    pairs = zip(read(), fields, strict=True)
    return tuple(markers.blanked(values, field.step) for values, field in pairs)
