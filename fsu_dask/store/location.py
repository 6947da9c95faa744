"""A folder given as a path or an fsspec URL, and the few file operations a store needs."""

import os
import shutil
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import fsspec
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import FsspecStore, LocalStore

from fsu_dask.errors import InputError, without_credentials

Address = str | os.PathLike[str]

PARALLEL_REQUESTS = 16


@dataclass(frozen=True)
class Location:
    """`address` is an absolute path or a URL. `path` is its name within `fs`.

    Links stay as they were given, since a worker may resolve them in its own way.
    Names are always taken literally: fsspec's bulk methods would read `[m]` as a pattern.
    """

    address: str
    fs: fsspec.AbstractFileSystem
    path: str

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def _has_folders(self) -> bool:
        # The asynchronous file systems are the object stores, where makedirs creates buckets.
        return not self.fs.async_impl

    def __str__(self) -> str:
        return self.address

    def __repr__(self) -> str:
        return f"Location({without_credentials(self.address)!r})"  # workers log it

    def __truediv__(self, name: str) -> "Location":
        return Location(
            f"{self.address.rstrip('/')}/{name}", self.fs, f"{self.path.rstrip('/')}/{name}"
        )

    @property
    def parent(self) -> "Location":
        return Location(self.address.rpartition("/")[0], self.fs, self.path.rpartition("/")[0])

    @property
    def real_path(self) -> str:
        """The same for all names of a place, on this machine."""
        return Path(os.path.realpath(self.path)).as_posix() if self.is_local else self.path

    def followed(self) -> "Location":
        """Under a name whose last part is the entry itself, as a rename needs it."""
        if not self.is_local:
            return self
        path = Path(self.path)
        if path.is_symlink():
            path = path.parent / path.readlink()
        if path.is_symlink() or path.name == "..":
            path = Path(self.real_path)
        return locate(path)

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this folder or lies inside it."""
        is_inside = f"{other.real_path}/".startswith(f"{self.real_path.rstrip('/')}/")
        return type(self.fs) is type(other.fs) and is_inside

    def zarr_store(self, *, read_only: bool) -> LocalStore | FsspecStore:
        if self.is_local:
            return LocalStore(self.path, read_only=read_only)
        # Zarr's own asynchronous session is never closed, and says so when Python exits.
        wrapped = AsyncFileSystemWrapper(self.fs, asynchronous=True)
        return FsspecStore(wrapped, path=self.path, read_only=read_only)

    def read(self) -> bytes | None:
        """The content of this file, or None if there is no such file."""
        try:
            return self.fs.cat_file(self.path)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, content: bytes) -> None:
        self.make_parent()
        self.fs.pipe_file(self.path, content)

    def is_file(self) -> bool:
        self.fs.invalidate_cache()
        return self.fs.isfile(self.path)

    def children(self) -> list[str]:
        """The names of the files and folders directly inside."""
        self.fs.invalidate_cache()
        try:
            if self.is_local:
                return os.listdir(self.path)
            return self._relative(self.fs.ls(self.path, detail=False))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def files(self) -> list[str]:
        """The relative names of the files at any depth."""
        self.fs.invalidate_cache()
        return self._relative(path for path in self.fs.find(self.path) if not path.endswith("/"))

    def copy_files(self, names: Iterable[str], destination: "Location") -> None:
        def copy(name: str) -> None:
            (destination / name).make_parent()
            self.fs.cp_file((self / name).path, (destination / name).path)

        with ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
            list(pool.map(copy, names))

    def remove_files(self, names: Iterable[str]) -> None:
        def remove(name: str) -> None:
            with suppress(FileNotFoundError):
                self.fs.rm_file((self / name).path)

        with ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
            list(pool.map(remove, names))

    def remove_tree(self) -> None:
        if self.is_local:
            shutil.rmtree(self.path, ignore_errors=True)
            return
        self.remove_files(self.files())
        if self._has_folders:
            for folder in sorted({self.path, *self.fs.find(self.path, withdirs=True)})[::-1]:
                with suppress(OSError):
                    self.fs.rmdir(folder)

    def make_parent(self) -> None:
        if self._has_folders:
            self.fs.makedirs(self.path.rpartition("/")[0], exist_ok=True)

    def _relative(self, paths: Iterable[str]) -> list[str]:
        prefix = self.path.rstrip("/") + "/"
        names = (path[len(prefix) :].rstrip("/") for path in paths if path.startswith(prefix))
        return [name for name in names if name]


def locate(address: Address) -> Location:
    """A path or URL, so that it means the same on a worker with another directory."""
    text = os.fspath(address) if isinstance(address, str | os.PathLike) else None
    if not isinstance(text, str) or not text:
        raise InputError(f"The store must be a path or a URL such as 'a.zarr', not {address!r}.")
    if "://" in text:
        fs, path = _open_file_system(text)
        if not isinstance(fs, LocalFileSystem):
            return Location(text.rstrip("/"), fs, path.rstrip("/"))
        text = path
    path = Path(os.path.expanduser(text)).absolute().as_posix()
    return Location(path, LocalFileSystem(), path)


def names_netcdf(address: object) -> bool:
    return str(address).lower().endswith(".nc")


def _open_file_system(url: str) -> tuple[fsspec.AbstractFileSystem, str]:
    try:
        return fsspec.url_to_fs(url)
    except ImportError as error:
        if url.startswith(("s3://", "s3a://")):
            remedy = 'Run `pip install ".[s3]"` in your clone of fsu-dask.'
        else:
            remedy = f"{error}."
        raise InputError(f"{url} needs a package that isn't installed. {remedy}") from error
    except (ValueError, TypeError, OSError) as error:
        raise InputError(f"Can't use the URL {url}: {error}. Check its spelling.") from error
