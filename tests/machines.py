"""Plans for machines that aren't here. Their tasks run on whichever scheduler is active."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from fsu_dask.runtime.resources import Resources

GIB = 2**30
# With these, a job of a few rows is cut up like a large one.
NO_OVERHEADS = {
    "grid.scheduling._LEAST_WORK": 1,
    "grid.scheduling._LEAST_CLUSTER_WORK": 1,
    "grid.shares._TASK_WORK": 1,
    "grid.series.sharing._TABLES_COST": -(10**18),
    "runtime.exchange._MOST_WAYS": 3,
    "runtime.parts._TASK_COST": 1,
    "stages.partition.axes._FEW_VALUES": 1,
    "stages.sample.chunks._SMALL_ROWS": 4,
    "stages.sums.folding._LEAST_BAND": 1,
    "stages.sweep.totals._SMALL_TRANSFER": 0,
}


def workstation(n_threads, memory=16 * GIB):
    return Resources(n_threads, memory, n_threads, True, False, memory)


def cluster(n_threads, per_worker=8, memory=32 * GIB):
    return Resources(n_threads, memory, min(per_worker, n_threads), False, True, memory)


@contextmanager
def planned_for(resources, constants=()):
    with ExitStack() as stack:
        stack.enter_context(patch("fsu_dask.stages.sample.job.find_resources", lambda: resources))
        for name, value in dict(constants).items():
            stack.enter_context(patch(f"fsu_dask.{name}", value))
        yield


# The ways to sum at scattered points, each forced on a job of any size.
WAYS = {
    "direct": {
        "points.sums.framing._LEAST_POINTS": 10**9,
        "points.sums.proxies._LEAST_ROWS": 10**9,
    },
    "shared": {
        "points.sums.choosing._PAIRS_PER_CHANNEL": 1,
        "points.sums.direct.Direct.row_cost": 1e9,
        "points.sums.framing._LEAST_POINTS": 8,
    },
}
SMALL_TILES = NO_OVERHEADS | {
    "points.layout._LEAST_POINTS": 1,
    "points.layout._LEAST_ROWS": 1,
}
# Series that share their `x` are summed as lanes, or apart, whatever their number.
SERIES_TOGETHER = {"grid.series.sharing._TABLES_COST": -(10**18)}
SERIES_APART = {"grid.series.sharing._TABLES_COST": 10**18}
