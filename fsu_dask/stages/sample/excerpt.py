"""Some rows of positive weight, drawn by their numbers in the input, so chunks don't matter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.inputs.weighing import UNWEIGHED, Weighing, first_numbers
from fsu_dask.stages.sample.chunks import Chunk
from fsu_dask.stages.sample.drawing import drawn_copies, drawn_numbers, drawn_rows, rows_of_copies

PREVIEW_ROWS = 2**14
_DRAWN_ROWS = PREVIEW_ROWS * 15 // 16  # on average, so that hardly any set has more than those
RUN = 4  # rows in a row, which show whether noise lingers
RUN_WITH_LABELS = 64  # the rows of one set may be only a few of those


def preview_shares(sizes: np.ndarray) -> np.ndarray:
    """Of the rows of sets of these sizes. They only fall as more rows turn up."""
    return np.where(sizes > PREVIEW_ROWS, _DRAWN_ROWS / np.maximum(sizes, 1), sizes > 0)


class Excerpt(NamedTuple):
    columns: list[np.ndarray]
    sets: np.ndarray
    numbers: np.ndarray  # rising. Rows that were dropped have theirs too.
    weighing: Weighing = UNWEIGHED  # with counts, a row has the number of its first copy

    @classmethod
    def of(
        cls, chunk: Chunk, first: int, shares: np.ndarray, run: int, weighted: bool
    ) -> "Excerpt":
        """The chunk's block begins at the number `first`. Without sets, there is one share."""
        rows, numbers = _candidates(chunk, first, shares, run)
        if chunk.is_kept is not None:
            is_kept = chunk.is_kept[rows]
            rows, numbers = np.cumsum(chunk.is_kept)[rows[is_kept]] - 1, numbers[is_kept]
        sets = np.zeros(len(rows), np.int32) if chunk.sets is None else chunk.sets[rows]
        if weighted:
            sets = np.where(chunk.columns[-1][rows] > 0, sets, -1)
        counts = None if chunk.counts is None else chunk.counts[rows]
        drawn = drawn_rows(sets, shares, numbers, run, counts)
        rows, sets = rows[drawn], sets[drawn].astype(np.int32)
        return cls([column[rows] for column in chunk.columns], sets, numbers[drawn], chunk.weighing)

    @classmethod
    def joined(cls, parts: Sequence["Excerpt"]) -> "Excerpt":
        if len(parts) == 1:
            return parts[0]
        columns, sets, numbers, weighings = zip(*parts, strict=True)
        joined = [np.concatenate(own) for own in zip(*columns, strict=True)]
        return cls(joined, np.concatenate(sets), np.concatenate(numbers), weighings[0])

    @property
    def counts(self) -> np.ndarray | None:
        return self.weighing.counts(self.columns)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.columns, self.sets, self.numbers))

    def thinned(self, shares: np.ndarray, run: int) -> "Excerpt":
        rows = drawn_rows(self.sets, shares, self.numbers, run, self.counts)
        if len(rows) == len(self.sets):
            return self
        columns = [own[rows] for own in self.columns]
        return Excerpt(columns, self.sets[rows], self.numbers[rows], self.weighing)

    def drawn(self, shares: np.ndarray, run: int) -> "Excerpt":
        """Each copy that is in the shares becomes a row of its own, with the same columns."""
        if self.counts is None:
            return self.thinned(shares, run)
        rows, numbers = drawn_copies(self.sets, shares, self.numbers, run, self.counts)
        return Excerpt([own[rows] for own in self.columns], self.sets[rows], numbers)


def _candidates(
    chunk: Chunk, first: int, shares: np.ndarray, run: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of its block that may be drawn, and their numbers."""
    counts, most, n = chunk.block_counts, shares.max(initial=0), chunk.n_block_copies
    if counts is not None and most * n > len(counts):  # a small set may lie beside a huge one
        return np.arange(len(counts)), first_numbers(counts, first)
    numbers = drawn_numbers(most, run, first, first + n) if most else np.arange(0)
    if counts is None:
        return numbers - first, numbers
    rows, firsts = rows_of_copies(counts, numbers - first)
    is_new = np.diff(rows, prepend=-1) > 0
    return rows[is_new], first + firsts[is_new]
