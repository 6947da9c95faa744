"""Stretches of the partition tensor, which travel as points for as long as those are smaller."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fsu_dask.runtime.spool import Stored
from fsu_dask.simd.columns import Columns
from fsu_dask.simd.workspace import aligned
from fsu_dask.stages.sums.tensor import PartitionTensor

_MOST_PIECES = 16  # of points in a parcel; more are joined, since each costs a call
_SMALL_PIECE, _PIECES_AT_ONCE = 2**17, 64  # in bytes. Such pieces are joined as they are read.


@dataclass(frozen=True)
class Parcel:
    """What the outer cells `first <= c < end` hold: box sums to be added up, and loose points."""

    first: int
    end: int
    sums: tuple[Stored, ...] = ()
    points: tuple[Stored, ...] = ()  # each is (point, column)
    surplus: int = 0  # of all the chunks that it was cut from

    @cached_property
    def point_bytes(self) -> int:
        return sum(piece.nbytes for piece in self.points)

    def __sizeof__(self) -> int:
        return self.point_bytes + sum(part.nbytes for part in self.sums)

    def chunks(self) -> Iterator[Columns]:
        step = _PIECES_AT_ONCE if self.point_bytes < _SMALL_PIECE * len(self.points) else 1
        for at in range(0, len(self.points), step):
            some = self.points[at : at + step]
            yield list((np.concatenate(some) if len(some) > 1 else np.asarray(some[0])).T)


def worth_summing(tensor: PartitionTensor, n_cells: Any, point_bytes: Any) -> Any:
    return point_bytes > 8 * math.prod(tensor.cell_shape) * n_cells


def summed(
    tensor: PartitionTensor, first: int, end: int, sums: Sequence[Any], chunks: Iterable[Columns]
) -> Parcel:
    if len(sums) > 1:
        total = sums[0] + sums[1]
    elif sums:
        total = sums[0].copy()
    else:
        shape = (end - first, *tensor.cell_shape)
        total = aligned(math.prod(shape), np.zeros).reshape(shape)
    for part in sums[2:]:
        total += part
    cells = np.arange(first, end)
    tensor.add_points(total, chunks, cells, cells + 1)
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
