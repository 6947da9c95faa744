"""What all the rows of a set come to, by which its kernel sums are scaled, centred and limited."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fsu_dask.stages.sample.centres import shared_centres

_SIZE, _WEIGHT, _SQUARED_WEIGHT, _CENTRES = range(4)
_SPAN = -2


@dataclass(frozen=True)
class Totals:
    """The last axis of `table` holds the usable rows, `Σ w`, `Σ w²` and each response's centre.

    A fit's go on with its `extremes` and its `span`. The other axes are those of the sets.
    It may be a Dask array.
    """

    table: Any

    @classmethod
    def of(
        cls, sizes: Any, weights: Any, centres: Any, ranges: Any, lightest: Any, spans: Any
    ) -> "Totals":
        """All have the axes of `sizes` first.

        `weights` go on with `(Σ w, Σ w²)`, `centres` with the responses, and `ranges` with those
        and `(low, high)`, as `spans` do with that alone.
        """
        extremes = [ranges[..., 0], ranges[..., 1], np.expand_dims(lightest, -1), spans]
        extremes = [np.where(weights[..., :1] > 0, own, np.nan) for own in extremes]
        is_fit = centres.shape[-1] > 0
        return cls.of_kept(sizes, np.concatenate([weights, centres, *extremes * is_fit], axis=-1))

    @classmethod
    def of_kept(cls, sizes: Any, kept: Any) -> "Totals":
        """This undoes `kept`."""
        return cls(np.concatenate([np.expand_dims(sizes * 1.0, -1), kept], axis=-1))

    @staticmethod
    def width(n_responses: int) -> int:
        return _CENTRES + 3 * (n_responses + (n_responses > 0))

    def __getitem__(self, sets: Any) -> "Totals":
        is_codes = isinstance(sets, np.ndarray) and sets.dtype.kind == "i"
        return Totals(self.table.take(sets, axis=0) if is_codes else self.table[sets])

    def __add__(self, other: "Totals") -> "Totals":
        both = Totals(np.stack([self.table, other.table]))
        centres = shared_centres(both.centres, both.weight[..., None])
        signs = np.append(self.signs, [1, -1] if self.n_responses else [])
        ends = both.table[..., _CENTRES + self.n_responses :]
        counted = np.where(both.weight[..., None] > 0, ends * signs, np.nan)
        sums, extremes = both.table[..., :_CENTRES].sum(axis=0), np.fmin.reduce(counted) * signs
        return Totals(np.concatenate([sums, centres, extremes], axis=-1))

    @property
    def n_responses(self) -> int:
        return max((self.table.shape[-1] - _CENTRES) // 3 - 1, 0)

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
        return self.table[..., _CENTRES : _CENTRES + self.n_responses]

    @property
    def extremes(self) -> Any:
        """These are the `lows`, the `highs` and the `lightest`, of the rows of positive weight.

        They are NaN for a set that has no such rows.
        """
        return self.table[..., _CENTRES + self.n_responses : _SPAN]

    @property
    def signs(self) -> np.ndarray:
        """Times these, each of the `extremes` is a minimum."""
        return np.repeat([1, -1, 1], [self.n_responses, self.n_responses, self.n_responses > 0])

    @property
    def lows(self) -> Any:
        return self.extremes[..., : self.n_responses]

    @property
    def highs(self) -> Any:
        return self.extremes[..., self.n_responses : -1]

    @property
    def lightest(self) -> Any:
        return self.extremes[..., -1]

    @property
    def span(self) -> Any:
        """The rows of a curve lie between these two places on its axis."""
        return self.table[..., _SPAN:]

    def counted_from(self, epoch: int) -> "Totals":
        """The axis was counted from this epoch, and now is from zero."""
        is_span = np.arange(-self.table.shape[-1], 0) >= _SPAN
        return Totals(self.table + epoch * is_span) if epoch and self.n_responses else self

    @property
    def kept(self) -> Any:
        """A result that keeps its sums stores this part, and has the sizes elsewhere."""
        return self.table[..., _WEIGHT:]

    def beside(self, n_axes: int) -> "Totals":
        """The same totals get axes of length one, to broadcast against so many axes of places."""
        return self[(..., *[None] * n_axes, slice(None))]

    def with_weights_times(self, exponent: int) -> "Totals":
        """These are the totals if each row's weight is multiplied by `2 ** exponent`."""
        powers = np.zeros(self.table.shape[-1], int)
        powers[_SPAN - 1] = self.n_responses > 0  # the lightest
        powers[[_WEIGHT, _SQUARED_WEIGHT]] = 1, 2
        return Totals(np.ldexp(self.table, exponent * powers))

    def with_weights(self, weight: np.ndarray, squared_weight: np.ndarray) -> "Totals":
        """The totals are repeated as often as these weights need."""
        table = np.array(np.broadcast_to(self.table, (*weight.shape, self.table.shape[-1])))
        table[..., _WEIGHT], table[..., _SQUARED_WEIGHT] = weight, squared_weight
        return Totals(table)
