"""Stretches of the partition tensor, which travel as points for as long as those are smaller."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from fsu_dask.runtime.spool import Stored
from fsu_dask.simd.columns import Columns
from fsu_dask.simd.runs import Runs
from fsu_dask.simd.workspace import aligned
from fsu_dask.stages.sums.tensor import PartitionTensor

_MOST_PIECES = 16  # of points in a parcel; more are joined, since each costs a call
_READ_AT_ONCE = 2**22  # bytes


@dataclass(frozen=True)
class Parcel:
    """What the outer cells `first <= c < end` hold: box sums to be added up, and loose points."""

    first: int
    end: int
    sums: tuple[Stored, ...] = ()
    points: tuple[Stored, ...] = ()  # each is (point, column)
    surplus: int = 0  # of all the chunks that it was cut from
    routed: Runs | None = None  # further points, while it stays in the task that took it

    @property
    def point_bytes(self) -> int:
        return sum(piece.nbytes for piece in self.points) + (
            self.routed.nbytes if self.routed else 0
        )

    @property
    def n_points(self) -> int:
        return sum(piece.shape[0] for piece in self.points) + (
            self.routed.n_points if self.routed else 0
        )

    def __sizeof__(self) -> int:
        return self.point_bytes + sum(part.nbytes for part in self.sums)

    def chunks(self) -> Iterator[Runs]:
        """Points on disk are read a few at a time."""
        if self.routed:
            yield self.routed
        held, size = [], 0
        for piece in self.points:
            held.append(np.asarray(piece))
            size += 0 if piece is held[-1] else piece.nbytes
            if size > _READ_AT_ONCE:
                yield Runs.of_rows(held)
                held, size = [], 0
        if held:
            yield Runs.of_rows(held)


def worth_summing(tensor: PartitionTensor, n_cells: Any, point_bytes: Any) -> Any:
    return point_bytes > 8 * math.prod(tensor.cell_shape) * n_cells


def summed(
    tensor: PartitionTensor,
    first: int,
    end: int,
    sums: Sequence[Any],
    chunks: Iterable[Columns | Runs],
) -> Parcel:
    runs = iter(chunks)
    if (some := next(runs, None)) is None and len(sums) > 1:
        total, sums = np.add(sums[0], sums[1]), sums[2:]
    else:
        shape = (end - first, *tensor.cell_shape)
        total = aligned(math.prod(shape), np.zeros).reshape(shape)
    if some is not None:
        tensor.add_points(total, chain([some], runs), tensor.run_of(first, end))
    for part in sums:
        total += part
    return Parcel(first, end, (total,))


def joined(*parcels: Parcel) -> Parcel:
    sums = tuple(part for parcel in parcels for part in parcel.sums)
    points = tuple(piece for parcel in parcels for piece in parcel.points)
    surplus = sum(parcel.surplus for parcel in parcels)
    return Parcel(parcels[0].first, parcels[0].end, sums, points, surplus)


def merged(tensor: PartitionTensor, always: bool, *parcels: Parcel) -> Parcel:
    """The parcels of one stretch in their smaller form, or `always` as box sums."""
    whole = joined(*parcels)
    first, end = whole.first, whole.end
    if len(whole.sums) == 1 and not whole.points:
        return whole
    if always or whole.sums or worth_summing(tensor, end - first, whole.point_bytes):
        return replace(
            summed(tensor, first, end, whole.sums, whole.chunks()), surplus=whole.surplus
        )
    if len(whole.points) <= _MOST_PIECES:
        return whole
    return replace(whole, points=(np.concatenate(whole.points),))
