"""How a Dataset is laid out in a store, so that plain xarray reads back the same values."""

import threading
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from fsu_dask.errors import InputError, holds_secret, without_credentials
from fsu_dask.inputs.calendars import TICKS, is_calendar_date
from fsu_dask.results.labelling import SHIELDED_UNITS
from fsu_dask.runtime.whole_chunks import COMPRESSION
from fsu_dask.store.chunks import choose_chunks
from fsu_dask.store.editions import marked
from fsu_dask.store.install import is_metadata
from fsu_dask.version import FORMAT_ATTRIBUTE, FORMAT_VERSION

_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_INDEX_CHUNK_LENGTH = 2**20
_filters_lock = threading.RLock()


def bulk_variables(ds: xr.Dataset) -> dict[str, xr.Variable]:
    """The numeric arrays, which tasks write as they are. xarray encodes all the others."""
    return {
        str(name): variable
        for name, variable in ds.variables.items()
        if variable.dtype.kind in "iuf" and name not in ds.xindexes
    }


def check_names(ds: xr.Dataset) -> None:
    for name in (*ds.variables, *ds.dims):
        if (
            not isinstance(name, str)
            or not name.strip(".")
            or name == "zarr.json"
            or name.startswith(".fsu-dask-")
            or any(character in name for character in "/\\\0")
        ):
            raise InputError(f"{name!r} can't be a name in Zarr. Change it with ds.rename().")


def skeleton_files(ds: xr.Dataset, lengths: dict[Hashable, int]) -> dict[str, bytes]:
    """Every file of the store by its name, except for the chunks of the bulk variables."""
    bulk, skeleton = bulk_variables(ds), with_stored_attributes(ds)
    for name in bulk:
        variable = skeleton.variables[name]
        variable.data = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
    with _files() as (store, files):
        _write(skeleton, store, lengths, consolidated=True, compute=False)
    return files


def tree_files(nodes: Mapping[str, xr.Dataset]) -> dict[str, bytes]:
    """Every file of a store with groups. Each node is in memory, and comes after its parent."""
    with _files() as (store, files):
        for path, ds in nodes.items():
            lengths = choose_chunks(list(bulk_variables(ds).values()))
            _write(with_stored_attributes(ds), store, lengths, consolidated=False, group=path)
        zarr.consolidate_metadata(store)
    return files


@contextmanager
def _files() -> Iterator[tuple[MemoryStore, dict[str, bytes]]]:
    """A store, and after the block the files that were written to it."""
    buffers: dict[str, Any] = {}
    files: dict[str, bytes] = {}
    with without_known_warnings():
        try:
            yield MemoryStore(buffers), files
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"The Dataset can't be stored in Zarr: {error} Drop or convert that part."
            ) from error
    for name, buffer in buffers.items():
        content = buffer.to_bytes()
        files[name] = marked(content) if is_metadata(name) else content


@contextmanager
def without_known_warnings() -> Iterator[None]:
    """One thread at a time, since all share the filters and each puts back those it found."""
    with _filters_lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", "coordinate .* has a space in its name")
        yield


def _write(ds: xr.Dataset, store: Any, lengths: dict[Hashable, int], **how: Any) -> None:
    bulk, encodings = bulk_variables(ds), {}
    for name, variable in ds.variables.items():
        if name in bulk:
            chunks = tuple(lengths[dim] for dim in variable.dims)
        else:
            chunks = tuple(max(1, min(size, _INDEX_CHUNK_LENGTH)) for size in variable.shape)
        encodings[name] = _encoding(variable, chunks)
    ds.to_zarr(
        store, zarr_format=3, encoding=encodings, safe_chunks=False, write_empty_chunks=True, **how
    )


def with_stored_attributes(ds: xr.Dataset) -> xr.Dataset:
    """A shallow copy that states its format, has no password, and no units that pass for dates."""
    stored = ds.drop_encoding()
    stored.attrs = _without_secrets(ds.attrs)
    stored.attrs.setdefault(FORMAT_ATTRIBUTE, FORMAT_VERSION)
    for variable in stored.variables.values():
        variable.attrs = _without_secrets(_shield_units(variable))
    return stored


def time_encoding(variable: xr.Variable) -> dict[str, Any]:
    """Dates as whole ticks of their own resolution."""
    if calendar := _calendar_of(variable):
        return {"dtype": "int64", "units": TICKS, "calendar": calendar}
    if variable.dtype.kind == "M" and isinstance(variable.dtype, np.dtype):
        unit = _TIME_UNITS[np.datetime_data(variable.dtype)[0]]
        return {"dtype": "int64", "units": f"{unit} since 1970-01-01"}
    return {}


def _calendar_of(variable: xr.Variable) -> str | None:
    first = variable.values.flat[0] if variable.dtype == object and variable.size else None
    return first.calendar if is_calendar_date(first) else None  # type: ignore[union-attr]


def _without_secrets(value: Any) -> Any:
    """The input's attributes pass to a result, and may tell from which URL it was fetched."""
    if isinstance(value, dict):
        return {name: _without_secrets(own) for name, own in value.items()}
    if isinstance(value, list):
        return list(map(_without_secrets, value))
    return without_credentials(value) if isinstance(value, str) and holds_secret(value) else value


def _shield_units(variable: xr.Variable) -> dict[Hashable, Any]:
    attrs = dict(variable.attrs)
    if "units" in attrs and (variable.dtype.kind in "mM" or "since" in str(attrs["units"])):
        attrs[SHIELDED_UNITS] = attrs.pop("units")
    return attrs


def _encoding(variable: xr.Variable, chunks: tuple[int, ...]) -> dict[str, Any]:
    encoding: dict[str, Any] = {"chunks": chunks}
    kind = variable.dtype.kind
    if kind in "iuf":
        encoding["compressors"] = [BloscCodec(**COMPRESSION)]
    if kind == "f":
        encoding["fill_value"] = np.nan
    elif kind == "U":
        encoding["dtype"] = object  # Zarr 3 specifies only strings of variable length
    return encoding | time_encoding(variable)
