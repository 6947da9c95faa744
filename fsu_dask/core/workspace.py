"""Buffers that each thread reuses from slab to slab, since fresh pages are slow."""

import math
import threading
from typing import Any

import numpy as np


class Workspace(threading.local):
    def __init__(self) -> None:
        self.buffers: dict[str, np.ndarray] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, ()

    def zeros(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """Zeros that stay valid until this thread asks for `name` again."""
        size = math.prod(shape)
        if name in self.buffers and len(self.buffers[name]) >= size:
            array = self.buffers[name][:size]
            array.view(np.uint8).fill(0)  # bytes take NumPy's memset path
        else:
            self.buffers.pop(name, None)
            self.buffers[name] = np.zeros(size + size // 8)
            array = self.buffers[name][:size]
        return array.reshape(shape)
