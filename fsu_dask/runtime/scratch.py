"""Scratch files that have no name on disk, so that even a kill leaves nothing behind."""

import mmap
import os
import tempfile
import threading
import weakref
from typing import Any

import numpy as np

_MEMORY_BYTES = 2**22


def temporary_folder() -> str:
    import dask

    folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    # Many Linux systems keep /tmp in memory, and have /var/tmp for large files.
    if folder == "/tmp" and is_in_memory(folder) and os.access("/var/tmp", os.W_OK):
        return "/var/tmp"
    os.makedirs(folder, exist_ok=True)
    return str(folder)


def is_in_memory(folder: str) -> bool:
    import psutil

    inside = os.path.join(os.path.realpath(folder), "")
    mounts = psutil.disk_partitions(all=True)
    above = [mount for mount in mounts if inside.startswith(os.path.join(mount.mountpoint, ""))]
    nearest = max(above, key=lambda mount: len(mount.mountpoint), default=None)
    return nearest is not None and nearest.fstype in ("tmpfs", "ramfs")


class ScratchFile:
    """Bytes appended and read back by any thread. The first few stay in memory."""

    def __init__(self) -> None:
        # Buffered, since a raw file may read or write only a part of what it is asked to.
        self._file = tempfile.SpooledTemporaryFile(  # noqa: SIM115
            _MEMORY_BYTES, dir=temporary_folder()
        )
        self._lock = threading.Lock()
        self.size = 0
        weakref.finalize(self, self._file.close)

    def append(self, data: Any, alignment: int = 1) -> int:
        """Returns where the data starts."""
        view = memoryview(data)
        with self._lock:
            start = self._file.seek(self.size + -self.size % alignment)
            if start + view.nbytes > _MEMORY_BYTES:  # or it would be copied in memory first
                self._file.rollover()
            self._file.write(view)
            self._file.flush()
            self.size = self._file.tell()
        return start

    def array(self, start: int, size: int, dtype: np.dtype) -> np.ndarray:
        """Mapped, which saves a copy. Changes to the array don't reach the file."""
        if not size:
            return np.empty(0, dtype)
        skip = start % mmap.ALLOCATIONGRANULARITY
        with self._lock:
            descriptor = self._file.fileno()
            self._file.flush()
        length = skip + size * dtype.itemsize
        pages = mmap.mmap(descriptor, length, access=mmap.ACCESS_COPY, offset=start - skip)
        return np.frombuffer(pages, dtype, size, skip)

    def read(self, start: int, stop: int) -> bytes:
        with self._lock:
            self._file.seek(start)
            return self._file.read(stop - start)

    def read_into(self, start: int, array: np.ndarray) -> np.ndarray:
        """Unlike a mapping's pages, the copy is given back as soon as it is dropped."""
        view = array.reshape(-1).view(np.uint8).data
        with self._lock:
            self._file.seek(start)
            if self._file.readinto(view) < len(view):
                raise OSError("The scratch file is shorter than what was written to it.")
        return array
