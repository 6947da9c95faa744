"""A file for HDF5, which can't be closed after a failed write and then crashes the process."""

import io
import os
from typing import Any


class ForgivingFile(io.RawIOBase):
    """From the first failure on, writes are kept in memory. That failure is raised on closing."""

    def __init__(self, path: str) -> None:
        self._file = io.FileIO(path, "w+")
        self._failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def __exit__(self, *_: Any) -> None:
        self._file.close()
        self.raise_failure()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and self._failure is None:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._failure = error.with_traceback(None)
        if rest:
            self._unwritten.append((self.tell(), bytes(rest)))
            self.seek(len(rest), os.SEEK_CUR)
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self.tell()
        view[:] = self._file.read(len(view)).ljust(len(view), b"\0")
        for at, data in self._unwritten:
            low, high = max(at, start), min(at + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - at : high - at]
        self.seek(start + len(view))
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return size or 0
