"""A plan in words."""

import math
from collections.abc import Iterator, Sequence

from dask.utils import format_bytes

from fsu_dask.planning.plan import Plan
from fsu_dask.planning.traffic import bytes_moved, count_tasks
from fsu_dask.spec.rules import DEFAULT_RULE


def describe_plan(plan: Plan) -> str:
    job, survey, partition, outputs, schedule, n_passes = plan
    resources, n_channels = survey.sample.resources, outputs.channels.n_channels
    sizes, cells = zip(*((len(axis.grid), axis.n_cells) for axis in partition.axes), strict=True)
    n_rows = survey.n_points
    strategy = "chunks fold into one tensor" if schedule.n_tensors else "points are routed to slabs"
    parts = "cells" if partition.axes[0].nodes is None else "nodes"
    rows = {
        "rows": "not counted yet" if n_rows is None else f"{n_rows:,}",
        "kernel": f"{job.options.kernel}, {job.options.combine}",
        "grid": f"{_shape(sizes)} points along {', '.join(axis.name for axis in job.requests)}",
        parts: f"{_shape(cells)}, with {_counted(n_channels, 'sum')} each: "
        f"{format_bytes(8 * n_channels * math.prod(cells))} as a dense tensor",
        "bandwidth": f"\n{'':10}".join(_bandwidth_lines(plan)),
        **({"fit": _fit(plan)} if job.options.degree else {}),
        "passes": f"{n_passes} over the data",
        "box sums": strategy,
        "sweep": _sweep(plan),
        "tasks": f"{count_tasks(plan):,} for the box sums and the sweep, "
        f"on {_counted(resources.n_threads, 'thread')}",
        "moved": _moved(plan),
        "memory": _memory(plan),
        "result": format_bytes(schedule.result_bytes),
    }
    return "\n".join(f"{name:<9} {text}" for name, text in rows.items())


def bandwidth_methods(plan: Plan) -> list[str]:
    shared = "neighbors" if plan.job.options.neighbors else "matrix"
    return [
        "adapted"
        if grid.factor != 1 or grid.widened
        else axis.rule or (shared if axis.bandwidth is None else "given")
        for axis, grid in zip(plan.job.requests, plan.partition.grids, strict=True)
    ]


def describe_bandwidths(plan: Plan) -> list[str]:
    """For each axis, where its bandwidth came from, and why a default left the rule."""
    texts, where = [], "sparse or coarse" if plan.job.table.responses else "between grid points"
    for method, grid in zip(bandwidth_methods(plan), plan.partition.grids, strict=True):
        text = DEFAULT_RULE if method == "adapted" else method
        if grid.factor != 1:
            text = f"{grid.factor:.3g} × {text} for a lower leave-one-out error"
        text += f", wider where data is {where}" * grid.widened
        texts.append(text + ", on a grid stretched in the tails" * grid.stretched)
    return texts


def _bandwidth_lines(plan: Plan) -> Iterator[str]:
    texts = describe_bandwidths(plan)
    for axis, grid, text in zip(plan.job.requests, plan.partition.grids, texts, strict=True):
        ends = dict.fromkeys(f"{end:.4g}" for end in (grid.widths.min(), grid.widths.max()))
        yield f"{axis.name}: {' to '.join(ends)}{' s' * (axis.scale.kind != 'number')} ({text})"


def _sweep(plan: Plan) -> str:
    shares, name = plan.schedule.shares, plan.job.requests[plan.partition.order[0]].name
    n_regions = math.prod(map(len, shares.chunks))
    if shares.by_lines:
        slabs, blocks = _counted(shares.n_slabs, "slab"), _counted(n_regions, "block")
        return f"{slabs} along {name}, and then {blocks} of the lines across them"
    return f"{_counted(n_regions, 'run')} of rows along {name}"


def _moved(plan: Plan) -> str:
    if (moved := bytes_moved(plan)) is None:
        return "not known before the rows are counted"
    is_here = plan.survey.sample.resources.shared_memory
    where = "within this process" if is_here else "over the network unless they share a worker"
    return f"about {format_bytes(moved)} between those tasks, {where}"


def _memory(plan: Plan) -> str:
    shares, resources = plan.schedule.shares, plan.survey.sample.resources
    text = f"about {format_bytes(shares.task_bytes)} per thread beside its input chunk, "
    if shares.shared_bytes:
        text += f"and {format_bytes(shares.shared_bytes)} of swept cells, "
    text += f"with a limit of {format_bytes(resources.memory)} per process"
    if (at_once := plan.schedule.tasks_at_once) < resources.threads_per_process:
        text += f", so each runs {_counted(at_once, 'sweep task')} at a time"
    return text


def _fit(plan: Plan) -> str:
    how = "limited lean" if plan.partition.model.limited else "plain least squares"
    return f"degree {plan.job.options.degree}, {how}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _shape(sizes: Sequence[int]) -> str:
    return " × ".join(f"{size:,}" for size in sizes)
