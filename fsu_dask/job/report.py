"""A plan in words."""

import math
from collections.abc import Sequence

from dask.utils import format_bytes

from fsu_dask.job.planning import Job


def describe_plan(job: Job) -> str:
    schedule, sample, summary = job.schedule, job.survey.sample, job.survey.summary
    resources, n_channels = sample.resources, job.layout.n_channels
    sizes, cells = [len(axis.grid) for axis in job.axes], [axis.n_cells for axis in job.axes]
    outer = job.order[0]
    n_rows = sample.n_rows if summary is None else summary.n
    strategy = "chunks fold into one tensor" if schedule.folded else "points are routed to slabs"
    rows = {
        "rows": "not counted yet" if n_rows is None else f"{n_rows:,}",
        "kernel": f"{job.options.kernel.name}, {job.options.combine}",
        "grid": f"{_shape(sizes)} points along {', '.join(axis.name for axis in job.requests)}",
        "cells": f"{_shape(cells)}, with {n_channels:,} sums each: "
        f"{format_bytes(8 * n_channels * math.prod(cells))} as a dense tensor",
        "passes": f"{job.n_passes} over the data",
        "box sums": strategy,
        "sweep": f"{_counted(len(schedule.uses), 'task')} along {job.requests[outer].name}, "
        f"on {_counted(resources.n_threads, 'thread')}",
        "memory": f"about {format_bytes(schedule.task_bytes)} per thread beside its input chunk, "
        f"with a limit of {format_bytes(resources.memory)} per process",
        "result": format_bytes(schedule.footprint.result * sizes[outer]),
    }
    return "\n".join(f"{name:<9} {text}" for name, text in rows.items())


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _shape(sizes: Sequence[int]) -> str:
    return " × ".join(f"{size:,}" for size in sizes)
