"""A result reduced to the curves and maps that a picture shows, in the original coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import dask
import numpy as np
import xarray as xr

from fsu_dask.distribution.grid import cell_volumes
from fsu_dask.distribution.regions import Ranking
from fsu_dask.plots.bands import HIGH, LOW
from fsu_dask.plots.support import ROWS
from fsu_dask.results.dimensions import Dimensions, as_smoothed, period_of
from fsu_dask.runtime.schedulers import scheduler

MAP_PIXELS = 600  # per axis; a finer grid is averaged down
NEGLIGIBLE = 1e-6  # of the peak density
BESIDE_VALUES = ("density", LOW, HIGH, ROWS)  # the variables of a section's further arrays
_AMPLE_MASS = 1.01
_LOAD_BYTES = 1 << 29  # a larger lazy result is reduced chunk by chunk


@dataclass(frozen=True)
class Section:
    """A curve or a map. Its arrays have one dimension per entry of `coordinates`."""

    coordinates: tuple[np.ndarray, ...]  # ascending; times in seconds, and log axes in decades
    values: np.ndarray
    density: np.ndarray | None = None  # tells well-founded estimates from stray ones
    low: np.ndarray | None = None  # the ends of the band
    high: np.ndarray | None = None
    rows: np.ndarray | None = None  # behind each estimate

    @classmethod
    def of(
        cls, coordinates: Sequence[np.ndarray], arrays: Mapping[Any, np.ndarray], name: str
    ) -> "Section":
        return cls(tuple(coordinates), arrays[name], *map(arrays.get, BESIDE_VALUES))

    @property
    def _arrays(self) -> tuple[Any, ...]:
        return self.values, self.density, self.low, self.high, self.rows

    @property
    def has_band(self) -> bool:
        return self.low is not None

    def at(self, kept: np.ndarray) -> "Section":
        """Some points of a curve."""
        arrays: list[Any] = [own if own is None else own[kept] for own in self._arrays]
        return Section((self.coordinates[0][kept],), *arrays)

    @cached_property
    def masses(self) -> np.ndarray:
        """Of each node's cell. They are zero if the density isn't known."""
        if self.density is None:
            return np.zeros_like(self.values)
        return np.fmax(self.density, 0) * cell_volumes(self.coordinates)

    @property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.values).any())

    def turned(self) -> "Section":
        """A map with its two axes swapped."""
        arrays: list[Any] = [own if own is None else own.T for own in self._arrays]
        return Section(self.coordinates[::-1], *arrays)

    def levels(self, shares: Sequence[float]) -> np.ndarray:
        """The densities above which lie these shares of the mass."""
        return self._ranking.levels(np.array(shares))[0] if shares else np.empty(0)

    @cached_property
    def _ranking(self) -> Ranking:
        values = self.values if self.density is None else self.density
        return Ranking.of(values[None], self.masses[None])


Fan = Sequence[tuple[float, Section]]  # the curves of quantiles, by their rising levels


@dataclass(frozen=True)
class Sections:
    """The sections of one variable, keyed by the places of their columns."""

    panels: dict[tuple[int, ...], Section]
    through: list[float] = field(default_factory=list)  # the point that slices have in common
    marginals: list[Section] = field(default_factory=list)  # the density of each column of a fit

    def reordered(self, order: Sequence[int]) -> "Sections":
        """With the column that had the place `order[k]` in the place `k`."""
        panels = {}
        for key, section in self.panels.items():
            moved = [order.index(place) for place in key]
            panels[tuple(sorted(moved))] = section if moved == sorted(moved) else section.turned()
        through = [self.through[k] for k in order if self.through]
        return Sections(panels, through, [self.marginals[k] for k in order if self.marginals])

    def margin(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes along a column, and the mass at each."""
        if self.marginals:
            return self.marginals[column].coordinates[0], self.marginals[column].masses
        key = (column,) if (column,) in self.panels else (0, 1)
        section, place = self.panels[key], key.index(column)
        masses = section.masses * (not self.through)
        return section.coordinates[place], masses.sum(axis=1 - place) if key[1:] else masses


def panel_keys(n_columns: int) -> list[tuple[int, ...]]:
    """One curve, one map, or a curve for each column and a map for each pair."""
    if n_columns <= 2:
        return [tuple(range(n_columns))]
    return [*combinations(range(n_columns), 1), *combinations(range(n_columns), 2)]


def tidy(ds: xr.Dataset, dimensions: Dimensions) -> xr.Dataset:
    """The result with ascending, distinct, numeric coordinates, and in memory if it is small."""
    for dim in dimensions.dims:
        along = as_smoothed(ds[dim])
        if np.any(np.diff(along) <= 0):
            along, places = np.unique(along, return_index=True)
            ds = ds.isel({dim: places})
        ds = ds.assign_coords({dim: (dim, along, ds[dim].attrs | {"scale": "linear"})})
    ds.attrs = {name: value for name, value in ds.attrs.items() if name != "scale"}
    ds = ds.transpose(*dimensions.dims, ...)
    is_loaded = ds.nbytes <= _LOAD_BYTES or dimensions.transform is not None
    return ds.compute(scheduler=scheduler()) if is_loaded else ds


def cell_widths(coordinate: xr.DataArray) -> xr.Variable:
    """The weights of the trapezoidal rule, closed across the seam of a periodic axis."""
    nodes = coordinate.to_numpy()
    widths = cell_volumes([nodes])
    seam = period_of(coordinate) - widths.sum()
    if len(nodes) > 1 and 0 < seam <= 2 * widths.max():
        widths[[0, -1]] += seam / 2
    return xr.Variable(coordinate.dims, widths)


def grid_sections(ds: xr.Dataset, dimensions: Dimensions, name: str) -> Sections:
    """Marginals of a density, or slices of an estimate through the densest grid point."""
    dims, keys = dimensions.dims, panel_keys(len(dimensions.dims))
    centre = densest_point(ds, dimensions) if len(dims) > 2 and name != "density" else {}

    def part(key: tuple[int, ...], through: dict[str, int]) -> xr.Dataset:
        others = [dim for place, dim in enumerate(dims) if place not in key]
        if through or not others:
            return ds.isel({dim: through[dim] for dim in others})
        marginal = ds["density"]
        for dim in others:
            marginal = xr.dot(marginal, cell_widths(ds[dim]), dim=dim)
        return marginal.to_dataset(name="density")

    parts = {key: _coarsened(part(key, centre)) if key[1:] else part(key, centre) for key in keys}
    is_fit = name != "density" and "density" in ds
    margins = [part((k,), {})[["density"]] for k in range(len(dims) * is_fit)]
    if ds.chunks:
        parts, margins = dask.compute(parts, margins, scheduler=scheduler())
    return Sections(
        {key: _section(own, [dims[k] for k in key], name) for key, own in parts.items()},
        [float(ds[dim][place]) for dim, place in centre.items()],
        [_rows_along(ds, dim, own) for own, dim in zip(margins, dims, strict=False)],
    )


def _rows_along(ds: xr.Dataset, dim: str, marginal: xr.Dataset) -> Section:
    """Where a fit's rows lie. Its windows may reach across a gap, and count the far side again."""
    section = _section(marginal, [dim], "density")
    if "bandwidth_choice" not in ds.attrs or ds[f"bandwidth_{dim}"].ndim > 1:
        return section
    _, ranks = np.unique(ds[f"bandwidth_{dim}"].to_numpy(), return_inverse=True)
    by_width = np.bincount(ranks, section.masses)
    is_counted = (np.cumsum(by_width) - by_width < _AMPLE_MASS)[ranks]
    return replace(section, density=section.values * is_counted)


def _section(part: xr.Dataset, dims: Sequence[str], name: str) -> Section:
    arrays = {key: own.to_numpy() for key, own in part.data_vars.items()}
    return Section.of([part[dim].to_numpy() for dim in dims], arrays, name)


def densest_point(ds: xr.Dataset, dimensions: Dimensions) -> dict[str, int]:
    """The index of the grid point with the highest density, or else of the middle one."""
    shape = [ds.sizes[dim] for dim in dimensions.dims]
    if "density" not in ds:
        return {dim: size // 2 for dim, size in zip(dimensions.dims, shape, strict=True)}
    (densest,) = dask.compute(ds["density"].fillna(0).data.argmax(), scheduler=scheduler())
    places = np.unravel_index(int(densest), shape)
    return dict(zip(dimensions.dims, map(int, places), strict=True))


def _coarsened(part: xr.Dataset) -> xr.Dataset:
    steps = {dim: -(-size // MAP_PIXELS) for dim, size in part.sizes.items() if size > MAP_PIXELS}
    return part.coarsen(steps, boundary="pad").mean() if steps else part  # type: ignore[attr-defined]
