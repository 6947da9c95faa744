"""Values that Pint or astropy have wrapped: their plain arrays, and their units."""

from typing import Any, NamedTuple

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.inputs.libraries import is_instance


class Conversion(NamedTuple):
    """From one unit to another. Lengths take the factor alone."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        return values if self == Conversion() else values * np.float64(self.factor) + self.offset


def is_wrapped(values: Any) -> bool:
    return (
        is_instance(values, "pint.facets.plain", "PlainQuantity")
        or is_instance(getattr(values, "dtype", None), "pint_pandas", "PintType")
        or is_instance(values, "astropy.units", "Quantity")
        or is_instance(values, "astropy.table", "Column", "MaskedColumn")
        or is_instance(values, "astropy.time", "Time", "TimeDelta")
        or is_instance(values, "astropy.utils.masked", "Masked")
    )


def unwrapped(values: Any) -> tuple[Any, Any]:
    """The values in an array that keeps their mask, and their unit, or None."""
    if not is_wrapped(values):
        return values, None
    if is_instance(getattr(values, "dtype", None), "pint_pandas", "PintType"):
        values = getattr(values, "array", values).quantity
    if is_instance(values, "pint.facets.plain", "PlainQuantity"):
        magnitude = values.magnitude
        return magnitude if hasattr(magnitude, "dtype") else np.asarray(magnitude), values.units
    if is_instance(values, "astropy.time", "Time"):
        values = values.utc.datetime64
    elif is_instance(values, "astropy.time", "TimeDelta"):
        values = values.to("s")
    unit = getattr(values, "unit", None)
    if not hasattr(values, "mask"):
        return np.asarray(values), unit
    mask = np.asarray(values.mask)
    return np.ma.array(np.asarray(getattr(values, "unmasked", values)), mask=mask), unit


def unit_text(unit: Any) -> str:
    """Such as "km / h". It is empty for a pure number."""
    if unit is None:
        return ""
    return format(unit, "~D") if _is_pint(unit) else str(unit)


def conversion(unit: Any, target: str, what: str, of_lengths: bool = False) -> Conversion:
    """From a library's unit to the one that `target` spells. Errors speak of `what`."""
    if unit_text(unit) == target:
        return Conversion()
    try:
        return (_pint_conversion if _is_pint(unit) else _astropy_conversion)(
            unit, target, of_lengths
        )
    except Exception as error:  # Pint's parser raises whatever its input leads to
        raise InputError(
            f"{what} is in {unit_text(unit) or 'no units'}, which can't be converted to the "
            f"column's {target}. Give it in {target}, as plain numbers."
        ) from error


def _is_pint(unit: Any) -> bool:
    return is_instance(unit, "pint.facets.plain", "PlainUnit")


def _pint_conversion(unit: Any, target: str, of_lengths: bool) -> Conversion:
    quantity = type(1 * unit)  # a user's own units are known only to their registry

    def step(units: Any) -> Any:
        return quantity(1.0, units) - quantity(0.0, units)

    if step(unit).units != unit and not quantity(1.0, unit).check("[temperature]"):
        raise ValueError("a logarithmic unit")
    offset = 0.0 if of_lengths else quantity(0.0, unit).to(target).magnitude
    return Conversion(step(unit).to(step(target).units).magnitude, offset)


def _astropy_conversion(unit: Any, target: str, of_lengths: bool) -> Conversion:
    from astropy import units

    with units.imperial.enable():
        zero, one, two = unit.to(units.Unit(target), np.arange(3.0), units.temperature())
    if not np.isclose(two - one, one - zero, rtol=1e-9, atol=0):
        raise ValueError("a logarithmic unit")
    return Conversion(float(one - zero), 0.0 if of_lengths else float(zero))
