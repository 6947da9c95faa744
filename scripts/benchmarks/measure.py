"""Clocks and memory gauges."""

import resource
import sys
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")
TURNS, AMPLE_SECONDS = 5, 60


def timed(call: Callable[[], Result]) -> tuple[float, Result]:
    started = time.perf_counter()
    result = call()
    return time.perf_counter() - started, result


def best_of_three(call: Callable[[], object]) -> float:
    return min(timed(call)[0] for _ in range(3))


def warm_best_of_three(call: Callable[[], object]) -> float:
    call()
    return best_of_three(call)


def best_in_turn(*calls: Callable[[], object]) -> list[float]:
    """In turn, so that a drift in the machine's speed meets all alike. Long ones get fewer."""
    turns: list[list[float]] = []
    while len(turns) < TURNS and sum(map(sum, turns)) < AMPLE_SECONDS:
        turns.append([timed(call)[0] for call in calls])
    return [min(own) for own in zip(*turns, strict=True)]


def on_all_threads_and_one(call: Callable[[], object]) -> dict[str, float]:
    import dask

    def on_one() -> None:
        with dask.config.set(num_workers=1):
            call()

    call()
    return dict(zip(("seconds", "one_thread_seconds"), best_in_turn(call, on_one), strict=True))


def own_peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
