"""Kernel sums of wide windows, from sums of powers about a point that the windows share.

A *frame* is some points whose windows overlap. Its rows' channels are those of box sums, and the
sweep's own tables contract them with the kernel.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from fsu_dask.points.sums.moments import Moments, Pieces, Runs
from fsu_dask.points.sums.tree import Tree
from fsu_dask.points.sums.views import View
from fsu_dask.spec.boundary import Image
from fsu_dask.stages.partition.pieces import WindowPiece, WindowSpan, window_spans
from fsu_dask.stages.sums.basis import Basis, Frame
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sums.coefficients import Coefficients
from fsu_dask.stages.sweep.one_line import contract_windows


class _Interval(NamedTuple):
    """One piece of each point's window along one axis. It is empty for a point that lacks it."""

    piece: WindowPiece
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Frames:
    channels: Channels
    tree: Tree
    view: View
    z: np.ndarray  # [axis, point], like the bandwidths
    h: np.ndarray
    images: Sequence[Image]

    def add(self, sums: np.ndarray, runs: Runs) -> None:
        """Add to `sums[point, channel]`, for the points of these frames."""
        view, moments = self.view, Moments(self.channels, runs)
        # From its side's last centre, each endless window's own exponential can only shrink.
        is_endless = self.channels.model.kernel.is_endless
        for intervals in product(*map(self._intervals, range(len(self.z)))):
            pieces, low, high = zip(*intervals, strict=True)
            sides = np.array([piece.side * is_endless for piece in pieces])
            boxes = Pieces(np.array(low), np.array(high), view.centre, view.error, self.h, sides)
            for batch in moments.in_batches(self.tree, view.spans, boxes):
                self._contract(sums, pieces, *batch)

    def _contract(
        self, sums: np.ndarray, pieces: Sequence[WindowPiece], points: np.ndarray,
        moments: np.ndarray, origins: np.ndarray,
    ) -> None:  # fmt: skip
        basis, n = self.channels.basis, len(points)
        for k, wiring in reversed(list(enumerate(self.channels.wirings))):
            shared = _polynomials(basis, pieces[k])
            if shared is None:
                table = _weight_table(basis, pieces[k], origins[k, :, :n])
            else:
                table = Coefficients(origins[k], shared.horner, shared.terms)
            target = np.zeros((n, wiring.n_out)) if k else sums
            contract_windows(
                moments, table, wiring, np.arange(n, dtype=np.int32) if k else points, target
            )
            moments = target

    @np.errstate(over="ignore")
    def _intervals(self, k: int) -> list[_Interval]:
        kernel, view, n = self.channels.model.kernel, self.view, self.z.shape[1]
        axis = self.z[k], self.h[k], self.images[k], view.low[k], view.high[k]
        spans, intervals = list(window_spans(kernel, np.arange(n), *axis)), []
        for span in _occupied(spans, self.tree.columns[k, : self.tree.n_rows]):
            low, high = span.low, span.high
            if len(span.points) < n:
                low, high = np.full(n, np.inf), np.full(n, -np.inf)
                low[span.points], high[span.points] = span.low, span.high
            intervals.append(_Interval(span.piece, low, high))
        return intervals


def _weight_table(basis: Basis, piece: WindowPiece, origins: np.ndarray) -> Coefficients:
    """For windows at zero with a bandwidth of one."""
    offsets, ratios = origins
    return basis.weight_table(piece, Frame.at(offsets, ratios), np.zeros(1), 0.0, np.ones(1))


@lru_cache(maxsize=64)
def _polynomials(basis: Basis, piece: WindowPiece) -> Coefficients | None:
    """A table that is polynomials in the origins serves all windows."""
    table = _weight_table(basis, piece, np.ones((2, 1)))
    return table if table.packing.is_polynomial else None


def _occupied(spans: Sequence[WindowSpan], values: np.ndarray) -> Iterator[WindowSpan]:
    """A rim is a float or two wide, so that few hold any row."""
    has_rims = any(span.piece.rim and len(span.points) for span in spans)
    ordered = np.sort(values) if has_rims else values
    for span in spans:
        if not span.piece.rim:
            yield span
            continue
        holds = np.searchsorted(ordered, span.low) < np.searchsorted(ordered, span.high, "right")
        if holds.any():
            yield span._replace(
                points=span.points[holds], low=span.low[holds], high=span.high[holds]
            )
