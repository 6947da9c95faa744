"""Whole numbers that floats would round, such as 64-bit identifiers.

Where some are missing, they travel as Python integers and None.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

_FLOAT_LIMIT = 2**53
_BLANKS: dict[str, Any] = {"M": np.datetime64("NaT"), "O": None, "U": None}


def is_long(values: np.ndarray) -> bool:
    """Whether a column of numbers holds such."""
    if values.dtype.kind in "iu" and values.itemsize == 8:
        return max(int(values.max(initial=0)), -int(values.min(initial=0))) > _FLOAT_LIMIT
    return values.dtype == object


def may_be_rounded(floats: np.ndarray) -> bool:
    return bool((np.abs(floats) >= _FLOAT_LIMIT).any())


def with_gaps(values: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The values with NaN, NaT or None where they are missing."""
    if not missing.any():
        return values
    values = (
        values.astype(object) if is_long(values[~missing]) or values.dtype.kind == "T" else values
    )
    return np.where(missing, _BLANKS.get(values.dtype.kind, np.nan), values)


def as_objects(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        return values.astype(object, copy=False)
    items = [None if x != x else int(x) if x.is_integer() else x for x in values.tolist()]
    return np.array(items, object)


def joined(arrays: Sequence[np.ndarray], dtype: np.dtype) -> np.ndarray:
    """The arrays end to end, with nothing rounded. `dtype` is for when there are none."""
    if len({array.dtype for array in arrays}) > 1 and any(map(is_long, arrays)):
        arrays = list(map(as_objects, arrays))
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays or [np.empty(0, dtype)])
