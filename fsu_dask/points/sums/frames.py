"""Kernel sums of wide windows, from sums of powers about a point that the windows share.

A *frame* is some points whose windows overlap. Its rows' channels are those of box sums, and the
sweep's own tables contract them with the kernel.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from fsu_dask.points.sums.range_sums import add_range_sums
from fsu_dask.points.sums.tree import Tree
from fsu_dask.points.sums.views import View
from fsu_dask.runtime.parts import even_slices
from fsu_dask.simd.arithmetic import ROW_STEP
from fsu_dask.simd.columns import addresses, read_batch
from fsu_dask.simd.compile import in_place
from fsu_dask.simd.lanes import WIDTH, smaller
from fsu_dask.simd.tiles import add_tile
from fsu_dask.simd.workspace import aligned
from fsu_dask.spec.boundary import Image
from fsu_dask.stages.partition.pieces import WindowSpan, window_spans
from fsu_dask.stages.sort.whole import in_first_order, sorted_order
from fsu_dask.stages.sums.basis import Frame
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sums.recipe import multiply_out
from fsu_dask.stages.sweep.one_line import contract_windows

LARGEST_EXPONENT = 600.0  # of all axes' exponentials together


def row_length(channels: Channels) -> int:
    return channels.n_channels + -channels.n_channels % ROW_STEP


class Frames(NamedTuple):
    channels: Channels
    tree: Tree
    view: View
    z: np.ndarray  # [axis, point], like the bandwidths
    h: np.ndarray
    images: Sequence[Image]
    most_rows: int  # whose channels are held at once

    def sums(self, frame: np.ndarray) -> np.ndarray:
        """`[point, channel]`, for the points of one frame."""
        order = sorted_order(self.view.centre[-1, frame])
        points, d = frame[order], len(self.z)
        view, z, h = self.view.select(points), self.z[:, points], self.h[:, points]
        low, high = view.low.min(axis=1), view.high.max(axis=1)
        near = self.tree.rows_near(low, high, view.spans[:, 0])
        sums = np.zeros((len(points), self._n_outputs))
        with np.errstate(over="ignore"):
            spans = [
                list(window_spans(self.channels.model.kernel, np.arange(len(points)), *axis))
                for axis in zip(z, h, self.images, view.low, view.high, strict=True)
            ]
        for some in even_slices(len(near), -(-len(near) // self.most_rows)):
            rows = near[some][sorted_order(self.tree.columns[d - 1, near[some]])]
            columns = _within(self.tree.columns.take(rows, axis=1), low, high)
            for pieces in product(*map(_occupied, spans, columns)):
                self._add_piece(sums, pieces, view, h, columns)
        return in_first_order(sums, order)

    @property
    def _n_outputs(self) -> int:
        return len(self.channels.outputs)

    def _add_piece(
        self, sums: np.ndarray, spans: Sequence[WindowSpan], view: View, h: np.ndarray,
        columns: np.ndarray,
    ) -> None:  # fmt: skip
        """Add the rows that lie in one piece of the windows along each axis."""
        points, low, high = _common(spans, len(sums))
        if not len(points):
            return
        columns = _within(columns, low.min(axis=1), high.max(axis=1))
        if not columns.size:
            return
        centres, errors, h = view.centre[:, points], view.error[:, points], h[:, points]
        origins, units = self._origins(spans, centres, low, high), h[:, 0]
        moments = aligned(len(points) * row_length(self.channels), np.zeros)
        moments = moments.reshape(len(points), -1)
        add_range_sums(columns[: len(h)], self._terms(columns, origins, units), low, high, moments)
        each = np.arange(len(points))
        for k, wiring in reversed(list(enumerate(self.channels.wirings))):
            frame = Frame.at(np.full(len(points), origins[k]), np.full(len(points), units[k]))
            table = self.channels.basis.weight_table(
                spans[k].piece, frame, centres[k], errors[k], h[k]
            )
            target = np.zeros((len(points), wiring.n_out)) if k else sums
            contract_windows(moments, table, wiring, each if k else points, target)
            moments = target

    def _origins(
        self, spans: Sequence[WindowSpan], centres: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        if not self.channels.model.kernel.is_endless:
            return low.max(axis=1) / 2 + high.min(axis=1) / 2
        # From there, each window's own exponential can only shrink.
        is_right = [span.piece.side > 0 for span in spans]
        return np.where(is_right, centres.max(axis=1), centres.min(axis=1))

    def _terms(self, columns: np.ndarray, origins: np.ndarray, units: np.ndarray) -> np.ndarray:
        """`[row, channel]`."""
        channels, d, n = self.channels, len(origins), columns.shape[1]
        recipe = channels.recipe(units.tolist(), np.zeros(channels.model.n_responses))
        t = (columns[:d] - origins[:, None]) / units[:, None]
        factors = [*t, *columns[d : channels.model.n_columns]]
        if recipe.envelopes is not None:
            for (axis, _, _), (_, real, imaginary, _) in zip(*recipe.envelopes, strict=True):
                # A larger one belongs to the other side of the windows, and goes unused.
                size = np.exp(np.minimum(real * t[axis], LARGEST_EXPONENT / d))
                turned = size * np.exp(1j * imaginary * t[axis]) if imaginary else size
                factors += [t[axis], turned.real, turned.imag if imaginary else size]
        terms = aligned(n * row_length(channels), np.zeros).reshape(n, -1)
        starts = np.arange(WIDTH) * terms.shape[1]
        _fill_terms(
            addresses(factors), *recipe.new_batch(), recipe.products, channels.n_channels, starts,
            terms,
        )  # fmt: skip
        return terms


def _within(columns: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    x = columns[: len(low)]
    is_inside = ((x >= low[:, None]) & (x <= high[:, None])).all(axis=0)
    return columns if is_inside.all() else columns.take(np.flatnonzero(is_inside), axis=1)


def _occupied(spans: Sequence[WindowSpan], values: np.ndarray) -> Iterator[WindowSpan]:
    """A rim is a float or two wide, so that few hold any row."""
    ordered = np.sort(values) if any(span.piece.rim for span in spans) else values
    for span in spans:
        if not span.piece.rim:
            yield span
            continue
        holds = np.searchsorted(ordered, span.low) < np.searchsorted(ordered, span.high, "right")
        if holds.any():
            yield span._replace(
                points=span.points[holds], low=span.low[holds], high=span.high[holds]
            )


def _common(spans: Sequence[WindowSpan], n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points that have all of these pieces, and the boxes that the pieces make."""
    low, high = np.full((len(spans), n), np.inf), np.full((len(spans), n), -np.inf)
    for k, span in enumerate(spans):
        own = slice(None) if len(span.points) == n else span.points
        low[k, own], high[k, own] = span.low, span.high
    points = np.flatnonzero((low <= high).all(axis=0))
    return points, low.take(points, axis=1), high.take(points, axis=1)


@in_place
def _fill_terms(
    places: np.ndarray, batch: np.ndarray, size: int, products: np.ndarray, n_channels: int,
    starts: np.ndarray, terms: np.ndarray,
) -> None:  # fmt: skip
    n, width = terms.shape
    for first in range(0, n, size):
        count = smaller(size, n - first)
        for factor in range(len(places)):
            read_batch(places, factor, first, count, batch, (n_channels + factor) * size)
        multiply_out(batch, size, count, products)
        for i in range(0, count, WIDTH):
            add_tile(batch, i, size, n_channels, terms, starts, 0, count - i, (first + i) * width)
