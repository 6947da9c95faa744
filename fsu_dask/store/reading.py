"""Open a stored result."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, cast

import xarray as xr
import zarr
from xarray.coders import CFDatetimeCoder, CFTimedeltaCoder

from fsu_dask.errors import InputError, keeping_secrets
from fsu_dask.inputs.calendars import NUMPY_CALENDAR
from fsu_dask.readers.paths import require
from fsu_dask.results.labelling import names_of_parts, restored
from fsu_dask.runtime.schedulers import active_client
from fsu_dask.runtime.visibility import check_inputs_visible
from fsu_dask.runtime.whole_chunks import arrays_of, written_whole
from fsu_dask.store import netcdf
from fsu_dask.store.editions import OPENED_STAMP, Edition, EditionStore, ReplacedError
from fsu_dask.store.install import ROOT_METADATA, recover
from fsu_dask.store.location import Address, Location, locate
from fsu_dask.store.target import access_errors, root_file, root_metadata
from fsu_dask.version import FORMAT_ATTRIBUTE, FORMAT_VERSION

Opener = Callable[..., xr.Dataset]  # takes xarray's keywords for decoding

_LABELS = ("axis", "response", "component")
_ATTEMPTS = 10  # to open a result that other runs keep replacing


def open_result(store: Address) -> xr.Dataset:
    """Open a saved result lazily, from Zarr or NetCDF, just as it was before saving.

    That of `pairs` is its DataTree, and a path into it, such as pairs.zarr/a/b, is one panel.
    Once the store is replaced, reading from the earlier result raises InputError.

    >>> import fsu_dask as fsu
    >>> ds = fsu.density([1.0, 2.0, 2.5], bandwidth=1, grid=8)
    >>> fsu.save(ds, "memory://example.zarr", overwrite=True)
    >>> fsu.open_result("memory://example.zarr").attrs["n_samples"]
    3
    """
    location = locate(store)
    with keeping_secrets(location.address):
        for _ in range(_ATTEMPTS - 1):
            with suppress(ReplacedError):
                return _open_current(location)
        return _open_current(location)


def _open_current(location: Location) -> xr.Dataset:
    with access_errors(location, "read"):
        root = Edition.of(location, root_file(location))
        if root.stamp is None:
            # A reader may lack the right to repair, and then reports what it found.
            with suppress(OSError, NotImplementedError):
                recover(location.followed())
            root = Edition.of(location, root_file(location))
        with root.reading():
            try:
                result = _open_file(root) if root.witness == location else _open_zarr(root)
            except InputError:
                raise
            except (ValueError, KeyError, TypeError, RuntimeError) as error:
                raise InputError(
                    f"The result {location} is damaged: {error}. Compute it again."
                ) from error
            check_inputs_visible(active_client(), [root.witness.address])
    result.encoding[OPENED_STAMP] = root.stamp
    return result


def _no_result(location: Location) -> InputError:
    return InputError(
        f"There is no finished fsu-dask result at {location}. Give the output of a job that "
        "ran to its end, or of fsu.save."
    )


def _open_file(edition: Edition) -> xr.Dataset:
    if not netcdf.holds_result(edition.location):
        raise _no_result(edition.location)
    raw = netcdf.open_raw(edition)
    return _decoded(partial(netcdf.open_decoded, raw, edition), raw, edition.location)


def _open_zarr(root: Edition) -> xr.Dataset:
    location = root.location
    if (metadata := root_metadata(location)) is None:
        raise _no_result(location)
    _check_format(metadata["attributes"][FORMAT_ATTRIBUTE], location)
    store = _edition_store(root)
    if metadata["attributes"].get("method") == "pairs":
        # Declared as a Dataset, so that callers with one result needn't narrow the type.
        return cast(xr.Dataset, _open_tree(store, location))
    consolidated = bool(metadata.get("consolidated_metadata"))
    opener = partial(xr.open_zarr, store, consolidated=consolidated, zarr_format=3)
    return _decoded(opener, opener(decode_times=False, decode_timedelta=False), location)


def _edition_store(root: Edition) -> EditionStore:
    location = root.location
    arrays = arrays_of(
        zarr.open_group(location.zarr_store(read_only=True), mode="r", zarr_format=3)
    )
    # Not the root or a coordinate, which xarray writes again when a user adds a variable.
    main = max(arrays, key=lambda path: (path.endswith("density"), arrays[path].ndim), default="")
    edition = Edition.of(location, (location / main if main else location) / ROOT_METADATA)
    if edition.stamp is None:
        raise ValueError(f"{main} is missing")
    return EditionStore(edition, root, written_whole(arrays))


def _check_format(version: object, location: Location) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{location} has format {version}, and this fsu-dask reads up to format "
            f"{FORMAT_VERSION}. Upgrade fsu-dask."
        )


def _open_tree(store: Any, location: Location) -> xr.DataTree:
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
        if version > 1 and calendar not in (None, NUMPY_CALENDAR):
            require("cftime", "netcdf", f"A result in the {calendar} calendar")
            coders[name] = CFDatetimeCoder(use_cftime=True)
    ds = opener(decode_times=coders, decode_timedelta=CFTimedeltaCoder(decode_via_units=False))
    for variable in ds.variables.values():
        # Or a copy made by xarray, which leaves out empty chunks, would pass for one of ours.
        variable.encoding.pop("compressors", None)
    # Each kind of store gives text its own dtype.
    labels = (*_LABELS, *names_of_parts(ds))
    texts = [name for name in labels if name in ds.coords and ds[name].dtype.kind in "UT"]
    return restored(ds.assign_coords({name: ds[name].variable.astype(object) for name in texts}))
