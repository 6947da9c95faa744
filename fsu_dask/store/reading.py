"""Open a stored result."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, cast

import xarray as xr
from xarray.coders import CFDatetimeCoder, CFTimedeltaCoder

from fsu_dask.errors import InputError
from fsu_dask.inputs.calendars import NUMPY_CALENDAR
from fsu_dask.readers.paths import require
from fsu_dask.results.labelling import names_of_parts, restored
from fsu_dask.store import netcdf
from fsu_dask.store.install import ROOT_METADATA, recover
from fsu_dask.store.location import Address, Location, locate
from fsu_dask.store.target import access_errors, root_metadata
from fsu_dask.version import CALENDAR_FORMAT, FORMAT_ATTRIBUTE, FORMAT_VERSION

Opener = Callable[..., xr.Dataset]  # takes xarray's keywords for decoding

_LABELS = ("axis", "response", "component")


def open_result(store: Address) -> xr.Dataset:
    """Open a saved result lazily, from Zarr or NetCDF, just as it was before saving.

    That of `pairs` is its DataTree, and a path into it, such as pairs.zarr/a/b, is one panel.

    >>> import fsu_dask as fsu
    >>> ds = fsu.density([1.0, 2.0, 2.5], bandwidth=1, grid=8)
    >>> fsu.save(ds, "memory://example.zarr", overwrite=True)
    >>> fsu.open_result("memory://example.zarr").attrs["n_samples"]
    3
    """
    location = locate(store)
    with access_errors(location, "read"):
        opener = _find(location)
    if opener is None:
        raise InputError(
            f"There is no finished fsu-dask result at {location}. Give the output of a job that "
            "ran to its end, or of fsu.save."
        )
    try:
        with opener(decode_times=False, decode_timedelta=False) as raw:
            if raw.attrs.get("method") == "pairs":
                # Declared as a Dataset, so that callers with one result needn't narrow the type.
                return cast(xr.Dataset, _open_tree(location))
        return _decoded(opener, raw, location)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"The result {location} is damaged: {error}. Compute it again.") from error


def _find(location: Location) -> Opener | None:
    if location.is_file():
        return partial(netcdf.open_file, location) if netcdf.holds_result(location) else None
    if (location / ROOT_METADATA).read() is None:
        # A reader may lack the right to repair, and then reports what it found.
        with suppress(OSError, NotImplementedError):
            recover(location)
    if (root := root_metadata(location)) is None:
        return None
    _check_format(root["attributes"][FORMAT_ATTRIBUTE], location)
    consolidated = bool(root.get("consolidated_metadata"))
    store = location.zarr_store(read_only=True)
    return partial(xr.open_zarr, store, consolidated=consolidated, zarr_format=3)


def _check_format(version: object, location: Location) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{location} has format {version}, and this fsu-dask reads up to format "
            f"{FORMAT_VERSION}. Upgrade fsu-dask."
        )


def _open_tree(location: Location) -> xr.DataTree:
    store: Any = location.zarr_store(read_only=True)
    # Not open_groups, which gives the arrays of all groups the same Dask keys.
    raw = xr.open_datatree(store, engine="zarr", chunks={}, decode_cf=False, zarr_format=3)
    groups = {node.path: node.to_dataset() for node in raw.subtree}
    rank = {name: place for place, name in enumerate(groups["/"].attrs["nodes"])}
    paths = sorted(groups, key=lambda path: [rank.get(name, -1) for name in path.split("/")])
    return xr.DataTree.from_dict(
        {
            path: _decoded(partial(xr.decode_cf, groups[path]), groups[path], location)
            for path in paths
        }
    )


def _decoded(opener: Opener, raw: xr.Dataset, location: Location) -> xr.Dataset:
    """`raw` is the result with its times left as numbers."""
    version = raw.attrs[FORMAT_ATTRIBUTE]
    calendars = {name: v.attrs.get("calendar") for name, v in raw.variables.items()}
    _check_format(version, location)
    coders = dict.fromkeys(calendars, CFDatetimeCoder(time_unit="s"))  # or finer, as stored
    for name, calendar in calendars.items():
        if version >= CALENDAR_FORMAT and calendar not in (None, NUMPY_CALENDAR):
            require("cftime", "netcdf", f"A result in the {calendar} calendar")
            coders[name] = CFDatetimeCoder(use_cftime=True)
    ds = opener(decode_times=coders, decode_timedelta=CFTimedeltaCoder(decode_via_units=False))
    # Each kind of store gives text its own dtype.
    labels = (*_LABELS, *names_of_parts(ds))
    texts = [name for name in labels if name in ds.coords and ds[name].dtype.kind in "UT"]
    return restored(ds.assign_coords({name: ds[name].variable.astype(object) for name in texts}))
