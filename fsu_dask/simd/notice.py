"""One line that tells a person why their first job is slow."""

import multiprocessing
import sys
import threading
from contextlib import suppress

NOTICE = "fsu-dask: compiling for this machine. This one-time step takes some seconds."
_said = threading.Event()


def announce_compiling() -> None:
    """Only on a terminal or in a notebook, and not from each of a local cluster's workers."""
    if _said.is_set() or multiprocessing.parent_process() is not None:
        return
    _said.set()
    with suppress(AttributeError, OSError, ValueError):  # stderr may be absent or closed
        if sys.stderr.isatty():
            print(f"\r{NOTICE:<79}", file=sys.stderr, flush=True)  # over any progress bar
        elif _in_a_notebook():
            print(NOTICE, file=sys.stderr, flush=True)


def keep_quiet() -> None:
    _said.set()


def _in_a_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
