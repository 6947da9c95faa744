"""The values that the user has named as missing, in columns of any format."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from fsu_dask.inputs.integers import with_gaps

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


def found_in(values: np.ndarray, markers: Sequence[str] | None, step: float = 0) -> np.ndarray:
    """They match by value, so that -999 also stands for -999.0.

    `step` is that of a packed variable, which holds a marker only to the nearest.
    """
    found, kind = np.zeros(values.shape, bool), values.dtype.kind
    for marker in markers or ():
        number, date = as_number(marker), as_date(marker)
        if kind in "OUT":
            spellings = [marker] if number is None else [marker, number]
            found |= pd.Index(values.ravel(), object).isin(spellings).reshape(values.shape)
        elif kind == "M" and date is not None:
            cast = date.astype(values.dtype)  # which wraps around beyond the column's range
            found |= (values == cast) & (cast.astype(date.dtype) == date)
        elif kind in "iuf" and number is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                is_rounded = step and kind == "f"
                found |= np.abs(values - number) < step / 2 if is_rounded else values == number
    return found


def blanked(values: np.ndarray, markers: Sequence[str] | None, step: float = 0) -> np.ndarray:
    return with_gaps(values, found_in(values, markers, step)) if markers else values
