"""How every loop is compiled: without the GIL, on one thread, cached on disk."""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import locket
import numba


def compiled(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use. There is no fastmath: it would delete compensation."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package nor the user's cache folder can be written
        return numba.njit(**options)(function)
    _guard_cache(getattr(dispatcher, "_cache", None))
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a compiled loop, merged into its caller."""
    return numba.njit(nogil=True, error_model="numpy", forceinline=True)(function)


def _guard_cache(cache: Any) -> None:
    """Let processes take turns at a function's cache, and carry on if it is damaged or full.

    Numba numbers its data files from an index that it updates without a lock, so workers that
    start cold together could file one signature's code under another.
    """
    if cache is None:
        return

    def in_turn(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            with suppress(Exception), ExitStack() as stack:
                with suppress(OSError):
                    stack.enter_context(locket.lock_file(os.path.join(cache.cache_path, "lock")))
                return method(*arguments)
            return None

        return call

    cache.load_overload = in_turn(cache.load_overload)
    cache.save_overload = in_turn(cache.save_overload)
