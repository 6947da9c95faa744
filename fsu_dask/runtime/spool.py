"""Spilling for the embedded schedulers, which have none of their own."""

import sys
import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fsu_dask.runtime.scratch import ScratchFile


class Spool:
    """Keeps arrays in memory up to an allowance, and the rest in a scratch file."""

    def __init__(self, allowance: int) -> None:
        self._allowance, self._lock = allowance, threading.Lock()
        self._file: ScratchFile | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # A result planned for threads may be computed on workers, which spill by themselves.
        return Spool, (sys.maxsize,)

    def keep(self, values: "Stored") -> "Stored":
        array = np.asarray(values)
        with self._lock:
            if array.nbytes <= self._allowance:
                self._allowance -= array.nbytes
                return array
            self._allowance = 0
            file = self._file = self._file or ScratchFile()
        place = file.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
        return Spooled(file, place, array.shape, array.nbytes, array.dtype)


@dataclass(frozen=True)
class Spooled:
    file: ScratchFile
    place: int
    shape: tuple[int, ...]
    nbytes: int
    dtype: np.dtype

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.file.read_into(self.place, np.empty(self.shape, self.dtype))

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (np.asarray(self),)


Stored = np.ndarray | Spooled


def rows_of(stored: Stored, first: int, end: int) -> Stored:
    """Some rows, which stay where they are."""
    if isinstance(stored, np.ndarray):
        return stored[first:end]
    size, shape = stored.nbytes // stored.shape[0], (end - first, *stored.shape[1:])
    return replace(
        stored, place=stored.place + first * size, shape=shape, nbytes=(end - first) * size
    )


def kept(spool: Spool | None, values: Stored) -> Stored:
    """Workers have no spool, since they spill by themselves."""
    return values if spool is None else spool.keep(values)
