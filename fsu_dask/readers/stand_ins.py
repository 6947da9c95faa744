"""Refusing a number such as -999 that customarily stands for a missing value."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.readers.markers import found_in
from fsu_dask.readers.options import ReadOptions

# Nines, perhaps with a code at the end; other repeated digits; the ends of the types' ranges.
_CUSTOMARY = re.compile(
    r"-?(99+(\.9+)?|99+[678]|7777+|8888+|3276[678]|6553[45]|214748364[678]|429496729[45]"
    r"|922337203685477580[678]|(1|9\.9+|9\.96921|3\.402823|1\.797693)e\+([2-9]\d|\d{3}))"
    r"|-9(\.99+)?|-999\.25"
)
# Several may lie at one end of a column, such as 9997, 9998 and 9999.
_MOST_AT_ONE_END = 3


def refuse_stand_ins(name: str, values: np.ndarray, options: ReadOptions, seen: Iterable) -> None:
    """`seen` are the `extremes` of other rows of the column."""
    suspects = stand_ins(values, seen)
    if found := [own for own in suspects if not found_in(np.array(own), options.keep_value)]:
        typed = [str(value).removesuffix(".0") for value in found]
        drop, keep = (" ".join(f"--{flag}-value {t}" for t in typed) for flag in ("na", "keep"))
        raise InputError(
            f"Column {name!r} holds {' and '.join(typed)}, far from its other values. If that "
            f"means missing, give {drop}. If it is data, give {keep}."
        )


def extremes(values: np.ndarray) -> np.ndarray:
    """The customary numbers at both ends, and then the least and the greatest of the others."""
    found: list[np.generic] = []
    while values.size and values.dtype.kind in "iuf" and len(found) <= 2 * _MOST_AT_ONE_END:
        ends = [np.fmin.reduce(values, None), np.fmax.reduce(values, None)]
        found += filter(np.isfinite, ends)
        if not (outer := [end for end in ends if np.isinf(end) or _is_customary(end)]):
            break
        values = values[~np.isin(values, outer)]
    return np.array(found, values.dtype)


def stand_ins(values: np.ndarray, seen: Iterable) -> list[np.generic]:
    """Those further from the others than their range, or negative while the others aren't.

    >>> stand_ins(np.array([371.2, -99.99, 372.5, 373.1]), ())
    [np.float64(-99.99)]
    """
    outer = sorted({*extremes(values), *seen})
    if not (others := [float(value) for value in outer if not _is_customary(value)]):
        return []
    low, high = others[0], others[-1]
    # 99 is a year beside 92 and 95, and beside one other value it is as likely a code.
    reach = max(high - low, abs(high) / 4) if high > low else abs(high) + 100
    gaps = {own: max(low - float(own), float(own) - high) for own in filter(_is_customary, outer)}
    return [value for value, gap in gaps.items() if gap > reach or value < 0 <= low]


def _is_customary(value: Any) -> bool:
    # Seven digits of a fraction, since it may have passed through single precision.
    number = value.item()
    is_whole = number % 1 == 0 and abs(number) <= 2**63
    return bool(_CUSTOMARY.fullmatch(str(int(number)) if is_whole else f"{number:.7g}"))
