"""The partition of one axis (the paper's §2.3.5): its cells, and each window as a run of them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from fsu_dask.runtime.parts import in_parts
from fsu_dask.runtime.resources import Resources
from fsu_dask.simd.searching import count_below, search_cost
from fsu_dask.spec.boundary import LARGEST, Boundary
from fsu_dask.spec.kernels.stencils import Nodes
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.pieces import (
    WindowPiece,
    WindowSpan,
    integral_spans,
    window_centres,
    window_spans,
)
from fsu_dask.stages.partition.ranges import split_at_ends


class Windows(NamedTuple):
    """One piece of the window of several grid points, as the cells `start <= c < stop`."""

    piece: WindowPiece
    points: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    shift: float  # of the image of the sample that this piece sees

    def select(self, chosen: slice | np.ndarray) -> "Windows":
        piece, points, start, stop, shift = self
        return Windows(piece, points[chosen], start[chosen], stop[chosen], shift)

    def centres(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        z = z if self.piece.start is None else np.full_like(z, self.piece.start)
        return window_centres(z, self.shift, self.piece.mirrored)


@dataclass(frozen=True)
class Axis:
    grid: np.ndarray  # sorted
    bandwidth: np.ndarray
    low: np.ndarray  # cells are the closed intervals [low, high], sorted and disjoint
    high: np.ndarray
    windows: tuple[Windows, ...]  # on a long axis, each piece comes in parts
    nodes: Nodes | None = None  # if the cells are nodes, onto which points are spread

    @property
    def n_cells(self) -> int:
        return len(self.low)

    @property
    def n_pieces(self) -> int:
        return len({(w.piece, w.shift) for w in self.windows})

    @cached_property
    def _point_ranges(self) -> list[tuple[int, int]]:
        return [(int(w.points[0]), int(w.points[-1])) for w in self.windows]

    def rows(self, first: int, end: int) -> "Axis":
        """The grid points `first <= j < end` alone, on the same cells."""
        return replace(self, windows=self.windows_of(first, end))

    def windows_of(self, first: int, end: int) -> tuple[Windows, ...]:
        pairs = zip(self.windows, self._point_ranges, strict=True)
        met = (w for w, (lowest, highest) in pairs if lowest < end and highest >= first)
        parts = [w.select(slice(*w.points.searchsorted((first, end)).tolist())) for w in met]
        return _reunited(part for part in parts if len(part.points))

    def part(self, first: int, end: int) -> "Axis":
        """The cells `first <= c < end` alone, with what each window holds of them."""
        windows = []
        for whole in self.windows:
            start, stop = (ends.clip(first, end) - first for ends in (whole.start, whole.stop))
            if (start < stop).any():
                windows.append(whole._replace(start=start, stop=stop).select(start < stop))
        low, high = self.low[first:end], self.high[first:end]
        return replace(self, low=low, high=high, windows=tuple(windows))

    def refined(self, cuts: np.ndarray) -> "Axis":
        """With a further cell from each of the rising `cuts`, which lie above a cell's low end."""
        low = np.sort(np.append(self.low, cuts))
        high = np.sort(np.append(self.high, np.nextafter(cuts, -np.inf)))
        moved = np.append(np.searchsorted(low, self.low), len(low))
        windows = tuple(w._replace(start=moved[w.start], stop=moved[w.stop]) for w in self.windows)
        return replace(self, low=low, high=high, windows=windows)

    def counts(self, ordered: np.ndarray) -> np.ndarray:
        """How many of some sorted values lie in each cell."""
        return _counts(ordered, self.low, self.high)

    def coarsened(self, keep: np.ndarray) -> tuple["Axis", np.ndarray, np.ndarray]:
        """Drop the cells that no window holds, and join those that no window or `keep` divides.

        Also returns the first and the end of each new cell among the old ones.
        """
        if not self.windows:
            nothing = np.empty(0, np.int64)
            return replace(self, low=np.empty(0), high=np.empty(0)), nothing, nothing
        starts, stops = [w.start for w in self.windows], [w.stop for w in self.windows]
        first, end, start, stop = split_at_ends(_joined(starts), _joined(stops), keep)
        bounds = np.cumsum([0] + [len(part) for part in starts])
        windows = tuple(
            w._replace(start=start[a:b], stop=stop[a:b])
            for w, a, b in zip(self.windows, bounds[:-1], bounds[1:], strict=True)
        )
        low, high = self.low[first], self.high[end - 1]
        return replace(self, low=low, high=high, windows=windows), first, end


def partition_axis(
    model: Model,
    grid: np.ndarray,
    bandwidth: np.ndarray,
    boundary: Boundary,
    extent: tuple[float, float] | None,
    values: np.ndarray | None,
    resources: Resources,
) -> Axis:
    """Cut an axis at every window's ends, and trim the intervals that are known to be empty.

    Those are the ones beyond `extent` and, given the column's sorted `values`, all of them.
    """
    grid = grid.clip(boundary.low, boundary.high) if model.cumulative else grid

    def spans_of(part: slice) -> list[WindowSpan]:
        with np.errstate(over="ignore"):
            return list(_spans(model, grid[part], bandwidth[part], part.start, boundary))

    if values is not None and model.joins_cells:
        low = high = values
        room = np.empty((3, len(grid)), np.int64)

        def windows_of(part: slice) -> list[Windows]:
            found = _windows(spans_of(part), values, values)
            is_part = found and part.stop - part.start < len(grid)
            return [_moved(found[0], room[:, part]), *found[1:]] if is_part else found

        cost = 2 * search_cost(len(values), len(grid))
        parts = in_parts(resources, "windows", windows_of, len(grid), cost)
        windows = list(chain.from_iterable(parts))
    else:
        spans = spans_of(slice(0, len(grid)))
        ends = extent or (max(boundary.low, -LARGEST), min(boundary.high, LARGEST))
        low, high = _cells(model, spans, bandwidth, *ends)
        if values is not None:
            occupied = _counts(values, low, high) > 0
            low, high = low[occupied], high[occupied]
        windows = _windows(spans, low, high)
    axis = Axis(grid, bandwidth, low, high, tuple(windows))
    if model.n_tensor_axes == 1 and low is high and len(low) <= 2 * len(grid):
        return axis  # there is little to join, and each task joins what it can
    return axis.rows(0, len(grid)).coarsened(np.arange(0 if model.joins_cells else len(low)))[0]


def _cells(
    model: Model, spans: Sequence[WindowSpan], bandwidth: np.ndarray, least: float, most: float
) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(over="ignore"):
        cuts = [
            model.kernel.cuts(
                s.low.clip(least), s.high.clip(max=most), bandwidth[s.points], model.cell_width
            )
            for s in spans
            if not s.piece.passed
        ]
    inner = np.concatenate(cuts)
    low = np.unique(np.append(inner[(inner > least) & (inner <= most)], least))
    return low, np.append(np.nextafter(low[1:], -np.inf), most)


def _counts(ordered: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return count_below(ordered, high, True) - count_below(ordered, low, False)


def _windows(spans: Sequence[WindowSpan], low: np.ndarray, high: np.ndarray) -> list[Windows]:
    """Those of the spans that hold any of these cells."""
    windows = []
    for span in spans:
        # A Gaussian's window takes the whole cell in which it begins, so that one isn't passed.
        start = count_below(high, span.low, False)
        stop = count_below(high if span.piece.passed else low, span.high, True)
        whole, holds = Windows(span.piece, span.points, start, stop, span.shift), start < stop
        if holds.any():
            windows.append(whole if holds.all() else whole.select(holds))
    return windows


def _moved(windows: Windows, room: np.ndarray) -> Windows:
    """One large array has huge pages, and is freed far sooner than many small ones."""
    points, start, stop = room[:, : len(windows.points)]
    points[:], start[:], stop[:] = windows.points, windows.start, windows.stop
    return windows._replace(points=points, start=start, stop=stop)


def _reunited(parts: Iterable[Windows]) -> tuple[Windows, ...]:
    """Join the parts of a piece wherever one follows on from another."""
    runs: list[list[Windows]] = []
    latest: dict[tuple[WindowPiece, float], list[Windows]] = {}
    for part in parts:
        run = latest.get((part.piece, part.shift))
        if run is None or run[-1].points[-1] >= part.points[0]:
            runs.append(run := [])
            latest[part.piece, part.shift] = run
        run.append(part)
    return tuple(run[0] if len(run) == 1 else _end_to_end(run) for run in runs)


def _end_to_end(run: Sequence[Windows]) -> Windows:
    pieces, points, start, stop, shifts = zip(*run, strict=True)
    return Windows(pieces[0], _joined(points), _joined(start), _joined(stop), shifts[0])


def _spans(
    model: Model, z: np.ndarray, h: np.ndarray, first: int, boundary: Boundary
) -> Iterator[WindowSpan]:
    """Each piece of the windows from point `first` on, as closed intervals of the sample's axis."""
    kernel, points = model.kernel, np.arange(first, first + len(z))
    reach = h * kernel.cut_off(model.tolerance)
    if model.cumulative:
        yield from integral_spans(kernel, points, z, reach, boundary)
        return
    left, right = z - reach, z + reach
    for image in boundary.images(left.min(), right.max()):
        ends = (left, right) if kernel.is_endless else image.sources(left, right)
        yield from window_spans(kernel, points, z, h, image, *ends)


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
