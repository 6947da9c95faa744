"""A result as one NetCDF-4 file."""

import json
import threading
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from xarray.core import indexing

from fsu_dask.readers.paths import require
from fsu_dask.results.labelling import LIST_ATTRIBUTES
from fsu_dask.store.additions import hollow_dataset
from fsu_dask.store.chunks import choose_chunks
from fsu_dask.store.editions import Edition
from fsu_dask.store.encoding import (
    bulk_variables,
    time_encoding,
    with_stored_attributes,
    without_known_warnings,
)
from fsu_dask.store.forgiving_file import ForgivingFile
from fsu_dask.store.location import Location
from fsu_dask.version import FORMAT_ATTRIBUTE

# Names the attributes that are JSON text, since NetCDF has no type for their values.
JSON_ATTRIBUTES = "fsu_dask_json"

_HDF5, _CLASSIC = b"\x89HDF", b"CDF"
_READ_AHEAD_BYTES = 2**18
# HDF5 serves one thread at a time anyway, and some file systems give all of them the same stream.
_stream_lock = threading.RLock()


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
    with ForgivingFile(path) as stream, h5netcdf.File(stream, "w") as file:
        writer = _Writer()
        with without_known_warnings():
            stored.dump_to_store(xr.backends.H5NetCDFStore(file, lock=False), writer=writer)
        for source, target in writer.pairs:
            checked: Any = _Checked(target, stream)
            if isinstance(source, da.Array):
                da.store(source, checked, lock=False, scheduler="sync")
            else:
                checked[...] = source


class _Writer:
    """In place of xarray's own, which hands the open file to Dask's active scheduler."""

    def __init__(self) -> None:
        self.pairs: list[tuple[Any, Any]] = []

    def add(self, source: Any, target: Any) -> None:
        self.pairs.append((source, target))


@dataclass(frozen=True)
class _Checked:
    """A variable of the file, which takes no more blocks once a write has failed."""

    target: Any
    stream: ForgivingFile

    def __setitem__(self, region: Any, block: Any) -> None:
        self.stream.raise_failure()
        self.target[region] = block


def open_raw(edition: Edition) -> xr.Dataset:
    """Undecoded. Numbers are read on demand, and past xarray's cache of open files."""
    with edition.reading(), _stream(edition.location) as stream:
        is_hdf5 = _signature(edition.location) == _HDF5
        with xr.open_dataset(
            stream, engine="h5netcdf" if is_hdf5 else "scipy", decode_cf=False
        ) as ds:
            variables = {}
            for name, own in ds.variables.items():
                is_lazy = is_hdf5 and own.dtype.kind in "iuf" and name not in ds.xindexes
                lazy = indexing.LazilyIndexedArray(_StoredArray(edition, str(name), own))
                data = lazy if is_lazy else own.values
                variables[name] = xr.Variable(own.dims, data, _decoded(own.attrs), own.encoding)
            return xr.Dataset(variables, attrs=_decoded(ds.attrs))


def open_decoded(raw: xr.Dataset, edition: Edition, **decoding: Any) -> xr.Dataset:
    """With the file's chunks, under Dask keys of this edition."""
    chunks: dict[Hashable, int] = {}
    for variable in raw.variables.values():
        chunks |= variable.encoding.get("preferred_chunks", {})
    return xr.decode_cf(raw, **decoding).chunk(chunks, token=tokenize(edition))


class _StoredArray(xr.backends.BackendArray):
    """Opens the file for each read, so that no process holds on to one that was replaced."""

    def __init__(self, edition: Edition, name: str, variable: xr.Variable) -> None:
        self.edition, self.name = edition, name
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, region: tuple[Any, ...]) -> np.ndarray:
        with (
            self.edition.reading(),
            _stream(self.edition.location) as stream,
            _hdf5(stream) as file,
        ):
            return np.asarray(file.variables[self.name][region])


def _signature(location: Location) -> bytes:
    return location.fs.cat_file(location.path, start=0, end=4)


@contextmanager
def _stream(location: Location) -> Iterator[Any]:
    with _stream_lock, location.fs.open(location.path, block_size=_READ_AHEAD_BYTES) as stream:
        yield stream


def _hdf5(stream: Any) -> Any:
    import h5netcdf

    return h5netcdf.File(stream, "r", phony_dims="access", decode_vlen_strings=True)


def outline(location: Location) -> dict[str, xr.Dataset]:
    """The root and its groups by path, without values. Empty for a file that isn't NetCDF."""
    start = _signature(location)
    if start == _HDF5:
        require_libraries()
    with suppress(OSError, ValueError, TypeError), _stream(location) as stream:
        if start == _HDF5:
            with _hdf5(stream) as file:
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
