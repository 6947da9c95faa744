"""The threads and the memory that a job may use."""

import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import dask
import psutil
from dask.utils import parse_bytes

from fsu_dask.errors import InputError
from fsu_dask.runtime.schedulers import active_client, shares_memory, thread_count

MIB = 2**20
IN_CACHE = 2 * MIB
_CGROUP_LIMITS = (
    *("memory/memory.limit_in_bytes", "memory/memory.soft_limit_in_bytes"),  # version 1
    *("memory.max", "memory.high", "memory.low"),  # version 2
)


@dataclass(frozen=True)
class Resources:
    n_threads: int  # on all workers together
    memory: int  # of one process
    threads_per_process: int
    shared_memory: bool  # tasks run in this process
    cluster: bool
    own_memory: int  # of the process that plans the job

    @property
    def task_memory(self) -> int:
        """What a task aims to stay within. More would buy no speed."""
        return min(self.memory // (5 * self.threads_per_process), 448 * MIB)

    @property
    def sweep_memory(self) -> int:
        """The same for a sweep task. Rather than grow too small, those take turns."""
        with_two_threads = self.task_memory * self.threads_per_process // 2
        return max(self.task_memory, min(with_two_threads, 64 * MIB))

    @property
    def thread_share(self) -> float:
        """The share of a job's work that may repay compiling, for which all threads must wait."""
        return 1 / max(self.n_threads // 2, 1)

    @property
    def within_a_task(self) -> "Resources":
        return Resources(1, self.task_memory, 1, True, False, self.task_memory)

    @property
    def here(self) -> "Resources":
        """Those of this process's own threads."""
        n, memory = thread_count(), self.own_memory
        return self if self.shared_memory else Resources(n, memory, n, True, False, memory)

    @property
    def as_workers(self) -> "Resources":
        """The same, if the threads turn out to share no memory."""
        return replace(self, shared_memory=False, cluster=True)

    @property
    def total_memory(self) -> int:
        return self.memory * self.n_threads // self.threads_per_process


def find_resources() -> Resources:
    own = own_memory()
    if (client := active_client()) is not None:
        workers = list(client.scheduler_info(n_workers=-1)["workers"].values())
        if workers:  # an adaptive cluster may have none yet
            tightest = min(workers, key=lambda w: (w["memory_limit"] or 2**62) / w["nthreads"])
            memory = tightest["memory_limit"] or own
            n_threads = sum(worker["nthreads"] for worker in workers)
            return Resources(n_threads, memory, tightest["nthreads"], False, True, own)
    n_threads = thread_count()
    return Resources(n_threads, own, n_threads, shares_memory(), client is not None, own)


def own_memory() -> int:
    if (chosen := dask.config.get("fsu-dask.memory-limit", None)) is not None:
        with suppress(ValueError, TypeError):
            if parse_bytes(chosen) > 0:
                return int(parse_bytes(chosen))
        raise InputError(f'The memory limit must be a size such as "4GiB", not {chosen!r}.')
    return _system_memory()


@cache
def _system_memory() -> int:
    """Find the least of the machine's memory and the limits of a container or a batch system.

    `distributed.system` has this too, but importing its package would slow down every start.
    """
    limits = [psutil.virtual_memory().total]
    for name in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    if sys.platform != "win32":
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_RSS)[1])
    return min(limit for limit in limits if limit > 0)
