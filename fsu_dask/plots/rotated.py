"""Sections of a rotated result, which cut across its grid."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from fsu_dask.distribution.draws import drawn
from fsu_dask.distribution.grid import GridDensity, cell_edges, cell_volumes
from fsu_dask.interpolation.lookup import lookup_of, stack_fields
from fsu_dask.plots.bulk import bulk_of
from fsu_dask.plots.sections import (
    BESIDE_VALUES,
    MAP_PIXELS,
    NEGLIGIBLE,
    Section,
    Sections,
    densest_point,
    panel_keys,
)
from fsu_dask.results.dimensions import Dimensions

_SLICE_PIXELS = 200
_MARGINAL_BINS = 100
_MARGINAL_DRAWS, _GLANCE = 1_000_000, 20_000


def rotated_sections(ds: xr.Dataset, dimensions: Dimensions, name: str) -> Sections:
    """As `grid_sections`, along the original columns."""
    assert dimensions.origin is not None and dimensions.transform is not None
    origin, inverse = dimensions.origin, np.linalg.pinv(dimensions.transform)
    n_columns, points, marginals = len(origin), None, {}
    if "density" in ds and (grid := GridDensity.of(ds)).masses.any():
        # Points of equal mass, spread within their cells: binning the nodes would draw a moiré.
        n = _MARGINAL_DRAWS if n_columns > 2 else _GLANCE
        shares, random = (np.arange(n) + 0.5) / n, np.random.default_rng(0)
        components = drawn(grid.nodes, grid.masses[:1], shares[None], random)[:, 0]
        points = origin[:, None] + inverse @ components
        marginals = _marginals(points, grid.masses.sum()) if n_columns > 2 else {}
    if name == "density" and marginals:
        return Sections(marginals)

    nodes = [ds[dim].to_numpy() for dim in dimensions.dims]
    densest = densest_point(ds, dimensions).values()
    centre = origin + inverse @ [along[place] for along, place in zip(nodes, densest, strict=True)]
    # The corners of a rotated grid are mostly empty, so the frame follows the data instead.
    density = ds["density"].to_numpy() if "density" in ds else np.isfinite(ds[name].to_numpy())
    occupied = density >= NEGLIGIBLE * np.nanmax(density)
    pixels = {1: max(len(nodes[0]), MAP_PIXELS), 2: MAP_PIXELS}.get(n_columns, _SLICE_PIXELS)
    coordinates = []
    for k, (start, row) in enumerate(zip(origin, inverse, strict=True)):
        shifts = sum(weight * along for weight, along in zip(row, np.ix_(*nodes), strict=True))
        reached = start + np.asarray(shifts)[occupied]
        coordinates.append(_spaced(reached, None if points is None else points[k], pixels))

    names = list(dict.fromkeys(n for n in (name, *BESIDE_VALUES) if n in ds))
    in_seconds = replace(dimensions, kinds=("number",) * n_columns, logs=(False,) * n_columns)
    lookup, values = lookup_of(ds, in_seconds), stack_fields(ds, dimensions, names)
    panels = {}
    for key in panel_keys(n_columns):
        along = [coordinates[k] if k in key else centre[k : k + 1] for k in range(n_columns)]
        places = [mesh.ravel() for mesh in np.meshgrid(*along, indexing="ij")]
        shape = [len(coordinates[k]) for k in key]
        found = lookup.evaluate(places, values).T.reshape(-1, *shape)
        fields = dict(zip(names, found, strict=True))
        panels[key] = Section.of([coordinates[k] for k in key], fields, name)
    singles = [section for key, section in marginals.items() if len(key) == 1]
    return Sections(panels, list(centre) if n_columns > 2 else [], singles)


def _spaced(reached: np.ndarray, draws: np.ndarray | None, count: int) -> np.ndarray:
    """Over all that is `reached`: so many in the bulk of the draws, and a few beyond it."""
    low, high = ends = reached.min(), reached.max()
    if draws is not None:
        some = np.sort(np.append(draws[:: len(draws) // _GLANCE].clip(low, high), ends))
        low, high = bulk_of(some, np.ones(len(some)))
    tails = np.linspace([ends[0], high], [low, ends[1]], count // 8)
    return np.unique(np.append(np.linspace(low, high, count), tails))


def _marginals(points: np.ndarray, mass: float) -> dict[tuple[int, ...], Section]:
    nodes = [_spaced(own, own, _MARGINAL_BINS) for own in points]
    edges, panels = list(map(cell_edges, nodes)), {}
    bins = [np.searchsorted(own[1:-1], along) for own, along in zip(edges, points, strict=True)]
    for key in panel_keys(len(points)):
        shape = [len(nodes[k]) for k in key]
        flat = np.ravel_multi_index([bins[k] for k in key], shape)
        values = np.bincount(flat, minlength=np.prod(shape)).reshape(shape) * mass / len(flat)
        values = gaussian_filter(values / cell_volumes([nodes[k] for k in key]), sigma=1)
        panels[key] = Section(tuple(nodes[k] for k in key), values, values)
    return panels
