"""A result reduced to the curves and maps that a picture shows, in the original coordinates."""

from dataclasses import dataclass, field
from itertools import combinations

import dask
import numpy as np
import xarray as xr

from fsu_dask.plots.support import ROWS
from fsu_dask.results.dimensions import Dimensions, as_numbers, period_of
from fsu_dask.runtime.schedulers import scheduler

MAP_PIXELS = 600  # per axis; a finer grid is averaged down
NEGLIGIBLE = 1e-6  # of the peak density
_LOAD_BYTES = 1 << 29  # a larger lazy result is reduced chunk by chunk


@dataclass(frozen=True)
class Section:
    """A curve or a map. Its arrays have one dimension per entry of `coordinates`."""

    coordinates: tuple[np.ndarray, ...]  # ascending; times in seconds
    values: np.ndarray
    density: np.ndarray | None = None  # tells well-founded estimates from stray ones
    error: np.ndarray | None = None
    rows: np.ndarray | None = None  # behind each estimate


@dataclass(frozen=True)
class Sections:
    """The sections of one variable, keyed by the places of their columns."""

    panels: dict[tuple[int, ...], Section]
    through: list[float] = field(default_factory=list)  # the point that slices have in common


def panel_keys(n_columns: int) -> list[tuple[int, ...]]:
    """One curve, one map, or a curve for each column and a map for each pair."""
    if n_columns <= 2:
        return [tuple(range(n_columns))]
    return [*combinations(range(n_columns), 1), *combinations(range(n_columns), 2)]


def tidy(ds: xr.Dataset, dimensions: Dimensions) -> xr.Dataset:
    """The result with ascending, distinct, numeric coordinates, and in memory if it is small."""
    for dim in dimensions.dims:
        along = as_numbers(ds[dim].to_numpy())
        if np.any(np.diff(along) <= 0):
            along, places = np.unique(along, return_index=True)
            ds = ds.isel({dim: places})
        ds = ds.assign_coords({dim: (dim, along, ds[dim].attrs)})
    ds = ds.transpose(*dimensions.dims, ...)
    is_loaded = ds.nbytes <= _LOAD_BYTES or dimensions.transform is not None
    return ds.compute(scheduler=scheduler()) if is_loaded else ds


def cell_edges(nodes: np.ndarray, lone_width: float = 1.0) -> np.ndarray:
    """The ends of the stretch that is nearest to each node, within the grid."""
    if len(nodes) == 1:
        return nodes[0] + np.array([-0.5, 0.5]) * lone_width
    return np.concatenate([nodes[:1], nodes[:-1] + np.diff(nodes) / 2, nodes[-1:]])


def cell_widths(coordinate: xr.DataArray) -> xr.Variable:
    """The weights of the trapezoidal rule, closed across the seam of a periodic axis."""
    nodes = coordinate.to_numpy()
    widths = np.diff(cell_edges(nodes))
    seam = period_of(coordinate) - widths.sum()
    if len(nodes) > 1 and 0 < seam <= 2 * widths.max():
        widths[[0, -1]] += seam / 2
    return xr.Variable(coordinate.dims, widths)


def grid_sections(ds: xr.Dataset, dimensions: Dimensions, name: str) -> Sections:
    """Marginals of a density, or slices of an estimate through the densest grid point."""
    dims = dimensions.dims
    centre = densest_point(ds, dimensions) if len(dims) > 2 and name != "density" else {}
    parts = {}
    for key in panel_keys(len(dims)):
        others = [dim for place, dim in enumerate(dims) if place not in key]
        if centre or not others:
            part = ds.isel({dim: centre[dim] for dim in others})
        else:
            marginal = ds[name]
            for dim in others:
                marginal = xr.dot(marginal, cell_widths(ds[dim]), dim=dim)
            part = marginal.to_dataset(name=name)
        parts[key] = _coarsened(part) if len(key) == 2 else part
    if ds.chunks:
        (parts,) = dask.compute(parts, scheduler=scheduler())
    panels = {
        key: Section(
            tuple(part[dims[place]].to_numpy() for place in key),
            part[name].to_numpy(),
            part["density"].to_numpy() if name != "density" and "density" in part else None,
            part["standard_error"].to_numpy() if "standard_error" in part else None,
            part[ROWS].to_numpy() if ROWS in part else None,
        )
        for key, part in parts.items()
    }
    return Sections(panels, [float(ds[dim][place]) for dim, place in centre.items()])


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
