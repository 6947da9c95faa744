"""Buffers that tasks reuse, one after another, since fresh pages are slow."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np


class _Shelf:
    """The sets of buffers that no thread holds. They are made as they are first needed."""

    def __init__(self, n_sets: int) -> None:
        self.n_sets, self.turns = n_sets, threading.Semaphore(n_sets)
        self.spare: list[dict[str, np.ndarray]] = []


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

    @contextmanager
    def turn(self) -> Iterator[None]:
        with self._shelf.turns:
            with suppress(IndexError):
                self.buffers = self._shelf.spare.pop()
            try:
                yield
            finally:
                self._shelf.spare.append(self.buffers)
                self.buffers = {}

    def empty(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """An array on a cache-line boundary, valid until the turn ends or `name` is asked for."""
        size = math.prod(shape)
        if name not in self.buffers or len(self.buffers[name]) < size:
            self.buffers.pop(name, None)
            self.buffers[name] = aligned(size + size // 8)
        return self.buffers[name][:size].reshape(shape)

    def zeros(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        array = self.empty(name, shape)
        array.reshape(-1).view(np.uint8).fill(0)  # bytes take NumPy's memset path
        return array


def aligned(size: int, allocate: Callable[[int], np.ndarray] = np.empty) -> np.ndarray:
    memory = allocate(size + 8)
    skip = -memory.__array_interface__["data"][0] // 8 % 8
    return memory[skip : skip + size]
