"""The usable rows of some sets in one task's memory."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fsu_dask.inputs.weighing import weighing_columns
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.chunks import complete_rows
from fsu_dask.stages.sample.codes import order_by_code
from fsu_dask.stages.sort.whole import sorted_order

IN_CACHE = 2**16  # rows and places, of the sets that go through the loops together


class Batch(NamedTuple):
    """The sets follow each other, and are numbered from the `first`."""

    x: np.ndarray  # [axis, row]
    y: np.ndarray  # [response, row]
    weights: np.ndarray  # positive, with any counts
    counts: np.ndarray  # how many rows each stands for
    starts: np.ndarray  # of each set, and then the number of rows
    first: int = 0

    @classmethod
    def of(
        cls, model: Model, columns: Sequence[np.ndarray], starts: np.ndarray, first: int = 0
    ) -> "Batch":
        """The rows of these columns are all usable."""
        x = np.array(columns[: model.n_axes])
        y = np.array([columns[k] for k in model.response_columns])
        weights, counts = (
            np.ones(x.shape[1]) if own is None else np.array(own)
            for own in weighing(model, columns)
        )
        return cls(x, y, weights, counts, starts, first)

    @property
    def n_sets(self) -> int:
        return len(self.starts) - 1

    @property
    def codes(self) -> np.ndarray:
        """Each row's set, counted from zero."""
        return codes_of(self.starts)

    @property
    def sets(self) -> np.ndarray:
        return codes_of(self.starts, self.first)

    def taken(self, rows: np.ndarray) -> "Batch":
        """The sets of these rows follow each other."""
        columns = (own.take(rows, axis=-1) for own in self[:4])
        return Batch._make((*columns, np.searchsorted(rows, self.starts), self.first))

    def in_order_of(self, values: np.ndarray) -> np.ndarray:
        """The rows by set, and within each by these values."""
        order = sorted_order(values)
        return order[order_by_code(self.codes[order], self.n_sets)[0]] if self.n_sets > 1 else order

    def pieces(self, n_places: np.ndarray | int = 0) -> Iterator["Batch"]:
        """Runs of whole sets, each of which has so many places."""
        for first, end in pairwise(cuts_by_size(np.diff(self.starts) + n_places, IN_CACHE)):
            rows, starts = slice(*self.starts[[first, end]]), self.starts[first : end + 1]
            columns = (np.ascontiguousarray(own[..., rows]) for own in self[:4])
            yield Batch._make((*columns, starts - starts[0], self.first + first))


def weighing(
    model: Model, columns: Sequence[np.ndarray]
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The rows' weights with their counts, and the counts alone, if they have those."""
    first, kinds = model.weighing_columns.start, model.weighing
    counts = columns[first] if kinds.has_counts else None
    weights = columns[first + kinds.has_counts] if kinds.has_weights else None
    return weighing_columns(counts, weights)[-1] if model.weighted else None, counts


def usable_rows(model: Model, columns: Sequence[np.ndarray]) -> np.ndarray:
    is_complete, (weights, _) = complete_rows(columns), weighing(model, columns)
    return is_complete if weights is None else is_complete & (weights > 0)


def codes_of(starts: np.ndarray, first: int = 0) -> np.ndarray:
    return np.arange(first, first + len(starts) - 1).repeat(np.diff(starts))


def starts_of(sizes: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(sizes, dtype=np.int64))


def cuts_by_size(sizes: np.ndarray, most: float) -> list[int]:
    """Runs of about `most` in all. An item that is larger than that is a run of its own."""
    starts, large = starts_of(sizes)[:-1], np.flatnonzero(sizes > most)
    cuts = np.flatnonzero(np.diff(starts // most)) + 1
    return np.unique(np.concatenate([[0, len(sizes)], cuts, large, large + 1])).tolist()
