"""From the parcels of some slabs to their outer cells, swept along the inner axes."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from fsu_dask.runtime.spool import rows_of
from fsu_dask.simd.columns import Columns, route
from fsu_dask.stages.partition.slabs import Schedule
from fsu_dask.stages.sums.parcels import Parcel
from fsu_dask.stages.sweep.sweeper import Sweeper

Points = tuple[int, Iterable[Columns]]  # how many there are at most, and their chunks


def sweep_cells(
    sweeper: Sweeper,
    schedule: Schedule,
    parcels: Sequence[Parcel],
    first: np.ndarray,
    end: np.ndarray,
    target: np.ndarray,
) -> None:
    """Fill `target[i]` from the outer cells `first[i] <= c < end[i]`, a few at a time."""
    step = schedule.shares.cells_at_once if sweeper.inner else max(len(first), 1)
    most_routed = schedule.task_memory // 4
    if any(parcel.point_bytes > most_routed for parcel in parcels):
        # Each group will read all of that parcel's points again, so make the groups few.
        step = max(step, schedule.task_memory // (2 * schedule.cell_bytes + 1))
    edges = np.searchsorted(first, [(parcel.first, parcel.end) for parcel in parcels]).tolist()
    feeds = [
        _points_by_group(sweeper, parcel, first, end, _cut(low, high, step), most_routed)
        for parcel, (low, high) in zip(parcels, edges, strict=True)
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
        if n_points:
            chunks = chain.from_iterable(own for _, own in points)
            sweeper.tensor.add_points(tensor, chunks, first[group], end[group], slots)
        for k in summed:
            low, high = max(edges[k][0], start), min(edges[k][1], group.stop)
            span = int(first[low]) - parcels[k].first, int(end[high - 1]) - parcels[k].first
            parts = (rows_of(part, *span) for part in parcels[k].sums)
            own = tensor[low - start : high - start]
            sweeper.add_sums(own, parts, first[low:high], end[low:high])
        if sweeper.inner:
            sweeper.sweep_inner(tensor, slots, target[group])


def _cut(low: int, high: int, step: int) -> np.ndarray:
    """The edges of `low <= i < high`, cut at the multiples of `step`."""
    return np.clip(np.arange(low - low % step, high + step, step), low, high)


def _points_by_group(
    sweeper: Sweeper,
    parcel: Parcel,
    first: np.ndarray,
    end: np.ndarray,
    cuts: np.ndarray,
    most_routed: int,
) -> Iterator[Points]:
    if len(cuts) == 2 or not 0 < parcel.point_bytes <= most_routed:
        for _ in cuts[1:]:
            yield sum(piece.shape[0] for piece in parcel.points), parcel.chunks()
        return
    finder = sweeper.tensor.finder(first[cuts[:-1]], end[cuts[1:] - 1])
    groups = route(list(np.concatenate(parcel.points).T), finder)[::-1]
    while groups:  # so that the last group takes the points' memory with it
        yield len(groups[-1]), [list(groups.pop().T)]
