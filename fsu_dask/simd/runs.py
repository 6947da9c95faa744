"""Points that lie in several runs of memory, and dealing them out by the cells of a column."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.simd.columns import Columns, addresses, value_address
from fsu_dask.simd.compile import in_place
from fsu_dask.simd.lanes import entry, item, item_at, set_item
from fsu_dask.simd.packing import address_of
from fsu_dask.simd.searching import CELL_FIELDS, CellFinder, find_cell


class Runs(NamedTuple):
    """Run `i` is the points `first[i] <= p < end[i]` of the columns at `places[i]`.

    One compiled call takes them all. They mean nothing in another process.
    """

    places: np.ndarray  # [run, column, (address, stride)]
    first: np.ndarray
    end: np.ndarray
    n_points: int
    owner: Any  # keeps the memory alive

    @classmethod
    def of_columns(cls, columns: Columns) -> "Runs":
        n = len(columns[0])
        return cls(addresses(columns)[None], np.array([0]), np.array([n]), n, columns)

    @classmethod
    def of_rows(cls, pieces: Sequence[np.ndarray]) -> "Runs":
        """Each piece is `[point, column]`."""
        if any(piece.dtype != np.float64 for piece in pieces):
            raise TypeError("Points must be float64.")
        places = [
            [(start + column * piece.strides[1], piece.strides[0]) for column in range(width)]
            for piece in pieces
            for start, width in [(address_of(piece), piece.shape[1])]
        ]
        sizes = [len(piece) for piece in pieces]
        return cls(np.array(places), np.zeros(len(sizes), int), np.array(sizes), sum(sizes), pieces)

    @property
    def nbytes(self) -> int:
        return 8 * self.places.shape[1] * self.n_points

    def __reduce__(self) -> Any:
        raise TypeError("Addresses can't be sent to another process.")

    def joined(self) -> np.ndarray:
        """`[point, column]`."""
        points = np.empty((self.n_points, self.places.shape[1]))
        _deal(self.places, self.first, self.end, None, np.array([0]), points)
        return points

    def grouped(
        self, finder: CellFinder, cells: range | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `[point, column]` array of the points in the first column's cells, and their edges.

        Given `cells`, it keeps only those, and each `cells.step` of them are one group.
        """
        cells = range(len(finder.cells) // CELL_FIELDS - 2) if cells is None else cells
        groups, edges = np.empty(self.n_points, np.int32), np.zeros(len(cells) + 2, np.int64)
        wanted = cells.start, cells.stop, 1 / cells.step
        _find_groups(self.places, self.first, self.end, finder, wanted, groups, edges)
        points = np.empty((edges[-1], self.places.shape[1]))
        _deal(self.places, self.first, self.end, groups, edges[1:], points)
        return points, edges[:-1]

    def by_group(self, finder: CellFinder, cells: range) -> list["Runs"]:
        """The groups of `grouped`, each as one run."""
        points, edges = self.grouped(finder, cells)
        places, ends = Runs.of_rows([points]).places, edges.tolist()
        return [
            Runs(places, edges[k : k + 1], edges[k + 1 : k + 2], ends[k + 1] - ends[k], points)
            for k in range(len(cells))
        ]

    def split(self, finder: CellFinder) -> list[np.ndarray]:
        """The points of each of the first column's cells."""
        points, edges = self.grouped(finder)
        return [points[first:end] for first, end in pairwise(edges.tolist())]


def grouped_by_cell(columns: Columns, finder: CellFinder) -> tuple[np.ndarray, np.ndarray]:
    return Runs.of_columns(columns).grouped(finder)


@in_place
def _find_groups(
    places: np.ndarray, firsts: np.ndarray, ends: np.ndarray, finder: CellFinder,
    wanted: tuple[int, int, float], groups: np.ndarray, edges: np.ndarray,
) -> None:  # fmt: skip
    """Note each point's group, or -1, and in `edges[g + 2]` where group `g` will end."""
    (cells, table, scale), (first_cell, end_cell, per_cell), point = finder, wanted, 0
    origin, per_unit = item(scale, 0), item(scale, 1)
    for run in range(len(firsts)):
        at = 2 * run * places.shape[1]
        start, stride = entry(places, at), entry(places, at + 1)
        for i in range(entry(firsts, run), entry(ends, run)):
            value = item_at(start + i * stride)
            cell = find_cell(value, cells, table, origin, per_unit)
            is_kept = (value >= item(cells, cell * CELL_FIELDS)) & (first_cell <= cell < end_cell)
            set_item(groups, point, int((cell - first_cell + 0.5) * per_cell) if is_kept else -1)
            point += 1
    for point in range(len(groups)):
        if entry(groups, point) >= 0:
            set_item(edges, entry(groups, point) + 2, entry(edges, entry(groups, point) + 2) + 1)
    for group in range(2, len(edges)):
        set_item(edges, group, entry(edges, group) + entry(edges, group - 1))


@in_place
def _deal(
    places: np.ndarray, firsts: np.ndarray, ends: np.ndarray, groups: np.ndarray | None,
    cursors: np.ndarray, points: np.ndarray,
) -> None:  # fmt: skip
    width, point = points.shape[1], 0
    for run in range(len(firsts)):
        for i in range(entry(firsts, run), entry(ends, run)):
            at = point
            if groups is not None:
                group = entry(groups, point)
                at = entry(cursors, group) if group >= 0 else -1
                if group >= 0:
                    set_item(cursors, group, at + 1)
            column, point = 0 if at >= 0 else width, point + 1
            while column < width:
                value = item_at(value_address(places, run * width + column, i))
                set_item(points, at * width + column, value)
                column += 1
