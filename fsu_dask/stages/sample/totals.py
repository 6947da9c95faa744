"""What all the rows of a set come to, by which its kernel sums are scaled and centred."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fsu_dask.stages.sample.centres import shared_centres

_SIZE, _WEIGHT, _SQUARED_WEIGHT, _CENTRES = range(4)


@dataclass(frozen=True)
class Totals:
    """The last axis of `table` holds the usable rows, `Σ w`, `Σ w²` and each response's centre.

    Its other axes are those of the sets. It may be a Dask array.
    """

    table: Any

    @classmethod
    def of(cls, sizes: Any, weights: Any, centres: Any) -> "Totals":
        """`weights[..., (Σ w, Σ w²)]` and `centres[..., response]` have the axes of `sizes`."""
        return cls.of_kept(sizes, np.concatenate([weights, centres], axis=-1))

    @classmethod
    def of_kept(cls, sizes: Any, kept: Any) -> "Totals":
        """This undoes `kept`."""
        return cls(np.concatenate([np.expand_dims(sizes * 1.0, -1), kept], axis=-1))

    @staticmethod
    def width(n_responses: int) -> int:
        return _CENTRES + n_responses

    def __getitem__(self, sets: Any) -> "Totals":
        is_codes = isinstance(sets, np.ndarray) and sets.dtype.kind == "i"
        return Totals(self.table.take(sets, axis=0) if is_codes else self.table[sets])

    def __add__(self, other: "Totals") -> "Totals":
        both = Totals(np.stack([self.table, other.table]))
        centres = shared_centres(both.centres, both.weight[..., None])
        return Totals(np.concatenate([both.table[..., :_CENTRES].sum(axis=0), centres], axis=-1))

    @property
    def sizes(self) -> Any:
        return self.table[..., _SIZE].astype(np.int64)

    @property
    def weight(self) -> Any:
        return self.table[..., _WEIGHT]

    @property
    def squared_weight(self) -> Any:
        return self.table[..., _SQUARED_WEIGHT]

    @property
    def centres(self) -> Any:
        return self.table[..., _CENTRES:]

    @property
    def kept(self) -> Any:
        """A result that keeps its sums stores this part, and has the sizes elsewhere."""
        return self.table[..., _WEIGHT:]

    def beside(self, n_axes: int) -> "Totals":
        """The same totals get axes of length one, to broadcast against so many axes of places."""
        return self[(..., *[None] * n_axes, slice(None))]

    def as_responses(self, n_sets: int) -> "Totals":
        """Sets that have the same rows become one, with responses for at least so many sets."""
        table = np.zeros(self.width(n_sets * self.centres.shape[1]))
        table[:_CENTRES] = self.table[0, :_CENTRES]
        table[_CENTRES:][: self.centres.size] = self.centres.ravel()
        return Totals(table)

    def with_weights(self, weight: np.ndarray, squared_weight: np.ndarray) -> "Totals":
        """The totals are repeated as often as these weights need."""
        table = np.array(np.broadcast_to(self.table, (*weight.shape, self.table.shape[-1])))
        table[..., _WEIGHT], table[..., _SQUARED_WEIGHT] = weight, squared_weight
        return Totals(table)
