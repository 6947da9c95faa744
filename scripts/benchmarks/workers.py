"""One worker against two, with their tasks and transfers."""

import time
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

from benchmarks import out_of_core, pages
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import timed
from benchmarks.pages import get
from benchmarks.stages import stage_of

if TYPE_CHECKING:
    from distributed import Client

SPEED_UP_TARGET = 1.7


def _bytes_sent(client: "Client") -> int:
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def on_workers(rows: int, workers: int) -> Figures:
    from distributed import get_task_stream

    x = out_of_core.open_sample(rows)
    with out_of_core.small_workers(workers) as client:
        out_of_core.neighbour_density(x.blocks[:4])  # every worker loads the compiled code
        sent, cpu = _bytes_sent(client), time.process_time()
        with get_task_stream(client) as stream:
            seconds = timed(lambda: out_of_core.neighbour_density(x))[0]
        sent, cpu = _bytes_sent(client) - sent, time.process_time() - cpu
    durations = defaultdict(list)
    for task in stream.data:
        spans = [span for span in task["startstops"] if span["action"] == "compute"]
        durations[stage_of(task["key"])].append(sum(s["stop"] - s["start"] for s in spans))
    stages = {stage: [len(each), sum(each)] for stage, each in durations.items()}
    return {"seconds": seconds, "rows": rows, "sent": sent, "central_cpu": cpu, "stages": stages}


def jobs(quick: bool) -> list[Job]:
    rows = 10**6 if quick else 2 * 10**8
    return [
        Job(name, on_workers, {"rows": rows, "workers": count}, prepare=out_of_core.write_sample)
        for name, count in (("one", 1), ("two", 2))
    ]


def report(figures: dict[str, Figures], _images: Path) -> pages.Text:
    one, two = figures["one"], figures["two"]
    header = ["workers", "time", "tasks", "moved between workers", "scheduler and client CPU"]
    rows = [
        [
            name,
            pages.duration(job),
            f"{sum(count for count, _ in job['stages'].values()):,}" if "stages" in job else "",
            pages.memory(get(job, "sent")),
            pages.seconds(get(job, "central_cpu")),
        ]
        for name, job in figures.items()
    ]
    parts: list[pages.Text | str] = [pages.table(header, rows)]
    if "stages" in two:
        speed_up = get(one) / get(two)
        verdict = pages.at_least(speed_up, SPEED_UP_TARGET, f"target {SPEED_UP_TARGET}×")
        by_stage = [[name, n, pages.seconds(busy)] for name, (n, busy) in two["stages"].items()]
        gain = f"On {two['rows']:,} points two workers are {pages.times(speed_up)} as fast"
        parts += [
            pages.Text(f"{gain} ({verdict}).", f"{gain}."),
            pages.table(["stage, on two workers", "tasks", "time in tasks"], by_stage),
        ]
    return pages.paragraphs(*parts)


TOPIC = Topic("workers", "scaling.md", jobs, report)
