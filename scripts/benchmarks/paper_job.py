"""The paper's local linear job, beside the authors' C++."""

from pathlib import Path

from benchmarks import pages, workloads
from benchmarks.charts import time_bars
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import best_in_turn, on_all_threads_and_one
from benchmarks.pages import GIB, get
from benchmarks.stopt import stopt_builder

AXES = (1, 2, 3, 4, 6)
AXES_IN_TURN = (1, 2, 3)  # on more, the two don't fit in memory together
SPEED_UP_TARGETS = {1: 4, 2: 7, 3: 18, 4: 12}
GIB_TARGETS = {4: 4, 6: 4}
THREAD_TARGETS = {2: 1.7, 3: 1.7}


def ours(rows: int, axes: int) -> Figures:
    return on_all_threads_and_one(workloads.paper_call(rows, axes))


def stopt(rows: int, axes: int) -> Figures:
    x, y = workloads.paper_sample(rows, axes)
    build = stopt_builder(x, workloads.PAPER_SHARE)
    try:
        return {"seconds": best_in_turn(lambda: build().getCoordBasisFunction(y))[0]}
    except MemoryError:
        return {"absent": "out of memory"}


def in_turn(rows: int, axes: int) -> Figures:
    x, y = workloads.paper_sample(rows, axes)
    call, build = workloads.paper_call(rows, axes), stopt_builder(x, workloads.PAPER_SHARE)
    call()
    seconds, peer = best_in_turn(call, lambda: build().getCoordBasisFunction(y))
    return {"speed_up": peer / seconds}


def jobs(quick: bool) -> list[Job]:
    rows = 1000 if quick else workloads.PAPER_ROWS
    return [
        Job(f"{side.__name__}-{axes}d", side, {"rows": rows, "axes": axes}, is_peer=side is stopt)
        for axes in AXES
        for side in (ours, stopt, *[in_turn] * (axes in AXES_IN_TURN))
    ]


def _row(axes: int, mine: Figures, peer: Figures, turns: Figures) -> list[object]:
    speed_up = turns.get("speed_up", get(peer) / get(mine))
    one_thread = get(mine, "one_thread_seconds")
    targets = []
    if wanted := SPEED_UP_TARGETS.get(axes):
        targets.append(pages.at_least(speed_up, wanted, f"{wanted}×"))
    if wanted := GIB_TARGETS.get(axes):
        targets.append(pages.at_most(get(mine, "peak_bytes"), wanted * GIB, f"{wanted} GiB"))
    if gain := THREAD_TARGETS.get(axes):
        targets.append(pages.at_least(one_thread / get(mine), gain, f"threads {gain}×"))
    return [
        axes,
        pages.duration(mine),
        pages.seconds(one_thread),
        pages.times(one_thread / get(mine)),
        pages.memory(get(mine, "peak_bytes")),
        pages.duration(peer),
        pages.memory(get(peer, "peak_bytes")),
        pages.times(speed_up),
        "; ".join(targets),
    ]


def report(figures: dict[str, Figures], images: Path) -> pages.Text:
    mine, peer = ([figures[f"{side}-{axes}d"] for axes in AXES] for side in ("ours", "stopt"))
    turns = [figures.get(f"in_turn-{axes}d", {}) for axes in AXES]
    header = ["axes", "fsu-dask", "on one thread", "gain from threads", "peak memory"]
    header += ["StOpt (one thread)", "its peak memory", "speed-up", pages.TARGETS]
    sides = {
        "fsu-dask": [get(job) for job in mine],
        "fsu-dask, one thread": [get(job, "one_thread_seconds") for job in mine],
        "StOpt, one thread": [get(job) for job in peer],
    }
    title = "Local linear regression, as many grid points as points"
    chart = time_bars(images / "speed_paper_job.png", title, [f"{d}-D" for d in AXES], sides)
    return pages.paragraphs(pages.table(header, map(_row, AXES, mine, peer, turns)), chart)


TOPIC = Topic("paper-job", "performance.md", jobs, report)
