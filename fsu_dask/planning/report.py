"""A plan in words."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from dask.utils import format_bytes

from fsu_dask.planning.plan import JobPlan, Plan, ResultPlan
from fsu_dask.planning.traffic import bytes_moved, count_tasks
from fsu_dask.runtime.fusing import computed_for
from fsu_dask.scattered.plan import PointPlan
from fsu_dask.scattered.tasks import add_point_tasks
from fsu_dask.series.plan import SeriesPlan
from fsu_dask.series.tasks import add_block_tasks
from fsu_dask.spec.rules import DEFAULT_RULE


def describe_plan(plan: JobPlan) -> str:
    job, n_rows = plan.job, plan.survey.n_points
    if isinstance(plan, SeriesPlan):
        n_rows, (places, work) = plan.cube.n_rows, _of_series(plan)
    else:
        places, work = _on_a_grid(plan) if isinstance(plan, Plan) else _at_points(plan)
    more = f", and more for each of {_counted(job.options.robust, 'robust round')}"
    more = more * bool(job.options.robust) + ", and one more for cdf" * job.options.cumulative
    rows = {
        "rows": "not counted yet" if n_rows is None else f"{n_rows:,}",
        **({"groups": _groups(plan)} if job.table.by else {}),
        "kernel": f"{job.options.kernel}, {job.options.combine}",
        **places,
        "bandwidth": f"\n{'':10}".join(_bandwidth_lines(plan)),
        **({"fit": _fit(plan)} if job.options.degree else {}),
        "passes": f"{plan.n_passes} over the data" + more,
        **work,
    }
    return "\n".join(f"{name:<9} {text}" for name, text in rows.items())


def _on_a_grid(plan: Plan) -> tuple[dict[str, str], dict[str, str]]:
    _, survey, partition, outputs, schedule, *_ = plan
    resources, n_channels = survey.sample.resources, outputs.channels.n_channels
    cells = [axis.n_cells for axis in partition.axes]
    strategy = "chunks fold into one tensor" if schedule.n_tensors else "points are routed to slabs"
    parts = "cells" if partition.axes[0].nodes is None else "nodes"
    places = {
        "grid": _grid(plan),
        parts: f"{_shape(cells)}, with {_counted(n_channels, 'sum')} each: "
        f"{format_bytes(8 * n_channels * math.prod(cells))} as a dense tensor",
    }
    return places, {
        "box sums": strategy,
        "sweep": _sweep(plan),
        "tasks": f"{count_tasks(plan):,} for the box sums and the sweep, "
        f"on {_counted(resources.n_threads, 'thread')}",
        "moved": _moved(plan),
        "memory": _memory(plan),
        "result": format_bytes(schedule.result_bytes),
    }


def _grid(plan: JobPlan) -> str:
    sizes, names = [len(grid.points) for grid in plan.grids], (a.name for a in plan.job.requests)
    return f"{_shape(sizes)} points along {', '.join(names)}"


def _groups(plan: JobPlan) -> str:
    if (typical := plan.survey.typical_size) is None:
        return "found while they are summed; the figures below are for one"
    text = f"{plan.survey.n_sets:,}, of which a typical one has {typical:,.0f} rows"
    is_in_turn = isinstance(plan, PointPlan) or bool(plan.job.options.robust)
    return text + "; each is a job of its own" * is_in_turn


def _of_series(plan: SeriesPlan) -> tuple[dict[str, str], dict[str, str]]:
    cube, layout, resources = plan.cube, plan.layout, plan.job.sample.resources
    graph, blocks = add_block_tasks(plan)
    n_tasks = len(computed_for(graph.tasks, [block.key for block in blocks]))
    way = {
        "gather": "each with all its rows",
        "add": "each adding up the sums of its chunks",
        "send": "each of which is sent its pieces of the chunks",
    }[layout.way]
    series = f"{cube.n_series:,} along {', '.join(map(str, cube.across))}"
    return {
        "series": series + ", which share the work on x" * plan.worker.shares_x,
        "grid": _grid(plan),
    }, {
        "sums": f"{_counted(len(blocks), 'block')} of series, {way}",
        "tasks": f"{n_tasks:,}, on {_counted(resources.n_threads, 'thread')}",
        "memory": f"about {format_bytes(layout.block_bytes + plan.worker.series_bytes)} per thread "
        f"beside its input chunks, with a limit of {format_bytes(resources.memory)} per process",
        "result": format_bytes(plan.result_bytes),
    }


def _at_points(plan: PointPlan) -> tuple[dict[str, str], dict[str, str]]:
    job, layout, resources = plan.job, plan.layout, plan.rows.resources
    n_points, names = sum(plan.outline.block_rows), ", ".join(axis.name for axis in job.requests)
    where = f"{_counted(n_points, 'point')} along {names}"
    where += ", each without its own row" * job.options.leave_one_out
    sums = "each chunk of the sample meets all the points"
    if layout.rows is not None:
        tiles = _counted(len(layout.points.tiles), "tile"), _counted(len(layout.rows.tiles), "tile")
        most = max(sum(map(len, steps)) for steps in layout.steps)
        sums = f"{tiles[0]} of points, of which each meets up to {most:,} of {tiles[1]} of rows"
    graph, blocks, _ = add_point_tasks(plan)
    n_tasks = len(computed_for(graph.tasks, [block.key for block in blocks]))
    size = sum(
        np.dtype(v.dtype).itemsize * math.prod(v.shape(job.model)) for v in plan.outputs.variables
    )
    return {"at" if job.options.at else "grid": where}, {
        "sums": sums,
        "tasks": f"{n_tasks:,} for the sums, on {_counted(resources.n_threads, 'thread')}",
        "memory": f"about {format_bytes(layout.task_bytes)} per thread for its points, "
        f"with a limit of {format_bytes(resources.memory)} per process",
        "result": format_bytes(n_points * size),
    }


def bandwidth_methods(plan: ResultPlan) -> list[str]:
    if by_row := plan.job.options.point_bandwidth:
        return ["per row" if by_row == "given" else by_row]
    if isinstance(plan, PointPlan) and plan.windows.is_joint:
        return ["adapted"] * len(plan.grids)
    shared = "neighbors" if plan.job.options.neighbors else "matrix"
    return [
        "adapted"
        if grid.factor != 1 or grid.widened
        else axis.rule or (shared if axis.bandwidth is None else "given")
        for axis, grid in zip(plan.job.requests, plan.grids, strict=True)
    ]


def describe_bandwidths(plan: ResultPlan) -> list[str]:
    """For each axis, where its bandwidth came from, and why a default left the rule."""
    if isinstance(plan, PointPlan) and plan.windows.is_joint:
        return ["a box around the nearest rows, for the least leave-one-out error"] * len(
            plan.grids
        )
    texts, where = [], "sparse or coarse" if plan.job.table.responses else "between grid points"
    for method, grid in zip(bandwidth_methods(plan), plan.grids, strict=True):
        text = DEFAULT_RULE if method == "adapted" else method
        if grid.factor != 1:
            text = f"{grid.factor:.3g} × {text} for a lower leave-one-out error"
        text += f", wider where data is {where}" * grid.widened
        texts.append(text + ", on a grid stretched in the tails" * grid.stretched)
    return texts


def _bandwidth_lines(plan: JobPlan) -> Iterator[str]:
    texts = describe_bandwidths(plan)
    for axis, grid, text in zip(plan.job.requests, plan.grids, texts, strict=True):
        ends = dict.fromkeys(f"{end:.4g}" for end in (grid.widths.min(), grid.widths.max()))
        unit = " s" * axis.scale.has_durations + " decades" * axis.scale.is_log
        yield f"{axis.name}: {' to '.join(ends)}{unit} ({text})"


def _sweep(plan: Plan) -> str:
    names = [*(axis.name for axis in plan.job.requests), "the groups"]
    shares, name = plan.schedule.shares, names[plan.partition.order[0]]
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


def _fit(plan: JobPlan) -> str:
    how = "limited lean" if plan.job.model.limited else "plain least squares"
    return f"degree {plan.job.options.degree}, {how}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _shape(sizes: Sequence[int]) -> str:
    return " × ".join(f"{size:,}" for size in sizes)
