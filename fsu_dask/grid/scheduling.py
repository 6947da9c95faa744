"""How a job is cut into tasks: the way to its box sums, and the split of its sweep."""

import math
from collections.abc import Sequence

from fsu_dask.grid.memory import Footprint, check_grid_fits, room_for_tasks
from fsu_dask.grid.shares import (
    most_rounds,
    shares_by_lines,
    shares_by_points,
    shares_by_rows,
    worthwhile_tasks,
)
from fsu_dask.runtime.parts import n_parts
from fsu_dask.runtime.resources import MIB, Resources
from fsu_dask.stages.partition.axes import Partition
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.partition.slabs import Schedule
from fsu_dask.stages.sample.chunks import Sample
from fsu_dask.stages.sample.survey import Survey
from fsu_dask.stages.solve.statistic import Outputs
from fsu_dask.stages.sums.channels import Channels

# The work of a sweep is counted in the bytes that it moves.
_LEAST_WORK = 2 * MIB  # that repays a further thread
_EVEN_WORK = 8 * MIB  # that repays a further round of tasks, which evens out their lengths
_MOST_ROUNDS = 8
_LEAST_CLUSTER_WORK = 16 * MIB  # a cluster's scheduler takes some ten times as long for a task
_AMPLE_CLUSTER_WORK = 64 * MIB  # repays a task that only a worker yet to come may take
_MOST_SPARE_TASKS = 512
_ROUTED_POINT_WORK = 8  # times a point's bytes
# Each task adds two totals to its rows' cells, so short ones waste work. On a cluster they may be
# shorter, since a split by lines would send every cell over the network.
_LEAST_ROWS, _LEAST_CLUSTER_ROWS = 12, 2
_POINT_COST = 3  # beside one for each channel, in the steps of a plain pass
_POINTS_PER_CELL = 3  # with fewer, most of a folded tensor would be zeros
_LEAST_SORTED_WINDOW = 1024  # points, for long runs of windows to share a pivot
_MOST_TENSOR, _AMPLE_TASK = 448 * MIB, 192 * MIB


def make_schedule(outputs: Outputs[Channels], partition: Partition, survey: Survey) -> Schedule:
    """A job that can't fit, even with one task at a time, is refused."""
    axes, sample, resources = partition.in_sweep_order, survey.sample, survey.sample.resources
    cells, sizes = [axis.n_cells for axis in axes], [len(axis.grid) for axis in axes]
    footprint = Footprint.of(outputs, cells, sizes, survey.n_points)
    result_bytes, n_tensors = footprint.result * sizes[0], _n_tensors(axes, footprint, survey)
    room = room_for_tasks(sizes, result_bytes, sample)
    budget = max(min(resources.sweep_memory, room), 1)
    if sample.resident:  # no chunks are being read beside the tasks
        budget = max(budget, min(room // (2 * resources.n_threads), _AMPLE_TASK))
    work = cells[0] * (footprint.cell + footprint.swept) + sizes[0] * footprint.row
    work += 0 if n_tensors else _ROUTED_POINT_WORK * (survey.n_points or 0) * sample.row_bytes
    n_tasks = _n_tasks(work, sizes[0], sample)

    lines, folded = None, n_tensors > 0
    # By rows, neighbouring tasks would each add up and join the same cells of all the tensors.
    rereads = n_tensors > 1 and not sample.lazy and n_tasks > 2 and footprint.swept < footprint.cell
    has_lines = len(axes) > 1 and all(cells)
    if has_lines and (rereads or _rows_waste_work(partition, n_tasks, resources)):
        own = Footprint.of(outputs, cells, sizes, _fullest_cell(partition, survey))
        lines = shares_by_lines(partition, own, survey, n_tasks, budget, room, folded)
    if lines is not None and max(lines.shared_bytes, lines.task_bytes) <= room // 3:
        shares = lines
    elif not folded and _sweeps_by_points(partition, survey):
        n_tasks = min(n_tasks, worthwhile_tasks(work // 2))  # each runs twice as much Python
        shares = shares_by_points(axes[0], footprint, n_tasks, budget, resources)
    else:
        shares = shares_by_rows(partition, footprint, survey, n_tasks, budget, folded)
        if lines is not None and resources.shared_memory:  # neither has ample room
            need = lines.shared_bytes + lines.task_bytes
            shares = lines if need < min(shares.task_bytes, room * 4 // 5) else shares
    grid = partition.sizes[: partition.model.n_axes]
    check_grid_fits(grid, shares.task_bytes, result_bytes, sample, survey.n_sets)
    at_once = (room * 3 // 4 - shares.shared_bytes) // shares.task_bytes
    return Schedule(
        n_tensors, shares, max(at_once, 1), footprint.cell, footprint.swept,
        result_bytes, budget,
    )  # fmt: skip


def _sweeps_by_points(partition: Partition, survey: Survey) -> bool:
    (axis, *others), kernel = partition.axes, partition.model.kernel
    if others or not survey.sample.resident or not kernel.has_edges or kernel.has_exponentials:
        return False
    if partition.model.cumulative:
        return False
    if axis.low is not axis.high or axis.n_cells != survey.n_points or not axis.windows:
        return False
    widths = [int(w.stop[len(w.stop) // 2] - w.start[len(w.stop) // 2]) for w in axis.windows]
    return max(widths) >= _LEAST_SORTED_WINDOW


def _n_tensors(axes: Sequence[Axis], footprint: Footprint, survey: Survey) -> int:
    """Folding costs a tensor per thread, or per level of the tree; routing a copy of the points."""
    sample, resources, n_points = survey.sample, survey.sample.resources, survey.n_points
    tensor, n_cells = footprint.cell * axes[0].n_cells, math.prod(axis.n_cells for axis in axes)
    if axes[0].nodes is not None:  # a point is spread across slabs, so it can't be routed
        return min(resources.n_threads, len(sample.blocks)) if resources.shared_memory else 1
    if n_points is not None and n_cells > n_points / _POINTS_PER_CELL and tensor > MIB:
        return 0
    if not resources.shared_memory:
        n_copies = 2 if sample.lazy or resources.cluster else 1  # a merge holds two
        return int(tensor <= resources.task_memory // n_copies)
    wanted = min(resources.n_threads, len(sample.blocks))
    if sample.lazy:
        return wanted if 2 * tensor <= min(resources.memory // (5 * wanted), _MOST_TENSOR) else 0
    if sample.resident and wanted > 2:
        n_channels = tensor // (8 * n_cells + 1)
        wanted = min(
            wanted, max(n_parts(resources, (n_points or 0) * (_POINT_COST + n_channels)), 2)
        )
    if sample.resident and wanted > 2 and wanted * tensor > (n_points or 0) * sample.row_bytes:
        return wanted if tensor <= MIB else 0  # a copy of the points is less to write
    count = min(wanted, resources.memory // (5 * tensor + 1))
    return count if tensor <= _MOST_TENSOR and count >= min(wanted, max(wanted // 2, 2)) else 0


def _rows_waste_work(partition: Partition, n_tasks: int, resources: Resources) -> bool:
    if not partition.model.joins_cells and (resources.n_threads > 2 or resources.cluster):
        return n_tasks > 2  # each would sweep all the cells of its windows again
    least = _LEAST_ROWS if resources.shared_memory else _LEAST_CLUSTER_ROWS
    return n_tasks > max(len(partition.in_sweep_order[0].grid) // least, 1)


def _n_tasks(work: int, n_rows: int, sample: Sample) -> int:
    n_threads, most_by_rows = sample.resources.n_threads, n_rows // _LEAST_ROWS
    if sample.resources.cluster:  # by size alone, since the cluster may grow
        spare = min(work // _AMPLE_CLUSTER_WORK, most_by_rows, _MOST_SPARE_TASKS)
        return max(min(n_threads, max(work // _LEAST_CLUSTER_WORK, 2)), spare)
    if work <= _LEAST_WORK and not sample.lazy:
        return 1
    n_rounds = min(work // _EVEN_WORK, most_by_rows) // n_threads
    n_rounds = min(n_rounds, most_rounds(_MOST_ROUNDS, n_threads))
    n_rounds -= n_rounds % 2 if n_rounds > 1 else 0  # even, for batches of equal length
    n_tasks = n_threads * n_rounds or min(n_threads, max(work // _LEAST_WORK, 2))
    return min(n_tasks, worthwhile_tasks(work))


def _fullest_cell(partition: Partition, survey: Survey) -> int | None:
    """About the most points that lie in one outer cell."""
    spread, n_points = partition.spread, survey.n_points
    if not (len(spread) and n_points and survey.sample.resident):
        return n_points
    fullest = int(partition.in_sweep_order[0].counts(spread).max()) + (len(spread) < n_points)
    return min(fullest * n_points // len(spread), n_points)
