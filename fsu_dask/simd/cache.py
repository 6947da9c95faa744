"""Numba's cache on disk, made safe for upgrades, crowds of workers and read-only installations."""

import hashlib
import inspect
import os
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import locket
import numba
from numba.core import caching

from fsu_dask.simd.notice import announce_compiling

_UNGUARDED = (
    f"fsu-dask can't guard the cache of Numba {numba.__version__}, so every process compiles "
    "anew. Upgrade fsu-dask, or install an earlier Numba."
)


def attach_cache(dispatcher: Any) -> None:
    try:
        dispatcher._cache = _GuardedCache(dispatcher.py_func)
    except AttributeError:
        # Unguarded, the cache could serve stale or misfiled code.
        warnings.warn(_UNGUARDED, RuntimeWarning, stacklevel=1)


def writable_folder() -> str | None:
    """The folder under which new code is kept, if there is one."""
    try:
        path = Path(caching.FunctionCache(writable_folder).cache_path)
    except RuntimeError:
        return None
    return str(path.parents[path.name == "__pycache__"])


class _GuardedCache:
    """Code is written where Numba can write, and also read where an installer may have left it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        installed = _read_only_cache()(function)
        try:
            writable = caching.FunctionCache(function)
        except RuntimeError:  # neither the package nor the user's cache folder can be written
            writable = installed
        self.cache_path, self.flush = writable.cache_path, writable.flush
        self._save, self._loads = _in_turn(writable, writable.save_overload), []
        for disk in {place.cache_path: place for place in (installed, writable)}.values():
            # In place of Numba's own stamp, which may be a time that an image's layers round.
            stamp = _fingerprint(function.__module__) or disk._cache_file._source_stamp
            disk._cache_file._source_stamp = stamp
            self._loads.append(_in_turn(disk, disk.load_overload))

    def load_overload(self, *arguments: Any) -> Any:
        for load in self._loads:
            if (found := load(*arguments)) is not None:
                return found
        announce_compiling()
        return None

    def save_overload(self, *arguments: Any) -> None:
        self._save(*arguments)


@cache
def _read_only_cache() -> Any:
    """A cache in `NUMBA_CACHE_DIR`, or else beside the package, even if that can't be written."""
    base, unchecked = caching.CompileResultCacheImpl, {"ensure_cache_path": lambda self: None}
    locators = [type(kind.__name__, (kind,), unchecked) for kind in base._locator_classes]
    files = type("ReadOnlyFiles", (base,), {"_locator_classes": locators})
    return type("ReadOnlyCache", (caching.FunctionCache,), {"_impl_class": files})


@cache
def _fingerprint(module: str) -> bytes | None:
    """A digest of the module's source, and of all that it imports from its own package.

    Numba looks at a function's own file only, so after an upgrade it would go on running the old
    code of whatever that function calls.
    """
    import_line = re.compile(rf"^from ({module.partition('.')[0]}[.\w]*) import", re.MULTILINE)
    sources, found = [], [module]
    for name in found:
        with suppress(KeyError, OSError, TypeError):  # not every module has a source file
            sources.append(inspect.getsource(sys.modules[name]))
            found += [other for other in import_line.findall(sources[-1]) if other not in found]
    return hashlib.sha256("".join(sources).encode()).digest() if sources else None


def _in_turn(disk: Any, method: Callable[..., Any]) -> Callable[..., Any]:
    """Let processes take turns at a function's cache, and carry on if it is damaged or full.

    Numba numbers its data files from an index that it updates without a lock, so workers that
    start cold together could file one signature's code under another.
    """
    # Looked up now, since a failure inside `call` passes for a damaged cache.
    lock, flush = os.path.join(disk.cache_path, "lock"), disk.flush

    def call(*arguments: Any) -> Any:
        with suppress(Exception), ExitStack() as stack:
            with suppress(OSError):
                stack.enter_context(locket.lock_file(lock))
            try:
                return method(*arguments)
            except Exception:
                flush()  # or a damaged index would stay, and every run would compile
        return None

    return call
