"""What is known of a column's order: sorted buckets, some resolved into single values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fsu_dask.runtime.parts import in_parts
from fsu_dask.runtime.resources import Resources
from fsu_dask.simd.searching import search_cost
from fsu_dask.spec.boundary import Boundary, first_float
from fsu_dask.stages.sample.spread import QUARTILES
from fsu_dask.stages.sort.neighbors import Ranked, neighbor_bandwidths

Ranks = np.ndarray | range  # a range stands for all of them
_NEIGHBOR_SEARCHES = 3  # take about as long as finding one bandwidth


@dataclass(frozen=True)
class Buckets:
    """Non-empty closed intervals in order. A fully sorted column has `high is low`, no counts."""

    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray | None = None
    weights: np.ndarray | None = None
    n_given: np.ndarray | None = None  # the rows in each, if the `counts` include their copies

    @classmethod
    def of(
        cls, low: np.ndarray, high: np.ndarray, n_rows: np.ndarray | None,
        masses: Sequence[np.ndarray], counted: bool,
    ) -> "Buckets":  # fmt: skip
        """The `masses` are each bucket's copies if the rows are `counted`, and any weights."""
        weights = masses[-1] if len(masses) > counted else None
        if not counted:
            return cls(low, high, n_rows, weights)
        return cls(low, high, masses[0].astype(np.int64), weights, n_rows)

    @property
    def sizes(self) -> np.ndarray:
        """So many values must be sorted to resolve each."""
        sizes = self.counts if self.n_given is None else self.n_given
        assert sizes is not None
        return sizes

    @property
    def unresolved(self) -> np.ndarray:
        return self.low < self.high

    @property
    def values(self) -> np.ndarray | None:
        """Every value that occurs, sorted, if all are known."""
        return self.low if self.high is self.low or not self.unresolved.any() else None

    def holding(self, ranks: Ranks) -> np.ndarray:
        ranks = np.arange(len(ranks)) if isinstance(ranks, range) else ranks
        if self.counts is None:
            return ranks
        return np.searchsorted(np.cumsum(self.counts), ranks, side="right")

    def at(self, ranks: Ranks) -> np.ndarray:
        """The values at rising ranks, once the buckets that hold them are resolved."""
        if self.counts is None and len(ranks) == len(self.low):
            return self.low
        return self.low[self.holding(ranks)]

    def holding_quartiles(self) -> np.ndarray:
        """Where the cumulative weight first reaches a quarter and three quarters."""
        masses = self.counts if self.weights is None else self.weights
        if masses is None:
            return quartile_ranks(len(self.low))
        cumulative = np.cumsum(masses)
        return np.searchsorted(cumulative, _just_below(QUARTILES * cumulative[-1]))

    def deciding_neighbors(
        self, grid: np.ndarray, k: int, boundary: Boundary, or_between: bool = False
    ) -> np.ndarray:
        """The buckets that may hold the `k`-th nearest point of a grid point, or the next one."""
        if self.counts is None or 8 * len(grid) > len(self.low):
            return np.arange(len(self.low))
        low, high, source = self.unfolded(grid, boundary)
        before = np.append(0, np.cumsum(self.counts[source]))

        def radius(left_ends: np.ndarray, right_ends: np.ndarray) -> np.ndarray:
            def reaches_k(r: np.ndarray) -> np.ndarray:
                first = np.searchsorted(left_ends, grid - r)
                end = np.searchsorted(right_ends, grid + r, side="right")
                return (r >= 0) & (before[end] - before[first] >= k)

            return first_float(reaches_k, len(grid))

        least, most = radius(high, low), radius(low, high)
        change = np.zeros(len(low) + 1, np.int64)
        for near, far in ((grid - most, grid - least), (grid + least, grid + most)):
            if or_between:  # either end of a window moves only one way with its centre
                near, far = near[:1], far[-1:]
            np.add.at(change, np.maximum(np.searchsorted(high, near) - 2, 0), 1)
            np.add.at(change, np.minimum(np.searchsorted(low, far, "right") + 2, len(low)), -1)
        return np.unique(source[np.cumsum(change[:-1]) > 0])

    def neighbor_bandwidths(
        self, grid: np.ndarray, k: int, boundary: Boundary, resources: Resources | None = None,
        n_own: int = 0,
    ) -> np.ndarray:  # fmt: skip
        """Exact once the deciding buckets are resolved: the others only count."""
        values, counts = self.low, self.counts
        if boundary.kind != "open":
            values, _, source = self.unfolded(grid, boundary)
            counts = None if counts is None else counts[source]
        ends = np.empty(0, np.int64) if counts is None else np.cumsum(counts)
        result = np.empty(len(grid))
        n = len(values) if counts is None else int(ends[-1])
        ranked = Ranked(values, n, counts is not None, ends)

        def fill(part: slice) -> None:
            neighbor_bandwidths(ranked, grid[part], k, n_own, result[part])

        if resources is None:
            fill(slice(None))
        else:
            in_parts(
                resources,
                "windows",
                fill,
                len(grid),
                _NEIGHBOR_SEARCHES * search_cost(len(values), len(grid)),
            )
        return result

    def unfolded(
        self, grid: np.ndarray, boundary: Boundary
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The buckets of all the images near the grid, and which bucket each one is."""
        images = boundary.images(grid[0], grid[-1])
        lows, highs = zip(*(image.apply(self.low, self.high) for image in images), strict=True)
        source = np.concatenate([np.arange(len(self.low))[:: image.sign] for image in images])
        low, high = (np.maximum.accumulate(np.concatenate(ends)) for ends in (lows, highs))
        return low, high, source


def quartile_ranks(n: int) -> np.ndarray:
    return np.ceil(_just_below(QUARTILES * n)).astype(np.int64) - 1


def _just_below(mass: np.ndarray) -> np.ndarray:
    # Equal weights reach a quartile exactly, and their sum's rounding must not decide the side.
    return mass * (1 - 1e-10)
