"""Checks of one keyword's value. Each takes the keyword's name, and returns the plain value.

The command imports this for its help, so nothing here loads NumPy before it is called.
"""

import math
import numbers
from collections.abc import Sequence
from typing import Any

from fsu_dask.errors import InputError, unknown_name

LEAST_TOLERANCE = 1e-13
_MOST_ROUNDS = 100


def is_real(value: object) -> bool:
    return isinstance(value, numbers.Real) and type(value).__name__ not in ("bool", "timedelta64")


def is_integer(value: object) -> bool:
    return is_real(value) and isinstance(value, numbers.Integral)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if isinstance(value, str) and value.strip().lower() in choices:
        return value.strip().lower()
    raise unknown_name(name, value, choices)


def kernel_name(name: str, value: Any) -> str:
    from fsu_dask.spec.kernels import find_kernel

    return find_kernel(value).name


def switch(name: str, value: Any, choices: str = "True or False") -> bool:
    if type(value).__name__ == "bool" or (is_integer(value) and value in (0, 1)):  # NumPy's too
        return bool(value)
    raise InputError(f"{name} must be {choices}, not {value!r}.")


def switch_or_auto(name: str, value: Any) -> bool | str:
    return "auto" if _is_auto(value) else switch(name, value, 'True, False or "auto"')


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "auto"


def share_or_count(name: str, value: Any) -> int | float:
    if is_integer(value) and value >= 1:
        return int(value)
    if is_real(value) and 0 < value <= 1:
        return float(value)
    raise InputError(
        f"{name} must be a share of the sample above 0 and up to 1.0, or a whole number of "
        f"points, not {value!r}."
    )


def point_count(name: str, value: Any) -> int:
    if not (is_real(value) and 1 <= value < 1e30 and value == int(value)):
        raise InputError(f"{name} must be a whole number of points, not {value!r}.")
    return int(value)


def tolerance(name: str, value: Any) -> float:
    if not (is_real(value) and LEAST_TOLERANCE <= value < 1):
        raise InputError(f"{name} must be at least {LEAST_TOLERANCE} and below 1, not {value!r}.")
    return float(value)


def degree(name: str, value: Any) -> int | str:
    if _is_auto(value):
        return "auto"
    if not (is_integer(value) and 0 <= value <= 3):
        raise InputError(f'{name} must be 0, 1, 2 or 3, or "auto", not {value!r}.')
    return int(value)


def factor(name: str, value: Any) -> float:
    if not (is_real(value) and 1e-6 <= value <= 1e6):
        raise InputError(f"{name} must be a positive factor, from 1e-6 to 1e6, not {value!r}.")
    return float(value)


def penalty(name: str, value: Any) -> float:
    if not (is_real(value) and 0 <= value < math.inf):
        raise InputError(f"{name} must be zero or a positive number, not {value!r}.")
    return float(value)


def level(name: str, value: Any) -> float:
    if not (is_real(value) and 0 < value < 1):
        hint = (
            f" For {value:g}%, give {value / 100:g}." if is_real(value) and 1 < value < 100 else ""
        )
        raise InputError(f"{name} must be a number above 0 and below 1, not {value!r}.{hint}")
    return float(value)


def levels(name: str, value: Any) -> float | tuple[float, ...]:
    value = value.values if hasattr(value, "dims") else value
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple):
        return level(name, value)
    found = tuple(level(name, item) for item in value)
    if not found or len(set(found)) < len(found):
        raise InputError(f"{name} must list one level or more, and each once, not {value!r}.")
    return found


def is_given(name: str, value: Any) -> bool:
    """The column itself goes with the job's table."""
    return True


def rounds(name: str, value: Any) -> int:
    if not (is_integer(value) and 0 <= value <= _MOST_ROUNDS):
        raise InputError(
            f"{name} must be a number of rounds from 0 to {_MOST_ROUNDS}, not {value!r}. "
            "lowess takes 3."
        )
    return int(value)


def sample_or_points(name: str, value: Any) -> str:
    if isinstance(value, str) and value.strip().lower() != "sample":
        raise InputError(
            f'{name} must be "sample" or points in a form that x may have, not {value!r}. '
            "fsu.read reads them from a file."
        )
    return "sample" if isinstance(value, str) else "points"


def rule_or_column(name: str, value: Any) -> str:
    if is_real(value):
        raise InputError(f"{name} takes one h for each row. For a single h, use bandwidth.")
    return one_of(name, value, ["abramson"]) if isinstance(value, str) else "given"
