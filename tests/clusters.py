"""Clusters for tests, on loopback only."""

from contextlib import suppress

import psutil
from distributed import LocalCluster


def loopback_cluster(n_workers):
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )


def listening(parent):
    """The addresses on which a process and its descendants accept connections."""
    addresses = set()
    for process in (parent, *parent.children(recursive=True)):
        with suppress(psutil.NoSuchProcess, psutil.AccessDenied):  # it has just ended
            sockets = process.net_connections()
            addresses |= {one.laddr for one in sockets if one.status == psutil.CONN_LISTEN}
    return addresses
