"""How long the main thread holds Python's lock. Compiled code looks at each tick of a timer."""

import ctypes
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
from numba import types

from fsu_dask.simd.lanes import INT, instruction

_TICK_SECONDS = 0.0005
_holds_lock = ctypes.CFUNCTYPE(ctypes.c_int)(("PyGILState_Check", ctypes.pythonapi))
_TICKS = np.zeros(2, np.int64)  # without the lock, and with it
_TICKS_AT = _TICKS.ctypes.data
_set_handler = ctypes.CDLL(None).signal
_set_handler.argtypes = ctypes.c_int, ctypes.c_void_p


@instruction(types.none)
def _count_at(builder: Any, address: Any) -> None:
    count = builder.inttoptr(address, INT.as_pointer())
    builder.store(builder.add(builder.load(count), INT(1)), count)


@numba.cfunc(types.void(types.intc))
def _tick(_signal: int) -> None:
    """A handler in Python would wait for the lock, and so always find it held."""
    _count_at(_TICKS_AT + 8 * _holds_lock())


@contextmanager
def ticking() -> Iterator[np.ndarray]:
    """The array counts the ticks without the lock, and those with it."""
    _set_handler(signal.SIGALRM, _tick.address)
    signal.setitimer(signal.ITIMER_REAL, _TICK_SECONDS, _TICK_SECONDS)
    try:
        yield _TICKS
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
