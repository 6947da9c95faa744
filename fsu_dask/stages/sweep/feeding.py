"""From the parcels of some slabs to their outer cells, swept along the inner axes."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from fsu_dask.runtime.spool import Stored, rows_of
from fsu_dask.simd.packing import address_of
from fsu_dask.simd.runs import Runs
from fsu_dask.stages.partition.slabs import Schedule
from fsu_dask.stages.sums.parcels import Parcel
from fsu_dask.stages.sums.tensor import OuterCells, PartitionTensor
from fsu_dask.stages.sweep.sweeper import Sweeper

Piece = tuple[Parcel, int, int]  # with the first and the end of the rows that lie in it


class SlabRows(NamedTuple):
    """Row `i` of a slab joins the outer cells `first[i] <= c < end[i]`."""

    first: np.ndarray
    end: np.ndarray
    outer: OuterCells | None  # made ahead, unless the tensor has one axis and may get no points

    @classmethod
    def of(cls, tensor: PartitionTensor, first: np.ndarray, end: np.ndarray) -> "SlabRows":
        return cls(first, end, tensor.joined(first, end) if len(first) and tensor.inner else None)


def sweep_cells(
    sweeper: Sweeper,
    schedule: Schedule,
    parcels: Sequence[Parcel],
    rows: SlabRows,
    target: np.ndarray,
) -> None:
    """Fill `target[i]` from row `i`. Each row lies in one of the parcels."""
    edges = rows.first.searchsorted([(parcel.first, parcel.end) for parcel in parcels]).tolist()
    pieces = [
        (own, low, high) for own, (low, high) in zip(parcels, edges, strict=True) if low < high
    ]
    if not (sweeper.inner and all(sweeper.cell_shape)):
        target.fill(0)
        _sum_into(target, sweeper, rows, pieces if target.size and not sweeper.inner else [], 0)
        return
    for stretch, is_streamed in _stretches(schedule, pieces):
        assert rows.outer is not None
        low, high = stretch[0][1], stretch[-1][2]
        if is_streamed:
            held, runs = [(_summed(sweeper, rows, stretch[0]), low, high)], []
        else:
            held = [(part, *own[1:]) for own in stretch for part in _sums_of(sweeper, rows, own)]
            runs = [runs for parcel, _, _ in stretch for runs in parcel.chunks()]
        points, step = Runs.together(runs, sweeper.tensor.n_columns), schedule.shares.cells_at_once
        if (high - low) * schedule.cell_bytes <= points.nbytes:  # less to hold than a copy of those
            step = high - low
        parts = [(address_of(part), first - low, end - low) for part, first, end in held]
        sweeper.sum_and_sweep(rows.outer.after(low), points, parts, step, target[low:high])


def _stretches(schedule: Schedule, pieces: Sequence[Piece]) -> Iterator[tuple[list[Piece], bool]]:
    """Runs of rows whose contents fit in a task together, or whose points must be streamed."""
    most, stretch, held = schedule.task_memory // 4, list[Piece](), 0
    for piece in pieces:
        parcel, low, high = piece
        size = parcel.point_bytes + (high - low) * schedule.cell_bytes * bool(parcel.sums)
        if stretch and held + size > most:
            yield stretch, False
            stretch, held = [], 0
        if size <= max(most, schedule.cell_bytes):
            stretch.append(piece)
            held += size
            continue
        # Each stretch reads all of the parcel's points again, so they are made few.
        step = max(most * (2 if parcel.n_points else 1) // (schedule.cell_bytes + 1), 1)
        for first in range(low, high, step):
            yield [(parcel, first, min(first + step, high))], parcel.n_points > 0
    if stretch:
        yield stretch, False


def _sums_of(sweeper: Sweeper, rows: SlabRows, piece: Piece) -> list[np.ndarray]:
    """Its box sums as arrays of its rows, which are to be added up."""
    parcel, low, high = piece
    parts = _parts_of(rows, piece) if parcel.sums else []
    if all(
        isinstance(p, np.ndarray) and len(p) == high - low and p.flags.c_contiguous for p in parts
    ):
        return list(map(np.asarray, parts))
    return [_summed(sweeper, rows, (Parcel(parcel.first, parcel.end, parcel.sums), low, high))]


def _parts_of(rows: SlabRows, piece: Piece) -> list[Stored]:
    parcel, low, high = piece
    first, end = int(rows.first[low]) - parcel.first, int(rows.end[high - 1]) - parcel.first
    return [rows_of(part, first, end) for part in parcel.sums]


def _summed(sweeper: Sweeper, rows: SlabRows, piece: Piece) -> np.ndarray:
    tensor = np.zeros((piece[2] - piece[1], *sweeper.cell_shape))
    _sum_into(tensor, sweeper, rows, [piece], piece[1])
    return tensor


def _sum_into(
    tensor: np.ndarray, sweeper: Sweeper, rows: SlabRows, pieces: Sequence[Piece], start: int
) -> None:
    """The zeroed `tensor` holds the rows from `start` on."""
    if any(parcel.n_points for parcel, _, _ in pieces):
        chunks = chain.from_iterable(parcel.chunks() for parcel, _, _ in pieces)
        outer = rows.outer or sweeper.tensor.joined(rows.first, rows.end)
        sweeper.tensor.add_points(tensor, chunks, outer.after(start))
    for piece in pieces:
        parcel, low, high = piece
        if parcel.sums:
            own, first, end = (
                tensor[low - start : high - start],
                rows.first[low:high],
                rows.end[low:high],
            )
            sweeper.add_sums(own, _parts_of(rows, piece), first, end)
