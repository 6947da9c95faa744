"""A result's grid as plain arrays, ready for the compiled interpolation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.interpolation.corners import interpolate_points
from fsu_dask.results.dimensions import Dimensions, as_numbers, as_smoothed, period_of
from fsu_dask.runtime.parts import even_slices
from fsu_dask.runtime.schedulers import run_here, thread_count
from fsu_dask.spec.logarithms import decades

_ROUNDING = 8 * np.finfo(np.float64).eps
_TIME_ROUNDING = 1e-6  # seconds: the coordinates of a generated grid are whole clock ticks
_BATCH_ROWS = 1 << 16  # keeps the converted points in cache


@dataclass(frozen=True)
class Lookup:
    """Finds points of the original space on the grid. See `interpolate_points` for the arrays.

    Pickled estimators hold these fields by name, and those up to release 0.2.0 name this class.
    """

    nodes: np.ndarray
    offsets: np.ndarray
    starts: np.ndarray
    slack: np.ndarray
    periods: tuple[float, ...]  # per dim; 0 if it doesn't wrap
    epochs: tuple[int, ...]  # per column
    origin: np.ndarray | None  # less the epochs
    transform: np.ndarray | None
    logs: tuple[bool, ...]  # per column

    @classmethod
    def of_grid(cls, points: Sequence[np.ndarray]) -> "Lookup":
        """For rising points of plain numbers, beyond which the nearest edge holds."""
        sizes, d = [len(along) for along in points], len(points)
        offsets = [np.arange(size) * math.prod(sizes[k + 1 :]) for k, size in enumerate(sizes)]
        arrays = np.concatenate(points), np.concatenate(offsets), np.cumsum([0, *sizes])
        return cls(*arrays, np.full(d, np.inf), (0.0,) * d, (0,) * d, None, None, (False,) * d)

    def unbounded(self) -> "Lookup":
        """The same, but a point outside the grid takes the value at the nearest edge."""
        return replace(self, slack=np.full_like(self.slack, np.inf))

    def evaluate(
        self,
        columns: Sequence[np.ndarray],
        values: np.ndarray,
        idw: bool = False,
        *,
        sets: np.ndarray | None = None,
        on_threads: bool = False,
    ) -> np.ndarray:
        """Interpolate `values[*grid, field]` at the points, giving `[point, field]`.

        With `sets`, which holds each point's set or -1 for none, they are
        `values[set, *grid, field]`. The work stays on this thread unless `on_threads`.
        """
        values = np.ascontiguousarray(values)
        out = np.empty((len(columns[0]), values.shape[-1]))
        rows_per_set = math.prod(values.shape[1:-1])

        def fill(starts: range) -> None:
            for batch in (slice(start, start + _BATCH_ROWS) for start in starts):
                points = self.on_grid([column[batch] for column in columns])
                codes = None if sets is None else sets[batch]
                self.run(points, codes, rows_per_set, values, 0, idw, out[batch], None)

        starts = range(0, len(out), _BATCH_ROWS)
        if on_threads and len(starts) > 1:
            parts = even_slices(len(starts), thread_count())
            run_here("interpolate", [partial(fill, starts[part]) for part in parts])
        else:
            fill(starts)
        return out

    def run(
        self,
        points: np.ndarray,
        sets: np.ndarray | None,
        rows_per_set: int,
        slab: np.ndarray,
        first_row: int,
        idw: bool,
        out: np.ndarray,
        masses: np.ndarray | None,
    ) -> None:
        """Call the compiled loop on points from `on_grid`."""
        grid = (self.nodes, self.offsets, self.starts, self.slack)
        table = np.ascontiguousarray(slab).reshape(-1, slab.shape[-1])
        codes = None if sets is None else np.ascontiguousarray(sets, np.int64)
        interpolate_points(points, codes, rows_per_set, *grid, table, first_row, idw, out, masses)

    @np.errstate(invalid="ignore", over="ignore")
    def on_grid(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        """The points in the grid's own coordinates, as (dims, points)."""
        points = np.array([as_numbers(*pair) for pair in zip(columns, self.epochs, strict=True)])
        for column in np.flatnonzero(self.logs):
            points[column] = decades(points[column])
        if self.origin is not None and self.transform is not None:
            # Not a matrix product: BLAS would start threads of its own.
            return np.einsum("kj,jn->kn", self.transform, points - self.origin[:, None])
        for axis, period in enumerate(self.periods):
            if period:
                points[axis] -= period * np.floor(self._past_the_cut(axis, points[axis]) / period)
        return points

    def _past_the_cut(self, axis: int, along: np.ndarray) -> np.ndarray:
        """Measure from where a periodic axis is cut open, which is just before its first node."""
        first, last = self.nodes[self.starts[axis]], self.nodes[self.starts[axis + 1] - 1]
        margin = self.slack[axis]
        if margin == np.inf:  # each edge then gets the nearer half of what the grid leaves out
            margin = max(first + self.periods[axis] - last, 0) / 2
        return along - first + margin


def lookup_of(ds: xr.Dataset, dimensions: Dimensions) -> Lookup:
    """Sort the grid's coordinates, drop their repeats, and close periodic axes."""
    origin, transform = dimensions.origin, dimensions.transform
    if origin is None:
        anchors = [as_numbers(ds[dim].to_numpy()[:1])[0] for dim in dimensions.dims]
    else:
        anchors = list(origin)
    epochs = [
        0 if kind == "number" or is_log else int(anchor)
        for kind, is_log, anchor in zip(dimensions.kinds, dimensions.logs, anchors, strict=True)
    ]
    shape = [ds.sizes[dim] for dim in dimensions.dims]
    nodes, offsets, periods, slack = [], [], [], []
    for axis, dim in enumerate(dimensions.dims):
        coordinate = ds[dim]
        along, places = np.unique(as_smoothed(coordinate, epochs[axis]), return_index=True)
        period = period_of(coordinate)
        if period and len(along) > 1 and _goes_round(along, period):
            along, places = np.append(along, along[0] + period), np.append(places, places[0])
        margin = _ROUNDING * np.abs(along).max() + _TIME_ROUNDING * (coordinate.dtype.kind in "MmO")
        if len(along) == 1:
            # A lone grid point stands for its window, and a lone component for the whole of it.
            margin = float(ds[f"bandwidth_{dim}"].max()) if origin is None else np.inf
        nodes.append(along)
        offsets.append(places * math.prod(shape[axis + 1 :]))
        periods.append(period)
        slack.append(margin)
    if origin is not None and transform is not None:
        reach = np.abs(np.linalg.pinv(transform)) @ [np.abs(along).max() for along in nodes]
        slack = list(slack + _ROUNDING * np.abs(transform) @ (np.abs(origin) + reach))
        origin = origin - epochs
    return Lookup(
        nodes=np.concatenate(nodes),
        offsets=np.concatenate(offsets).astype(np.int64),
        starts=np.cumsum([0, *map(len, nodes)], dtype=np.int64),
        slack=np.array(slack),
        periods=tuple(periods),
        epochs=tuple(epochs),
        origin=origin,
        transform=transform,
        logs=dimensions.logs,
    )


def _goes_round(nodes: np.ndarray, period: float) -> bool:
    """Whether the gap across the seam is one more cell, not the outside of a partial grid."""
    return bool(0 < nodes[0] + period - nodes[-1] <= 2 * np.diff(nodes).max())


def stack_fields(ds: xr.Dataset, dimensions: Dimensions, names: Sequence[str]) -> Any:
    """The variables side by side in one NumPy or Dask array of shape (*grid, fields)."""
    shape = [ds.sizes[dim] for dim in dimensions.dims]
    arrays = [ds[name].variable.transpose(*dimensions.dims, ...).data for name in names]
    stacked = np.concatenate([array.reshape(*shape, -1) for array in arrays], axis=-1)
    return stacked.astype(np.float64, order="C", copy=False)
