"""Opening a Zarr, NetCDF or HDF5 file, and finding its groups and their stored variables."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray.core import indexing

from fsu_dask.errors import InputError, unknown_name
from fsu_dask.readers.labelled.coding import default_fill
from fsu_dask.readers.names import folded
from fsu_dask.readers.paths import is_url, open_binary, require
from fsu_dask.runtime.whole_chunks import checked_if_ours

# The NetCDF and HDF5 libraries crash if two threads enter them, also just to open a file.
_library_lock = threading.RLock()
_AS_STORED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "cache"), False
)
_MAX_COLUMNS_BY_PLACE = 64


@dataclass(frozen=True)
class Store:
    """`kind` is zarr, classic or hdf5. Groups are paths such as "obs/ship", and "" is the root."""

    path: str
    kind: str

    @classmethod
    def of(cls, path: str, format: str) -> "Store":
        if format == "zarr":
            return cls(path, "zarr")
        with open_binary(path) as file:
            return cls(path, "classic" if file.read(3) == b"CDF" else "hdf5")

    def bare_array(self, group: str) -> Any:
        """The Zarr array, if that is what stands in the group's place."""
        if self.kind != "zarr":
            return None
        node = zarr.open(self.path, mode="r", path=group)
        return node if isinstance(node, zarr.Array) else None

    def groups(self) -> list[str]:
        if self.kind == "classic" or self.bare_array("") is not None:
            return []
        if self.kind == "zarr":
            members = zarr.open_group(self.path, mode="r").members(max_depth=None)
            return sorted(name for name, node in members if isinstance(node, zarr.Group))
        with self._hdf5() as file:
            names: list[str] = []
            file.visit(names.append)
            return [name for name in names if hasattr(file[name], "keys")]

    def find_group(self, given: str, or_array: bool = False) -> str:
        group = "/".join(part for part in given.split("/") if part not in ("", "."))
        if not group or (self._holds(group) and (or_array or self.bare_array(group) is None)):
            return group
        groups = self.groups()
        alike = [other for other in groups if folded(other) == folded(group)]
        if len(alike) == 1:
            return alike[0]
        if not groups:
            raise InputError(f"{self.path} has no groups, so none named {group!r}. Leave it out.")
        raise InputError(f"{self.path}: {unknown_name('group', group, groups)}")

    def _holds(self, group: str) -> bool:
        if self.kind == "hdf5":
            with self._hdf5() as file:
                return hasattr(file.get(group), "keys")
        is_group = self.kind == "zarr" and self.bare_array("") is None
        return is_group and group in zarr.open_group(self.path, mode="r")

    def is_netcdf(self, group: str) -> bool:
        """Plain HDF5 and Zarr have no default fill values: there, 65535 is a number."""
        if self.kind != "hdf5":
            return self.kind == "classic"
        with self._hdf5() as file:
            # Files from before 2016 lack the attribute, but their variables tell.
            return "_NCProperties" in file.attrs or any(
                (fill := default_fill(node.dtype)) is not None and node.fillvalue == fill
                for node in file[group or "/"].values()
                if hasattr(node, "shape")
            )

    @contextmanager
    def _target(self) -> Iterator[Any]:
        with _library_lock, ExitStack() as stack:
            yield stack.enter_context(open_binary(self.path)) if is_url(self.path) else self.path

    @contextmanager
    def _hdf5(self) -> Iterator[Any]:
        h5py = require("h5py", "netcdf", "Reading NetCDF or HDF5")
        with self._target() as target, h5py.File(target, "r") as file:
            yield file

    @contextmanager
    def variables(self, group: str) -> Iterator[dict[str, xr.Variable]]:
        """The variables of one group, neither loaded nor decoded."""
        if self.kind == "zarr":
            yield _zarr_variables(self.path, group)
            return
        settings: dict[str, Any]
        if self.kind == "hdf5":
            for module in ("h5netcdf", "h5py"):
                require(module, "netcdf", "Reading NetCDF or HDF5")
            settings = {"engine": "h5netcdf", "phony_dims": "sort", "group": group or None}
        elif is_url(self.path):
            settings = {"engine": "scipy"}
        else:
            require("netCDF4", "netcdf", "Reading NetCDF")
            settings = {"engine": "netcdf4"}
        with self._target() as target, xr.open_dataset(target, **settings, **_AS_STORED) as dataset:
            yield {str(name): _with_shared_dims(each) for name, each in dataset.variables.items()}


def with_columns(variables: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    """The variables, and the columns of plain (N, d) arrays as name[0], name[1], ..."""
    return variables | {
        f"{name}[{place}]": variable[:, place]
        for name, variable in variables.items()
        if variable.ndim == 2 and variable.dims[1] not in variables
        if variable.shape[1] <= _MAX_COLUMNS_BY_PLACE
        for place in range(variable.shape[1])
    }


def _with_shared_dims(variable: xr.Variable) -> xr.Variable:
    """Plain HDF5 axes named by their length, since each group numbers its own."""
    seen: Counter[int] = Counter()
    dims = []
    for dim, size in zip(variable.dims, variable.shape, strict=True):
        dims.append(f"phony_dim_{seen[size]}_{size}" if "phony_dim" in str(dim) else dim)
        seen[size] += 1
    if tuple(dims) != variable.dims:
        variable = variable.to_base_variable()
        variable.dims = tuple(dims)
    return variable


def _zarr_variables(path: str, group: str) -> dict[str, xr.Variable]:
    arrays = dict(zarr.open_group(path, mode="r", path=group).arrays())
    if arrays and all(
        "_ARRAY_DIMENSIONS" in array.attrs
        or getattr(array.metadata, "dimension_names", None)
        or not array.ndim
        for array in arrays.values()
    ):
        store = checked_if_ours(path, group)
        dataset = xr.open_dataset(
            store, engine="zarr", group=group or None, consolidated=False, **_AS_STORED
        )
        return {str(name): variable for name, variable in dataset.variables.items()}
    return {name: _zarr_variable(array) for name, array in sorted(arrays.items())}


class _LazyZarrArray(xr.backends.BackendArray):
    """It reads only the part that is asked for, in the way of xarray's guide to backends."""

    def __init__(self, array: zarr.Array) -> None:
        self.stored, self.shape = array, array.shape
        self.dtype = np.dtype(object) if array.dtype.kind == "T" else array.dtype

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, region: tuple[Any, ...]) -> np.ndarray:
        return np.asarray(self.stored[region], self.dtype)


def _zarr_variable(array: Any) -> xr.Variable:
    """Written without xarray: axes of equal place and length are taken to be the same."""
    return xr.Variable(
        [f"phony_dim_{axis}_{size}" for axis, size in enumerate(array.shape)],
        indexing.LazilyIndexedArray(_LazyZarrArray(array)),
        dict(array.attrs),
        {"chunks": array.chunks},
    )
