"""Move a finished result from scratch to its target, and settle a move that was cut short."""

import ctypes
import errno
import json
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from fsu_dask.runtime.scratch import temporary_folder
from fsu_dask.store.claims import CLAIM, claim, release
from fsu_dask.store.editions import make_newer
from fsu_dask.store.location import PARALLEL_REQUESTS, Location, locate
from fsu_dask.store.scratch_folder import PREFIX, Scratch, ended_beside, scratches_of

# Without this file, no Zarr reader opens a store.
ROOT_METADATA = "zarr.json"

# Entries of a scratch folder.
_SET_ASIDE = "old"
_TO_REPLACE = "replacing.json"

_AT_FDCWD = -100
_SWAP = 2  # RENAME_EXCHANGE on Linux, RENAME_SWAP on macOS
_UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EPERM}


@contextmanager
def staging(target: Location) -> Iterator[Scratch]:
    """A scratch folder for `target` that is gone afterwards, whatever happens in the block."""
    scratch = Scratch.plan(target)
    try:
        with scratch.kept_alive():
            yield scratch
        scratch.remove()
    except BaseException:
        try:
            _repair(scratch, target)
            release(scratch)
            scratch.remove()
        except BaseException:
            # The folder may hold the only whole copy, and the first error is the one to report.
            with suppress(Exception):
                scratch.give_up()
        raise


@contextmanager
def sole_access(scratch: Scratch, target: Location) -> Iterator[None]:
    """In the block, `target` is whole and no other run changes it.

    After an error the claim lasts until `staging` has repaired the target.
    """
    claim(scratch, target)
    for other in _dead_runs(target):
        with suppress(PermissionError):
            _repair(other, target)
    yield
    release(scratch)


def recover(target: Location) -> None:
    """Wait for or repair a move to `target` that is under way, and remove dead runs' scratch."""
    dead = _dead_runs(target)
    # Those of other targets only if they are surely dead, and hold nobody's only copy.
    dead += [other for other in ended_beside(target) if not _is_moving(other)]
    # Only then is anything written: the disk may be full of what is about to be removed.
    if any(map(_is_moving, scratches_of(target))):
        with staging(target) as scratch, sole_access(scratch, target):
            pass
    for scratch in dead:
        # Another user's scratch in a shared folder is theirs to remove.
        with suppress(PermissionError):
            scratch.remove()


@contextmanager
def temporary_place() -> Iterator[Location]:
    """A private, unused path in the temporary folder. After a kill, a later run removes it."""
    clear_temporary_folder()
    with staging(_temporary_target()) as scratch:
        os.chmod(scratch.folder.path, 0o700)
        yield scratch.new


def clear_temporary_folder() -> None:
    """Remove what killed runs have left there."""
    with suppress(OSError):  # a run that needs no temporary folder may have none
        for scratch in ended_beside(_temporary_target()):
            with suppress(PermissionError):
                scratch.remove()


def is_metadata(name: str) -> bool:
    return name.rpartition("/")[2] == ROOT_METADATA


def result_files(target: Location) -> list[str]:
    return [name for name in target.files() if not name.startswith(PREFIX)]


def install(scratch: Scratch, target: Location, check: Callable[[], bool]) -> None:
    """Put the new result in place. `check` looks at the target again: is a result to replace?"""
    if target.is_local:
        _flush_tree(scratch.new.path)
    with sole_access(scratch, target):
        replace = check()
        if target.is_local:
            _rename_into_place(scratch, target, replace)
            _flush(os.path.dirname(target.path))  # before the old result is removed
            return
        old_files = result_files(target)
        (scratch.folder / _TO_REPLACE).write(json.dumps(old_files).encode())
        target.remove_files([ROOT_METADATA])
        _copy_into_place(scratch, target, old_files)


def exchange(first: str, second: str) -> bool:
    """Swap two folders in one step. False if the system or the file system can't."""
    if sys.platform == "win32":
        return False
    libc = ctypes.CDLL(None, use_errno=True)
    if hasattr(libc, "renameat2"):
        failed = libc.renameat2(
            _AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _SWAP
        )
    elif hasattr(libc, "renamex_np"):
        failed = libc.renamex_np(os.fsencode(first), os.fsencode(second), _SWAP)
    else:
        return False
    code = ctypes.get_errno()
    if failed and code not in _UNSUPPORTED:
        raise OSError(code, os.strerror(code), second)
    return not failed


def _flush_tree(top: str) -> None:
    """Or a power cut could keep the rename and lose the content."""
    inside = [
        os.path.join(folder, name)
        for folder, folders, files in os.walk(top)
        for name in (*files, *folders)
    ]
    with ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:  # a journal commits those together
        list(pool.map(_flush, [*inside, top]))


def _flush(path: str) -> None:
    try:
        descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    except PermissionError:  # a folder on Windows, or what a worker of another user wrote
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    finally:
        os.close(descriptor)


def _rename_into_place(scratch: Scratch, target: Location, replace: bool) -> None:
    if os.path.exists(target.path) and os.path.isdir(target.path) == os.path.isdir(
        scratch.new.path
    ):
        shutil.copymode(target.path, scratch.new.path)
    if os.path.isfile(scratch.new.path) and not os.path.isdir(target.path):
        _move_file(scratch.new.path, target.path, replace)
    elif not replace:
        # Both calls fail, and so replace nothing, if another run got there first.
        with suppress(FileNotFoundError):
            os.rmdir(target.path)
        os.rename(scratch.new.path, target.path)
    elif not exchange(scratch.new.path, target.path):
        os.rename(target.path, (scratch.folder / _SET_ASIDE).path)
        os.rename(scratch.new.path, target.path)


def _move_file(source: str, target: str, replace: bool) -> None:
    if replace:
        make_newer(source, target)
    else:
        try:
            os.link(source, target)  # fails, unlike a rename, if another run got there first
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
    os.replace(source, target)


def _copy_into_place(scratch: Scratch, target: Location, old_files: list[str]) -> None:
    """Safe to repeat: the staged copy stays whole until the target is."""
    new_files = set(scratch.new.files()) - {ROOT_METADATA}
    # An array's metadata goes before any chunk changes, so that those who read it notice.
    target.remove_files(filter(is_metadata, old_files))
    target.remove_files(name for name in set(old_files) - new_files if not is_metadata(name))
    scratch.new.copy_files(new_files, target)
    scratch.new.copy_files([ROOT_METADATA], target)
    scratch.folder.remove_files([_TO_REPLACE])


def _temporary_target() -> Location:
    return locate(temporary_folder()) / "fsu-dask-temporary"


def _dead_runs(target: Location) -> list[Scratch]:
    dead = []
    for scratch in scratches_of(target):
        with suppress(PermissionError):
            dead += [] if scratch.is_live() else [scratch]
    return dead


def _is_moving(scratch: Scratch) -> bool:
    with suppress(PermissionError):
        return bool({CLAIM, _SET_ASIDE, _TO_REPLACE} & set(scratch.folder.children()))
    return False


def _repair(scratch: Scratch, target: Location) -> None:
    """Undo or finish the move that `scratch` was in the middle of, if any."""
    if target.is_local:
        set_aside = (scratch.folder / _SET_ASIDE).path
        between_renames = os.path.isdir(set_aside) and os.path.exists(scratch.new.path)
        if between_renames and not target.children():
            os.rename(set_aside, target.path)
    elif (old_files := (scratch.folder / _TO_REPLACE).read()) is not None:
        if (target / ROOT_METADATA).read() is None:
            _copy_into_place(scratch, target, json.loads(old_files))
        # Before any staged file goes, so that a partial copy is never taken for a whole one.
        scratch.folder.remove_files([_TO_REPLACE])
