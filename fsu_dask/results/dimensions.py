"""How the dimensions of a result relate to the columns that it was made from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.inputs.matching import WantedColumn
from fsu_dask.inputs.values import as_float, kind_of, plain_column
from fsu_dask.results.labelling import (
    NATURAL_BOUNDS,
    OF_KEPT_BANDS,
    dimension_names,
    names_of_parts,
    restored,
)
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.logarithms import decades

Result: TypeAlias = xr.Dataset | xr.DataTree  # of a tree, one node
_GLANCE = 1024  # values of a coordinate, of which some may be missing
_FITS: dict[int | None, str] = {
    0: "Local mean",
    1: "Local linear",
    2: "Local quadratic",
    3: "Local cubic",
}


@dataclass(frozen=True)
class Dimensions:
    """The grid of a result, which may have been sliced or transposed since it was made."""

    dims: tuple[str, ...]
    columns: tuple[str, ...]  # one per dim, unless rotated
    kinds: tuple[str, ...]  # per column, like the next three
    calendars: tuple[str | None, ...]
    units: tuple[str | None, ...]
    logs: tuple[bool, ...]
    origin: np.ndarray | None = None
    transform: np.ndarray | None = None  # (dims, columns)

    @property
    def wanted(self) -> list[WantedColumn]:
        """What a table must hold to be placed on this result."""
        aliases = self.dims if self.transform is None else self.columns
        facts = self.kinds, self.calendars, self.units
        return list(map(WantedColumn, self.columns, aliases, *facts))

    def variables(self, ds: xr.Dataset) -> list[str]:
        """The names of the variables that have a real value at each grid point."""
        return [
            str(name)
            for name, variable in ds.data_vars.items()
            if variable.dtype.kind == "f" and set(self.dims) <= set(variable.dims)
            if not (name in ("sums", *OF_KEPT_BANDS) and ds.attrs.get("keep_sums"))
        ]


def fit_name(degree: int | None) -> str:
    return _FITS.get(degree, "Local")


def as_numbers(values: np.ndarray, epoch: int = 0) -> np.ndarray:
    """Any column as float64, with times in seconds after `epoch`."""
    return as_float(plain_column(values, "")[0] if values.dtype == object else values, epoch)


def as_smoothed(coordinate: xr.DataArray, epoch: int = 0) -> np.ndarray:
    """Where the grid's points lie for the kernel: as numbers, and on a log axis in decades."""
    numbers = as_numbers(coordinate.to_numpy(), epoch)
    return decades(numbers) if is_log(coordinate) else numbers


def is_log(coordinate: xr.DataArray) -> bool:
    return coordinate.attrs.get("scale") == "log"


def boundary_of(coordinate: xr.DataArray, epoch: int = 0) -> Boundary:
    """In the terms of `as_smoothed`."""
    attrs = coordinate.attrs
    ends = np.array([attrs.get("lower_bound", -np.inf), attrs.get("upper_bound", np.inf)], float)
    ends = np.where(np.isfinite(ends), decades(ends), ends) if is_log(coordinate) else ends - epoch
    low, high = ends.tolist()
    return Boundary(attrs.get("boundary", "open"), low, high, bool(attrs.get(NATURAL_BOUNDS)))


def period_of(coordinate: xr.DataArray) -> float:
    """The length of a periodic axis, and 0 for any other."""
    attrs = coordinate.attrs
    if attrs.get("boundary") != "periodic":
        return 0.0
    return float(attrs["upper_bound"] - attrs["lower_bound"])


def as_result(ds: Result) -> xr.Dataset:
    """The result in the form in which it was made, wherever it has been since."""
    if isinstance(ds, xr.DataTree):
        if not ds.data_vars and ds.children:
            raise InputError(
                f"This is a whole tree, and not one result. Name one of its panels, such as "
                f"{next(iter(ds.leaves)).path!r}."
            )
        ds = ds.to_dataset()
    if not isinstance(ds, xr.Dataset) or not ds.data_vars:
        raise InputError(
            f"ds must be the Dataset from density() or regress(), but is a {type(ds).__name__} "
            "without its variables. Select variables with a list, as in ds[['density']], "
            "and open a store with fsu.open_result."
        )
    return restored(ds)


def dimensions_of(ds: xr.Dataset) -> Dimensions:
    """Read the dimensions from the labels, whatever the order of dimensions and coordinates."""
    reference = ds["density"] if "density" in ds else next(iter(ds.data_vars.values()))
    dims = [str(dim) for dim in reference.dims if f"bandwidth_{dim}" in ds.coords]
    if not dims or 0 in reference.shape:
        raise InputError("ds has no grid. Pass the Dataset from density() or regress().")
    columns = list(ds.attrs.get("columns", dims))
    if any(
        f"bandwidth_pc{k}" in ds.coords and f"pc{k}" not in columns for k in range(len(columns))
    ):
        return rotated_dimensions(ds, dims, columns)

    column_of = dict(zip(dimension_names(columns, names_of_parts(ds)), columns, strict=True))
    # A dimension that the user has renamed stands for the column whose own is gone.
    gone = [dim for dim in column_of if f"bandwidth_{dim}" not in ds.coords]
    new = [dim for dim in dims if dim not in column_of]
    if len(new) == len(gone) == 1:
        column_of = {new[0] if dim in gone else dim: name for dim, name in column_of.items()}
    elif new:
        column_of = {dim: column_of.get(dim, dim) for dim in dims}
    return unrotated_dimensions(ds, {dim: name for dim, name in column_of.items() if dim in dims})


def unrotated_dimensions(ds: xr.Dataset, column_of: Mapping[str, str]) -> Dimensions:
    samples = [plain_column(ds[dim][:_GLANCE].to_numpy(), dim) for dim in column_of]
    return Dimensions(
        tuple(column_of),
        tuple(column_of.values()),
        tuple(kind_of(values.dtype) for values, _ in samples),
        tuple(facts.get("calendar") for _, facts in samples),
        tuple(ds[dim].attrs.get("units") for dim in column_of),
        tuple(is_log(ds[dim]) for dim in column_of),
    )


def rotated_dimensions(ds: xr.Dataset, dims: list[str], columns: list[str]) -> Dimensions:
    dims = sorted(dims)
    try:
        origin = ds["origin"].sel(axis=columns)
        transform = ds["transform"].sel(component=dims, axis=columns)
    except KeyError:
        transform = None
    if transform is None or len(dims) != ds.sizes["component"]:
        raise InputError(
            "ds is rotated, but has lost a component or its coordinates 'origin' and "
            "'transform'. Pass it whole, or use drop_vars to leave out variables."
        )
    calendars = ds.attrs.get("column_calendars", [None] * len(columns))
    return Dimensions(
        tuple(dims),
        tuple(columns),
        tuple(ds.attrs["column_kinds"]),
        tuple(calendar or None for calendar in calendars),
        tuple(units or None for units in ds.attrs["column_units"]),
        tuple(own == "log" for own in ds.attrs.get("scale", ["linear"] * len(columns))),
        origin.to_numpy(),
        transform.transpose("component", "axis").to_numpy(),
    )
