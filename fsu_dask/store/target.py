"""Decide whether a result may be written to a place."""

import errno
import json
import os
import re
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr

from fsu_dask.errors import InputError, keeping_secrets
from fsu_dask.results.labelling import with_lists
from fsu_dask.results.lineage import check_succession
from fsu_dask.store import netcdf
from fsu_dask.store.additions import Described, Nodes, hollow_dataset, lost_additions
from fsu_dask.store.editions import OPENED_STAMP, stamp_of
from fsu_dask.store.install import ROOT_METADATA, recover, result_files, sole_access, staging
from fsu_dask.store.location import Address, Location, locate, names_netcdf
from fsu_dask.store.scratch_folder import PREFIX, Scratch
from fsu_dask.version import FORMAT_ATTRIBUTE

_ARRAY_FILE = re.compile(r"(?P<array>.+?)/(zarr\.json|c(/\d+)*)")
_FILE_MANAGER_LITTER = {".DS_Store", "Thumbs.db"}
_NO_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}


@dataclass(frozen=True)
class Target:
    """Where a result is to go. `nodes` is that result by its groups' paths, once it is known."""

    location: Location
    is_netcdf: bool
    overwrite: bool
    nodes: Nodes | None = None
    from_rows: bool = False

    @classmethod
    def of(cls, store: Address, overwrite: bool, nodes: Nodes | None = None) -> "Target":
        return cls(locate(store).followed(), names_netcdf(store), overwrite, nodes)

    def prepare(self) -> None:
        """Check that scratch can be made for this place, and clear up after killed runs."""
        if self.is_netcdf:
            netcdf.require_libraries()
        with access_errors(self.location, "write to"):
            if self.location.is_local:
                _check_local_folder(Path(self.location.path))
            elif not self.is_netcdf and self.location.is_file():
                self._stored_file()  # refuses it, before scratch is sought inside a file
            recover(self.location)

    @contextmanager
    def staging(self) -> Iterator[Scratch]:
        """A scratch folder for the result, unless it would be refused as things stand."""
        with keeping_secrets(self.location), _room_errors(self.location), ExitStack() as stack:
            with access_errors(self.location, "write to"):
                scratch = stack.enter_context(staging(self.location))
                with sole_access(scratch, self.location):
                    self.check_replaceable()
            yield scratch

    def check_replaceable(self) -> bool:
        """False for nothing or an empty folder, True for a result that may go, or else an error."""
        stored = self._stored_file() if self.location.is_file() else self._stored_folder()
        if stored is None:
            return False
        if self.nodes is not None or self.from_rows:
            self._check_additions(stored, self.nodes or {"": xr.Dataset()})
        if self.nodes is not None:
            check_succession(stored[""].attrs, with_lists(self.nodes[""].attrs), str(self.location))
        return True

    def _check_additions(self, stored: Nodes, new: Nodes) -> None:
        if not (lost := list(lost_additions(stored, new))):
            return
        # A Dataset that was opened from this very store lacks them because the user said so.
        if new[""].encoding.get(OPENED_STAMP, "") != stamp_of(root_file(self.location)):
            raise InputError(
                f"The output {self.location} holds {', '.join(map(repr, lost[:5]))}, which no job "
                "makes and which would be lost. Choose another output, or move the old one away."
            )

    def _stored_file(self) -> Nodes:
        stored = netcdf.outline(self.location) if self.is_netcdf else {}
        if list(stored) != [""] or FORMAT_ATTRIBUTE not in stored[""].attrs:
            what = "a file that holds more or other than a result" if self.is_netcdf else "a file"
            raise InputError(
                f"The output {self.location} is {what}, and is never replaced. "
                "Choose another output."
            )
        _check_overwrite(self.location, self.overwrite)
        return stored

    def _stored_folder(self) -> Nodes | None:
        target = self.location
        root = root_metadata(target)
        if root is None:
            names = target.children()
            if not target.is_local:
                names = [name for name in names if not name.startswith(PREFIX)]
            if not names:
                return None
            raise InputError(
                f"The output {target} exists and isn't an fsu-dask result, so it is never "
                "replaced. Choose another output."
            )
        _check_overwrite(target, self.overwrite)
        if self.is_netcdf and not target.is_local:
            raise InputError(
                f"The output {target} is a Zarr store, which a NetCDF file can't replace in one "
                "step. Remove it, or choose another output."
            )
        members = (root.get("consolidated_metadata") or {}).get("metadata", {})
        for name in target.files() if target.is_local else result_files(target):
            if not _belongs_to_result(name, members):
                raise InputError(
                    f"The output {target} holds {name}, which isn't part of the result and would "
                    "be lost. Move it away, or choose another output."
                )
        return _outline({"": root} | members)


def check_target(
    store: Address, overwrite: bool, inputs: Iterable[Address] = (), from_rows: bool = False
) -> None:
    """Raise InputError now if a result couldn't be saved to `store` after the computing.

    A result `from_rows` is known to carry no variable of the user's own, as a merged one may.

    >>> check_target("memory://check-example.zarr", overwrite=False, inputs=["flights.parquet"])
    """
    target = replace(Target.of(store, overwrite), from_rows=from_rows)
    for source in inputs:
        if target.location.holds(locate(source)):
            raise InputError(
                f"The output {target.location} is or holds the input {source}. "
                "Choose another output."
            )
    target.prepare()
    # At a URL, only a write shows whether writing is allowed.
    if not target.location.is_local or os.path.exists(target.location.path):
        with target.staging():
            pass


def _check_overwrite(target: Location, overwrite: bool) -> None:
    if not overwrite:
        raise InputError(
            f"The output {target} already exists. To replace it, pass overwrite=True "
            "(--overwrite on the command line), or choose another output."
        )


def _outline(members: dict[str, Any]) -> Nodes:
    """From the metadata of a store's groups and arrays, by their paths."""
    variables: dict[str, dict[str, Described]] = defaultdict(dict)
    for path, own in members.items():
        if own.get("node_type") == "array":
            group, _, name = path.rpartition("/")
            dims = [str(dim) for dim in own.get("dimension_names") or ()]
            variables[group][name] = dims, own.get("attributes", {})
    return {
        path: hollow_dataset(variables[path], own.get("attributes", {}))
        for path, own in members.items()
        if own.get("node_type") != "array"
    }


def root_file(location: Location) -> Location:
    """The file that is written whenever anything is added to the result."""
    return location if location.is_file() else location / ROOT_METADATA


def root_metadata(location: Location) -> dict[str, Any] | None:
    """The content of a finished result's zarr.json. None for anything that isn't one."""
    content = (location / ROOT_METADATA).read()
    try:
        root = json.loads(content or b"")
        return root if FORMAT_ATTRIBUTE in root["attributes"] else None
    except (ValueError, KeyError, TypeError):
        return None


@contextmanager
def access_errors(location: Location, action: str) -> Iterator[None]:
    """Report a refusal by the file system plainly. Each remote one has error types of its own."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if location.is_local and (not isinstance(error, OSError) or error.errno in _NO_ROOM):
            raise
        what = "path and its permissions" if location.is_local else "URL and your credentials"
        reason = str(error) or type(error).__name__
        raise InputError(f"Can't {action} {location}: {reason}. Check the {what}.") from error


@contextmanager
def _room_errors(location: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        remedy = "Nothing was saved. Make room for the result, or choose another output"
        raise OSError(error.errno, f"{error.strerror}. {remedy}", str(location)) from error


def _check_local_folder(path: Path) -> None:
    if os.path.realpath(path) == os.getcwd() or os.path.ismount(path):
        raise InputError(
            f"The output {path} is the current folder or a mount point, and is never replaced. "
            f"Name a new folder, such as {path / 'result.zarr'}."
        )
    ancestor = next(parent for parent in path.parents if parent.exists())
    if not ancestor.is_dir():
        raise InputError(f"Can't create {path}: {ancestor} is a file. Choose another output.")
    for folder in (ancestor, path):
        if folder.is_dir() and not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(
                f"Can't write to {path}: {folder} is read-only. Choose another output."
            )


def _belongs_to_result(name: str, arrays: Container[str]) -> bool:
    if name == ROOT_METADATA or name.rpartition("/")[2] in _FILE_MANAGER_LITTER:
        return True
    match = _ARRAY_FILE.fullmatch(name)
    return match is not None and match["array"] in arrays
