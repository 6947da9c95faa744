"""Some rows of positive weight, drawn by their numbers in the input, so chunks don't matter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.stages.sample.chunks import Chunk
from fsu_dask.stages.sample.drawing import drawn_numbers, drawn_rows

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

    @classmethod
    def of(
        cls, chunk: Chunk, first: int, shares: np.ndarray, run: int, weighted: bool
    ) -> "Excerpt":
        """The chunk's block begins at the number `first`. Without sets, there is one share."""
        end, most = first + len(chunk.columns[0]) + chunk.n_dropped, shares.max(initial=0)
        numbers = drawn_numbers(most, run, first, end) if most else np.arange(0)
        rows = numbers - first
        if chunk.is_kept is not None:
            is_kept = chunk.is_kept[rows]
            rows, numbers = np.cumsum(chunk.is_kept)[rows[is_kept]] - 1, numbers[is_kept]
        sets = np.zeros(len(rows), np.int32) if chunk.sets is None else chunk.sets[rows]
        if weighted:
            sets = np.where(chunk.columns[-1][rows] > 0, sets, -1)
        drawn = drawn_rows(sets, shares, numbers, run)
        rows, sets = rows[drawn], sets[drawn].astype(np.int32)
        return cls([column[rows] for column in chunk.columns], sets, numbers[drawn])

    @classmethod
    def joined(cls, parts: Sequence["Excerpt"]) -> "Excerpt":
        if len(parts) == 1:
            return parts[0]
        columns, sets, numbers = zip(*parts, strict=True)
        joined = [np.concatenate(own) for own in zip(*columns, strict=True)]
        return cls(joined, np.concatenate(sets), np.concatenate(numbers))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.columns, self.sets, self.numbers))

    def thinned(self, shares: np.ndarray, run: int) -> "Excerpt":
        rows = drawn_rows(self.sets, shares, self.numbers, run)
        if len(rows) == len(self.sets):
            return self
        return Excerpt([own[rows] for own in self.columns], self.sets[rows], self.numbers[rows])
