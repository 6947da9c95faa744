"""A result's density as a distribution: linear between its grid points, as the kernel sees them."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.interpolation.lookup import Lookup, lookup_of
from fsu_dask.results.at_points import on_a_grid
from fsu_dask.results.dimensions import Dimensions, Result, as_result, boundary_of, dimensions_of
from fsu_dask.results.log_axes import per_decade
from fsu_dask.runtime.memory import check_memory
from fsu_dask.runtime.resources import find_resources
from fsu_dask.runtime.schedulers import scheduler
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.kernels import KERNELS
from fsu_dask.spec.kernels.family import Kernel
from fsu_dask.spec.keywords import Options
from fsu_dask.spec.scales import Scale, shown

PROBABILITY = "probability"


@dataclass(frozen=True, eq=False)
class GridDensity:
    """Its arrays are `[member, *grid]`, where the members are groups, series or the like."""

    ds: xr.Dataset
    dimensions: Dimensions
    lookup: Lookup
    nodes: Sequence[np.ndarray]  # rising, two or more along each axis
    places: Sequence[np.ndarray]  # of the nodes among the result's coordinates

    @classmethod
    def of(cls, result: Result, *further: str) -> "GridDensity":
        """It keeps the density, and those of the `further` variables that the result has."""
        ds = on_a_grid(as_result(result))
        if "density" not in ds.data_vars:
            raise InputError("ds has no density. Keep that variable.")
        ds = ds.drop_vars(set(ds.data_vars) - {"density", *further})
        if ds["density"].chunks:
            remedy = "Select some of its groups or series, or make it on a coarser grid."
            size = ds.nbytes + 2 * ds["density"].nbytes  # with the heights and the masses
            check_memory("Loading the density", remedy, find_resources(), result=size)
        # Once, since each computation of a lazy result reads its sample again.
        ds = ds.compute(scheduler=scheduler())
        dimensions = dimensions_of(ds)
        lookup = lookup_of(ds, dimensions)
        axes = [_axis(ds, dimensions, lookup, k) for k in range(len(dimensions.dims))]
        return cls(ds, dimensions, lookup, *zip(*axes, strict=True))

    @property
    def kernel(self) -> Kernel:
        return KERNELS[self.ds.attrs.get("kernel", Options.kernel)]

    @cached_property
    def others(self) -> dict[Hashable, int]:
        sizes = self.ds["density"].sizes
        return {dim: size for dim, size in sizes.items() if dim not in self.dimensions.dims}

    def at_nodes(self, values: xr.DataArray) -> np.ndarray:
        ordered = values.variable.transpose(*self.others, *self.dimensions.dims)
        plain = ordered.to_numpy().reshape(-1, *ordered.shape[len(self.others) :])
        return plain[np.ix_(np.arange(len(plain)), *self.places)]

    @cached_property
    def heights(self) -> np.ndarray:
        """Per unit of the nodes' own axes. What is negative or missing counts as nothing."""
        return np.fmax(self._signed_heights, 0)

    @property
    def _signed_heights(self) -> np.ndarray:
        transform = self.dimensions.transform
        volume = 1.0 if transform is None else abs(np.linalg.det(transform))
        return self.at_nodes(per_decade(self.ds)["density"]) / volume

    @cached_property
    def masses(self) -> np.ndarray:
        return self.heights * cell_volumes(self.nodes)

    @property
    def totals(self) -> np.ndarray:
        return self.masses.reshape(len(self.masses), -1).sum(axis=1)

    @property
    def signed_totals(self) -> np.ndarray:
        """Negative heights count here, since they balance some of the others."""
        if not self.kernel.negative:
            return self.totals
        masses = np.nan_to_num(self._signed_heights) * cell_volumes(self.nodes)
        return masses.reshape(len(masses), -1).sum(axis=1)

    @property
    def is_a_slice(self) -> bool:
        """Along some axis it has a single grid point."""
        return any(not np.ptp(places) for places in self.places)

    def boundary(self, axis: int) -> Boundary:
        return boundary_of(self.ds[self.dimensions.dims[axis]], self.lookup.epochs[axis])

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """Bring `points[axis, ...]` within the bounds of periodic axes, in place."""
        for axis in np.flatnonzero(self.lookup.periods).tolist():
            points[axis] = self.boundary(axis).wrap(points[axis])
        return points

    def in_columns(self, points: np.ndarray) -> list[np.ndarray]:
        """From `points[axis, ...]` to the original columns, in their own types."""
        lookup, dimensions = self.lookup, self.dimensions
        if lookup.origin is not None and lookup.transform is not None:
            turned = np.tensordot(np.linalg.inv(lookup.transform), points, 1)
            points = np.array([x + start for x, start in zip(turned, lookup.origin, strict=True)])
        facts = zip(
            dimensions.kinds, lookup.epochs, dimensions.calendars, dimensions.logs, strict=True
        )
        scales = [
            Scale("", kind, epoch, resolution="us", calendar=calendar, is_log=is_log)
            for kind, epoch, calendar, is_log in facts
        ]
        return list(map(_in_own_type, scales, points))

    def column_attrs(self, k: int) -> dict[str, str]:
        dimensions = self.dimensions
        if dimensions.transform is None:
            attrs = self.ds[dimensions.dims[k]].attrs
            return {
                name: attrs[name] for name in ("units", "long_name", "timezone") if name in attrs
            }
        units = dimensions.units[k]
        return {"units": units} if units and dimensions.kinds[k] == "number" else {}

    def labelled(self, values: np.ndarray, last: Sequence[str], attrs: Any) -> xr.DataArray:
        """From `values[member, *last]`."""
        coordinates = {
            name: coordinate.variable
            for name, coordinate in self.ds["density"].coords.items()
            if coordinate.dims and set(coordinate.dims) <= self.others.keys()
        }
        shape = (*self.others.values(), *values.shape[1:])
        return xr.DataArray(values.reshape(shape), coordinates, (*self.others, *last), attrs=attrs)

    def by_probability(self, values: np.ndarray, asked: np.ndarray, attrs: Any) -> xr.DataArray:
        """From `values[member, probability]`. A single probability has no dimension."""
        dim = self.free_name(PROBABILITY)
        found = self.labelled(values, [dim], attrs).assign_coords({dim: asked.ravel()})
        return found if asked.ndim else found.isel({dim: 0})

    def free_name(self, name: str, taken: Sequence[str] = ()) -> str:
        while name in self.others or name in taken:
            name += "_"
        return name


def picked(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Take from each row of `values` the entries that the same row of `places` names."""
    return np.take_along_axis(values, places, axis=1)


def cell_edges(nodes: np.ndarray) -> np.ndarray:
    """The ends of the stretch that is nearest to each node, within the grid."""
    if len(nodes) == 1:
        return nodes[0] + np.array([-0.5, 0.5])
    return np.concatenate([nodes[:1], nodes[:-1] + np.diff(nodes) / 2, nodes[-1:]])


def cell_volumes(nodes: Sequence[np.ndarray]) -> np.ndarray:
    """The weights of the trapezoidal rule, for the nodes along each axis."""
    return reduce(np.multiply.outer, (np.diff(cell_edges(along)) for along in nodes))


def checked_probabilities(name: str, given: Any) -> np.ndarray:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 1 or not ((values >= 0) & (values <= 1)).all():
        raise InputError(
            f"{name} must be shares from 0 to 1, such as [0.68, 0.95], not {shown(given)}."
        )
    return values


def _axis(
    ds: xr.Dataset, dimensions: Dimensions, lookup: Lookup, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """Without the nodes that only repeat others, beyond a wall or a period."""
    dim, span = dimensions.dims[k], slice(*lookup.starts[k : k + 2])
    stride = math.prod(ds.sizes[later] for later in dimensions.dims[k + 1 :])
    nodes, places, slack = lookup.nodes[span], lookup.offsets[span] // stride, lookup.slack[k]
    boundary = boundary_of(ds[dim], lookup.epochs[k])
    low, high = boundary.low, boundary.high
    if period := lookup.periods[k]:
        low, high = nodes[0], nodes[0] + period
    if (inside := (nodes >= low - slack) & (nodes <= high + slack)).any():
        overlaps = period and not inside.all()
        nodes, places = nodes[inside], places[inside]
        if overlaps and nodes[-1] < high - slack:  # the turn ends between two nodes
            nodes, places = np.append(nodes, high), np.append(places, places[0])
    if len(nodes) > 1:
        return nodes, places
    return nodes + np.array([-0.5, 0.5]) * float(ds[f"bandwidth_{dim}"].max()), places[[0, 0]]


def _in_own_type(scale: Scale, values: np.ndarray) -> np.ndarray:
    is_known = np.isfinite(values)
    typed = scale.coordinates(np.where(is_known, values, 0))
    typed[~is_known] = np.nan if scale.kind == "number" else "NaT"
    return scale.as_shown(typed)
