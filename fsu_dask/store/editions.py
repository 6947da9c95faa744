"""Tell the result that was opened from any that has taken its place since."""

import asyncio
import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from fsu_dask.errors import InputError, keeping_secrets
from fsu_dask.runtime.whole_chunks import WholeChunks
from fsu_dask.store.location import Location

# In the encoding of an opened Dataset: the stamp of its root, as it was opened.
OPENED_STAMP = "fsu_dask_stamp"

_MARK_BYTES = 64
# What file systems call the facts that change when a file is written, and not when it is read.
_FACTS = {"size", "etag", "generation", "lastmodified", "last_modified", "mtime", "created"}


class ReplacedError(InputError):
    """A result was read after another had taken its place."""


def marked(metadata: bytes) -> bytes:
    """JSON with random blanks after it. A file's time may be too coarse to tell two saves apart."""
    return metadata + bytes(b" \t"[byte % 2] for byte in secrets.token_bytes(_MARK_BYTES))


def make_newer(new: str, old: str) -> None:
    """For a local file that can't be marked, and is about to replace another."""
    before = os.stat(old).st_mtime_ns
    if os.stat(new).st_mtime_ns <= before:
        os.utime(new, ns=(before + 2 * 10**9,) * 2)  # the step of the coarsest clock, FAT's


def stamp_of(file: Location) -> str | None:
    """A text that changes whenever the file is written. None if there is no such file."""
    try:
        if not file.is_local:
            file.fs.invalidate_cache()
            facts = file.fs.info(file.path).items()
            return str(sorted((name, str(own)) for name, own in facts if name.lower() in _FACTS))
        with open(file.path, "rb") as stream:  # NFS may answer a bare stat from its cache
            status = os.fstat(stream.fileno())
            stream.seek(max(0, status.st_size - _MARK_BYTES))
            return f"{status.st_mtime_ns} {status.st_size} {stream.read().hex()}"
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


@dataclass(frozen=True)
class Edition:
    """What one save left at `location`. It is there as long as the file `witness` has `stamp`."""

    location: Location
    witness: Location
    stamp: str | None

    @classmethod
    def of(cls, location: Location, witness: Location) -> "Edition":
        return cls(location, witness, stamp_of(witness))

    def __dask_tokenize__(self) -> object:
        return self.witness.address, self.stamp

    def check(self) -> None:
        """Whatever was read before this passes was of this edition."""
        if (stamp := stamp_of(self.witness)) == self.stamp:
            return
        other = "changed" if stamp else "removed, or a worker can't see it"
        raise ReplacedError(
            f"The result {self.location} was replaced since it was opened, or {other}. Open it "
            "again. To keep a result while its store changes, call its load() first."
        )

    @contextmanager
    def reading(self) -> Iterator[None]:
        with keeping_secrets(self.location):
            try:
                yield
            finally:
                self.check()


class EditionStore(WholeChunks):
    """A Zarr store that gives one edition or an error. Its Dask keys are those of `root`."""

    def __init__(self, edition: Edition, root: Edition, complete: Collection[str]) -> None:
        place = edition.location
        super().__init__(place.zarr_store(read_only=True), place.address, complete)
        self.edition, self.root = edition, root

    def __dask_tokenize__(self) -> object:
        return self.root.__dask_tokenize__()

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        with keeping_secrets(self.address):
            try:
                return await super().get(key, prototype, byte_range)
            finally:
                await asyncio.to_thread(self.edition.check)
