"""Small calls, whole processes, and the memory of a large regression."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import fsu_dask as fsu
from benchmarks import pages, workloads
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import best_of_three, timed, warm_best_of_three
from benchmarks.pages import GIB, get

COMMAND = Path(sys.executable).with_name("fsu-dask")
TIME_TARGETS = {
    "small-density": ("`density` of 1,000 points on one axis, warm", 0.01),
    "small-regress": ("`regress` of 1,000 points on one axis, warm", 0.01),
    "help": ("`fsu-dask --help`", 0.5),
    "flights-warm": ("the flights job as a whole process, once compiled", 6),
    "flights-cold": ("the flights job as a whole process, the first time (one run)", 30),
}
REGRESSION_GIB_TARGET, FIRST_CALL_TARGET = 2, 4


def small_call(method: str) -> Figures:
    x, y = workloads.paper_sample(1000, 1)
    columns = (x,) if method == "density" else (x, y)
    return {"seconds": warm_best_of_three(lambda: getattr(fsu, method)(*columns))}


def _command(*arguments: str, **environment: str) -> None:
    subprocess.run(
        [COMMAND, *arguments], check=True, stdout=subprocess.DEVNULL, env=os.environ | environment
    )


def show_help() -> Figures:
    return {"seconds": warm_best_of_three(lambda: _command("--help"))}


def flights(cold: bool) -> Figures:
    config = str(pages.ROOT / "configs" / "flights.toml")
    arguments = ("run", config, "--out", "flights.zarr", "--plot", "flights.png")
    if not cold:
        return {"seconds": warm_best_of_three(lambda: _command(*arguments))}
    with tempfile.TemporaryDirectory() as empty_cache:
        return {"seconds": timed(lambda: _command(*arguments, NUMBA_CACHE_DIR=empty_cache))[0]}


def first_call() -> Figures:
    script = (
        "import numpy, fsu_dask; fsu_dask.density(numpy.random.default_rng(0).normal(size=1000))"
    )
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        run = partial(subprocess.run, [sys.executable, "-c", script], check=True, env=environment)
        return {"seconds": timed(run)[0], "later": best_of_three(run)}


def large_regression(rows: int) -> Figures:
    x, y = workloads.paper_sample(rows, 2)
    grid = round(rows**0.5)
    label = f"2-D local linear, {rows:,} points, grid {grid}², default bandwidth"
    return {"label": label, "seconds": warm_best_of_three(lambda: fsu.regress(x, y, grid=grid))}


def jobs(quick: bool) -> list[Job]:
    return [
        *(Job(f"small-{name}", small_call, {"method": name}) for name in ("density", "regress")),
        Job("first-call", first_call),
        Job("help", show_help),
        Job("flights-warm", flights, {"cold": False}),
        Job("flights-cold", flights, {"cold": True}),
        Job("regression", large_regression, {"rows": 10_000 if quick else workloads.PAPER_ROWS}),
    ]


def report(figures: dict[str, Figures], _images: Path) -> pages.Text:
    def row(label: str, job: Figures, verdict: str) -> list[str]:
        return [label, pages.duration(job), pages.memory(get(job, "peak_bytes")), verdict]

    rows = [
        row(label, figures[name], pages.at_most(get(figures[name]), limit, pages.seconds(limit)))
        for name, (label, limit) in TIME_TARGETS.items()
    ]
    first, label = figures["first-call"], "the same `density` as a whole process"
    ratio, later = get(first) / get(first, "later"), {"seconds": get(first, "later")}
    verdict = pages.at_most(ratio, FIRST_CALL_TARGET, f"{FIRST_CALL_TARGET}× a later one")
    rows[2:2] = [
        row(f"{label}, once compiled", later, ""),
        row(f"{label}, the first time (one run)", first, verdict),
    ]
    large, limit = figures["regression"], REGRESSION_GIB_TARGET * GIB
    verdict = pages.at_most(get(large, "peak_bytes"), limit, pages.memory(limit))
    rows.append(row(large.get("label", "2-D local linear"), large, verdict))
    return pages.table(["what", "time", "peak memory", pages.TARGET], rows)


TOPIC = Topic("latency", "performance.md", jobs, report)
