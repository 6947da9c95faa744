"""A plain density, beside KDEpy's FFT approximation."""

from pathlib import Path

import numpy as np

from benchmarks import pages
from benchmarks.charts import time_bars
from benchmarks.errors import density_error
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import best_in_turn, on_all_threads_and_one
from benchmarks.pages import get
from benchmarks.workloads import (
    EVERYDAY_BANDWIDTH,
    EVERYDAY_GRID,
    EVERYDAY_ROWS,
    everyday_call,
    grid_label,
    normal_sample,
)

SPEED_UP_TARGETS = {1: 1.5, 2: 4, 3: 15}


def ours(rows: int, axes: int) -> Figures:
    x = normal_sample(rows, axes)
    call = everyday_call(x, EVERYDAY_GRID[axes])
    figures, ds = on_all_threads_and_one(call), call()
    grids = [ds[dim].values for dim in ds.density.dims]
    kernel = EVERYDAY_BANDWIDTH, "epanechnikov", ds.attrs["combine"]
    return figures | {"error": density_error(x, grids, ds.density.values, *kernel)}


def kdepy(rows: int, axes: int) -> Figures:
    from KDEpy import FFTKDE

    x, latest = normal_sample(rows, axes), []

    def call() -> None:
        estimator = FFTKDE(kernel="epa", bw=EVERYDAY_BANDWIDTH / 5**0.5)
        latest[:] = estimator.fit(x).evaluate(EVERYDAY_GRID[axes])

    (seconds,) = best_in_turn(call)
    points, density = latest
    grids = [np.unique(column) for column in points.reshape(-1, axes).T]
    error = density_error(x, grids, density, EVERYDAY_BANDWIDTH, "epanechnikov", "radial")
    return {"seconds": seconds, "error": error}


def jobs(quick: bool) -> list[Job]:
    rows = 20_000 if quick else EVERYDAY_ROWS
    return [
        Job(f"{side.__name__}-{d}d", side, {"rows": rows, "axes": d}, is_peer=side is not ours)
        for d in EVERYDAY_GRID
        for side in (ours, kdepy)
    ]


def _row(axes: int, mine: Figures, peer: Figures) -> list[str]:
    speed_up, wanted = get(peer) / get(mine), SPEED_UP_TARGETS[axes]
    return [
        grid_label(EVERYDAY_GRID[axes], axes),
        pages.duration(mine),
        pages.seconds(get(mine, "one_thread_seconds")),
        pages.error(get(mine, "error")),
        pages.duration(peer),
        pages.error(get(peer, "error")),
        pages.times(speed_up),
        pages.at_least(speed_up, wanted, f"{wanted}×"),
    ]


def report(figures: dict[str, Figures], images: Path) -> pages.Text:
    names = {"ours": "fsu-dask", "kdepy": "KDEpy"}
    by_side = {
        name: [figures[f"{side}-{d}d"] for d in EVERYDAY_GRID] for side, name in names.items()
    }
    header = ["grid", "fsu-dask", "on one thread", "error", "KDEpy (one thread)", "its error"]
    header += ["speed-up", pages.TARGET]
    chart = time_bars(
        images / "speed_everyday.png",
        "Density of normal points, by grid",
        [grid_label(points, axes) for axes, points in EVERYDAY_GRID.items()],
        {name: [get(job) for job in side] for name, side in by_side.items()},
    )
    return pages.paragraphs(pages.table(header, map(_row, EVERYDAY_GRID, *by_side.values())), chart)


TOPIC = Topic("everyday", "performance.md", jobs, report)
