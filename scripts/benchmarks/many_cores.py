"""Jobs planned for many threads: replayed on that many cores, and run on the cores here."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import fsu_dask as fsu
from benchmarks import charts, out_of_core, pages, workloads
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import timed
from benchmarks.pages import get
from benchmarks.replay import Replayed, replay

CORES, TURNS = (4, 16, 64), 3
# Rows, and the target for the speed-up on the most cores.
JOBS = {
    "paper-1d": (12_800_000, 16),
    "paper-2d": (12_800_000, 24),
    "paper-3d": (5_120_000, 24),
    "paper-4d": (1_280_000, 24),
    "density-2d": (10**8, 16),
    "at-rows": (2_000_000, 16),
    "series": (10**8, 16),
}
TWO_TARGET, WORK_TARGET = 1.8, 1.5
MEMORY_TARGET, TASK_TARGET, CLUSTER_TARGET = 8 * pages.GIB, 8000, 3
CLUSTER_CHUNKS, SERIES_STEPS = 300, 1000


def _arguments(name: str, rows: int) -> tuple[Any, Any, dict[str, Any]]:
    if name.startswith("paper"):
        return *workloads.paper_sample(rows, int(name[-2])), workloads.paper_fit_settings(rows)
    if name == "series":
        import xarray as xr

        values = workloads.normal_sample(rows // SERIES_STEPS, SERIES_STEPS)
        y = xr.DataArray(values, {"time": np.arange(float(SERIES_STEPS))}, ("series", "time"))
        return y.time, y, {"dim": "time", "bandwidth": 22, "grid": 200}
    keywords = {"bandwidth": 0.2, "at": "sample"} if name == "at-rows" else {"grid": 512}
    return workloads.normal_sample(rows, 2), None, keywords


def replayed(name: str, rows: int) -> Figures:
    import dask

    from fsu_dask.grid.smoother import GridSmoother
    from fsu_dask.jobs.running import plan_job

    x, y, keywords = _arguments(name, rows)

    def call() -> object:
        return fsu.density(x, **keywords) if y is None else fsu.regress(x, y, **keywords)

    def on_threads(n_threads: int) -> float:
        with dask.config.set(num_workers=n_threads):
            return timed(call)[0]

    @cache
    def sweeps_at_once(cores: int) -> int:
        with dask.config.set(num_workers=cores):
            plan = plan_job(x, y, keywords)
        return plan.schedule.tasks_at_once if isinstance(plan, GridSmoother) else cores

    def on(cores: int) -> Replayed:
        return replay(call, cores, sweeps_at_once(cores))

    call()
    # In turn, so that a drift in the machine's speed meets all alike.
    ways: list[Callable[[], Any]] = [
        partial(on_threads, 1),
        partial(on_threads, 2),
        *(partial(on, n) for n in CORES),
    ]
    turns = ([way() for way in ways for _ in range(2)] for _ in range(TURNS))
    pairs = list(zip(*turns, strict=True))  # the second of each finds the first one's pages
    one, two, *runs = (a + b for a, b in zip(pairs[::2], pairs[1::2], strict=True))
    best = [min(own, key=lambda run: run.seconds) for own in runs]
    found = {"seconds": min(two), "one": min(one), "replayed": [run.seconds for run in best]}
    return best[-1]._asdict() | found | {"rows": rows}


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
        *(Job(name, replayed, {"name": name, "rows": n // fewer}) for name, (n, _) in JOBS.items()),
        Job("threads", on_many_threads, {"rows": workloads.PAPER_ROWS // fewer}),
        Job("cluster", on_a_cluster, {"rows": 45_000_000 // fewer}),
    ]


def _replay_row(name: str, job: Figures) -> list[object]:
    rows, one, target = job["rows"], job["one"], JOBS[name][1]
    two, *gains = (one / seconds for seconds in (job["seconds"], *job["replayed"]))
    verdicts = [
        pages.at_least(two, TWO_TARGET, f"two {TWO_TARGET}×"),
        pages.at_least(gains[-1], target, f"{target}×"),
        pages.at_most(job["work"] / one, WORK_TARGET, f"work {WORK_TARGET}×"),
    ]
    return [
        name, f"{rows:,}", pages.seconds(one), *map(pages.times, [two, *gains, job["work"] / one]),
        pages.seconds(job["serial"]), pages.seconds(job["locked"]), ", ".join(verdicts),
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
    done = {name: figures[name] for name in JOBS if "locked" in figures[name]}
    header = ["job", "points", "one thread", "2 cores, measured"]
    header += [f"{cores}, estimated" for cores in CORES]
    header += [f"work on {CORES[-1]}", "outside tasks", "locked"]
    rows = [_replay_row(name, job) for name, job in done.items()]
    curves = {
        name: ([1, *(job["one"] / own for own in job["replayed"])], job["one"] / job["seconds"])
        for name, job in done.items()
    }
    return pages.paragraphs(
        charts.speed_ups(images / "many_cores.png", (1, *CORES), curves),
        pages.table([*header, pages.TARGETS], rows),
        _measured(figures["threads"], figures["cluster"]),
    )


TOPIC = Topic("many-cores", "scaling.md", jobs, report)
