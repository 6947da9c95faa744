"""A regression's windows along one axis: the rule's, widened where data is sparse or coarse."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.model import Model
from fsu_dask.stages.sort.buckets import Buckets
from fsu_dask.windows.defaults.spacing import Line, Spacing

_ROWS_PER_COEFFICIENT = 20
_LARGEST_SHARE = 0.25  # of the sample, that a window is ever widened to hold
_MOST_OF_A_TAIL = 0.25  # of the distance from the centre, that any window may widen to
_NEARBY_GAPS = 10
_VOID = 16  # a gap this many times the mean of those beside it parts the data
# Just over one gap interpolates between coarse values. Much more would blur them.
_GAP_MARGIN = 1.001
_MARGIN = 1.25  # beyond the farthest row that a window needs, so that this row has weight


@dataclass(frozen=True)
class Widths:
    values: np.ndarray  # sorted and distinct
    counts: np.ndarray  # of the rows at each
    line: Line
    spacing: Spacing | None  # of a generated grid
    n_rows: int  # that a window should hold along this axis alone
    model: Model

    @property
    def boundary(self) -> Boundary:
        return self.line.column.boundary

    def at(self, z: np.ndarray, factor: float) -> np.ndarray:
        """The widths at sorted places, with the rule's taken `factor` times."""
        if self.boundary.kind == "periodic":
            z = self.boundary.wrap(z)
            if (np.diff(z) < 0).any():
                order = np.argsort(z)
                return self.at(z[order], factor)[np.argsort(order)]
        values = self._unfolded[0]
        least = np.zeros(len(z)) if self.spacing is None else self.spacing.at(z)
        plain = np.maximum(self.line.width, least)

        after = np.searchsorted(values, z).clip(max=len(values) - 1)
        before = np.maximum(after - 1, 0)
        nearest = np.where(z - values[before] < values[after] - z, before, after)
        first, last = self._run_ends[:, nearest]
        is_near = ((first <= z) & (z <= last)) | (np.abs(values[nearest] - z) < plain)

        wanted = np.minimum(self._to_enough_rows(z, factor), self._most(z, factor) / _MARGIN)
        if self.model.degree > 1:
            wanted = np.maximum(wanted, _radii(values, None, z, self.model.degree + 1))
        # No window grows across a void: it would fill a blank from data far away.
        wanted = _MARGIN * np.minimum(wanted, np.maximum(z - first, last - z))
        floor = np.max([least, wanted, _GAP_MARGIN * self._local_gaps(z, after, nearest)], axis=0)
        return np.where(is_near, np.maximum(factor * self.line.width, floor), plain)

    def _to_enough_rows(self, z: np.ndarray, factor: float) -> np.ndarray:
        """How far the last needed row lies, or zero where the rule's window has them all."""
        values, counts = self._unfolded
        k, inner = self.n_rows * min(factor, 1) / _MARGIN, factor * self.line.width / _MARGIN
        before = np.append(0, np.cumsum(counts))
        first, end = before[np.searchsorted(values, [z - inner, z + inner])]
        radii = np.zeros(len(z))
        if len(sparse := np.flatnonzero(end - first < k)):
            radii[sparse] = _radii(values, counts, z[sparse], math.ceil(k))
        return radii

    def _most(self, z: np.ndarray, factor: float) -> np.ndarray:
        """On a map, a long window would draw a streak from its rows into empty space."""
        if self.model.n_axes == 1:
            return np.full(len(z), np.inf)
        tail = 0 if self.boundary.kind == "periodic" else _MOST_OF_A_TAIL
        widening = (self.model.n_axes + 1) / 2 * min(factor, 1)
        return np.maximum(widening * self.line.width, tail * np.abs(z - self.line.centre))

    def _local_gaps(self, z: np.ndarray, after: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """The wider gap beside each value, and in between a blend, so that widths don't jump."""
        (values, counts), gaps = self._unfolded, np.pad(self._gaps, 1)
        beside = np.maximum(gaps[:-1], gaps[1:])
        beside = np.where(counts > 1, beside, np.minimum(beside, self._most(values, 1)))
        return np.where(gaps[after] > 0, np.interp(z, values, beside), beside[nearest])

    @cached_property
    def _unfolded(self) -> tuple[np.ndarray, np.ndarray]:
        if self.boundary.kind != "periodic":
            return self.values, self.counts
        values, _, source = Buckets(self.values, self.values).unfolded(
            np.array([self.boundary.low]), self.boundary
        )
        return values, self.counts[source]

    @cached_property
    def _gaps(self) -> np.ndarray:
        """Between neighbouring values, but zero for a void."""
        values = self._unfolded[0]
        gaps, place = np.diff(values), np.arange(len(values) - 1)
        back = np.maximum(place - _NEARBY_GAPS, 0)
        ahead = np.minimum(place + 1 + _NEARBY_GAPS, len(gaps))
        with np.errstate(invalid="ignore"):  # the outermost gaps have one side only
            nearby = np.fmin(
                (values[place] - values[back]) / (place - back),
                (values[ahead] - values[place + 1]) / (ahead - place - 1),
            )
        is_void = (gaps / _VOID > nearby) & (gaps > self.line.width)
        return np.where(is_void, 0.0, gaps)

    @cached_property
    def _run_ends(self) -> np.ndarray:
        """For each value, the first and the last that it reaches without crossing a void."""
        values, is_void = self._unfolded[0], self._gaps == 0
        ends = np.array([values[np.append(True, is_void)], values[np.append(is_void, True)]])
        return ends[:, np.append(0, np.cumsum(is_void))]


def shares_per_axis(model: Model, n_effective: float, shares: Sequence[float]) -> list[float]:
    """The share of the sample that a window should hold along each axis alone.

    `shares` are the most that the rule's windows hold. An axis widens only where even the
    fullest window across it is short of rows, and by no more than its part of the shortfall.
    """
    d = model.n_axes
    n_coefficients = math.comb(d + max(model.degree, 1), d)
    wanted = min(_ROWS_PER_COEFFICIENT * n_coefficients / n_effective, _LARGEST_SHARE)
    return [min(wanted * own / math.prod(shares), wanted ** (1 / d)) for own in shares]


def _radii(values: np.ndarray, counts: np.ndarray | None, z: np.ndarray, k: int) -> np.ndarray:
    """The distance to the `k`-th nearest row. Unlike a neighbour bandwidth, it has no jumps."""
    k = min(max(k, 1), len(values) if counts is None else int(counts.sum()))
    h = Buckets(values, values, counts).neighbor_bandwidths(z, k, Boundary())
    first, end = np.searchsorted(values, z - h), np.searchsorted(values, z + h, "right")
    return np.maximum(z - values[first], values[end - 1] - z)
