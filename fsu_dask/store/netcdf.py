"""A result as one NetCDF-4 file."""

import json
import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from fsu_dask.readers.paths import require
from fsu_dask.results.labelling import LIST_ATTRIBUTES
from fsu_dask.store.chunks import choose_chunks
from fsu_dask.store.encoding import bulk_variables, time_encoding, with_stored_attributes
from fsu_dask.store.hollow import hollow_dataset
from fsu_dask.store.location import Location
from fsu_dask.version import FORMAT_ATTRIBUTE

# Names the attributes that are JSON text, since NetCDF has no type for their values.
JSON_ATTRIBUTES = "fsu_dask_json"

_HDF5, _CLASSIC = b"\x89HDF", b"CDF"


def require_libraries() -> None:
    for module in ("h5netcdf", "h5py"):
        require(module, "netcdf", "A result in NetCDF")


def write_file(ds: xr.Dataset, path: str) -> None:
    """Write on this thread. Lazy variables go chunk by chunk."""
    import h5netcdf

    bulk = bulk_variables(ds)
    lengths = choose_chunks(list(bulk.values()))
    stored = with_stored_attributes(ds)
    stored.attrs = _encoded(stored.attrs)
    for name, variable in stored.variables.items():
        variable.attrs, variable.encoding = _encoded(variable.attrs), time_encoding(variable)
        if name in bulk and variable.ndim and variable.size:
            variable.encoding["chunksizes"] = tuple(lengths[dim] for dim in variable.dims)
    with h5netcdf.File(path, "w") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "coordinate .* has a space in its name")
        stored.dump_to_store(xr.backends.H5NetCDFStore(file, lock=False), writer=_Writer())


class _Writer:
    """In place of xarray's own, which hands the open file to Dask's active scheduler."""

    def add(self, source: Any, target: Any) -> None:
        if isinstance(source, da.Array):
            da.store(source, target, lock=False, scheduler="sync")
        else:
            target[...] = source


def open_file(location: Location, **decoding: Any) -> xr.Dataset:
    engine = "h5netcdf" if location.fs.cat_file(location.path, 0, 4) == _HDF5 else "scipy"
    source = location.path if location.is_local else location.fs.open(location.path)
    ds = xr.open_dataset(source, engine=engine, chunks={}, **decoding)
    ds.attrs = _decoded(ds.attrs)
    for variable in ds.variables.values():
        variable.attrs = _decoded(variable.attrs)
    return ds


def outline(location: Location) -> dict[str, xr.Dataset]:
    """The root and its groups by path, without values. Empty for a file that isn't NetCDF."""
    start = location.fs.cat_file(location.path, 0, 4)
    if start == _HDF5:
        require_libraries()
    with suppress(OSError, ValueError, TypeError), location.fs.open(location.path) as stream:
        if start == _HDF5:
            import h5netcdf

            with h5netcdf.File(stream, "r", phony_dims="access", decode_vlen_strings=True) as file:
                variables = {name: (v.dimensions, v.attrs) for name, v in file.variables.items()}
                root = hollow_dataset(variables, _decoded(file.attrs))
                return {"": root} | {name: xr.Dataset() for name in file.groups}
        if start.startswith(_CLASSIC):
            with xr.open_dataset(stream, engine="scipy", decode_cf=False) as ds:
                variables = {name: (v.dims, v.attrs) for name, v in ds.variables.items()}
                return {"": hollow_dataset(variables, _decoded(ds.attrs))}
    return {}


def holds_result(location: Location) -> bool:
    return any(FORMAT_ATTRIBUTE in ds.attrs for ds in outline(location).values())


def _encoded(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    odd = [name for name, value in attrs.items() if not _survives(name, value)]
    as_text = {name: json.dumps(attrs[name], default=lambda array: array.tolist()) for name in odd}
    return {**attrs, **as_text, JSON_ATTRIBUTES: json.dumps(odd)} if odd else dict(attrs)


def _survives(name: Hashable, value: Any) -> bool:
    """Whether NetCDF gives the value back. It turns a list of one into its item."""
    if not isinstance(value, list):
        is_plain = isinstance(value, str | float | np.number) or type(value) is int
        return is_plain and (not isinstance(value, str) or (value.isprintable() and value != ""))
    is_uniform = len(set(map(type, value))) == 1 and not isinstance(value[0], list)
    is_plain = is_uniform and all(item == "" or _survives(None, item) for item in value)
    return is_plain and (len(value) > 1 or name in LIST_ATTRIBUTES)


def _decoded(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    plain = {
        name: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for name, value in attrs.items()
    }
    odd = json.loads(plain.pop(JSON_ATTRIBUTES, "[]"))
    return plain | {name: json.loads(plain[name]) for name in odd if name in plain}
