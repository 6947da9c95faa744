"""The extremes of a set without one of its rows, for a limited fit that leaves that row out."""

from typing import NamedTuple

import numpy as np

from fsu_dask.points.records import Fields
from fsu_dask.stages.sample.codes import count_codes, ranges_by_code
from fsu_dask.stages.sample.totals import Totals


class RunnersUp(NamedTuple):
    """Both are `[set, extreme]`, in the order of `Totals.extremes`."""

    n_holders: np.ndarray  # the rows that have the extreme value
    values: np.ndarray  # the extremes of the other rows, times `Totals.signs`

    @classmethod
    def of(cls, records: np.ndarray, fields: Fields, totals: Totals) -> "RunnersUp":
        own, sets = _own_values(records, fields), fields.sets(records)
        extremes, counts = np.atleast_2d(totals.extremes), fields.counts(records)
        n_holders, values = np.zeros(extremes.shape, int), np.empty(extremes.shape)
        for k, sign in enumerate(totals.signs):
            holds = own[:, k] == extremes[sets, k]
            n_holders[:, k] = count_codes(np.where(holds, sets, -1), len(extremes), counts)
            others = np.where(holds, np.nan, sign * own[:, k])
            values[:, k] = ranges_by_code(sets, len(extremes), others)[:, 0]
        return cls(n_holders, values)

    @classmethod
    def merged(cls, parts: list["RunnersUp"]) -> "RunnersUp":
        n_holders, values = zip(*parts, strict=True)
        return cls(np.sum(n_holders, axis=0), np.min(values, axis=0))

    def take_over(self, totals: Totals, records: np.ndarray, fields: Fields) -> None:
        """The `totals` of each record lose the extremes that its row alone holds."""
        rows, k = np.nonzero(_own_values(records, fields) == totals.extremes)
        sets = fields.sets(records)[rows]
        others = self.values[sets, k] * totals.signs[k]
        is_alone = self.n_holders[sets, k] == 1
        totals.extremes[rows[is_alone], k[is_alone]] = others[is_alone]


def _own_values(records: np.ndarray, fields: Fields) -> np.ndarray:
    """The extremes of each record's row alone, which are NaN unless it has weight."""
    y, weights = records[:, fields.responses], records[:, fields.weight, None]
    return np.where(weights > 0, np.hstack([y, y, weights]), np.nan)
