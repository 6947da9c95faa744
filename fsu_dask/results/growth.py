"""A kept grid that grows with new rows. That is exact where no earlier row reaches new points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from fsu_dask.results.dimensions import as_smoothed
from fsu_dask.results.settings import Settings
from fsu_dask.spec.kernels import KERNELS
from fsu_dask.stages.solve.cumulative import CDF
from fsu_dask.stages.solve.kept_sums import FOLD_SUMS, FREE_ENDS, SUMS

ROUNDING = 1e-4  # of a step


@dataclass(frozen=True)
class KeptAxis:
    """One axis of a result that has kept its sums. Pairs are of its low and its high end."""

    settings: Settings
    k: int
    epoch: int = 0

    @property
    def dim(self) -> str:
        return self.settings.dimensions.dims[self.k]

    @cached_property
    def points(self) -> np.ndarray:
        return as_smoothed(self.settings.ds[self.dim], self.epoch)

    @property
    def step(self) -> float:
        return float(np.ptp(self.points)) / max(len(self.points) - 1, 1)

    @property
    def widths(self) -> np.ndarray:
        return self.settings.widths(self.k)[[self.points.argmin(), self.points.argmax()]]

    def beyond(self, low: float, high: float) -> np.ndarray:
        """By how much these lie beyond the ends."""
        return np.array([self.points.min() - low, high - self.points.max()])

    @property
    def is_free(self) -> np.ndarray:
        """Whether the rows set each end, and not the user."""
        attrs = self.settings.ds[SUMS].attrs
        if FREE_ENDS in attrs:
            return np.reshape(attrs[FREE_ENDS], (-1, 2))[self.k] > 0
        # A stored result may not say. An end that the rows have set lies just where they put it.
        own = self.settings.ds.attrs
        padding = KERNELS[own["kernel"]].padding * (own["method"] == "density")
        is_at_rows = abs(self._rows_beyond + padding * self.widths) <= ROUNDING * self.step
        return is_at_rows & (self.settings.boundary(self.k).kind == "open")

    @cached_property
    def can_grow(self) -> np.ndarray:
        """Whether the grid can go on in even steps, with sums that are known to be zero."""
        evenly = self.points[0] + self.step * np.arange(len(self.points))
        is_even = self.step > 0 and abs(self.points - evenly).max() <= ROUNDING * self.step
        is_plain = is_even and not self.settings.row_widths
        is_open = np.isinf([(own := self.settings.boundary(self.k)).low, own.high])
        return is_plain & is_open & (self._rows_beyond + self.reach <= ROUNDING * self.step)

    @property
    def reach(self) -> np.ndarray:
        """How far from a row its sums extend."""
        attrs = self.settings.ds.attrs
        return KERNELS[attrs["kernel"]].cut_off(attrs.get("tolerance", 0.0)) * self.widths

    @property
    def _rows_beyond(self) -> np.ndarray:
        extents = np.reshape(self.settings.ds[SUMS].attrs["extents"], (-1, 2))
        return self.beyond(*extents[self.k] - self.epoch)


def on_one_grid(parts: Sequence[Settings]) -> list[Settings]:
    """Parts whose grids have grown from the same one, on all their points. Others stay."""
    grown = list(parts)
    has_grids = not any(part.point_columns for part in parts)
    if has_grids and len({(part.dimensions.dims, part.dimensions.kinds) for part in parts}) == 1:
        for k in range(len(parts[0].dimensions.dims)):
            grown = _on_one_axis([KeptAxis(part, k) for part in grown]) or grown
    return grown


def _on_one_axis(axes: Sequence[KeptAxis]) -> list[Settings] | None:
    first = axes[0]
    if not first.step or all(np.array_equal(axis.points, first.points) for axis in axes):
        return None
    starts = []
    for axis in axes:
        shared, there, here = np.intersect1d(first.points, axis.points, return_indices=True)
        if len(shared) < 2 or np.ptp(there - here):
            return None
        starts.append(int(there[0] - here[0]))
    starts = [start - min(starts) for start in starts]
    size = max(start + len(axis.points) for start, axis in zip(starts, axes, strict=True))
    coordinates = np.empty(size, first.settings.coordinates(first.k).dtype)
    for start, axis in reversed(list(zip(starts, axes, strict=True))):
        if ([start > 0, start + len(axis.points) < size] & ~axis.can_grow).any():
            return None
        coordinates[start : start + len(axis.points)] = axis.settings.coordinates(axis.k)
    return [_padded(axis, start, coordinates) for start, axis in zip(starts, axes, strict=True)]


def _padded(axis: KeptAxis, start: int, coordinates: np.ndarray) -> Settings:
    """The sums are zero at the new points, and a cdf is level there."""
    ds, dim = axis.settings.ds, axis.dim
    places = xr.Variable(dim, np.arange(len(coordinates)) - start)
    nearest = places.clip(0, len(axis.points) - 1)
    ds = ds.isel({dim: nearest.to_numpy()}).assign_coords({dim: (dim, coordinates, ds[dim].attrs)})
    for name in ds.data_vars.keys() & {SUMS, FOLD_SUMS}:
        ds[name] = ds[name].where(places == nearest, 0.0)
    if CDF.name in ds.data_vars:
        ds[CDF.name] = ds[CDF.name].where(places >= 0, 0.0)
    return Settings(ds, axis.settings.dimensions)
