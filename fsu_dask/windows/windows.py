"""A job's windows, as a value that either engine takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from fsu_dask.spec.boundary import Boundary
from fsu_dask.stages.partition.bandwidths import bandwidths_of_counts
from fsu_dask.stages.partition.grids import Grid
from fsu_dask.stages.sample.codes import order_by_code
from fsu_dask.stages.sort.sorter import Sorter
from fsu_dask.stages.sort.whole import sorted_order

AlongAxis = Callable[[np.ndarray], np.ndarray]  # one axis's bandwidths at sorted places
WidthsAtPoints = Callable[[np.ndarray], np.ndarray]  # all of them at `z[axis, point]`


class Neighbors(NamedTuple):
    counts: Sequence[int]  # along each axis
    sorter: Sorter  # of the rows that count


class RowWidths(NamedTuple):
    typical: float  # their geometric mean
    widest: float


@dataclass(frozen=True)
class Windows:
    """`grids` hold each axis's points and bandwidths, or at scattered points just its rule's."""

    grids: Sequence[Grid]
    n_passes: int = 0  # that they took, beside those of the rows' survey and sort
    # At scattered points, one of these two gives bandwidths that vary.
    at_points: WidthsAtPoints | None = None
    neighbors: Neighbors | None = None
    is_joint: bool = False  # each bandwidth depends on all of a point's coordinates
    of_rows: RowWidths | None = None  # if each row has a bandwidth of its own
    own: "OwnWindows | None" = None  # if sets have their own. The grids are then a typical set's.

    @classmethod
    def of_sets(cls, own: "OwnWindows", n_passes: int = 0) -> "Windows":
        return cls(own.commonest.grids, n_passes, own=own)

    @property
    def vary_by_point(self) -> bool:
        return self.at_points is not None or self.neighbors is not None or self.own is not None

    @property
    def typical(self) -> np.ndarray:
        """Each axis has this bandwidth unless it varies. Neighbours have none, and give NaN."""
        if self.of_rows is not None:
            return np.array([self.of_rows.typical])
        return np.array([grid.widths[0] for grid in self.grids])

    @property
    def classes(self) -> np.ndarray | None:
        return None if self.own is None else self.own.classes

    @property
    def members(self) -> Sequence["Windows"]:
        """Each class of sets has one of these."""
        return [self] if self.own is None else self.own.members

    @property
    def narrowest_grids(self) -> Sequence[Grid]:
        if self.own is None:
            return self.grids
        each = zip(*(own.grids for own in self.own.members), strict=True)
        return [min(grids, key=lambda grid: grid.widths.min()) for grids in each]

    def widths_at(self, z: np.ndarray) -> np.ndarray:
        """`[axis, point]`, unless they are by neighbours or differ between sets."""
        return (
            self.at_points(z) if self.at_points else np.broadcast_to(self.typical[:, None], z.shape)
        )

    def between_grid_points(self) -> "Windows":
        """Scattered points get the bandwidths of the grid, interpolated along each axis."""
        along = [partial(interpolated_widths, grid) for grid in self.grids]
        vary = any(np.ptp(grid.widths) for grid in self.grids)
        grids = [Grid.anywhere(grid.widths[:1]) for grid in self.grids]
        return Windows(grids, at_points=partial(along_each_axis, along) if vary else None)

    def through(self, z: np.ndarray, boundary: Boundary) -> "Windows":
        """Scattered points on one axis become a grid, with the bandwidths that they would have."""
        if self.own is not None:
            return self.own.changed(lambda own: own.through(z, boundary), self.n_passes)
        grid = replace(Grid.of(z, z, self.typical), stands_for_points=True)
        if self.at_points is not None:
            grid = replace(grid, bandwidth=self.at_points(grid.points[None])[0])
        elif self.neighbors is not None:
            counts, sorter = self.neighbors
            (h,) = bandwidths_of_counts([grid.points], counts, [boundary], sorter)
            grid = replace(grid, bandwidth=h)
        return Windows([grid], self.n_passes)

    def found_to_span(self, least: np.ndarray, most: np.ndarray) -> "Windows":
        """Once the points are known, the grids tell each axis's range of bandwidths."""
        grids = [
            replace(grid, bandwidth=np.array(ends))
            for grid, *ends in zip(self.grids, least.tolist(), most.tolist(), strict=True)
        ]
        return replace(self, grids=grids)


@dataclass(frozen=True)
class OwnWindows:
    """Sets that have the same windows form a class. All the classes have the same places."""

    members: Sequence[Windows]
    classes: np.ndarray  # of each set
    for_others: np.ndarray  # each axis's bandwidth for a set that a later part may bring

    @property
    def commonest(self) -> Windows:
        return self.members[int(np.bincount(self.classes).argmax())]

    def at_points(self, z: np.ndarray, sets: np.ndarray | None) -> np.ndarray:
        """The bandwidths `[axis, point]` of each point's set, or without sets the widest."""
        if sets is None:
            return reduce(np.maximum, (own.widths_at(z) for own in self.members))
        h, (order, starts) = np.empty(z.shape), order_by_code(self.classes[sets], len(self.members))
        for own, points in zip(self.members, np.split(order, starts[1:-1]), strict=True):
            if len(points):
                h[:, points] = own.widths_at(z[:, points])
        return h

    def changed(self, change: Callable[[Windows], Windows], n_passes: int) -> Windows:
        return Windows.of_sets(replace(self, members=list(map(change, self.members))), n_passes)


class NearestWidths:
    """Each place gets the bandwidths `h[axis, point]` of the nearest of the points `z`."""

    def __init__(self, z: np.ndarray, h: np.ndarray) -> None:
        from scipy.spatial import KDTree  # SciPy loads slowly

        is_known = np.isfinite(z + h).all(axis=0)
        self._widths, self._units = h[:, is_known], np.median(h[:, is_known], axis=1)
        self._tree = KDTree(z[:, is_known].T / self._units)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self._widths[:, self._tree.query(z.T / self._units)[1]]


def along_each_axis(along: Sequence[AlongAxis], z: np.ndarray) -> np.ndarray:
    h = np.empty(z.shape)
    for widths, places, found in zip(along, z, h, strict=True):
        order = sorted_order(places)
        found[order] = widths(places[order])
    return h


def interpolated_widths(grid: Grid, z: np.ndarray) -> np.ndarray:
    return np.interp(z, grid.points, grid.widths)
