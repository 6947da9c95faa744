#!/usr/bin/env python3
"""Run an fsu-dask command on workers that SLURM starts, and cancel them afterwards.

python scripts/cluster/slurm.py --jobs 4 --cores 16 --memory 64GiB -- run job.toml
"""

import argparse
import subprocess
import sys


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, required=True, help="number of SLURM jobs")
    parser.add_argument("--cores", type=int, required=True, help="cores per job")
    parser.add_argument("--memory", required=True, help="memory per job, such as 64GiB")
    parser.add_argument("--processes", type=int, default=1, help="workers per job (default 1)")
    parser.add_argument("--walltime", default="01:00:00", help="time limit of a job")
    parser.add_argument("--queue", help="SLURM partition")
    parser.add_argument("--account", help="SLURM account")
    parser.add_argument("--interface", help="network interface to listen on, such as ib0")
    parser.add_argument("--wait", default="1h", help="longest wait in the queue (default 1h)")
    parser.add_argument("--print-job", action="store_true", help="print the job script and stop")
    parser.add_argument("command", nargs="+", help="the arguments of fsu-dask, after --")
    return parser.parse_args()


def main() -> int:
    given = parse_arguments()
    try:
        from dask.utils import parse_timedelta
        from dask_jobqueue import SLURMCluster
    except ImportError:
        sys.exit('This needs dask-jobqueue. Run `pip install ".[slurm]"` in your clone.')

    with SLURMCluster(
        cores=given.cores,
        memory=given.memory,
        processes=given.processes,
        walltime=given.walltime,
        queue=given.queue,
        account=given.account,
        interface=given.interface,
        job_name="fsu-dask",
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
    ) as cluster:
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
        return subprocess.call([*command, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    sys.exit(main())
