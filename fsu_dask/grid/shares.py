"""Each sweep task's share of the grid and of the slabs, within a budget of memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, chain

import numpy as np

from fsu_dask.grid.memory import Footprint
from fsu_dask.runtime.parts import Value, in_parts
from fsu_dask.runtime.resources import IN_CACHE, MIB, Resources
from fsu_dask.simd.lanes import WIDTH
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.axes import Partition
from fsu_dask.stages.partition.cells import Axis, Windows
from fsu_dask.stages.partition.slabs import BRANCHES, Needs, Shares, lengths, needs_of
from fsu_dask.stages.sample.survey import Survey

_MOST_ROWS = 2**15  # of a task, which keeps the tables of a long axis in cache
_FEW_THREADS = 8  # more would wait for each other's Python, unless their tasks take more rows
_AMPLE_TASKS = 64
_TASK_WORK = 3 * MIB  # a task could move in the time that it holds Python's lock
_MOST_SHARED_CELLS = 512  # that can each be a slab, with a task of its own
_SKEW = 8  # a task's share of the points may be this many times its share of the rows
_ROUNDS_BY_LINES = 2  # of the threads, which evens out the tasks' lengths
_AMPLE_SLAB, _AMPLE_SLABS = 128 * MIB, 32  # so do more slabs of that size, if threads are few
_AMPLE_WAVE = 512 * MIB  # of swept cells. Each further wave sweeps the outer axis's rows again.
_WORTH_WAVES = 0.75  # of the memory that one wave would take
_POINTS_LIKE_A_CELL = 5  # take as long to add as one box takes to sweep
_SHARE_OF_POINTS = 0.2  # adding them takes about this long, beside the rest of a task
_SPARSE_TILES = 4  # at once, since each has little work
_PLANNING_COST = 30_000  # of one task's windows, in the steps of a plain pass


def most_rounds(wanted: int, n_threads: int) -> int:
    """Further rounds even out the tasks' lengths, but their Python runs on one thread."""
    return max(min(wanted, _AMPLE_TASKS // n_threads), 1)


def worthwhile_tasks(work: int) -> int:
    """With more, the threads would wait longer for each other's Python than they save."""
    return max(math.isqrt(work // _TASK_WORK), 2 * _FEW_THREADS)


def shares_by_lines(
    partition: Partition,
    footprint: Footprint,
    survey: Survey,
    n_tasks: int,
    budget: int,
    room: int,
    folded: bool,
) -> Shares | None:
    """None if the lines are even fewer than the rows."""
    axes, resources = partition.in_sweep_order, survey.sample.resources
    n_cells, n_rows = axes[0].n_cells, len(axes[0].grid)
    swept, sums = n_cells * footprint.swept, n_rows * footprint.row
    n_tasks = max(n_tasks, min(swept // _AMPLE_SLAB, _AMPLE_SLABS))
    n_rounds = most_rounds(_ROUNDS_BY_LINES, resources.n_threads) if resources.shared_memory else 1
    n_slabs = n_tasks * (n_rounds if n_cells > n_rounds * n_tasks else 1)
    counts = (
        axes[0].counts(partition.spread) if len(partition.spread) and not folded else np.empty(0)
    )
    edges = _even_slabs(axes, counts, 0 if folded else survey.n_points or 0, n_slabs)
    at_once = _cells_at_once(axes, footprint, survey, budget)
    step = int(np.diff(edges).max())
    sent = 0 if resources.shared_memory else swept
    wanted = min(n_tasks, worthwhile_tasks(swept + sums)) if resources.shared_memory else n_tasks
    blocks = _blocks(
        [len(axis.grid) for axis in axes[1:]], max(wanted, (sums + sent) // budget + 1)
    )
    n_blocks = math.prod(map(len, blocks))
    task = min(at_once, step) * footprint.summing + footprint.sweeping + (sums + sent) // n_blocks
    if not resources.shared_memory:  # a slab is held as it comes, as it is swept and as it is dealt
        task += step * (footprint.summing + 2 * footprint.swept)
    held = swept * resources.memory // resources.total_memory
    n_waves = _n_waves(swept, len(edges) - 1, room, resources)
    in_waves = n_rows * footprint.sums + 2 * swept // n_waves
    held, n_waves = (in_waves, n_waves) if in_waves < held * _WORTH_WAVES else (held, 1)
    if 2 * n_blocks < min(wanted, n_rows):
        return None
    is_even = (
        len(counts) > 0
        and np.add.reduceat(counts, edges[:-1]).max() * n_slabs <= _SKEW * counts.sum()
    )
    return Shares("lines", edges, ((n_rows,), *blocks), [], at_once, task, held, is_even, n_waves)


def _n_waves(swept: int, n_slabs: int, room: int, resources: Resources) -> int:
    if not resources.shared_memory:
        return 1
    wanted = -(-swept // min(_AMPLE_WAVE, max(room // 10, 1)))
    return max(min(wanted, n_slabs // resources.n_threads), 1)


def _even_slabs(
    axes: Sequence[Axis], counts: np.ndarray, n_points: int, n_slabs: int
) -> np.ndarray:
    """The edges of at most so many slabs, of which the costliest is about as cheap as can be.

    `n_points` are still to be added, and lie in the outer cells as any `counts` do. With its
    average share, a cell takes twice as long as an empty one, or longer if the tensor is crowded.
    """
    outer, counts = axes[0], counts if len(counts) else np.zeros(axes[0].n_cells)
    crowding = n_points / math.prod(axis.n_cells for axis in axes) / _POINTS_LIKE_A_CELL
    unit = WIDTH if len(axes) == 2 and crowding < 1 else 1  # cells are then the lanes
    starts = np.arange(0, outer.n_cells, unit)
    costs = np.add.reduceat(1 + counts * max(crowding, 1) / max(counts.mean(), 1e-9), starts)
    before, most = np.append(0, np.cumsum(costs)), costs.sum() / n_slabs
    while True:
        most *= 1.05
        reach, edges = (np.searchsorted(before, before + most, "right") - 1).tolist(), [0]
        while edges[-1] < len(costs):
            edges.append(max(reach[edges[-1]], edges[-1] + 1))
        if len(edges) <= n_slabs + 1:
            return np.append(starts, outer.n_cells)[edges]


def _blocks(sizes: Sequence[int], wanted: int) -> tuple[tuple[int, ...], ...]:
    """Cut the inner axes, the first ones first, so that each block is one run of tiles."""
    blocks = []
    for place, size in enumerate(sizes, 1):
        unit = WIDTH if place == len(sizes) else 1
        blocks.append(lengths(size, max(-(-size // unit) // wanted, 1) * unit))
        is_used_up = blocks[-1][0] == 1
        wanted = -(-wanted // size) if is_used_up else 1
    return tuple(blocks)


def shares_by_rows(
    partition: Partition,
    footprint: Footprint,
    survey: Survey,
    n_tasks: int,
    budget: int,
    folded: bool,
) -> Shares:
    model, axes = partition.model, partition.in_sweep_order
    outer, n_rows, resources = axes[0], len(axes[0].grid), survey.sample.resources
    at_once = _cells_at_once(axes, footprint, survey, budget)
    task_bytes = _task_memory(model, outer, footprint, survey, folded, at_once)
    choices = list(_fewer_and_fewer(_run_length(n_rows, n_tasks, resources)))
    rows = next((own for own in choices if task_bytes(own) <= budget), 0)
    if not rows:  # the least memory, among choices that any number of threads would have
        rows = min([*choices, *_fewer_and_fewer(min(n_rows, _MOST_ROWS))], key=task_bytes)
    if len(axes) == 2 and rows > WIDTH:  # two cells per row, and a few more, fill the lanes
        more = rows + -(rows + 2) % (WIDTH // 2)  # fewer would spill over into a further round
        rows = more if task_bytes(more) <= budget else rows - (rows + 2) % (WIDTH // 2)
    runs, n_threads = lengths(n_rows, rows), resources.n_threads
    # The chunks of a lazy result must be alike, for Zarr.
    if survey.sample.resident and not folded and len(runs) > 1 < n_threads and n_rows <= _MOST_ROWS:
        count = len(runs) + (-len(runs) % n_threads if len(runs) > n_threads else 0)
        even = _even_runs(outer, partition.spread, count)
        runs = even if task_bytes(max(even)) <= max(budget, task_bytes(rows)) else runs
    chunks = runs, *((len(axis.grid),) for axis in axes[1:])
    edges, needs = _slabs(model, outer, list(accumulate(runs, initial=0)), resources)
    return Shares("rows", edges, chunks, needs, at_once, task_bytes(max(runs)), 0)


def _even_runs(outer: Axis, spread: np.ndarray, count: int) -> tuple[int, ...]:
    """The lengths of at most so many runs of rows, whose tasks take about equally long.

    A task adds the points that its windows' ends move across.
    """
    before, passed = np.append(0, np.cumsum(outer.counts(spread))), np.zeros(len(outer.grid))
    for windows in outer.windows:
        for ends in (windows.start, windows.stop):
            passed[windows.points[1:]] += abs(np.diff(before[ends]))
    costs = 1 + _SHARE_OF_POINTS * passed / max(passed.mean(), 1e-9)
    middles = np.cumsum(costs) - costs / 2
    sizes = np.bincount((middles * (count / costs.sum())).astype(int))
    return tuple(sizes[sizes > 0].tolist())


def shares_by_points(
    axis: Axis, footprint: Footprint, n_tasks: int, budget: int, resources: Resources
) -> Shares:
    """The axis's cells are its sorted points, of which equal ones must share a slab."""
    n_rows, values, row_bytes = len(axis.grid), axis.low, footprint.row + 2 * footprint.cell
    rows = min(_run_length(n_rows, n_tasks, resources), max(budget // row_bytes, 1))
    firsts = values.searchsorted(values[:: _run_length(len(values), n_tasks, resources)])
    edges = np.append(np.unique(firsts), len(values))
    return Shares("points", edges, (lengths(n_rows, rows),), [], 1, rows * row_bytes, 0, True)


def _run_length(size: int, n_tasks: int, resources: Resources) -> int:
    """Of the rows or points that a task takes at a time. The runs are a multiple of the tasks."""
    most = _MOST_ROWS * max(2 * resources.threads_per_process // _FEW_THREADS, 1)
    return -(-size // (n_tasks * -(-size // (n_tasks * most))))


def _fewer_and_fewer(rows: int) -> Iterator[int]:
    while rows:
        yield rows
        rows = rows * 3 // 4


def _cells_at_once(axes: Sequence[Axis], footprint: Footprint, survey: Survey, budget: int) -> int:
    """Outer cells whose box sums stay near the cache, and within a quarter of the budget."""
    at_once = max(2 * IN_CACHE // (footprint.summing + 1), 1)
    if len(axes) == 2:  # the outer cells are the only lines that the vectors can run across
        is_sparse = 2 * (survey.n_points or math.inf) < axes[0].n_cells * axes[1].n_cells
        at_once = max(at_once // WIDTH, _SPARSE_TILES if is_sparse else 1) * WIDTH
    return max(min(at_once, budget // (4 * footprint.summing + 1)), 1)


def _task_memory(
    model: Model, outer: Axis, footprint: Footprint, survey: Survey, folded: bool, at_once: int
) -> Callable[[int], int]:
    """The bytes of a sweep task, by its number of rows."""
    n_rows, pieces, widest = len(outer.grid), max(outer.n_pieces, 1), outer.n_cells
    n_pairs = max(survey.sample.resources.n_threads // 2, 1)
    if model.n_tensor_axes > 1 or not model.joins_cells:  # elsewhere a total is too small to matter
        widest = max((int((w.stop - w.start).max()) for w in outer.windows), default=0)

    def task_bytes(rows: int) -> int:
        own = 2 * min(pieces, 3) * rows  # cells: each piece of a row's window has two ends
        slabs = min(widest, 2 * pieces * widest * n_rows // (rows * max(outer.n_cells, 1)) + 2)
        totals = min(slabs, pieces * BRANCHES * math.ceil(math.log(slabs + 1, BRANCHES)))
        totals = max(totals, slabs // n_pairs)  # its part of those that wait for other tasks
        if not model.joins_cells:
            own, totals = rows * outer.n_cells // n_rows, widest
        held = min(own + totals, outer.n_cells) * footprint.swept + rows * footprint.row
        if survey.sample.resources.cluster:  # a worker holds all of a task's inputs at once
            cut = 2 * own * footprint.cell
            if survey.n_points is not None:
                cut = min(cut, _SKEW * survey.n_points * survey.sample.row_bytes * rows // n_rows)
            held += totals * footprint.swept + (0 if folded else cut)
        return held + min(at_once, outer.n_cells) * footprint.summing + footprint.sweeping

    return task_bytes


def _slabs(
    model: Model, outer: Axis, rows: Sequence[int], resources: Resources
) -> tuple[np.ndarray, list[Needs]]:
    """Their edges, where some task's windows begin or end, and what each task needs of them.

    `rows` are the edges of the tasks' runs.
    """
    n_tasks = len(rows) - 1
    if n_tasks == 1 and outer.windows:  # there is nobody to share a total with
        return np.array([0, outer.n_cells]), [Needs([0], [])]

    def each_task(function: Callable[[int], Value]) -> list[Value]:
        def some(part: slice) -> list[Value]:
            return [function(number) for number in range(part.start, part.stop)]

        parts = in_parts(resources, "windows", some, n_tasks, _PLANNING_COST + 3 * rows[1])
        return [value for part in parts for value in part]

    def windows_and_ends(number: int) -> tuple[Sequence[Windows], list[int]]:
        own = outer.windows_of(rows[number], rows[number + 1])
        return own, [int(end) for w in own for end in (w.start.min(), w.stop.max())]

    windows, ends = zip(*each_task(windows_and_ends), strict=True)
    edges = np.unique(np.array([0, outer.n_cells, *chain.from_iterable(ends)], np.int64))
    if not model.joins_cells and model.n_axes > 2 and outer.n_cells <= _MOST_SHARED_CELLS:
        edges = np.arange(outer.n_cells + 1)  # each cell is swept once, and shared as a total
    return edges, each_task(lambda number: needs_of(windows[number], edges, model.joins_cells))
