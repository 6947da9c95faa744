"""What a grid asks of a scheduler: its tasks, and the bytes that they hand to each other."""

import math

from fsu_dask.grid.smoother import GridSmoother
from fsu_dask.runtime.exchange import Exchange
from fsu_dask.runtime.fusing import computed_for
from fsu_dask.stages.sweep.tasks import sweep_tasks


def count_tasks(smoother: GridSmoother) -> int:
    """Those of the last pass, from reading the chunks to the finished variables."""
    sums = smoother.box_sums()
    tasks = sweep_tasks(sums, smoother.partition)
    return len(computed_for(sums.graph.tasks_for(tasks), [task.key for task in tasks]))


def bytes_moved(smoother: GridSmoother) -> int | None:
    """If no two of those tasks shared a process. None if that depends on uncounted rows."""
    schedule, survey = smoother.schedule, smoother.rows.survey
    sample, n_points = survey.sample, survey.n_points
    shares, resources = schedule.shares, sample.resources
    if n_points is None:
        return None
    n_cells, points = int(shares.slab_edges[-1]), n_points * sample.row_bytes
    tensor, is_here = n_cells * schedule.cell_bytes, resources.shared_memory

    def rounds(n_targets: int) -> int:
        return 1 if is_here else Exchange(max(n_targets, 1)).n_rounds

    is_grouped = is_here or not schedule.n_tensors
    moved = min(points, len(sample.handy_groups() if is_grouped else sample.blocks) * tensor)
    if not schedule.n_tensors:
        n_uses = shares.n_slabs + sum(len(needs.cut) for needs in shares.needs)
        moved *= rounds(shares.n_slabs)
        moved += 0 if is_here else min(points, tensor) * n_uses // max(shares.n_slabs, 1)
    elif is_here and not sample.lazy:
        moved = schedule.n_tensors * tensor
    else:  # up the tree, and then to every process
        moved += tensor * resources.n_threads // resources.threads_per_process
    if shares.by_lines:
        return moved + n_cells * schedule.swept_bytes * rounds(math.prod(map(len, shares.chunks)))
    n_totals = shares.n_slabs + sum(len(needs.totals) for needs in shares.needs)
    return moved + n_totals * schedule.swept_bytes
