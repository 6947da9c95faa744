"""Points that lie in several runs of memory, and dealing them out by the cells of a column."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.simd.columns import BATCH, Columns, addresses, value_address, whole_vectors
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.guessing import cell_record, guess_cells
from fsu_dask.simd.lanes import (
    WIDTH,
    add_entry,
    entry,
    if_greater,
    item,
    item_at,
    lanes_below,
    load,
    load_whole,
    prefetch,
    set_item,
    smaller,
    splat,
    stay_rolled,
    store_whole,
)
from fsu_dask.simd.packing import address_of
from fsu_dask.simd.searching import CELL_FIELDS, CellFinder
from fsu_dask.simd.tiles import read_field
from fsu_dask.simd.workspace import aligned


class Spans(NamedTuple):
    """Run `i` is the points `first[i] <= p < end[i]` of the columns at `places[i]`."""

    places: np.ndarray  # [run, column, (address, stride)]
    first: np.ndarray
    end: np.ndarray


class Grouping(NamedTuple):
    """Points go to groups by the cells of their first column."""

    finder: CellFinder
    first_cell: int
    end_cell: int
    per_cell: float  # groups
    groups: np.ndarray  # gets that of each point, or -1, and has a vector to spare
    edges: np.ndarray  # zeros, of which number `g + 2` gets the end of group `g`
    values: np.ndarray  # of a batch
    records: np.ndarray

    @classmethod
    def of(cls, finder: CellFinder, cells: range, groups: np.ndarray) -> "Grouping":
        """Each `cells.step` of these cells are one group."""
        edges = np.zeros(len(cells) + 2, np.int64)
        return cls(
            finder,
            cells.start,
            cells.stop,
            1 / cells.step,
            groups,
            edges,
            np.empty(BATCH),
            np.empty(BATCH, np.int32),
        )


class Runs(NamedTuple):
    """`Spans` with their memory, for one compiled call. They mean nothing in another process."""

    places: np.ndarray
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

    @classmethod
    def together(cls, parts: Sequence["Runs"], n_columns: int) -> "Runs":
        if len(parts) == 1:
            return parts[0]
        if not parts:
            return cls(
                np.empty((0, n_columns, 2), int), np.empty(0, int), np.empty(0, int), 0, None
            )
        places, first, end, sizes, owners = zip(*parts, strict=True)
        return cls(
            np.concatenate(places), np.concatenate(first), np.concatenate(end), sum(sizes), owners
        )

    @property
    def spans(self) -> Spans:
        return Spans(self.places, self.first, self.end)

    @property
    def nbytes(self) -> int:
        return 8 * self.places.shape[1] * self.n_points

    def __reduce__(self) -> Any:
        raise TypeError("Addresses can't be sent to another process.")

    def joined(self) -> np.ndarray:
        """`[point, column]`."""
        points = np.empty((self.n_points, self.places.shape[1]))
        deal_points(self.spans, None, np.array([0]), points)
        return points

    def grouped(self, finder: CellFinder) -> tuple[np.ndarray, np.ndarray]:
        """`[point, column]` of the points in the first column's cells, and their edges."""
        cells = range(len(finder.cells) // CELL_FIELDS - 2)
        grouping = Grouping.of(finder, cells, np.empty(self.n_points + WIDTH, np.int32))
        find_groups(spans := self.spans, grouping)
        n_kept, width = int(grouping.edges[-1]), self.places.shape[1]
        points = aligned(n_kept * width).reshape(n_kept, width)
        deal_points(spans, grouping.groups, grouping.edges[1:], points)
        return points, grouping.edges[:-1]

    def split(self, finder: CellFinder) -> list[np.ndarray]:
        """The points of each of the first column's cells."""
        points, edges = self.grouped(finder)
        return [points[first:end] for first, end in pairwise(edges.tolist())]


def grouped_by_cell(columns: Columns, finder: CellFinder) -> tuple[np.ndarray, np.ndarray]:
    return Runs.of_columns(columns).grouped(finder)


@in_place
def find_groups(spans: Spans, grouping: Grouping) -> None:
    (places, firsts, ends), point = spans, 0
    finder, _, _, _, groups, edges, values, records = grouping
    for run in range(len(firsts)):
        for first in range(entry(firsts, run), entry(ends, run), BATCH):
            count = smaller(BATCH, entry(ends, run) - first)
            start, stride = whole_vectors(places[run], 0, first, count, values, 0)
            guess_cells(
                (start, stride, BATCH * stride), values, 0, count + -count % WIDTH, finder, records
            )
            for i in range(0, count, WIDTH):
                stay_rolled()
                store_whole(groups, point + i, _groups_of(grouping, i))
            point += count
    for i in range(point):
        add_entry(edges, entry(groups, i) + 2, 1)
    set_item(edges, 1, 0)  # the points of no group
    for group in range(2, len(edges)):
        set_item(edges, group, entry(edges, group) + entry(edges, group - 1))


@inlined
def _groups_of(grouping: Grouping, first: int) -> Any:
    """Of the eight values from `first` on, whose cells have been guessed."""
    finder, first_cell, end_cell, per_cell, _, _, values, records = grouping
    vector, nowhere = load(values, first), splat(-1.0)
    if lanes_below(read_field(finder.cells, records, first, 1), vector):
        for i in range(first, first + WIDTH):
            stay_rolled()
            set_item(records, i, cell_record(item(values, i), finder))
    cells = load_whole(records, first) * splat(1 / CELL_FIELDS) + splat(0.5 - first_cell)
    groups = if_greater(cells, splat(0.0), cells * splat(per_cell), nowhere)
    groups = if_greater(cells, splat(1.0 * (end_cell - first_cell)), nowhere, groups)
    return if_greater(read_field(finder.cells, records, first, 0), vector, nowhere, groups)


@in_place
def deal_points(
    spans: Spans, groups: np.ndarray | None, cursors: np.ndarray, points: np.ndarray
) -> None:
    """Copy each point to the cursor of its group, or without groups to its own place."""
    (places, firsts, ends), width, point = spans, points.shape[1], 0
    for run in range(len(firsts)):
        for i in range(entry(firsts, run), entry(ends, run)):
            at, column = point, 0
            if groups is not None:
                group = entry(groups, point)
                if group < 0:
                    column = width
                else:
                    at = entry(cursors, group)
                    set_item(cursors, group, at + 1)
                    prefetch(points, at * width + 3 * WIDTH)
            while column < width:
                value = item_at(value_address(places, run * width + column, i))
                set_item(points, at * width + column, value)
                column += 1
            point += 1
