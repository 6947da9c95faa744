"""The cells of a large set move onto the lattice that the scan can fill, if that is fine enough."""

from typing import NamedTuple

import numpy as np

from fsu_dask.stages.sample.lattice import Slabs
from fsu_dask.windows.chooser.cells import between_heaps
from fsu_dask.windows.chooser.glimpses import Column
from fsu_dask.windows.chooser.rowwise import total

_LEAST_KEPT = 0.8  # of the cells that hold previewed rows
_MOST_CROWDING = 1.5  # so many times as many of those rows may share a cell
_LARGEST = 1e300


class Snapped(NamedTuple):
    edges: np.ndarray  # [set, edge], as the chooser is to take them
    cuts: np.ndarray  # on the lattice, in the column's own units. They part the rows in that way.
    suits: np.ndarray  # [set, 1]


@np.errstate(all="ignore")
def snapped(column: Column, edges: np.ndarray, lattice_size: int, is_density: bool) -> Snapped:
    ends, boundary, own = column.extents, column.boundary, column.in_own_units(edges)
    width = np.array([[Slabs.between(a, b, lattice_size).width] for a, b in ends.tolist()])
    if boundary.kind == "periodic":
        period = boundary.high - boundary.low
        turned = np.floor((own - boundary.low) / period) * period
        cuts = (
            np.clip(np.round((own - turned) / width) * width, boundary.low, boundary.high) + turned
        )
        cuts[:, -1] = cuts[:, 0] + period
        cuts = np.minimum(np.maximum.accumulate(cuts, axis=1), cuts[:, -1:])
        moved, covers = column.scaled(cuts), np.isfinite(cuts[:, :1])
    else:
        first = np.floor(np.minimum(own[:, :1], ends[:, :1]) / width) * width
        last = (np.floor(np.maximum(own[:, -1:], ends[:, 1:]) / width) + 1) * width
        cuts = np.round(own / width) * width
        cuts = np.where(cuts <= own[:, :1], first, np.where(cuts >= own[:, -1:], last, cuts))
        cuts[:, :1], cuts[:, -1:] = first, last
        moved = column.scaled(cuts)
        moved = moved.clip(edges[:, :1], edges[:, -1:]) if is_density else moved
        # Rows that are very far out lie beyond the cells.
        covers = (own[:, :1] - width < ends[:, :1]) & (own[:, -1:] + width > ends[:, 1:])
    below = np.nextafter(moved, -np.inf)  # a value on a cut belongs to the cell above it
    wanted, found = column.counts_between(edges), column.counts_between(below)
    suits = covers & (abs(cuts) < _LARGEST).all(axis=1, keepdims=True)
    suits &= total(found > 0) >= _LEAST_KEPT * total(wanted > 0)
    suits &= total(found**2) <= _MOST_CROWDING * total(wanted**2)
    return Snapped(between_heaps(column, below) if is_density else moved, cuts, suits)
