"""Where a job runs: embedded, on a local cluster, or on a scheduler that is running already."""

import json
import logging
import os
import pkgutil
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from pathlib import Path
from typing import TYPE_CHECKING

import dask
from dask.system import CPU_COUNT
from dask.utils import format_bytes, parse_bytes, parse_timedelta

from fsu_dask.errors import InputError
from fsu_dask.version import __version__

if TYPE_CHECKING:
    from distributed import Client

LOOPBACK = "127.0.0.1"
# Python and its libraries take this much. Below it, Dask restarts the workers for ever.
MIN_WORKER_BYTES = 256 * 2**20
PATIENCE_SECONDS = 10.0

_TIMEOUT_KEY = "distributed.comm.timeouts.connect"


@contextmanager
def connect(
    scheduler: str | None = None,
    scheduler_file: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
) -> Iterator["Client | None"]:
    """Run the block's Dask work where the arguments say. Yields None when embedded.

    >>> with connect(memory_limit="2GiB") as client:
    ...     client, dask.config.get("fsu-dask.memory-limit")
    (None, 2147483648)
    """
    places = {"--scheduler": scheduler, "--scheduler-file": scheduler_file, "--workers": workers}
    given = [flag for flag, value in places.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each say where to run. Give only one of them.")
    limit = None if memory_limit is None else _parse_size(memory_limit)
    if not given:
        with dask.config.set({} if limit is None else {"fsu-dask.memory-limit": limit}):
            yield None
        return
    if workers is None and limit is not None:
        raise InputError(
            f"--memory-limit can't change the workers behind {given[0]}. "
            "Start them with `dask worker --memory-limit SIZE` instead."
        )

    from distributed import KilledWorker
    from distributed.utils import silence_logging_cmgr

    logging.getLogger("asyncio").addFilter(_is_news)
    with ExitStack() as stack:
        stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
        if workers is not None:
            client = _start_local(workers, limit, stack)
        else:
            address = scheduler if scheduler_file is None else _address_in(Path(scheduler_file))
            client = stack.enter_context(_join(address))
            _check_workers(client)
        try:
            yield client
        except KilledWorker as error:
            raise InputError(
                f"Workers kept dying on the task {error.task}, most likely for lack of memory. "
                "Give each worker more (--memory-limit), or use smaller chunks or a smaller grid."
            ) from error


def check_visible(
    client: "Client | None",
    inputs: Sequence[str | os.PathLike[str]],
    output: str | os.PathLike[str] | None,
) -> None:
    """Raise InputError unless every worker sees the inputs and the output's folder.

    >>> with connect() as client:
    ...     check_visible(client, ["flights.parquet"], "delay.zarr")
    """
    if client is None:
        return
    # Imported late, so that a job without a cluster can start before xarray is loaded.
    from fsu_dask.runtime.visibility import check_inputs_visible
    from fsu_dask.store.install import staging
    from fsu_dask.store.location import locate

    check_inputs_visible(client, [locate(source).address for source in inputs])
    if output is not None:
        target = locate(output).followed()
        with staging(target) as scratch:
            scratch.check_visible(client, target)


def _parse_size(size: int | str) -> int:
    try:
        # parse_bytes reads a bare unit, and an empty text, as one of it.
        n_bytes = parse_bytes(size) if str(size).strip()[:1] in tuple("0123456789.") else 0
    except (ValueError, TypeError, AttributeError, OverflowError):
        n_bytes = 0
    if n_bytes < 2**20:
        raise InputError(f"--memory-limit must be a size with a unit, such as 2GiB, not {size!r}.")
    return n_bytes


def _start_local(workers: int, limit: int | None, stack: ExitStack) -> "Client":
    from distributed import Client, LocalCluster, Security
    from distributed.system import MEMORY_LIMIT

    if isinstance(workers, bool) or not isinstance(workers, int) or workers < 1:
        raise InputError(f"--workers must be a whole number of at least 1, not {workers!r}.")
    limit = limit or MEMORY_LIMIT // workers
    if limit < MIN_WORKER_BYTES:
        raise InputError(
            f"A worker can't start in {format_bytes(limit)}. Give each at least "
            f"{format_bytes(MIN_WORKER_BYTES)} with --memory-limit, or use fewer --workers."
        )
    with warnings.catch_warnings(), _interrupts_held():
        warnings.filterwarnings("ignore", r"Port \d+ is already in use")  # Dask takes a free one
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=max(1, CPU_COUNT // workers),
            processes=True,
            memory_limit=limit,
            host=LOOPBACK,
            protocol="tls://" if Security().require_encryption else "tcp://",
            security=Security(),
            dashboard_address=f"{LOOPBACK}:8787",
            worker_dashboard_address=f"{LOOPBACK}:0",
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
    return stack.enter_context(Client(cluster))


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Keep Ctrl-C from the processes started in the block. This one stops them, in good order."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # its start would lift the block
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


def _is_news(record: logging.LogRecord) -> bool:
    """False for the traceback that Dask leaves to asyncio when a wait for results is cut short."""
    return not record.exc_info or type(record.exc_info[1]).__name__ != "AllExit"


def _address_in(scheduler_file: Path) -> str:
    try:
        return json.loads(scheduler_file.expanduser().read_text())["address"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        reason = error.strerror if isinstance(error, OSError) else "it holds no address"
        raise InputError(
            f"Can't use the scheduler file {scheduler_file}: {reason}. "
            "`dask scheduler --scheduler-file FILE` writes one when it has started."
        ) from error


def _patience() -> float:
    """Dask's 30 s are long to wait for a typing error, but the user's own setting holds."""
    timeout = dask.config.get(_TIMEOUT_KEY)
    is_default = timeout == dask.config.get(
        _TIMEOUT_KEY, config=dask.config.merge(*dask.config.defaults)
    )
    return PATIENCE_SECONDS if is_default else parse_timedelta(timeout)


def _join(address: str | None) -> "Client":
    from distributed import Client
    from distributed.comm import get_address_host_port

    try:
        # Without this check, an empty address would start a cluster and a bare host would hang.
        get_address_host_port(address or "", strict=False)
        return Client(address, timeout=_patience())
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        # With its scheme, a password in it is known for one.
        url = address if not address or "://" in address else f"tcp://{address}"
        raise InputError(
            f"Can't reach a Dask scheduler at {url!r}: {error}. Check that `dask scheduler` "
            "runs there, that the address looks like tcp://HOST:8786, and any TLS settings."
        ) from error


def _check_workers(client: "Client") -> None:
    try:
        client.wait_for_workers(1, timeout=_patience())
    except TimeoutError as error:
        address = client.scheduler.address
        raise InputError(
            f"The scheduler at {address} has no workers. Start some with `dask worker {address}`."
        ) from error
    # A function of the standard library, since the other side may not have this package at all.
    question = (pkgutil.resolve_name, "fsu_dask.version:__version__")
    answers = client.run(*question, on_error="return")
    versions = {
        f"The worker {worker}": answer
        for worker, answer in answers.items()
        if not isinstance(answer, OSError)  # it has just died
    }
    try:
        versions["The scheduler"] = client.run_on_scheduler(*question)
    except ImportError:
        versions["The scheduler"] = None
    for who, version in versions.items():
        if version != __version__:
            found = f"fsu-dask {version}" if isinstance(version, str) else "no fsu-dask"
            raise InputError(
                f"{who} has {found}, and this is fsu-dask {__version__}. "
                "Install the same version there, and restart it."
            )
