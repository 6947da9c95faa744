"""The groups or series of a result, of which a picture shows each, or else the largest."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.quantile_fits.labelling import QUANTILE, levels_of
from fsu_dask.results.labelling import GROUP_SIZES, POINT, SERIES_SIZES, spelled_label
from fsu_dask.runtime.schedulers import scheduler

MEMBER = "group/series"  # no other dimension can have a slash in its name


@dataclass(frozen=True)
class Members:
    dims: tuple[Hashable, ...]
    noun: str
    count: int
    places: np.ndarray  # of those that are shown, among all in C order
    labels: Sequence[str]
    sizes: np.ndarray

    @classmethod
    def of(cls, ds: xr.Dataset, name: str, most: int) -> "Members | None":
        """Empty ones are left out. Of too many groups the largest are shown, and series evenly."""
        by, others = ds.attrs.get("by"), ds.attrs.get("other_dims", ())
        dims = tuple(dim for dim in ds[name].dims if dim == by or dim in others)
        if not dims:
            return None
        shape, counts = tuple(ds.sizes[dim] for dim in dims), _sizes_of(ds)
        sizes = np.ones(math.prod(shape), np.int64)
        if counts is not None:
            sizes = counts.compute(scheduler=scheduler()).transpose(*dims).to_numpy().ravel()
        places = np.flatnonzero(sizes) if sizes.any() else np.arange(1)
        if len(places) > most and by:
            places = np.sort(np.argsort(-sizes, kind="stable")[:most])
        elif len(places) > most:
            places = places[np.linspace(0, len(places) - 1, most).round().astype(int)]
        indices = np.unravel_index(places, shape)
        words = [
            map(spelled_label, ds[d].to_numpy()[i]) for d, i in zip(dims, indices, strict=True)
        ]
        labels = [", ".join(own) for own in zip(*words, strict=True)]
        return cls(dims, "groups" if by else "series", len(sizes), places, labels, sizes[places])

    @property
    def heading(self) -> str:
        return ", ".join(map(str, self.dims))

    @property
    def note(self) -> str:
        """For a title."""
        if len(self.places) == self.count:
            return ""
        return f"\n{len(self.places):,} of {self.count:,} {self.noun}"

    def selected(self, ds: xr.Dataset) -> xr.Dataset:
        """Those that are shown, along `MEMBER`."""
        indices = np.unravel_index(self.places, [ds.sizes[dim] for dim in self.dims])
        sets = set(self.dims)
        ds = ds.drop_vars([n for n, own in ds.coords.items() if own.dims and set(own.dims) <= sets])
        return ds.isel({d: xr.Variable(MEMBER, i) for d, i in zip(self.dims, indices, strict=True)})

    def each(self, selected: xr.Dataset) -> list[tuple[str, int, xr.Dataset]]:
        """The label, the size and the result of each one that is shown."""
        pairs = enumerate(zip(self.labels, self.sizes, strict=True))
        return [(label, size, selected.isel({MEMBER: k})) for k, (label, size) in pairs]


def n_rows_of(ds: xr.Dataset) -> int | None:
    """Behind what is left of a result, of which some groups or series may have been chosen."""
    sizes = _sizes_of(ds)
    return (
        ds.attrs.get("n_samples")
        if sizes is None
        else int(sizes.sum().compute(scheduler=scheduler()))
    )


def along_extra_dimensions(
    ds: xr.Dataset, name: str, most: int
) -> tuple[str, list[tuple[str, xr.Dataset]]]:
    """The results that `xr.concat` has joined, with their labels, and what those are of."""
    known = {POINT, "response", ds.attrs.get("by"), *ds.attrs.get("other_dims", ())}
    grid = [dim for dim in ds[name].dims if f"bandwidth_{dim}" in ds.coords]
    if levels_of(ds) and not any(QUANTILE in ds[f"bandwidth_{dim}"].dims for dim in grid):
        known.add(QUANTILE)
    extra = {dim: n for dim, n in ds[name].sizes.items() if dim not in known and dim not in grid}
    if not extra or not (grid or POINT in ds.dims):
        return "", []
    heading, results = ", ".join(map(str, extra)), []
    if (count := math.prod(extra.values())) > most:
        raise InputError(
            f"ds has {count:,} results along {heading}. Choose up to {most} with isel."
        )
    for index in np.ndindex(*extra.values()):
        one = ds.isel(dict(zip(extra, index, strict=True)))
        for dim in grid:  # on a union of grids, each has its bandwidth at its own points alone
            one = one.isel({dim: np.flatnonzero(one[f"bandwidth_{dim}"].notnull().to_numpy())})
        words = (spelled_label(ds[dim].to_numpy()[k]) for dim, k in zip(extra, index, strict=True))
        results.append((", ".join(words), one))
    return heading, results


def each_level(ds: xr.Dataset) -> list[tuple[float | None, xr.Dataset]]:
    """The result of each quantile, rising, if it has that dimension. Or else itself."""
    if QUANTILE not in ds.dims or not isinstance(levels := levels_of(ds), list):
        return [(None, ds)]
    return [(levels[k], ds.isel({QUANTILE: k})) for k in np.argsort(levels)]


def by_label(ds: xr.Dataset, most: int) -> dict[str, xr.Dataset]:
    """Where each point has the values of its own group: the points of the largest groups."""
    if (by := ds.attrs.get("by")) not in ds.coords or ds[by].dims != (POINT,):
        return {}
    has_value = ds["density"].notnull() if "density" in ds else ds[by].notnull()
    ds = ds.isel({POINT: np.flatnonzero(has_value.to_numpy())})
    names, codes, sizes = np.unique(ds[by].to_numpy(), return_inverse=True, return_counts=True)
    largest = np.sort(np.argsort(-sizes, kind="stable")[:most])
    return {spelled_label(names[g]): ds.isel({POINT: np.flatnonzero(codes == g)}) for g in largest}


def _sizes_of(ds: xr.Dataset) -> xr.Variable | None:
    name = GROUP_SIZES if "by" in ds.attrs else SERIES_SIZES if "dim" in ds.attrs else None
    return ds[name].variable if name in ds.coords else None
