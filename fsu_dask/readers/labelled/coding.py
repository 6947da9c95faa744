"""What a variable's stored numbers stand for: which are missing, and how the rest are packed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.errors import warn

_FILLS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
# What NetCDF leaves in a cell that was never written. Every value of a byte counts as data.
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "i4": -(2**31) + 1,
    "i8": -(2**63) + 2,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}


def default_fill(dtype: np.dtype) -> Any:
    fill = _DEFAULT_FILLS.get(dtype.str[1:])
    return None if fill is None else dtype.type(fill)


@dataclass(frozen=True)
class Coding:
    """`fills` are in the stored type. `low` and `high` are unsigned if the values are."""

    attrs: dict[str, Any]
    fills: tuple[Any, ...] = ()
    low: Any = None
    high: Any = None

    @classmethod
    def of(cls, dtype: np.dtype, attrs: Mapping[Any, Any], is_netcdf: bool, where: str) -> "Coding":
        """By the rules of the netCDF4 library."""
        if dtype.kind not in "iuf":
            return cls({})
        dtype = dtype.newbyteorder("=")
        fills = [fill for key in _FILLS for fill in _in_type(attrs.get(key, ()), dtype)]
        if is_netcdf and "_FillValue" not in attrs and default_fill(dtype) is not None:
            fills.append(default_fill(dtype))
        limits = {
            key: _limits(attrs, key, count, dtype, where)
            for key, count in [("valid_range", 2), ("valid_min", 1), ("valid_max", 1)]
        }
        low, high = limits["valid_range"] or (
            next(iter(limits[key]), None) for key in ("valid_min", "valid_max")
        )
        kept = {key: attrs[key] for key in (*_PACKING, "_Unsigned") if key in attrs}
        kept |= {key: attrs[key] for key in _FILLS if _is_numeric(attrs.get(key))}
        return cls(kept, tuple(fills), low, high)

    @property
    def can_be_missing(self) -> bool:
        return bool(self.fills) or self.low is not None or self.high is not None

    @property
    def step(self) -> float:
        return abs(float(np.ravel(self.attrs.get("scale_factor", 0))[0]))

    def missing(self, stored: np.ndarray) -> np.ndarray:
        missing = np.zeros(stored.shape, bool)
        for fill in self.fills:
            missing |= stored == fill
        if self.low is not None:
            missing |= _as_meant(stored, self.attrs) < self.low
        if self.high is not None:
            missing |= _as_meant(stored, self.attrs) > self.high
        return missing

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        """Integers that aren't packed stay so: floats would round labels and nanoseconds."""
        if not self.attrs.keys() & _PACKING:
            return _as_meant(stored, self.attrs)
        return xr.decode_cf(xr.Dataset({"v": ("cell", stored, self.attrs)}))["v"].values


def _as_meant(stored: np.ndarray, attrs: Mapping[Any, Any]) -> np.ndarray:
    """Classic NetCDF has no unsigned types, and marks signed ones instead."""
    if stored.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        return stored.view(stored.dtype.str.replace("i", "u"))
    return stored


def _is_numeric(given: Any) -> bool:
    return np.asarray(given).dtype.kind in "iuf"


def _in_type(given: Any, dtype: np.dtype) -> np.ndarray:
    """An attribute's numbers in the variable's type. Empty unless that holds them all exactly."""
    numbers = np.ravel(given)
    if _is_numeric(numbers):
        with np.errstate(all="ignore"):
            cast = numbers.astype(dtype)
        if np.array_equal(cast, numbers, equal_nan=True):
            return cast
    return np.empty(0, dtype)


def _limits(
    attrs: Mapping[Any, Any], key: str, count: int, dtype: np.dtype, where: str
) -> list[Any]:
    if key not in attrs:
        return []
    given, limits = np.ravel(attrs[key]), _in_type(attrs[key], dtype)
    shown = f"{where}: its {key} {', '.join(map(str, given))}"
    if len(limits) != count:
        warn(
            f"{shown} doesn't fit its type {dtype}, and was not applied. "
            "Name values that mean missing with --na-value."
        )
        return []
    if attrs.keys() & _PACKING and given.dtype.kind == "f" and dtype.kind != "f":
        warn(
            f"{shown} was applied to the packed integers, as NetCDF prescribes. "
            "If it is meant for the unpacked values, remove that attribute from the file."
        )
    return list(_as_meant(limits, attrs))
