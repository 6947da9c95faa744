"""Every density of one and two columns of a wide table, beside getdist."""

import logging
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np

import fsu_dask as fsu
from benchmarks import pages
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import best_in_turn
from benchmarks.pages import get
from benchmarks.workloads import normal_sample

SPEED_UP_TARGET = 5
FIXED_WIDTHS = {"smooth_scale_1D": 0.1, "smooth_scale_2D": 0.1}  # in standard deviations
CALLS = {
    "seconds": "`fsu.pairs`",
    "one_thread": "the same on one thread",
    "separate": "`fsu.density` for each panel",
    "getdist": "getdist",
    "fixed": "getdist with a fixed bandwidth",
}


def side_by_side(rows: int, n_columns: int) -> Figures:
    import dask
    import getdist

    getdist.chains.print_load_details = False
    logging.disable(logging.WARNING)
    mixing = np.eye(n_columns) + 0.2 * normal_sample(n_columns, n_columns)
    x, names = normal_sample(rows, n_columns) @ mixing, [f"x{k}" for k in range(n_columns)]
    panels = [own for n in (1, 2) for own in combinations(range(n_columns), n)]

    def on_one_thread() -> None:
        with dask.config.set(num_workers=1):
            fsu.pairs(x)

    def separate() -> None:
        columns = np.ascontiguousarray(x.T)
        for panel in panels:
            fsu.density({names[k]: columns[k] for k in panel})

    def peer(settings: dict[str, float]) -> None:
        samples = getdist.MCSamples(samples=x, names=names, settings=settings)
        for panel in panels:
            density = samples.get2DDensity if panel[1:] else samples.get1DDensity
            density(*(names[k] for k in panel))

    calls = (
        partial(fsu.pairs, x),
        on_one_thread,
        separate,
        partial(peer, {}),
        partial(peer, FIXED_WIDTHS),
    )
    fsu.pairs(x)
    return dict(zip(CALLS, best_in_turn(*calls), strict=True))


def jobs(quick: bool) -> list[Job]:
    rows, n_columns = (20_000, 3) if quick else (10**6, 12)
    return [Job("getdist", side_by_side, {"rows": rows, "n_columns": n_columns})]


def report(figures: dict[str, Figures], _images: Path) -> pages.Text:
    job, rows = figures["getdist"], []
    for key, name in CALLS.items():
        ratio = get(job, key) / get(job)
        verdict = pages.at_least(ratio, SPEED_UP_TARGET, f"{SPEED_UP_TARGET}×") * (key == "getdist")
        rows.append([name, pages.seconds(get(job, key)), pages.times(ratio), verdict])
    return pages.table(["call", "time", "its time / that of `pairs`", pages.TARGET], rows)


TOPIC = Topic("pairs", "performance.md", jobs, report)
