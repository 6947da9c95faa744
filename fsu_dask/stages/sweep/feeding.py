"""From the parcels of some slabs to their outer cells, swept along the inner axes."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from fsu_dask.runtime.spool import rows_of
from fsu_dask.simd.runs import Runs
from fsu_dask.stages.partition.slabs import Schedule
from fsu_dask.stages.sums.parcels import Parcel
from fsu_dask.stages.sums.tensor import OuterCells
from fsu_dask.stages.sweep.sweeper import Sweeper

Points = tuple[int, Iterable[Runs]]  # how many there are at most, and their chunks


def sweep_cells(
    sweeper: Sweeper,
    schedule: Schedule,
    parcels: Sequence[Parcel],
    first: np.ndarray,
    end: np.ndarray,
    target: np.ndarray,
) -> None:
    """Fill `target[i]` from the outer cells `first[i] <= c < end[i]`, a few at a time."""
    if not len(first):
        return
    step = schedule.shares.cells_at_once if sweeper.inner else len(first)
    most_routed, sizes = schedule.task_memory // 4, [parcel.point_bytes for parcel in parcels]
    if max(sizes, default=0) > most_routed:
        # Each group will read all of that parcel's points again, so make the groups few.
        step = max(step, schedule.task_memory // (2 * schedule.cell_bytes + 1))
    edges = first.searchsorted([(parcel.first, parcel.end) for parcel in parcels]).tolist()
    outer = sweeper.tensor.joined(first, end) if any(sizes) else None
    feeds = [
        _points_by_group(parcel, outer, range(low - low % step, high, step), size <= most_routed)
        for parcel, (low, high), size in zip(parcels, edges, sizes, strict=True)
    ]
    for start in range(0, len(first), step):
        group = slice(start, start + step)
        meeting = [k for k, (low, high) in enumerate(edges) if low < group.stop and high > start]
        points = [next(feeds[k]) for k in meeting]
        n_points, summed = sum(n for n, _ in points), [k for k in meeting if parcels[k].sums]
        tensor, slots = target[group], None
        if sweeper.inner and (summed or n_points) and all(sweeper.cell_shape):
            tensor, slots = sweeper.empty_slab(len(tensor), math.inf if summed else n_points)
        else:
            tensor.fill(0)
            if sweeper.inner:
                continue
        if n_points and outer:
            chunks = chain.from_iterable(own for _, own in points)
            sweeper.tensor.add_points(tensor, chunks, outer.after(start), slots)
        for k in summed:
            low, high = max(edges[k][0], start), min(edges[k][1], group.stop)
            span = int(first[low]) - parcels[k].first, int(end[high - 1]) - parcels[k].first
            parts = (rows_of(part, *span) for part in parcels[k].sums)
            own = tensor[low - start : high - start]
            sweeper.add_sums(own, parts, first[low:high], end[low:high])
        if sweeper.inner:
            sweeper.sweep_inner(tensor, slots, target[group])


def _points_by_group(
    parcel: Parcel, outer: OuterCells | None, groups: range, may_route: bool
) -> Iterator[Points]:
    """`groups` are the first row of each that the parcel meets."""
    n_points = parcel.n_points
    if outer is None or len(groups) == 1 or not (may_route and n_points):
        for _ in groups:
            yield n_points, parcel.chunks()
        return
    cells = range(outer.first + groups.start, outer.first + groups.stop, groups.step)
    each = [runs.by_group(outer.cells.finder, cells) for runs in parcel.chunks()]
    for _ in groups:  # so that the last group takes the points' memory with it
        yield sum(own[0].n_points for own in each), [own.pop(0) for own in each]
