"""Which scheduler runs our tasks, and whether they share this process's memory."""

import multiprocessing.pool
import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

import dask
import dask.threaded
from dask.base import get_scheduler, named_schedulers
from dask.local import get_sync
from dask.system import CPU_COUNT
from dask.task_spec import Task

from fsu_dask.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Future

Scheduler = Callable[..., Any]

# The parent's clients, in a forked process. The threads that served them weren't copied.
_inherited_clients: list["Client"] = []


def scheduler() -> Scheduler:
    """Dask's own choice, unless waiting for it would never end."""
    configured = dask.config.get("scheduler", None) or "threads"
    if isinstance(configured, str) and configured in named_schedulers and not _is_distributed():
        chosen = named_schedulers[configured]  # Dask's look-up would import `distributed`
    elif _cannot_wait_for(_chosen_client()):
        chosen = dask.threaded.get
    else:
        chosen = get_scheduler() or dask.threaded.get
    return get_sync if chosen is dask.threaded.get and _occupies_the_pool() else chosen


def active_client() -> "Client | None":
    """The `distributed.Client` that runs our tasks, if any."""
    if not _is_distributed():
        return None
    owner = getattr(scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def has_client() -> bool:
    """Whether a lazy result is likely to be computed on a cluster, also by an asynchronous one."""
    client = _chosen_client()
    return client is not None and client not in _inherited_clients


def check_reachable(futures: Iterable["Future"]) -> None:
    """Refuse input that lies on a cluster which won't run our tasks."""
    for client in {future.client for future in futures}:
        if _cannot_wait_for(client) and client not in _inherited_clients:
            raise InputError(
                "The input lies on the cluster of an asynchronous client, which this call can't "
                "wait for. Make it on another thread: await asyncio.to_thread(fsu.density, x)."
            )
        if active_client() is None:
            raise InputError(
                "The input was persisted on a cluster whose client is closed or not in use. Call "
                "within dask.config.set(scheduler=client), or pass the input as it was before."
            )


def shares_memory() -> bool:
    """Whether a task that writes into an array writes into the caller's."""
    chosen = scheduler()
    return chosen is get_sync or (chosen is dask.threaded.get and not _has_process_pool())


def thread_count() -> int:
    return dask.config.get("num_workers", None) or CPU_COUNT


def run_here(kind: str, calls: Iterable[Callable[[], None]]) -> None:
    """Make calls for their effect on this process's memory, whatever scheduler is active."""
    name = f"fsu-{kind}-{uuid.uuid4().hex}"  # a cache would skip a task whose key it has seen
    tasks = {(name, k): Task((name, k), call) for k, call in enumerate(calls)}
    get_here(tasks, list(tasks))


def get_here(tasks: Mapping[Any, Any], keys: list[Any]) -> None:
    """The same for the tasks of a graph."""
    if shares_memory():
        scheduler()(tasks, keys)
        return
    with ThreadPoolExecutor(thread_count()) as pool:
        dask.threaded.get(tasks, keys, pool=pool)


@contextmanager
def frames_planned_for_our_scheduler() -> Iterator[None]:
    """Dask picks its kind of shuffle by the default client, which may not be what runs it."""
    settings: dict[str, Any] = {}
    if _is_distributed():
        client = active_client()
        if (client is None) != (_default_client() is None):
            method = dask.config.get("dataframe.shuffle.method", None)
            settings["dataframe.shuffle.method"] = method or ("disk" if client is None else "p2p")
        if _cannot_wait_for(_chosen_client()):  # a sort looks at the data while it is planned
            settings["scheduler"] = scheduler()
    with dask.config.set(settings):
        yield


@contextmanager
def leaving_the_worker_free() -> Iterator[None]:
    """A task that waits for other tasks must give up its thread, or they may never get one."""
    from distributed import get_worker, worker_client

    with ExitStack() as stack:
        with suppress(ValueError):  # this is no task
            get_worker()
            stack.enter_context(worker_client())
        yield


def _is_distributed() -> bool:
    return "distributed" in sys.modules


def _default_client() -> "Client | None":
    with suppress(ValueError):
        return sys.modules["distributed"].default_client()
    return None


def _chosen_client() -> "Client | None":
    """The client that Dask's config asks for, which Dask may refuse to hand out."""
    if not _is_distributed():
        return None
    configured = dask.config.get("scheduler", None)
    if configured in (None, "distributed", "dask.distributed"):
        return _default_client()
    owner = getattr(configured, "__self__", configured)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def _cannot_wait_for(client: "Client | None") -> bool:
    """An asynchronous client needs the very thread that would wait for it."""
    return client is not None and (client in _inherited_clients or client.asynchronous)


def _has_process_pool() -> bool:
    pool = dask.config.get("pool", None)
    return not isinstance(pool, ThreadPoolExecutor | multiprocessing.pool.ThreadPool | None)


def _occupies_the_pool() -> bool:
    """Whether this is a thread of the configured pool, whose others may all be waiting too."""
    pool = dask.config.get("pool", None)
    if isinstance(pool, ThreadPoolExecutor):
        # By name, since a new thread may get here before the pool has listed it.
        return threading.current_thread().name.rpartition("_")[0] == pool._thread_name_prefix
    if isinstance(pool, multiprocessing.pool.ThreadPool):
        return threading.current_thread() in pool._pool  # type: ignore[attr-defined]
    return False


def _forget_the_parents_threads() -> None:
    """Dask would go on handing tasks to pools whose threads a fork doesn't copy."""
    dask.threaded.default_pool = None
    dask.threaded.pools.clear()
    dask.threaded.pools_lock = threading.Lock()
    if (client := _chosen_client()) is not None:
        _inherited_clients.append(client)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_parents_threads)
