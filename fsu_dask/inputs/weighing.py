"""The columns that end a row, and say how often it occurred and how much it weighs.

A row with a count stands for so many equal rows, its *copies*.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fsu_dask.errors import InputError
from fsu_dask.inputs.values import as_float

_MOST_COPIES = 2**53  # a float holds every whole number up to this


@dataclass(frozen=True)
class Weighing:
    """A row ends in its weight, in its count, or in both and then their product.

    So the last column is always the weight of all its copies together.
    """

    has_weights: bool = False
    has_counts: bool = False

    @property
    def has_both(self) -> bool:
        return self.has_weights and self.has_counts

    @property
    def n_given(self) -> int:
        return self.has_weights + self.has_counts

    @property
    def n_columns(self) -> int:
        return self.n_given + self.has_both

    @property
    def labels(self) -> tuple[str, ...]:
        return ("counts",) * self.has_counts + ("weights",) * (self.has_weights + self.has_both)

    def counts(self, columns: Sequence[np.ndarray]) -> np.ndarray | None:
        return columns[-self.n_columns] if self.has_counts else None

    def weights(self, columns: Sequence[np.ndarray]) -> np.ndarray | None:
        """Those of a single copy of each row."""
        return columns[-1 - self.has_counts] if self.has_weights else None

    def of_one_copy(self, columns: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The columns as a job without counts would have them."""
        weights, others = self.weights(columns), columns[: len(columns) - self.n_columns]
        return [*others] if weights is None else [*others, weights]


UNWEIGHED = Weighing()


@np.errstate(over="ignore")  # huge weights are rescaled, and the pass repeated
def weighing_columns(counts: np.ndarray | None, weights: np.ndarray | None) -> list[np.ndarray]:
    if counts is None or weights is None:
        return [own for own in (counts, weights) if own is not None]
    return [counts, weights, counts * weights]


def as_counts(values: np.ndarray) -> np.ndarray:
    """They become floats, with NaN for those that are missing."""
    counts = as_float(values)
    if (
        values.dtype.kind in "biu"
        and 0 <= values.min(initial=0) <= values.max(initial=0) < _MOST_COPIES
    ):
        return counts
    is_odd = (np.floor(counts) < counts) | (counts < 0) | (counts > _MOST_COPIES)
    if not is_odd.any():
        return counts
    if not len(refused := counts[is_odd & np.isfinite(counts)]):
        return np.where(is_odd, np.nan, counts)
    check_total(refused[0])
    raise InputError(
        f"counts must be whole numbers from zero up, but one is {float(refused[0])!r}. Shares and "
        "sampling weights belong in weights."
    )


def check_total(n_copies: float) -> None:
    if n_copies > _MOST_COPIES:
        raise InputError(
            "The counts add up to more than 2**53, or 9e15, so their rows can't be numbered. "
            "Give such amounts as weights."
        )


def n_copies(counts: np.ndarray, if_missing: int = 0) -> int:
    """Their sum, in which a count that is missing stands for so many rows."""
    total = counts.sum()
    return int(np.nan_to_num(counts, nan=if_missing).sum() if np.isnan(total) else total)


def first_numbers(counts: np.ndarray, first: int = 0) -> np.ndarray:
    """The number of each row's first copy, if all are numbered in turn from `first` on."""
    whole = np.fmax(counts, 0).astype(np.int64)
    numbers = np.cumsum(whole)
    numbers -= whole
    numbers += first
    return numbers
