"""The one check that refuses a result which can't fit, before anything large is allocated."""

import math

from dask.utils import format_bytes

from fsu_dask.errors import InputError
from fsu_dask.runtime.resources import Resources


def check_memory(
    subject: str, remedy: str, resources: Resources, *, result: int, task: int = 0, plan: int = 0
) -> None:
    """Refuse a job unless its plan, one task and the result fit. All three are in bytes.

    `result` is what this process will hold, so it is zero for a lazy one. The error says that
    `subject` needs too much, and ends in `remedy`.
    """
    # Threads take turns where memory is short, but a pool's processes know nothing of each other.
    n_tasks = 1 if resources.shared_memory or resources.cluster else resources.n_threads
    working = plan + task * n_tasks
    if not resources.cluster and working + result > resources.memory:
        need, limit = working + result, resources.memory
    elif working > resources.memory:
        need, limit = working, resources.memory
    elif plan + result > resources.own_memory:
        need, limit = plan + result, resources.own_memory
    else:
        return
    raise InputError(
        f"{subject} needs at least {_bytes(need)} of memory here, and the limit is "
        f"{_bytes(limit)}. {remedy}"
    )


def for_each_set(n_sets: int) -> str:
    """Words that go on a `subject`."""
    return f" for each of {n_sets:,} groups or series" * (n_sets > 1)


def _bytes(count: int) -> str:
    return format_bytes(count) if count < 2**60 else f"10^{math.log10(count):.0f} bytes"
