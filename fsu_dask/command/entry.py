"""Running a subcommand, and turning whatever stops it into a message and an exit status."""

import atexit
import contextlib
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fsu_dask.command import console, parser, settings
from fsu_dask.errors import InputError, keeping_secrets
from fsu_dask.simd.notice import keep_quiet

FAILED = 1
MISTAKE = 2
INTERRUPTED = 130
PIPE_CLOSED = 141
TERMINATED = 143


class _Terminated(KeyboardInterrupt):
    """SIGTERM, raised like Ctrl-C so that the same clean-up runs."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments (default: the process's) and return its status.

    >>> main(["--version"])  # doctest: +ELLIPSIS
    fsu-dask ...
    0
    """
    if argv is None:
        _collect_garbage_rarely()
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with _terminate_by_exception(), _plain_warnings(), keeping_secrets(*words):
            _run(words)
    except BrokenPipeError:
        _discard_output()
        return PIPE_CLOSED
    except KeyboardInterrupt as stop:
        console.note("stopped.")
        return TERMINATED if isinstance(stop, _Terminated) else INTERRUPTED
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        status, message = _diagnose(error)
        console.note(f"error: {message}")
        _flush_or_discard_output()
        return status
    return 0


def _collect_garbage_rarely() -> None:
    """Searching the libraries' objects for cycles, on import and at exit, takes up to a second."""
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)


def _run(words: list[str]) -> None:
    try:
        name, given = parser.parse(words)
    except SystemExit:  # --help or --version has been printed
        sys.stdout.flush()
        return
    _hush_if_quiet(given)
    if name == "run":
        from fsu_dask.command.config import read_config

        given = settings.override(read_config(given["config"]), given)
        _hush_if_quiet(given)

    if name in ("density", "regress", "pairs", "run"):
        from fsu_dask.command.smoothing import smooth

        smooth(given, words, "regress" if given.get("y") else "density" if name == "run" else name)
    elif name == "merge":
        from fsu_dask.command.merging import merge

        merge(given, words)
    elif name == "compile":
        from fsu_dask.command.precompiling import precompile

        precompile(given)
    else:
        from fsu_dask.command import results

        getattr(results, name)(given)


def _hush_if_quiet(given: Mapping[str, Any]) -> None:
    if given.get("quiet"):
        warnings.simplefilter("ignore")
        keep_quiet()


def _diagnose(error: Exception) -> tuple[int, str]:
    if isinstance(error, InputError):
        return MISTAKE, str(error)
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        return MISTAKE, f"{where}{error.strerror or str(error) or type(error).__name__}"
    if isinstance(error, MemoryError):
        return MISTAKE, "Out of memory. Use a smaller grid, or a lower --memory-limit."
    return FAILED, (
        f"Unexpected {type(error).__name__}: {error}\n"
        "To see where it came from, run again with PYTHONDEVMODE=1."
    )


def _flush_or_discard_output() -> None:
    try:
        if sys.stdout is not None:
            sys.stdout.flush()
    except OSError:
        _discard_output()


def _discard_output() -> None:
    """Python flushes stdout at exit, which would fail once more, and noisily."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


@contextlib.contextmanager
def _terminate_by_exception() -> Iterator[None]:
    def terminate(*_: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        line = " ".join(str(message).split())
        if line not in shown:
            shown.add(line)
            console.note(f"warning: {line}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
