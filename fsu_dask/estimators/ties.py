"""The values of `y` that very many rows share, such as dry days, or the two values of a flag.

Their residuals are tiny or zero, and beside those every other value would look like an outlier.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fsu_dask.stages.sample.chunks import Chunk, Sample
from fsu_dask.stages.sample.codes import count_codes
from fsu_dask.stages.sort.median import Sized, middle_sizes

# Of a chunk: `y`, which rows count, and the copies of each if it has any.
Found = tuple[np.ndarray, np.ndarray, np.ndarray | None]
Values = Callable[[Chunk], Found]

_COMMON = 1 / 3  # of the rows
_STRAY = 0.01  # of the rows. Fewer than this beside a common value are outliers.
_LEAST_OTHERS = 5  # rows, for their median residual to mean something


class Ties(NamedTuple):
    """Each has an entry for each set. A value is NaN if the set has none."""

    middle: np.ndarray  # the `y` that has the median size
    common: np.ndarray  # the value of a third of the rows or more
    second: np.ndarray  # the value of half of the other rows or more
    n_others: np.ndarray  # the rows that don't have the common value

    @classmethod
    def of(cls, sample: Sample, values: Values, counts: np.ndarray, n_given: np.ndarray) -> "Ties":
        """Each set has `counts` rows that count, which are the copies of `n_given` at most."""
        none = np.full(len(counts), np.nan)
        middle, n_tied = _middle_value(sample, values, counts, n_given)
        is_common, n_others = (n_tied >= _COMMON * counts) & (n_tied > 1), counts - n_tied
        if not (is_common & (n_others > 0)).any():
            return cls(middle, none, none, counts)
        second, n_second = _middle_value(
            sample, partial(without, middle, values), n_others, n_given
        )
        is_flag = (np.minimum(middle, second) == 0) & (np.maximum(middle, second) == 1)
        has_second = is_flag | (n_second >= np.maximum(_STRAY * counts, 2))
        has_second &= is_common & (2 * n_second >= n_others)
        is_common &= has_second | (n_others >= np.maximum(_STRAY * counts, _LEAST_OTHERS))
        return cls(
            middle,
            np.where(is_common, middle, none),
            np.where(has_second, second, none),
            np.where(is_common, n_others, counts),
        )

    def are_trusted(self, y: np.ndarray, chunk: Chunk) -> np.ndarray:
        """Where two values make up most of a set, neither is ever an outlier."""
        common = np.where(np.isnan(self.second), np.nan, self.common)
        return (y == by_row(common, chunk)) | (y == by_row(self.second, chunk))


def by_row(of_sets: np.ndarray, chunk: Chunk) -> np.ndarray:
    return of_sets[0 if chunk.sets is None else chunk.sets]


def without(tied: np.ndarray, values: Values, chunk: Chunk) -> Found:
    """The rows that have their set's `tied` value no longer count."""
    y, counts, copies = values(chunk)
    return y, counts if np.isnan(tied).all() else counts & (y != by_row(tied, chunk)), copies


def counted(
    values: np.ndarray, counts: np.ndarray, copies: np.ndarray | None, chunk: Chunk
) -> Sized:
    """The values of the rows that count, their sets and their copies."""
    if counts.all():
        return Sized(values, chunk.sets, copies)
    sets, copies = (None if own is None else own[counts] for own in (chunk.sets, copies))
    return Sized(values[counts], sets, copies)


def _middle_value(
    sample: Sample, values: Values, counts: np.ndarray, n_given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `y` of each set that has the median size, and how many rows have it."""
    size, graph = (
        middle_sizes(sample, partial(_sizes, values), counts, n_given)[:, 0],
        sample.graph(),
    )
    parts = sample.map(graph, "ties", _count_signs, values, graph.share(size))
    ((above, below),) = graph.compute(graph.tree("ties-merge", _added, parts), "ties", sample.small)
    return np.where(above >= below, size, -size), np.maximum(above, below)


def _sizes(values: Values, chunk: Chunk) -> Sized:
    y, counts, copies = values(chunk)
    return counted(np.abs(y), counts, copies, chunk)


def _count_signs(chunk: Chunk, values: Values, size: np.ndarray) -> np.ndarray:
    """`[y is its set's size or minus that, set]`."""
    (y, counts, copies), own = values(chunk), by_row(size, chunk)
    tied = counts & (y == own), counts & (y == -own)
    if copies is not None:
        sets = 0 if chunk.sets is None else chunk.sets
        return np.array([count_codes(np.where(rows, sets, -1), len(size), copies) for rows in tied])
    if chunk.sets is None:
        return np.array([[np.count_nonzero(rows)] for rows in tied])
    return np.array([np.bincount(chunk.sets[rows], minlength=len(size)) for rows in tied])


def _added(*parts: np.ndarray) -> np.ndarray:
    return np.sum(parts, axis=0)
