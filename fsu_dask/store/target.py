"""Decide whether a result may be written to a place."""

import errno
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.results.labelling import with_lists
from fsu_dask.results.lineage import check_succession
from fsu_dask.store import netcdf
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
    nodes: Mapping[str, xr.Dataset] | None = None

    @classmethod
    def of(
        cls, store: Address, overwrite: bool, nodes: Mapping[str, xr.Dataset] | None = None
    ) -> "Target":
        return cls(locate(store), names_netcdf(store), overwrite, nodes)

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
        with ExitStack() as stack:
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
        if self.nodes is not None:
            before, after = with_lists(stored), with_lists(self.nodes[""].attrs)
            check_succession(before, after, str(self.location))
        return True

    def _stored_file(self) -> Mapping[Any, Any]:
        stored = netcdf.outline(self.location) if self.is_netcdf else {}
        if list(stored) != [""] or FORMAT_ATTRIBUTE not in stored[""].attrs:
            what = "a file that holds more or other than a result" if self.is_netcdf else "a file"
            raise InputError(
                f"The output {self.location} is {what}, and is never replaced. "
                "Choose another output."
            )
        _check_overwrite(self.location, self.overwrite)
        return stored[""].attrs

    def _stored_folder(self) -> Mapping[Any, Any] | None:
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
        arrays = set((root.get("consolidated_metadata") or {}).get("metadata", ()))
        for name in target.files() if target.is_local else result_files(target):
            if not _belongs_to_result(name, arrays):
                raise InputError(
                    f"The output {target} holds {name}, which isn't part of the result and would "
                    "be lost. Move it away, or choose another output."
                )
        return root["attributes"]


def check_target(store: Address, overwrite: bool, inputs: Iterable[Address] = ()) -> None:
    """Raise InputError now if a result couldn't be saved to `store` after the computing.

    >>> check_target("memory://check-example.zarr", overwrite=False, inputs=["flights.parquet"])
    """
    target = Target.of(store, overwrite)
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


def _check_local_folder(path: Path) -> None:
    if path == Path.cwd() or os.path.ismount(path):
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


def _belongs_to_result(name: str, arrays: set[str]) -> bool:
    if name == ROOT_METADATA or name.rpartition("/")[2] in _FILE_MANAGER_LITTER:
        return True
    match = _ARRAY_FILE.fullmatch(name)
    return match is not None and match["array"] in arrays
