"""Decide whether a result may be written to a place."""

import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fsu_dask.errors import InputError
from fsu_dask.store import netcdf
from fsu_dask.store.install import (
    ROOT_METADATA,
    is_being_replaced,
    recover,
    result_files,
    staging,
)
from fsu_dask.store.location import Address, Location, locate
from fsu_dask.store.scratch_folder import PREFIX, SILENCE_SECONDS
from fsu_dask.version import FORMAT_ATTRIBUTE

_ARRAY_FILE = re.compile(r"(?P<array>.+?)/(zarr\.json|c(/\d+)*)")
_FILE_MANAGER_LITTER = {".DS_Store", "Thumbs.db"}


def check_target(store: Address, overwrite: bool, inputs: Iterable[Address] = ()) -> None:
    """Raise InputError now if a result couldn't be saved to `store` after the computing.

    >>> check_target("memory://check-example.zarr", overwrite=False, inputs=["flights.parquet"])
    """
    target = locate(store)
    for source in inputs:
        if target.holds(locate(source)):
            raise InputError(
                f"The output {target} is or holds the input {source}. Choose another output."
            )
    is_netcdf = netcdf.names_netcdf(store)
    if is_netcdf:
        netcdf.require_libraries()
    home = scratch_home(target, is_netcdf)
    with access_errors(target, "write to"):
        if target.is_local:
            _check_local_folder(Path(target.path))
        recover(home)
        if not target.is_local and is_being_replaced(target):
            raise InputError(
                f"Another run is writing {target}. Choose another output, or if that run was "
                f"killed, try again in {SILENCE_SECONDS // 60} minutes."
            )
        check_replaceable(target, overwrite, is_netcdf)
        if not target.is_local:
            with staging(home):  # only a write shows whether writing is allowed
                pass


def scratch_home(target: Location, is_netcdf: bool) -> Location:
    """What to stage for. At a URL the scratch lies inside that, which a file doesn't allow."""
    return target.parent if is_netcdf and not target.is_local else target


def check_replaceable(target: Location, overwrite: bool, is_netcdf: bool = False) -> bool:
    """False for nothing or an empty folder, True for a result that may go, and else an error."""
    if target.is_file():
        if not (is_netcdf and netcdf.holds_result(target, and_no_more=True)):
            what = "a file that holds more or other than a result" if is_netcdf else "a file"
            raise InputError(
                f"The output {target} is {what}, and is never replaced. Choose another output."
            )
        _check_overwrite(target, overwrite)
        return True
    root = root_metadata(target)
    if root is None:
        names = target.children()
        if not target.is_local:
            names = [name for name in names if not name.startswith(PREFIX)]
        if not names:
            return False
        raise InputError(
            f"The output {target} exists and isn't an fsu-dask result, so it is never replaced. "
            "Choose another output."
        )
    _check_overwrite(target, overwrite)
    if is_netcdf and not target.is_local:
        raise InputError(
            f"The output {target} is a Zarr store, which a NetCDF file can't replace in one step. "
            "Remove it, or choose another output."
        )
    arrays = set((root.get("consolidated_metadata") or {}).get("metadata", ()))
    for name in target.files() if target.is_local else result_files(target):
        if not _belongs_to_result(name, arrays):
            raise InputError(
                f"The output {target} holds {name}, which isn't part of the result and would be "
                "lost. Move it away, or choose another output."
            )
    return True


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
        if location.is_local and not isinstance(error, OSError):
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
