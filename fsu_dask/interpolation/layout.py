"""How the dimensions of a result relate to the columns that it was made from."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.inputs import as_seconds

_KINDS = {"M": "datetime", "m": "timedelta"}
_FITS: dict[int | None, str] = {
    0: "Local mean",
    1: "Local linear",
    2: "Local quadratic",
    3: "Local cubic",
}


@dataclass(frozen=True)
class Layout:
    """The grid of a result, which may have been sliced or transposed since it was made."""

    dims: tuple[str, ...]
    columns: tuple[str, ...]  # one per dim, unless rotated
    kinds: tuple[str, ...]  # per column
    origin: np.ndarray | None = None
    transform: np.ndarray | None = None  # (dims, columns)

    def variables(self, ds: xr.Dataset) -> list[str]:
        """The names of the variables that have a real value at each grid point."""
        return [
            str(name)
            for name, variable in ds.data_vars.items()
            if variable.dtype.kind == "f" and set(self.dims) <= set(variable.dims)
        ]


def fit_name(degree: int | None) -> str:
    return _FITS.get(degree, "Local")


def kind_of(dtype: np.dtype) -> str:
    return _KINDS.get(dtype.kind, "number")


def as_numbers(values: np.ndarray, epoch: int = 0) -> np.ndarray:
    """Any column as float64, with times in seconds after `epoch`."""
    if values.dtype.kind in _KINDS:
        return as_seconds(values, epoch)
    return np.asarray(values, dtype=np.float64)


def layout_of(ds: xr.Dataset) -> Layout:
    """Read the layout, or refuse what isn't a result."""
    if not isinstance(ds, xr.Dataset) or not ds.data_vars:
        raise InputError(
            f"ds must be the Dataset from density() or regress(), but is a {type(ds).__name__} "
            "without its variables. Select variables with a list, as in ds[['density']], "
            "and open a store with xarray.open_zarr."
        )
    reference = ds["density"] if "density" in ds else next(iter(ds.data_vars.values()))
    dims = [str(dim) for dim in reference.dims if f"bandwidth_{dim}" in ds.coords]
    if not dims or 0 in reference.shape:
        raise InputError("ds has no grid. Pass the Dataset from density() or regress().")
    columns = [str(name) for name in np.atleast_1d(ds.attrs.get("columns", dims))]
    if any(
        f"bandwidth_pc{k}" in ds.coords and f"pc{k}" not in columns for k in range(len(columns))
    ):
        return _rotated_layout(ds, dims, columns)

    # Dims that had to be renamed keep the order of their columns.
    renamed = [name for name in columns if f"bandwidth_{name}" not in ds.coords]
    others = [dim for dim in dims if dim not in columns]
    if len(renamed) != len(others):
        columns, renamed = dims, []
    dim_of = {name: name for name in dims} | dict(zip(renamed, others, strict=False))
    columns = [name for name in columns if name in dim_of]
    dims = [dim_of[name] for name in columns]
    return Layout(tuple(dims), tuple(columns), tuple(kind_of(ds[dim].dtype) for dim in dims))


def _rotated_layout(ds: xr.Dataset, dims: list[str], columns: list[str]) -> Layout:
    if "transform" not in ds.coords or ds["transform"].shape != (len(dims), len(columns)):
        raise InputError(
            "ds is rotated, but has lost a component or its coordinates 'origin' and "
            "'transform'. Pass it whole, or use drop_vars to leave out variables."
        )
    return Layout(
        tuple(sorted(dims)),
        tuple(columns),
        tuple(str(kind) for kind in np.atleast_1d(ds.attrs["column_kinds"])),
        ds["origin"].to_numpy(),
        ds["transform"].transpose("component", "axis").to_numpy(),
    )
