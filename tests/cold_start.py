"""Let several processes compile one function at the same moment, each for another type.

Usage: cold_start.py TYPE...   with the package `tiny` in the current folder
"""

import multiprocessing
import sys
from contextlib import suppress
from threading import BrokenBarrierError

import numba
import numpy as np
from numba.core.caching import IndexDataCacheFile


def compile_for(dtype, barrier):
    from tiny.loop import loop

    save_index = IndexDataCacheFile._save_index

    def slowly(*arguments):
        """Unless they take turns, all processes read the index before any writes it."""
        with suppress(BrokenBarrierError):
            barrier.wait(0.5)
        save_index(*arguments)

    IndexDataCacheFile._save_index = slowly
    assert loop(np.arange(4, dtype=dtype)) == 12


if __name__ == "__main__":
    sys.path.insert(0, "")
    numba.njit(lambda values: values.sum())(np.arange(4))  # the forks share Numba's own start
    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(len(sys.argv) - 1)
    children = [context.Process(target=compile_for, args=(name, barrier)) for name in sys.argv[1:]]
    for child in children:
        child.start()
    for child in children:
        child.join()
    sys.exit(any(child.exitcode for child in children))
