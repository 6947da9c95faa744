"""A density on one axis whose rows each have their own bandwidth.

A row adds a polynomial to a run of the sorted points. The run is cut at the pivot whose number ends
in the most zero bits, and the polynomial is noted at its two ends. Running sums then go from the
ends to each pivot, so nothing is subtracted, and no distance exceeds a row's own window.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fsu_dask.scattered.sums.summing import Arranged, places_of
from fsu_dask.scattered.sums.views import Probes
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import add_item, entry, item, set_item, smaller
from fsu_dask.spec.boundary import Boundary, Image
from fsu_dask.stages.partition.pieces import WindowPiece, window_spans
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


@dataclass(frozen=True)
class RowWidthSummer:
    channels: KernelChannels
    boundary: Boundary
    unit: float  # the sums are as if every bandwidth were this

    def arrange(self, columns: Sequence[np.ndarray]) -> Arranged:
        return (np.array(columns),)

    def add(self, sums: np.ndarray, probes: Probes, parts: Sequence[Arranged]) -> None:
        order = sorted_order(probes.z[0])
        z, found, step = probes.z[0, order], np.zeros(sums.shape), max(_LEAST_BATCH, len(order))
        for (columns,) in parts:
            own = None if probes.own is None else places_of(columns[-1], probes.own[order])
            for at in range(0, columns.shape[1], step):
                rows, skipped = (
                    columns[:, at : at + step],
                    None if own is None else own[at : at + step],
                )
                with np.errstate(over="ignore"):
                    for image in self.boundary.images(z[0] - rows[1].max(), z[-1] + rows[1].max()):
                        self._add_image(found, z, rows, image, skipped)
        sums[order] += found

    def _add_image(
        self, sums: np.ndarray, z: np.ndarray, rows: np.ndarray, image: Image,
        skipped: np.ndarray | None,
    ) -> None:  # fmt: skip
        """Each row adds nothing to the point that it has `skipped`."""
        x, h = image.sign * rows[0] + image.shift, rows[1]
        near = np.flatnonzero((x - h <= z[-1]) & (x + h >= z[0]))
        if not len(near):
            return
        x, h, weights = x[near], h[near], rows[2, near] if self.channels.model.weighted else 1.0
        factors = np.column_stack([
            weights ** len(columns) * (self.unit / h) ** power
            for columns, power, _ in self.channels.outputs
        ])  # fmt: skip
        kernel, each = self.channels.model.kernel, np.arange(len(near))
        for piece, _, own, low, high in window_spans(kernel, each, x, h, Image(), x - h, x + h):
            start, stop = np.searchsorted(z, low), np.searchsorted(z, high, "right")
            if skipped is not None:
                gap, own = skipped[near[own]], np.tile(own, 2)
                start, stop = (
                    np.append(start, start.clip(gap + 1)),
                    np.append(stop.clip(max=gap), stop),
                )
            kept = np.flatnonzero(start < stop)
            levels = np.frexp(start[kept] ^ (stop[kept] - 1))[1].astype(np.int8)
            order = np.argsort(levels, kind="stable")
            kept, own = kept[order], own[kept[order]]
            runs = _Runs(levels[order], start[kept], stop[kept] - 1, x[own], h[own], factors[own])
            polynomials = self._polynomials(piece)
            notes, scratch = np.zeros((len(z), polynomials.size)), np.empty(polynomials.size)
            _add_runs(z, runs, polynomials, notes, scratch, sums)

    def _polynomials(self, piece: WindowPiece) -> np.ndarray:
        """`[channel, power of u]`."""
        kernel, powers = (
            self.channels.model.kernel,
            [own.kernel_power for own in self.channels.outputs],
        )
        table = np.zeros((len(powers), len(kernel.power(max(powers), piece.side)[0])))
        for row, power in zip(table, powers, strict=True):
            own = np.real(kernel.power(power, piece.side)[0])
            row[: len(own)] = 0 if piece.rim and power else own
        return table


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
        ratio, earlier = distance / earlier if earlier else 0.0, distance
        for channel in range(n_channels):
            scale, total = 1.0, 0.0
            for at in range(channel * length, (channel + 1) * length):
                value = item(running, at) * scale + item(notes, point * size + at)
                set_item(running, at, value)
                set_item(notes, point * size + at, 0.0)
                scale, total = scale * ratio, total + value
            add_item(sums, point * n_channels + channel, total)
