"""Buffers that tasks reuse, one after another, since fresh pages are slow."""

import math
import queue
import threading
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from fsu_dask.simd.packing import address_of

_LINE, _HUGE_PAGE = 2**3, 2**18  # in values
_MOST_SETS = 1024  # no machine runs more threads


class _Shelf:
    """The sets of buffers that no thread holds. They are made as they are first needed."""

    def __init__(self, n_sets: int) -> None:
        self.n_sets, self.spare = n_sets, list[dict[str, np.ndarray]]()
        self.turns = queue.SimpleQueue[None]()  # a semaphore that runs no Python
        for _ in range(min(n_sets, _MOST_SETS)):
            self.turns.put(None)


class Workspace(threading.local):
    """Of `n_threads`, at most `n_sets` hold buffers at a time. The others wait their turn."""

    def __init__(self, shelf: _Shelf, n_threads: int) -> None:
        self._shelf, self.n_threads = shelf, n_threads
        self.buffers: dict[str, np.ndarray] = {}

    @classmethod
    def of(cls, n_sets: int, n_threads: int) -> "Workspace":
        return cls(_Shelf(n_sets), n_threads)

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace.of, (self._shelf.n_sets, self.n_threads)

    def turn(self) -> Self:
        """A context in which this thread holds a set of buffers."""
        return self

    def __enter__(self) -> None:
        self._shelf.turns.get()
        try:
            self.buffers = self._shelf.spare.pop()
        except IndexError:
            self.buffers = {}

    def __exit__(self, *_error: object) -> None:
        self._shelf.spare.append(self.buffers)
        self.buffers = {}
        self._shelf.turns.put(None)

    def empty(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """An array on a cache-line boundary, valid until the turn ends or `name` is asked for."""
        size, buffers = math.prod(shape), self.buffers
        if name not in buffers or len(buffers[name]) < size:
            buffers.pop(name, None)
            buffers[name] = aligned(size + size // 8)
        return np.ndarray(shape, float, buffers[name])

    def zeros(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        array = self.empty(name, shape)
        np.ndarray(array.nbytes, np.uint8, array).fill(0)  # bytes take NumPy's memset path
        return array


def aligned(size: int, allocate: Callable[[int], np.ndarray] = np.empty) -> np.ndarray:
    """It starts on a cache line. A large one lies in whole huge pages, which are freed sooner."""
    unit = _HUGE_PAGE if size >= 8 * _HUGE_PAGE else _LINE
    memory = allocate(size + -size % unit + unit)
    skip = -address_of(memory) // 8 % unit
    return memory[skip : skip + size]
