"""Jobs planned for many threads: replayed on that many cores, and run on the cores here."""

from pathlib import Path
from typing import Any

import numpy as np

import fsu_dask as fsu
from benchmarks import charts, out_of_core, pages, workloads
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import timed
from benchmarks.pages import get
from benchmarks.replay import replay

CORES = (1, 4, 16, 64)
# Axes (0 for the density), rows, and the target for the speed-up on the most cores.
JOBS = {
    "paper-1d": (1, 12_800_000, 16),
    "paper-2d": (2, 12_800_000, 24),
    "paper-3d": (3, 5_120_000, 24),
    "paper-4d": (4, 1_280_000, 24),
    "density-2d": (0, 10**8, 16),
}
WORK_TARGET, MEMORY_TARGET, TASK_TARGET, CLUSTER_TARGET = 1.5, 8 * pages.GIB, 8000, 3
CLUSTER_CHUNKS = 300


def _arguments(axes: int, rows: int) -> tuple[np.ndarray, np.ndarray | None, dict[str, Any]]:
    if axes:
        return *workloads.paper_sample(rows, axes), workloads.paper_fit_settings(rows)
    return workloads.normal_sample(rows, 2), None, {"grid": 512}


def replayed(axes: int, rows: int) -> Figures:
    import dask

    from fsu_dask.jobs.running import plan_job

    x, y, keywords = _arguments(axes, rows)

    def call() -> object:
        return fsu.density(x, **keywords) if y is None else fsu.regress(x, y, **keywords)

    def on(cores: int) -> tuple[float, ...]:
        with dask.config.set(num_workers=cores):
            at_once = plan_job(x, y, keywords).schedule.tasks_at_once
        return replay(call, cores, at_once)

    call()
    # In turn, so that a drift in the machine's speed meets all alike.
    here, *runs = zip(*([timed(call)[0], *map(on, CORES)] for _ in range(2)), strict=True)
    work, serial, seconds = zip(*(min(own, key=lambda run: run[2]) for own in runs), strict=True)
    return {"seconds": min(here), "rows": rows, "work": work, "serial": serial, "replayed": seconds}


def on_many_threads(rows: int) -> Figures:
    import dask

    call = workloads.paper_call(rows, 4)
    with dask.config.set(num_workers=CORES[-1]):
        return {"seconds": timed(call)[0]}


def on_a_cluster(rows: int) -> Figures:
    import dask.array as da
    import xarray as xr
    from distributed import get_task_stream

    x = da.random.default_rng(0).standard_normal((rows, 2), chunks=(rows // CLUSTER_CHUNKS, 2))
    grid = min(3000, rows // 1000)

    def save(name: str) -> float:
        def call() -> None:
            fsu.save(fsu.density(x, bandwidth=0.13, grid=grid), Path(name).resolve(), True)

        return timed(call)[0]

    embedded = min(save("embedded.zarr") for _ in range(2))
    with out_of_core.workers(2, threads_per_worker=16) as client:
        with get_task_stream(client) as stream:
            first = save("cluster.zarr")
        seconds = min(first, save("cluster.zarr"))
    one, other = (xr.open_zarr(f"{name}.zarr").density.values for name in ("embedded", "cluster"))
    error = float(np.abs(one - other).max() / one.max())
    return {"seconds": seconds, "embedded": embedded, "tasks": len(stream.data), "error": error}


def jobs(quick: bool) -> list[Job]:
    fewer = 100 if quick else 1
    return [
        *(Job(name, replayed, {"axes": d, "rows": n // fewer}) for name, (d, n, _) in JOBS.items()),
        Job("threads", on_many_threads, {"rows": workloads.PAPER_ROWS // fewer}),
        Job("cluster", on_a_cluster, {"rows": 45_000_000 // fewer}),
    ]


def _replay_row(name: str, job: Figures) -> list[object]:
    rows, target = job["rows"], JOBS[name][2]
    one, work = job["work"][0], job["work"][-1] / job["work"][0]
    gains = [one / seconds for seconds in job["replayed"][1:]]
    verdicts = pages.at_least(gains[-1], target, f"{target}×")
    verdicts += ", " + pages.at_most(work, WORK_TARGET, f"work {WORK_TARGET}×")
    return [
        name, f"{rows:,}", pages.seconds(one), pages.times(one / job["seconds"]),
        *map(pages.times, [*gains, work]), pages.seconds(job["serial"][-1]), verdicts,
    ]  # fmt: skip


def _measured(threads: Figures, cluster: Figures) -> pages.Text:
    peak, tasks = get(threads, "peak_bytes"), get(cluster, "tasks")
    ratio = get(cluster) / get(cluster, "embedded")
    rows = [
        [
            f"`paper-4d` on {CORES[-1]} threads",
            f"peak memory {pages.memory(peak)}",
            pages.at_most(peak, MEMORY_TARGET, pages.memory(MEMORY_TARGET)),
        ],
        [
            "the large density on two workers of 16 threads",
            f"{tasks:,.0f} tasks; {pages.duration(cluster)}, or {pages.times(ratio)} the time "
            f"embedded; they differ by {pages.error(get(cluster, 'error'))} of the peak",
            f"{pages.at_most(tasks, TASK_TARGET, f'{TASK_TARGET:,} tasks')}, "
            + pages.at_most(ratio, CLUSTER_TARGET, f"{CLUSTER_TARGET}×"),
        ],
    ]
    return pages.table(["measured on the cores here", "findings", pages.TARGETS], rows)


def report(figures: dict[str, Figures], images: Path) -> pages.Text:
    done = {name: figures[name] for name in JOBS if "work" in figures[name]}
    header = ["job", "points", "one thread", "2 cores, measured"]
    header += [f"{cores}, estimated" for cores in CORES[1:]]
    header += [f"work on {CORES[-1]}", "serial time there"]
    rows = [_replay_row(name, job) for name, job in done.items()]
    curves = {
        name: ([job["work"][0] / own for own in job["replayed"]], job["work"][0] / job["seconds"])
        for name, job in done.items()
    }
    return pages.paragraphs(
        charts.speed_ups(images / "many_cores.png", CORES, curves),
        pages.table([*header, pages.TARGETS], rows),
        _measured(figures["threads"], figures["cluster"]),
    )


TOPIC = Topic("many-cores", "scaling.md", jobs, report)
