"""How a Dataset is laid out in Zarr, so that plain xarray reads back the same values."""

import warnings
from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from fsu_dask.errors import InputError
from fsu_dask.store.target import FORMAT_ATTRIBUTE
from fsu_dask.version import FORMAT_VERSION

# Holds a `units` attribute that would make xarray turn plain numbers into dates.
SHIELDED_UNITS = "original_units"

_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_INDEX_CHUNK_LENGTH = 2**20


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
    bulk = bulk_variables(ds)
    skeleton = ds.drop_encoding()
    skeleton.attrs = {**ds.attrs}
    skeleton.attrs.setdefault(FORMAT_ATTRIBUTE, FORMAT_VERSION)
    encodings = {}
    for name, variable in list(skeleton.variables.items()):
        variable.attrs = _shield_units(variable)
        if name in bulk:
            chunks = tuple(lengths[dim] for dim in variable.dims)
            variable.data = da.empty(variable.shape, dtype=variable.dtype, chunks=-1)
        else:
            chunks = tuple(max(1, min(size, _INDEX_CHUNK_LENGTH)) for size in variable.shape)
        encodings[name] = _encoding(variable, chunks)
    files: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", "coordinate .* has a space in its name")
        try:
            skeleton.to_zarr(  # type: ignore[call-overload]
                MemoryStore(files),
                zarr_format=3,
                consolidated=True,
                encoding=encodings,
                compute=False,
                safe_chunks=False,
                write_empty_chunks=True,
            )
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"The Dataset can't be stored in Zarr: {error} Drop or convert that part."
            ) from error
    return {name: content.to_bytes() for name, content in files.items()}


def restore(ds: xr.Dataset) -> xr.Dataset:
    """Undo what the layout changes, in a Dataset that was just opened."""
    for variable in ds.variables.values():
        if SHIELDED_UNITS in variable.attrs:
            variable.attrs["units"] = variable.attrs.pop(SHIELDED_UNITS)
    # CF lists coordinates with spaces between them, so a name with a space can't be listed.
    return ds.set_coords([name for dim in ds.dims if (name := f"bandwidth_{dim}") in ds.data_vars])


def _shield_units(variable: xr.Variable) -> dict[Hashable, Any]:
    attrs = dict(variable.attrs)
    if "units" in attrs and (variable.dtype.kind in "mM" or "since" in str(attrs["units"])):
        attrs[SHIELDED_UNITS] = attrs.pop("units")
    return attrs


def _encoding(variable: xr.Variable, chunks: tuple[int, ...]) -> dict[str, Any]:
    encoding: dict[str, Any] = {"chunks": chunks}
    kind = variable.dtype.kind
    if kind in "iuf":
        encoding["compressors"] = [BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")]
    if kind == "f":
        encoding["fill_value"] = np.nan
    elif kind == "U":
        encoding["dtype"] = object  # Zarr 3 specifies only strings of variable length
    elif kind == "M" and isinstance(variable.dtype, np.dtype):
        unit = _TIME_UNITS[np.datetime_data(variable.dtype)[0]]
        encoding.update(dtype="int64", units=f"{unit} since 1970-01-01")
    return encoding
