"""An estimate for cores that aren't here: time a job's tasks one by one, and lay those out.

Only one thread holds Python's lock, so the tasks take at least as long as they hold it together.
"""

import graphlib
import heapq
from collections import deque
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measure import timed
from benchmarks.stages import stage_of


class Replayed(NamedTuple):
    work: float  # seconds on one core
    serial: float  # of those, outside tasks
    locked: float  # of those, in tasks that hold the lock
    seconds: float  # on all the cores


class _Stopwatch(ThreadPoolExecutor):
    """Dask sees a pool of many threads, but every task runs alone, on the caller's."""

    def __init__(self, n_threads: int, ticks: np.ndarray) -> None:
        super().__init__(n_threads)
        self._ticks, self.ticks_in_tasks = ticks, np.zeros_like(ticks)
        self.times: list[dict[Hashable, float]] = []  # for each graph
        self.needs: list[dict[Hashable, set[Hashable]]] = []

    def begin(self, _tasks: object, state: Mapping[str, Any]) -> None:
        self.times.append({})
        self.needs.append({key: set(inputs) for key, inputs in state["dependencies"].items()})

    def submit(self, run: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        (((key, *_rest),),) = arguments  # Dask hands over batches of one task
        self.ticks_in_tasks -= self._ticks
        self.times[-1][key], value = timed(lambda: run(*arguments))
        self.ticks_in_tasks += self._ticks
        finished: Future[Any] = Future()
        finished.set_result(value)
        return finished


def _laid_out(
    times: Mapping[Hashable, float], needs: Mapping[Hashable, set[Hashable]], n_cores: int
) -> float:
    """When the last task ends, if each takes the first free core once its inputs are there."""
    order = graphlib.TopologicalSorter(needs)
    order.prepare()
    clock, waiting, started = 0.0, deque[Hashable](), list[Hashable]()
    ends: list[tuple[float, int]] = []
    while order.is_active():
        waiting.extend(order.get_ready())
        while waiting and len(ends) < n_cores:
            started.append(waiting.popleft())
            heapq.heappush(ends, (clock + times.get(started[-1], 0), len(started) - 1))
        clock, number = heapq.heappop(ends)
        order.done(started[number])
    return clock


def replay(call: Callable[[], object], n_cores: int, sweeps_at_once: int) -> Replayed:
    """`sweeps_at_once` is the plan's own limit, where memory is short."""
    import dask
    from dask.callbacks import Callback

    from benchmarks.lock_gauge import ticking

    with ticking() as ticks:
        pool = _Stopwatch(n_cores, ticks)
        with dask.config.set(pool=pool, num_workers=n_cores), Callback(start_state=pool.begin):
            work = timed(call)[0]
    in_tasks, laid_out = sum(sum(times.values()) for times in pool.times), 0.0
    locked = float(in_tasks * pool.ticks_in_tasks[1] / max(pool.ticks_in_tasks.sum(), 1))
    for times, needs in zip(pool.times, pool.needs, strict=True):
        is_limited = any(stage_of(key) == "sweep" for key in times)
        laid_out += _laid_out(times, needs, min(n_cores, sweeps_at_once) if is_limited else n_cores)
    return Replayed(work, work - in_tasks, locked, work - in_tasks + max(locked, laid_out))
