"""Open a stored result."""

from contextlib import suppress

import xarray as xr
from xarray.coders import CFDatetimeCoder, CFTimedeltaCoder

from fsu_dask.errors import InputError
from fsu_dask.store.encoding import restore
from fsu_dask.store.install import ROOT_METADATA, recover
from fsu_dask.store.location import Address, locate
from fsu_dask.store.target import FORMAT_ATTRIBUTE, access_errors, root_metadata
from fsu_dask.version import FORMAT_VERSION


def open_result(store: Address) -> xr.Dataset:
    """Open a finished result lazily.

    >>> import fsu_dask as fsu
    >>> ds = fsu.density([1.0, 2.0, 2.5], bandwidth=1, grid=8)
    >>> fsu.save(ds, "memory://example.zarr", overwrite=True)
    >>> open_result("memory://example.zarr").attrs["n_samples"]
    3
    """
    location = locate(store)
    with access_errors(location, "read"):
        if (location / ROOT_METADATA).read() is None:
            # A reader may lack the right to repair, and then reports what it found.
            with suppress(OSError, NotImplementedError):
                recover(location)
        root = root_metadata(location)
    if root is None:
        raise InputError(
            f"There is no finished fsu-dask result at {location}. Give the output of a job that "
            "ran to its end, or of fsu.save."
        )
    version = root["attributes"][FORMAT_ATTRIBUTE]
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{location} has format {version}, and this fsu-dask reads up to format "
            f"{FORMAT_VERSION}. Upgrade fsu-dask."
        )
    try:
        ds = xr.open_zarr(
            location.zarr_store(read_only=True),
            consolidated=bool(root.get("consolidated_metadata")),
            zarr_format=3,
            decode_times=CFDatetimeCoder(time_unit="s"),  # or finer, as stored
            decode_timedelta=CFTimedeltaCoder(decode_via_units=False),
        )
    except (ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"The result {location} is damaged: {error}. Compute it again.") from error
    return restore(ds)
