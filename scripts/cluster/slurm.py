#!/usr/bin/env python3
"""Run an fsu-dask command on workers that SLURM starts, and cancel them afterwards.

python scripts/cluster/slurm.py --jobs 4 --cores 16 --memory 64GiB -- run job.toml

The scheduler, the workers and the command accept only each other, by TLS. What has no flag here,
or whose flag is left out, is as dask-jobqueue's configuration says.
"""

import argparse
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

try:
    import dask
    from dask.utils import parse_timedelta
    from dask_jobqueue import SLURMCluster
    from distributed import Security
except ImportError:
    sys.exit('This needs dask-jobqueue. Run `pip install ".[slurm]"` in your clone.')

LOOPBACK = "127.0.0.1:0"


def site(name: str, default: Any = None) -> Any:
    """A setting from the user's or the site's files or environment, not jobqueue's own default."""
    return dask.config.get(f"jobqueue.slurm.{name}", None, config=dask.config.collect()) or default


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--jobs", type=int, required=True, help="number of SLURM jobs")
    add("--cores", type=int, required=not site("cores"), help="cores per job")
    add("--memory", required=not site("memory"), help="memory per job, such as 64GiB")
    add("--processes", type=int, default=site("processes", 1), help="workers per job")
    add("--walltime", default=site("walltime", "01:00:00"), help="time limit of a job")
    add("--queue", help="SLURM partition")
    add("--account", help="SLURM account")
    add("--interface", help="network interface to listen on, such as ib0")
    add("--no-tls", action="store_true", help="let anyone on the network run code as you")
    add("--wait", default="1h", help="longest wait in the queue (default 1h)")
    add("--print-job", action="store_true", help="print the job script and stop")
    add("command", nargs="+", help="the arguments of fsu-dask, after --")
    return parser.parse_args()


@contextmanager
def certificates() -> Iterator[Security]:
    """Those of Dask's configuration, or else new ones, in a private folder that the jobs see."""
    if Security().tls_ca_file:
        yield Security(require_encryption=True)
        return
    try:
        made = Security.temporary()
    except ImportError:
        sys.exit('TLS needs the package cryptography. Run `pip install ".[slurm]"` in your clone.')
    # A job starts in this folder, whose full name might need quotes that jobqueue doesn't write.
    shared = os.path.expanduser(os.path.expandvars(site("shared-temp-directory", ".")))
    with TemporaryDirectory(prefix=".fsu-dask-keys-", dir=shared) as folder:
        key, cert = (Path(shared, Path(folder).name, name) for name in ("key.pem", "cert.pem"))
        key.touch(0o600)
        key.write_text(made.tls_client_key)
        cert.write_text(made.tls_client_cert)
        files = {"tls_ca_file": str(cert)}
        for role in ("client", "scheduler", "worker"):
            files |= {f"tls_{role}_key": str(key), f"tls_{role}_cert": str(cert)}
        yield Security(require_encryption=True, **files)


def client_environment(security: Security | None) -> dict[str, str]:
    if security is None:
        return dict(os.environ)
    settings = {
        "REQUIRE_ENCRYPTION": "True",
        "TLS__CA_FILE": security.tls_ca_file,
        "TLS__CLIENT__CERT": security.tls_client_cert,
        "TLS__CLIENT__KEY": security.tls_client_key,
    }
    return os.environ | {f"DASK_DISTRIBUTED__COMM__{k}": own for k, own in settings.items() if own}


def start_cluster(given: argparse.Namespace, security: Security | None) -> SLURMCluster:
    # jobqueue drops the site's lists where it is given any, so they are joined here.
    options = {name.replace("-", "_"): own for name, own in site("scheduler-options", {}).items()}
    if security and not options.get("protocol", "tls").startswith("tls"):
        sys.exit(f"jobqueue is set to use {options['protocol']}. Remove that, or add --no-tls.")
    return SLURMCluster(
        cores=given.cores,
        memory=given.memory,
        processes=given.processes,
        walltime=given.walltime,
        queue=given.queue,
        account=given.account,
        interface=given.interface,
        job_name=site("name", "fsu-dask"),
        security=security,
        scheduler_options={"dashboard_address": LOOPBACK} | options,
        worker_extra_args=[
            *("--dashboard-address", LOOPBACK),
            *site("worker-extra-args", site("extra", [])),
        ],
    )


def main() -> int:
    given = parse_arguments()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the jobs and the keys go
    with (
        nullcontext() if given.no_tls else certificates() as security,
        start_cluster(given, security) as cluster,
    ):
        if given.print_job:
            print(cluster.job_script())
            return 0
        cluster.scale(jobs=given.jobs)
        try:
            # The job is planned for the workers that are there when it starts.
            cluster.wait_for_workers(given.jobs * given.processes, parse_timedelta(given.wait))
        except TimeoutError:
            sys.exit(f"The jobs didn't all start in {given.wait}. Raise --wait or lower --jobs.")
        command = [sys.executable, "-m", "fsu_dask", *given.command]
        command += ["--scheduler", cluster.scheduler_address]
        return subprocess.call(command, env=client_environment(security))


if __name__ == "__main__":
    sys.exit(main())
