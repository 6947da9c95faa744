"""Clusters for tests, on loopback only."""

import logging
import os
import sys
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import psutil
from dask.utils import key_split
from distributed import LocalCluster, SubprocessCluster, WorkerPlugin


def loopback_cluster(n_workers):
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )


def cluster_of_subprocesses(n_workers):
    """On Python 3.11, Dask can deadlock in planning a sort if its scheduler shares the process."""
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])  # has `dask`
    with patch.dict(os.environ, PATH=path):
        return SubprocessCluster(
            host="127.0.0.1",
            n_workers=n_workers,
            threads_per_worker=1,
            dashboard_address="127.0.0.1:0",
            worker_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.ERROR,
        )


def listening(parent):
    """The addresses on which a process and its descendants accept connections."""
    addresses = set()
    for process in (parent, *parent.children(recursive=True)):
        with suppress(psutil.NoSuchProcess, psutil.AccessDenied):  # it has just ended
            sockets = process.net_connections()
            addresses |= {one.laddr for one in sockets if one.status == psutil.CONN_LISTEN}
    return addresses


class DieOnce(WorkerPlugin):
    """Kills the first worker to run its second task of a stage, before it can report that."""

    name = "die-once"

    def __init__(self, stage, record):
        self.stage, self.record, self.seen = stage, record, 0

    def transition(self, key, start, finish, **_):
        if start == "executing" and key_split(key) == self.stage:
            self.seen += 1
            if self.seen == 2:
                try:
                    os.mkdir(self.record)
                except FileExistsError:
                    return
                Path(self.record, str(os.getpid())).touch()
                os._exit(1)
