"""The coefficients of a sweep's steps: a column for each cell or grid point."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import WIDTH, entry, item, splat, store
from fsu_dask.simd.tiles import load_first


class Packing(NamedTuple):
    """`Coefficients`, for a compiled loop."""

    values: np.ndarray
    horner: np.ndarray
    terms: np.ndarray
    is_polynomial: bool


@dataclass(frozen=True)
class Coefficients:
    """Either `values[row, column]`, or polynomials in its two rows, `offset` and `ratio`.

    Row `e` is then `ratio ** terms[e, 1]` times the polynomial in `offset` whose coefficients are
    `horner[e, :terms[e, 0]]`, highest power first.
    """

    values: np.ndarray
    horner: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    terms: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64))

    @classmethod
    def joined(cls, parts: Sequence["Coefficients"], axis: int) -> "Coefficients":
        if len(parts) == 1:
            return parts[0]
        return cls(np.concatenate([part.expanded() for part in parts], axis))

    @property
    def n_rows(self) -> int:
        return len(self.horner) or len(self.values)

    @property
    def n_columns(self) -> int:
        return int(self.values.shape[1])

    @property
    def packing(self) -> Packing:
        return Packing(self.values, self.horner, self.terms, len(self.horner) > 0)

    def expanded(self) -> np.ndarray:
        return np.ascontiguousarray(self._table())

    def by_column(self) -> np.ndarray:
        return np.ascontiguousarray(self._table().T)

    def _table(self) -> np.ndarray:
        if not len(self.horner):
            return self.values
        n_columns = self.values.shape[1]
        table = np.empty((len(self.horner), n_columns + -n_columns % WIDTH))
        _expand(self.packing, table)
        return table[:, :n_columns]


@in_place
def _expand(packing: Packing, table: np.ndarray) -> None:
    for first in range(0, packing.values.shape[1], WIDTH):
        write_columns(packing, first, table, first)


@inlined
def write_columns(packing: Packing, first: int, target: np.ndarray, at: int) -> None:
    """Write eight columns of a table, from `first` on, to `target[:, at:]`."""
    (values, horner, terms, is_polynomial), width = packing, target.shape[1]
    n_columns, n_left = values.shape[1], values.shape[1] - first
    offset = ratio = splat(0.0)
    if is_polynomial:
        offset, ratio = (
            load_first(values, first, n_left),
            load_first(values, n_columns + first, n_left),
        )
    for row in range(len(target)):
        if is_polynomial:
            start = row * horner.shape[1]
            value = splat(item(horner, start))
            for k in range(start + 1, start + entry(terms, 2 * row)):
                value = value * offset + splat(item(horner, k))
            for _ in range(entry(terms, 2 * row + 1)):
                value = value * ratio
        else:
            value = load_first(values, row * n_columns + first, n_left)
        store(target, row * width + at, value)
