"""Single output files: checked before any computing, and written whole or not at all."""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import IO

from fsu_dask.errors import InputError

PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
TABLE_SUFFIXES = (".csv", ".parquet")


def is_url(path: str) -> bool:
    return re.match(r"([\w+.-]+::)*[A-Za-z][\w+.-]+://", path) is not None


def suffix_of(path: str) -> str:
    return Path(path.partition("?")[0] if is_url(path) else path).suffix.lower()


def _local_path(path: str) -> Path | None:
    if path.startswith(("file://", "local://")):
        path = path.partition("://")[2]
    return None if is_url(path) else Path(os.path.realpath(os.path.expanduser(path)))


def _exists_error(target: str) -> InputError:
    return InputError(f"{target} exists. Choose another name, or add --overwrite to replace it.")


def _lies_in(target: str, other: str) -> bool:
    """Whether `target` is `other` under any name, or inside it."""
    inner, outer = _local_path(target), _local_path(other)
    if inner is None or outer is None:
        return f"{target}/".startswith(other.rstrip("/") + "/")
    return inner.is_relative_to(outer) or (
        inner.exists() and outer.exists() and inner.samefile(outer)
    )


def check_file(
    target: str, suffixes: Collection[str], overwrite: bool, protected: Sequence[str]
) -> None:
    """Refuse a file that can't or mustn't be written. `protected` are inputs and stores."""
    if suffix_of(target) not in suffixes:
        *others, last = suffixes
        raise InputError(f"{target} must end in {', '.join(others)} or {last}.")
    for other in protected:
        if _lies_in(target, other):
            raise InputError(f"Writing {target} would change {other}. Choose another name.")
    path = _local_path(target)
    if path is None:
        from fsu_dask.store.location import locate
        from fsu_dask.store.target import access_errors

        remote = locate(target)
        with access_errors(remote, "write"):
            exists = remote.fs.exists(remote.path)
    else:
        exists = path.exists()
        if exists and not path.is_file():
            raise InputError(f"{target} exists and is not a plain file. Choose another name.")
        folder = next(parent for parent in path.parents if parent.exists())
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(f"Can't write {target} in {folder}: {error.strerror}.") from None
    if exists and not overwrite:
        raise _exists_error(target)


@contextlib.contextmanager
def whole_file(target: str, overwrite: bool) -> Iterator[IO[bytes]]:
    """A stream whose content becomes `target` only if the block ends without an error."""
    from fsu_dask.store.install import install, recover, staging, temporary_place
    from fsu_dask.store.location import locate
    from fsu_dask.store.scratch_folder import PREFIX

    place = locate(target).followed()
    if not place.is_local:
        with temporary_place() as draft:
            with open(draft.path, "xb") as stream:
                yield stream
            place.fs.put_file(draft.path, place.path)
        return

    def is_there() -> bool:
        """The file may have appeared while we were computing."""
        if (exists := os.path.exists(place.path)) and not overwrite:
            raise _exists_error(target)
        return exists

    try:
        recover(place)
        with staging(place) as scratch:
            with open(scratch.new.path, "xb") as stream:
                if os.path.exists(place.path):  # it may be private
                    shutil.copymode(place.path, scratch.new.path)
                yield stream
            install(scratch, place, is_there)
    except OSError as error:
        if error.filename is None or PREFIX in str(error.filename):
            error.filename = target
        raise
