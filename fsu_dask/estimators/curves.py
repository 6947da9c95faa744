"""Curves on one uneven axis, read off at very many rows far faster than by a `Lookup`."""

from typing import NamedTuple

import numpy as np

from fsu_dask.simd.columns import addresses
from fsu_dask.simd.compile import in_place
from fsu_dask.simd.lanes import entry, item, item_at, set_item
from fsu_dask.simd.searching import CELL_FIELDS, CellFinder, find_cell, make_finder
from fsu_dask.stages.sample.codes import as_compiled


class Curves(NamedTuple):
    """They are straight between their points, and level beyond. A blank end is left out."""

    finder: CellFinder
    values: np.ndarray  # [set, point]

    @classmethod
    def of(cls, points: np.ndarray, values: np.ndarray) -> "Curves":
        """There are at least two points."""
        table = np.array(values, float, order="C").reshape(-1, len(points))
        return cls(make_finder(points[:-1], points[1:]), table)

    def at(self, x: np.ndarray, sets: np.ndarray | None) -> np.ndarray:
        """A row without a place or a set gets NaN."""
        found, codes = (
            np.empty(len(x)),
            None if sets is None else as_compiled(sets.astype(np.int32)),
        )
        _read_off(addresses([x]), codes, self.finder, self.values, found)
        return found


@in_place
def _read_off(
    places: np.ndarray, sets: np.ndarray | None, finder: CellFinder, values: np.ndarray,
    found: np.ndarray,
) -> None:  # fmt: skip
    (cells, table, scale), n_points = finder, values.shape[1]
    start, stride, last = (
        entry(places, 0),
        entry(places, 1),
        item(cells, (n_points - 2) * CELL_FIELDS + 1),
    )
    origin, per_unit = item(scale, 0), item(scale, 1)
    for row in range(len(found)):
        x, code = item_at(start + row * stride), 0 if sets is None else entry(sets, row)
        if x != x or np.uint64(code) >= np.uint64(len(values)):
            set_item(found, row, np.nan)
            continue
        x = x if x < last else last
        cell = find_cell(x, cells, table, origin, per_unit)
        low, high = item(cells, cell * CELL_FIELDS), item(cells, cell * CELL_FIELDS + 1)
        share = (x - low) / (high - low) if x > low else 0.0
        before, after = (
            item(values, code * n_points + cell),
            item(values, code * n_points + cell + 1),
        )
        value = (1 - share) * before + share * after
        if value != value:
            value = before if share == 0 or (share < 1 and after != after) else after
        set_item(found, row, value)
