"""Clocks and memory gauges. Only the standard library, since StOpt's Python uses them too."""

import resource
import sys
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


def timed(call: Callable[[], Result]) -> tuple[float, Result]:
    started = time.perf_counter()
    result = call()
    return time.perf_counter() - started, result


def best_of_three(call: Callable[[], object]) -> float:
    return min(timed(call)[0] for _ in range(3))


def warm_best_of_three(call: Callable[[], object]) -> float:
    call()
    return best_of_three(call)


def on_all_threads_and_one(call: Callable[[], object]) -> dict[str, float]:
    import dask

    call()
    on_all, on_one = [], []
    for _ in range(3):  # in turn, so that a drift in the machine's speed meets both alike
        on_all.append(timed(call)[0])
        with dask.config.set(num_workers=1):
            on_one.append(timed(call)[0])
    return {"seconds": min(on_all), "one_thread_seconds": min(on_one)}


def own_peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
