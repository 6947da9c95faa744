"""A plan in words."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from dask.utils import format_bytes

from fsu_dask.bands.dependence import passes_for_dependence
from fsu_dask.estimators.row_fits import reads_input_again
from fsu_dask.grid.series.smoother import SeriesSmoother
from fsu_dask.grid.series.tasks import add_block_tasks
from fsu_dask.grid.smoother import GridSmoother
from fsu_dask.grid.traffic import bytes_moved, count_tasks
from fsu_dask.jobs.by_class import ClassSmoother
from fsu_dask.jobs.on_a_line import LineSmoother
from fsu_dask.jobs.quantile_plan import Engine, QuantilePlan, behind_any_line
from fsu_dask.jobs.running import Plan
from fsu_dask.points.layout import result_bytes
from fsu_dask.points.smoother import PointSmoother
from fsu_dask.rows.rows import Rows
from fsu_dask.runtime.fusing import computed_for
from fsu_dask.stages.sample.job import Job
from fsu_dask.windows.describing import describe_bandwidths

Lines = dict[str, str]  # by their headings


def describe_plan(smoother: Plan) -> str:
    rows, job = smoother.rows, smoother.rows.job
    engine = smoother.means if isinstance(smoother, QuantilePlan) else smoother
    n_rows = rows.series.cube.n_rows if rows.series else rows.survey.n_points
    places, work = _engine_lines(engine)
    more = f", and more over a copy for each of {_counted(job.options.robust, 'robust round')}"
    more = more * bool(job.options.robust) + ", and one more for cdf" * job.options.cumulative
    lines = {
        "rows": "not counted yet" if n_rows is None else f"{n_rows:,}",
        **_groups(rows),
        "kernel": f"{job.options.kernel}, {job.options.combine}",
        **_series(engine),
        **places,
        "bandwidth": f"\n{'':10}".join(_bandwidth_lines(smoother)),
        **({"fit": _fit(job)} if job.model.degree else {}),
        **(_quantiles(smoother) if isinstance(smoother, QuantilePlan) else {}),
        **_band(job),
        "passes": f"{_n_passes(smoother)} over the data" + more,
        **work,
    }
    return "\n".join(f"{name:<9} {text}" for name, text in lines.items())


def _n_passes(smoother: Plan) -> int:
    """Each class takes its own for a band, and one for the copy that robust rounds read."""
    job = smoother.rows.job
    if isinstance(smoother, QuantilePlan):
        return smoother.n_passes + passes_for_dependence(job)
    engine = behind_any_line(smoother)
    parts = engine.parts if isinstance(engine, ClassSmoother) else [engine]
    if isinstance(smoother, LineSmoother) or not job.options.robust:
        return smoother.n_passes + len(parts) * passes_for_dependence(job)
    n_last = any(map(reads_input_again, parts))
    return smoother.n_passes - 1 + len(parts) + n_last


def _band(job: Job) -> Lines:
    if not (options := job.options).confidence:
        return {}
    where = "at all the places at once" if options.simultaneous else "at each place"
    return {
        "band": f"{100 * options.confidence:g}% {where}" + ", by clusters" * bool(options.cluster)
    }


def _quantiles(plan: QuantilePlan) -> Lines:
    levels = ", ".join(f"{level:g}" for level in np.atleast_1d(plan.rows.job.options.quantile))
    if plan.in_blocks:
        return {"quantile": f"{levels}, in the tasks that take the blocks of series"}
    return {
        "quantile": f"{levels}, at once and from a copy of the rows. They add "
        f"{format_bytes(8 * plan.n_values)} to the result; the figures below are for the density."
    }


def _engine_lines(smoother: Engine) -> tuple[Lines, Lines]:
    """The first lines are about the places, and the others about the work."""
    if isinstance(smoother, LineSmoother):
        return _engine_lines(smoother.on_grid)
    if isinstance(smoother, ClassSmoother):
        return _by_class(smoother)
    if isinstance(smoother, GridSmoother):
        return _on_a_grid(smoother)
    if isinstance(smoother, SeriesSmoother):
        return _in_blocks(smoother)
    assert isinstance(smoother, PointSmoother)
    return _at_points(smoother)


def _on_a_grid(smoother: GridSmoother) -> tuple[Lines, Lines]:
    partition, schedule = smoother.partition, smoother.schedule
    resources = smoother.rows.survey.sample.resources
    cells, n_channels = [a.n_cells for a in partition.axes], smoother.outputs.channels.n_channels
    strategy = "chunks fold into one tensor" if schedule.n_tensors else "points are routed to slabs"
    parts = "cells" if partition.axes[0].nodes is None else "nodes"
    places = {
        "grid": _grid(smoother),
        parts: f"{_shape(cells)}, with {_counted(n_channels, 'sum')} each: "
        f"{format_bytes(8 * n_channels * math.prod(cells))} as a dense tensor",
    }
    return places, {
        "box sums": strategy,
        "sweep": _sweep(smoother),
        "tasks": f"{count_tasks(smoother):,} for the box sums and the sweep, "
        f"on {_counted(resources.n_threads, 'thread')}",
        "moved": _moved(smoother),
        "memory": _memory(smoother),
        "result": format_bytes(schedule.result_bytes),
    }


def _by_class(smoother: ClassSmoother) -> tuple[Lines, Lines]:
    parts = smoother.parts
    places, work = _on_a_grid(max(parts, key=lambda part: part.rows.summary.n))
    text = f"{len(parts):,} of groups with the same windows; the figures below are for the largest"
    size = format_bytes(sum(part.schedule.result_bytes for part in parts))
    return {"classes": text} | places, work | {"result": f"{size} for all"}


def _in_blocks(smoother: SeriesSmoother) -> tuple[Lines, Lines]:
    plan, resources = smoother.plan, smoother.resources
    layout, worker = plan.layout, plan.crew.workers[0]
    graph, blocks = add_block_tasks(plan, resources)
    n_tasks = len(computed_for(graph.tasks, [block.key for block in blocks]))
    way = {
        "gather": "each with all its rows",
        "add": "each adding up the sums of its chunks",
        "send": "each of which is sent its pieces of the chunks",
    }[layout.way]
    return {"grid": _grid(smoother)}, {
        "sums": f"{_counted(len(blocks), 'block')} of series, {way}",
        "tasks": f"{n_tasks:,}, on {_counted(resources.n_threads, 'thread')}",
        "memory": f"about {format_bytes(layout.block_bytes + worker.batches.set_bytes)} per thread "
        f"beside its input chunks, with a limit of {format_bytes(resources.memory)} per process",
        "result": format_bytes(smoother.result_bytes),
    }


def _at_points(smoother: PointSmoother) -> tuple[Lines, Lines]:
    rows, layout, n_points = smoother.rows, smoother.layout, sum(smoother.outline.block_rows)
    job, resources = rows.job, rows.job.sample.resources
    where = f"{_counted(n_points, 'point')} along {', '.join(axis.name for axis in job.requests)}"
    where += ", each without its own row" * job.options.leave_one_out
    sums = "each chunk of the sample meets all the points"
    if layout.rows is not None:
        tiles = _counted(len(layout.points.tiles), "tile"), _counted(len(layout.rows.tiles), "tile")
        most = max(sum(map(len, steps)) for steps in layout.steps)
        sums = f"{tiles[0]} of points, of which each meets up to {most:,} of {tiles[1]} of rows"
    tasks = smoother.tasks(rows.numbered)
    n_tasks = len(computed_for(tasks.graph.tasks, [block.key for block in tasks.blocks]))
    return {"at" if job.options.at else "grid": where}, {
        "sums": sums,
        "tasks": f"{n_tasks:,} for the sums, on {_counted(resources.n_threads, 'thread')}",
        "memory": f"about {format_bytes(layout.task_bytes)} per thread for its points, "
        f"with a limit of {format_bytes(resources.memory)} per process",
        "result": format_bytes(n_points * smoother.points.n_copies * result_bytes(rows)),
    }


def _grid(smoother: Plan) -> str:
    sizes = [len(grid.points) for grid in smoother.windows.grids]
    return f"{_shape(sizes)} points along {', '.join(a.name for a in smoother.rows.job.requests)}"


def _groups(rows: Rows) -> Lines:
    if not rows.has_sets or (rows.series and not rows.series.groups):
        return {}
    if (typical := rows.survey.typical_size) is None:
        return {"groups": "found while they are summed; the figures below are for one"}
    count = f"{rows.series.n_groups:,} in each series" if rows.series else f"{rows.survey.n_sets:,}"
    return {"groups": f"{count}, of which a typical one has {typical:,.0f} rows"}


def _series(smoother: Plan) -> Lines:
    if (series := smoother.rows.series) is None:
        return {}
    shares_x = isinstance(smoother, SeriesSmoother) and smoother.shares_x
    text = f"{series.cube.n_series:,} along {', '.join(map(str, series.cube.across))}"
    return {"series": text + ", which share the work on x" * shares_x}


def _bandwidth_lines(smoother: Plan) -> Iterator[str]:
    job, windows = smoother.rows.job, smoother.windows
    texts = describe_bandwidths(job, windows)
    members = [windows, *windows.members]
    for k, (axis, text) in enumerate(zip(job.requests, texts, strict=True)):
        widths = np.concatenate([own.grids[k].widths for own in members])
        ends = dict.fromkeys(f"{end:.4g}" for end in (widths.min(), widths.max()))
        unit = " s" * axis.scale.has_durations + " decades" * axis.scale.is_log
        yield f"{axis.name}: {' to '.join(ends)}{unit} ({text})"


def _sweep(smoother: GridSmoother) -> str:
    rows = smoother.rows
    names = [
        *(axis.name for axis in rows.job.requests),
        "the series" if rows.series else "the groups",
    ]
    shares, name = smoother.schedule.shares, names[smoother.partition.order[0]]
    n_regions = math.prod(map(len, shares.chunks))
    if shares.by_lines:
        slabs, blocks = _counted(shares.n_slabs, "slab"), _counted(n_regions, "block")
        return f"{slabs} along {name}, and then {blocks} of the lines across them"
    return f"{_counted(n_regions, 'run')} of rows along {name}"


def _moved(smoother: GridSmoother) -> str:
    if (moved := bytes_moved(smoother)) is None:
        return "not known before the rows are counted"
    is_here = smoother.rows.survey.sample.resources.shared_memory
    where = "within this process" if is_here else "over the network unless they share a worker"
    return f"about {format_bytes(moved)} between those tasks, {where}"


def _memory(smoother: GridSmoother) -> str:
    shares, resources = smoother.schedule.shares, smoother.rows.survey.sample.resources
    text = f"about {format_bytes(shares.task_bytes)} per thread beside its input chunk, "
    if shares.shared_bytes:
        text += f"and {format_bytes(shares.shared_bytes)} of swept cells, "
    text += f"with a limit of {format_bytes(resources.memory)} per process"
    if (at_once := smoother.schedule.tasks_at_once) < resources.threads_per_process:
        text += f", so each runs {_counted(at_once, 'sweep task')} at a time"
    return text


def _fit(job: Job) -> str:
    plain = "not limited" if job.options.quantile else "plain least squares"
    how = "limited" if job.model.limited else plain
    return f"degree {job.model.degree}, {how}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _shape(sizes: Sequence[int]) -> str:
    return " × ".join(f"{size:,}" for size in sizes)
