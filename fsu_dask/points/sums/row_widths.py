"""A density on one axis whose rows each have their own bandwidth, and its integral.

A row adds a polynomial to a run of the sorted points. The run is cut at the pivot whose number ends
in the most zero bits, and the polynomial is noted at its two ends. Running sums then go from the
ends to each pivot, so nothing is subtracted, and no distance exceeds a row's own window.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fsu_dask.points.sums.summing import Arranged, places_of
from fsu_dask.points.sums.views import Probes
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import add_item, entry, item, set_item, smaller
from fsu_dask.spec.boundary import Boundary, Image
from fsu_dask.spec.kernels.family import Kernel
from fsu_dask.stages.partition.pieces import WindowPiece, integral_spans, window_spans
from fsu_dask.stages.sample.codes import order_by_code
from fsu_dask.stages.sort.whole import sorted_order
from fsu_dask.stages.sums.channels import KernelChannels

_LEAST_BATCH = 2**16  # rows whose polynomials are added up plainly


class _Runs(NamedTuple):
    """For each row, in the order of the `levels`."""

    levels: np.ndarray  # the bits in which the two ends differ
    first: np.ndarray
    last: np.ndarray
    x: np.ndarray
    h: np.ndarray
    factors: np.ndarray  # [row, channel]


class _Rows(NamedTuple):
    x: np.ndarray
    h: np.ndarray
    weights: np.ndarray  # [row, the columns of its weighing]
    first: np.ndarray  # of the sorted points that are in the row's set
    end: np.ndarray
    skipped: np.ndarray | None  # the point to which each adds nothing, or -1

    def select(self, chosen: np.ndarray | slice) -> "_Rows":
        skipped = None if self.skipped is None else self.skipped[chosen]
        return _Rows(*(array[chosen] for array in self[:-1]), skipped)  # type: ignore[index, call-arg]


class _Piece(NamedTuple):
    """Some rows add a polynomial in `u` to the points from their `low` to their `high`."""

    polynomials: np.ndarray  # [channel, power of u]
    rows: np.ndarray
    low: np.ndarray
    high: np.ndarray
    factors: np.ndarray  # [row, channel], for all the rows


@dataclass(frozen=True)
class RowWidthSummer:
    channels: KernelChannels
    boundary: Boundary
    unit: float  # the sums are as if every bandwidth were this, as it is for rows without one

    def arrange(self, columns: Sequence[np.ndarray], sets: np.ndarray | None) -> Arranged:
        """The rows get their places, bandwidths and weights, then any numbers, and their sets."""
        model, n = self.channels.model, len(columns[0])
        h = columns[model.width_column] if model.row_widths else np.full(n, self.unit)
        weights = columns[model.weighing_columns] or [np.ones(n)]
        table = np.array([columns[0], h, *weights, *columns[model.n_columns :]])
        return table, np.zeros(n, np.int8) if sets is None else sets

    def add(self, sums: np.ndarray, probes: Probes, parts: Sequence[Arranged]) -> None:
        z, sets = probes.z[0], np.zeros(len(sums), np.int8) if probes.sets is None else probes.sets
        z = z.clip(self.boundary.low, self.boundary.high) if self._integrates else z
        order, least = sorted_order(z), sets.min()
        by_set, starts = order_by_code(sets[order] - least, int(sets.max() - least) + 1)
        order, step = order[by_set], max(_LEAST_BATCH, len(order))
        z, found = z[order], np.zeros(sums.shape)
        n_weights = max(self.channels.model.weighing.n_columns, 1)
        for table, row_sets in parts:
            (x, h), weights, numbers = np.split(table, [2, 2 + n_weights])
            first, end = starts[(row_sets - least + np.arange(2)[:, None]).clip(0, len(starts) - 1)]
            own = None if probes.own is None else places_of(numbers[0], probes.own[order])
            rows = _Rows(x, h, weights.T, first, end, own)
            for at in range(0, len(x), step):
                self._add_rows(found, z, rows.select(slice(at, at + step)))
        sums[order] += found

    @property
    def _integrates(self) -> bool:
        return self.channels.model.cumulative

    @cached_property
    def _kernel(self) -> Kernel:
        return self.channels.model.kernel.for_varying_bandwidths()

    @np.errstate(over="ignore")
    def _add_rows(self, sums: np.ndarray, z: np.ndarray, rows: _Rows) -> None:
        low = self.boundary.low if self._integrates else z.min()
        high = z.max()
        widest = rows.h.max()
        for image in self.boundary.images(low - widest, high + widest):
            x = image.sign * rows.x + image.shift
            is_near = (x - rows.h <= high) & (x + rows.h >= low) & (rows.first < rows.end)
            if len(near := np.flatnonzero(is_near)):
                seen = rows._replace(x=x).select(near)
                for piece in (
                    self._of_integral(seen) if self._integrates else self._of_density(seen)
                ):
                    _add_piece(sums, z, seen, piece)

    def _of_density(self, rows: _Rows) -> Iterator[_Piece]:
        x, h, kernel, outputs = rows.x, rows.h, self._kernel, self.channels.outputs
        factors = np.column_stack([
            math.prod(rows.weights[:, k - 1] for k in columns) * (self.unit / h) ** power
            for columns, power, _ in outputs
        ])  # fmt: skip
        for span in window_spans(kernel, np.arange(len(x)), x, h, Image(), x - h, x + h):
            yield _Piece(self._polynomials(span.piece), span.points, span.low, span.high, factors)

    def _of_integral(self, rows: _Rows) -> Iterator[_Piece]:
        """The integral starts at the low bound, so what a row has below that is taken away."""
        kernel, each, is_last = self._kernel, np.arange(len(rows.x)), np.eye(self._n_channels)[-1]
        factors, constant = np.outer(rows.weights[:, -1], is_last), np.ones((self._n_channels, 1))
        for span in integral_spans(kernel, each, rows.x, rows.h, Boundary()):
            if not span.piece.passed:
                level, *powers = np.real(kernel.integral(span.piece.side)[0])
                yield _Piece(constant * [0.5 + level, *powers], each, span.low, span.high, factors)
        farthest = np.full(len(each), np.inf)
        yield _Piece(constant, each, np.nextafter(span.high, np.inf), farthest, factors)
        below = 0.5 + kernel.area_to((self.boundary.low - rows.x) / rows.h)
        if len(cut := np.flatnonzero(rows.x - rows.h < self.boundary.low)):
            yield _Piece(constant, cut, -farthest[cut], farthest[cut], -factors * below[:, None])

    @property
    def _n_channels(self) -> int:
        return len(self.channels.outputs)

    def _polynomials(self, piece: WindowPiece) -> np.ndarray:
        """A band takes even powers of `u`, for which it is all one which way that runs."""
        each = []
        for _, power, (of_u,) in self.channels.outputs:
            coefficients = np.real(self._kernel.power(power, piece.side)[0])
            each.append(np.pad(coefficients * (not (piece.rim and power)), (of_u, 0)))
        table = np.zeros((len(each), max(map(len, each))))
        for row, coefficients in zip(table, each, strict=True):
            row[: len(coefficients)] = coefficients
        return table


def _add_piece(sums: np.ndarray, z: np.ndarray, rows: _Rows, piece: _Piece) -> None:
    polynomials, chosen, low, high, factors = piece
    start, stop = np.empty((2, len(chosen)), np.int64)
    _find_runs(z, rows.first[chosen], rows.end[chosen], np.array(low), np.array(high), start, stop)
    if rows.skipped is not None:
        gap, chosen = rows.skipped[chosen], np.tile(chosen, 2)
        start, stop = np.append(start, start.clip(gap + 1)), np.append(stop.clip(max=gap), stop)
    kept = np.flatnonzero(start < stop)
    levels = np.frexp(start[kept] ^ (stop[kept] - 1))[1].astype(np.int8)
    order = np.argsort(levels, kind="stable")
    kept, chosen = kept[order], chosen[kept[order]]
    x, h = rows.x[chosen], rows.h[chosen]
    runs = _Runs(levels[order], start[kept], stop[kept] - 1, x, h, factors[chosen])
    notes, scratch = np.zeros((len(z), polynomials.size)), np.empty(polynomials.size)
    _add_runs(z, runs, polynomials, notes, scratch, sums)


@in_place
def _find_runs(
    z: np.ndarray, first: np.ndarray, end: np.ndarray, low: np.ndarray, high: np.ndarray,
    start: np.ndarray, stop: np.ndarray,
) -> None:  # fmt: skip
    """Among each row's own points, this finds those from its `low` to its `high`."""
    for row in range(len(first)):
        left = right = entry(first, row)
        n, least, most = entry(end, row) - left, item(low, row), item(high, row)
        while n > 1:
            half = n >> 1
            left += half * (item(z, left + half - 1) < least)
            right += half * (item(z, right + half - 1) <= most)
            n -= half
        set_item(start, row, left + (item(z, left) < least))
        set_item(stop, row, right + (item(z, right) <= most))


@in_place
def _add_runs(
    z: np.ndarray, runs: _Runs, polynomials: np.ndarray, notes: np.ndarray, scratch: np.ndarray,
    sums: np.ndarray,
) -> None:  # fmt: skip
    row = 0
    while row < len(runs.levels):
        level = entry(runs.levels, row)
        half = (1 << level) >> 1
        while row < len(runs.levels) and entry(runs.levels, row) == level:
            pivot = entry(runs.last, row) & -half if level else entry(runs.last, row)
            _note_ends(z, runs, row, pivot, polynomials, notes, scratch)
            row += 1
        for first in range(0, len(z) - half, 1 << level):
            pivot, last = first + half, smaller(first + (1 << level), len(z)) - 1
            _run_to_pivot(z, first, pivot, 1, pivot, notes, scratch, sums)
            _run_to_pivot(z, last, pivot - 1, -1, pivot, notes, scratch, sums)


@inlined
def _note_ends(
    z: np.ndarray, runs: _Runs, row: int, pivot: int, polynomials: np.ndarray, notes: np.ndarray,
    shifted: np.ndarray,
) -> None:  # fmt: skip
    """At an end, powers count from the pivot, in units of that end's distance from it."""
    (n_channels, length), origin, h = polynomials.shape, item(z, pivot), item(runs.h, row)
    u, first, last = (origin - item(runs.x, row)) / h, entry(runs.first, row), entry(runs.last, row)
    before, after = (item(z, first) - origin) / h, (item(z, last) - origin) / h
    for channel in range(n_channels):
        at = channel * length
        for power in range(length):
            set_item(shifted, power, item(polynomials, at + power))
        for lowest in range(length - 1):
            for power in range(length - 2, lowest - 1, -1):
                add_item(shifted, power, u * item(shifted, power + 1))
        right = item(runs.factors, row * n_channels + channel)
        left = right if first < pivot else 0.0
        for power in range(length):
            add_item(notes, first * polynomials.size + at + power, left * item(shifted, power))
            add_item(notes, last * polynomials.size + at + power, right * item(shifted, power))
            left, right = left * before, right * after


@inlined
def _run_to_pivot(
    z: np.ndarray, start: int, stop: int, way: int, pivot: int, notes: np.ndarray,
    running: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    """Add up the notes on the way, and clear them for the next level."""
    size, n_channels, earlier = len(running), sums.shape[1], 0.0
    length = size // n_channels
    for at in range(size):
        set_item(running, at, 0.0)
    for point in range(start, stop, way):
        distance = item(z, point) - item(z, pivot)
        # The way may lead through the points of other sets, which have no notes for this pivot.
        ratio, earlier = distance / earlier if abs(distance) <= abs(earlier) > 0 else 0.0, distance
        for channel in range(n_channels):
            scale, total = 1.0, 0.0
            for at in range(channel * length, (channel + 1) * length):
                value = item(running, at) * scale + item(notes, point * size + at)
                set_item(running, at, value)
                set_item(notes, point * size + at, 0.0)
                scale, total = scale * ratio, total + value
            add_item(sums, point * n_channels + channel, total)
