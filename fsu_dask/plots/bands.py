"""The band around a result's values: its own limits, or else two standard errors either way."""

import xarray as xr

from fsu_dask.stages.solve.band_parts import LOWER, UPPER

LOW, HIGH = "band/low", "band/high"  # no dimension can have a slash in its name
_N_ERRORS = 2


def has_limits(ds: xr.Dataset) -> bool:
    return LOWER in ds.data_vars and UPPER in ds.data_vars


def band_words(ds: xr.Dataset, name: str) -> str:
    """What the band around the variable `name` is, or "" if it has none."""
    # That of a regression belongs to its estimate, and not to its density.
    is_fit = name == "estimate" or ds.attrs.get("method") == "regress"
    if name != ("estimate" if is_fit else "density"):
        return ""
    if not has_limits(ds):
        return f"±{_N_ERRORS} standard errors" * ("standard_error" in ds.data_vars)
    if "confidence" not in ds.attrs:
        return "confidence band"
    kind = "simultaneous" if ds.attrs.get("simultaneous") else "pointwise"
    return f"{percent(ds.attrs['confidence'])} {kind} band"


def with_band(ds: xr.Dataset, name: str) -> xr.Dataset:
    """Add `LOW` and `HIGH`, for a variable that has `band_words`."""
    if has_limits(ds):
        return ds.assign({LOW: ds[LOWER].variable, HIGH: ds[UPPER].variable})
    values, reach = ds[name].variable, _N_ERRORS * ds["standard_error"].variable
    return ds.assign({LOW: values - reach, HIGH: values + reach})


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"
