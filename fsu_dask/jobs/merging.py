"""`merge`: the result of several parts' rows together, from the sums that the parts have kept."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.inputs.groups import storable, united
from fsu_dask.jobs.like import opened
from fsu_dask.results.dimensions import Result, as_smoothed
from fsu_dask.results.growth import KeptAxis, on_one_grid
from fsu_dask.results.labelling import GROUP_SIZES, SERIES_SIZES, with_lists
from fsu_dask.results.lineage import LIKE_PARTS, check_each_once, merged_lineage
from fsu_dask.results.log_axes import per_own_unit
from fsu_dask.results.matching import in_one_order
from fsu_dask.results.parts import check_alike, mergeable
from fsu_dask.results.settings import Settings
from fsu_dask.runtime.progress import compute
from fsu_dask.runtime.resources import MIB
from fsu_dask.spec.kernels import KERNELS
from fsu_dask.spec.options import check_options
from fsu_dask.stages.sample.centres import shared_centres
from fsu_dask.stages.sample.job import model_of
from fsu_dask.stages.solve.cumulative import CDF
from fsu_dask.stages.solve.kept_sums import FREE_ENDS, SUMS, TOTALS, term_names, weight_power
from fsu_dask.stages.solve.outputs import outputs_at_points
from fsu_dask.stages.solve.statistic import Places, Solver
from fsu_dask.stages.sums.centring import recentred
from fsu_dask.stages.sums.channels import KernelChannels
from fsu_dask.store.location import Address
from fsu_dask.version import __version__

_SMALL_SUMS = 32 * MIB  # a merged result up to this size is computed at once


def merge(results: Iterable[Result | Address]) -> xr.Dataset:
    """The result of all the parts' rows together, without reading those again.

    Each part is a result that was made with `keep_sums=True`, or the path of a saved one. They
    need the same grid, windows and settings, as `like` gives them, but their groups may differ.
    Columns, responses and series are matched by name, and a part is refused if it is in twice.
    The merged result keeps its sums too. It is lazy if it is large and a part is lazy, and
    `save` can write it over one of the parts.

    >>> import fsu_dask as fsu
    >>> first = fsu.density([1.0, 2.0], bandwidth=1.0, grid=[2.0], keep_sums=True)
    >>> fsu.merge([first, fsu.density([2.5], like=first)]).density.values
    array([0.4375])
    """
    if isinstance(results, Result | str | PathLike) or not isinstance(results, Iterable):
        raise InputError("merge takes a list of results, as in merge([yesterday, today]).")
    given = list(results)
    if not given:
        raise InputError("There is nothing to merge. Give at least one result.")
    names = [f"Part {k}" if isinstance(own, Result) else str(own) for k, own in enumerate(given, 1)]
    parts = [mergeable(opened(own), name) for own, name in zip(given, names, strict=True)]
    matched = in_one_order(parts, names)
    parts = on_one_grid(matched)
    check_alike(parts, names)
    axes = range(len(parts[0].dimensions.dims))
    free_ends = np.any([[KeptAxis(part, k).is_free for k in axes] for part in matched], axis=0)
    check_each_once([part.ds for part in parts], names)
    # A part that chose its own windows also tells how.
    lead = next((p for p in parts if set(p.ds.attrs["bandwidth_method"]) != {"given"}), parts[0])
    datasets = _on_the_same_groups([part.ds for part in parts])
    merged = _merged(lead, datasets[parts.index(lead)], datasets)
    merged[SUMS].attrs[FREE_ENDS] = free_ends.ravel().astype(int).tolist()
    if merged.chunks and merged[SUMS].nbytes <= _SMALL_SUMS:
        (merged,) = compute(merged, stage="merge")
    return merged


def _on_the_same_groups(parts: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    if (by := parts[0].attrs.get("by")) not in parts[0].dims:
        return list(parts)
    names, places = united([storable(part.indexes[by]) for part in parts])
    # Categories have their own order, and each part has them all.
    order = next((own for own in places if len(own) == len(names)), np.arange(len(names)))
    labels = xr.Variable(by, names[order].to_numpy(), parts[0][by].attrs)
    return [
        part.assign_coords({by: own}).reindex({by: order}, fill_value=0).assign_coords({by: labels})
        for part, own in zip(parts, places, strict=True)
    ]


def _merged(settings: Settings, lead: xr.Dataset, parts: Sequence[xr.Dataset]) -> xr.Dataset:
    grid = settings.dimensions.dims
    sets = [dim for dim in lead[TOTALS].dims if dim != "total"]
    ends = np.array([part[SUMS].attrs["extents"] for part in parts]).reshape(len(parts), -1, 2)
    extents = np.stack([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)], axis=1)
    finisher = _Finisher.of(settings, extents)
    channels = finisher.solver.outputs.channels
    exponent = min(part[SUMS].attrs["weight_exponent"] for part in parts)
    shifts = [exponent - part[SUMS].attrs["weight_exponent"] for part in parts]
    arrays = [
        p[SUMS].sel(term=term_names(channels)).transpose(*sets, *grid, "term").data for p in parts
    ]
    totals = [part[TOTALS].transpose(*sets, "total").data for part in parts]
    if lazy := [array for array in arrays if not isinstance(array, np.ndarray)]:
        import dask.array as da

        chunks = (*lazy[0].chunksize[:-1], -1)
        arrays = [da.asarray(array).rechunk(chunks) for array in arrays]
        totals = [da.asarray(own).rechunk((*chunks[: len(sets)], -1)) for own in totals]
    else:
        totals = list(map(np.asarray, totals))
    totals = [own[(..., *[None] * len(grid), slice(None))] for own in totals]
    total = _blockwise(partial(_added_totals, shifts), totals[0].shape[-1], *totals)
    sums = [
        _blockwise(partial(_moved, channels, shift), array.shape[-1], array, own, total)
        for array, own, shift in zip(arrays, totals, shifts, strict=True)
    ]
    while len(sums) > 1:
        sums = [sum(sums[at + 1 : at + 2], sums[at]) for at in range(0, len(sums), 2)]

    merged = lead.assign_coords(term=np.array(term_names(channels), object)).copy()
    for name, (extra, values) in finisher.variables(sums[0], total).items():
        variable = xr.Variable(
            (*sets, *grid, *extra), values, lead[name].attrs if name in lead else {}
        )
        if "response" not in lead.dims:
            variable = variable.isel(response=0, missing_dims="ignore")
        order = (
            lead[name].dims if name in lead else (*lead[SUMS].transpose(..., "term").dims[:-1], ...)
        )
        merged[name] = variable.transpose(*order)
    if CDF.name in lead.data_vars:
        merged[CDF.name] = _mean_cdf(parts, shifts)
    merged[SUMS].attrs |= {"weight_exponent": exponent, "extents": extents.ravel().tolist()}
    merged[TOTALS] = xr.Variable((*sets, "total"), total[(..., *[0] * len(grid), slice(None))])
    for name in {GROUP_SIZES, SERIES_SIZES} & {n for n in lead.coords if n not in grid}:
        merged.coords[name] = sum(
            (part[name].variable for part in parts[1:]), parts[0][name].variable
        )
    merged.attrs = _attrs(lead, parts)
    return per_own_unit(merged).unify_chunks().drop_encoding()


def _mean_cdf(parts: Sequence[xr.Dataset], shifts: Sequence[int]) -> xr.Variable:
    weights = [
        p[TOTALS].variable.isel(total=0) * 2.0**s for p, s in zip(parts, shifts, strict=True)
    ]
    terms = [p[CDF.name].variable.fillna(0) * w for p, w in zip(parts, weights, strict=True)]
    total = sum(weights[1:], weights[0])
    return sum(terms[1:], terms[0]) / total.where(total > 0)


def _blockwise(function: Any, width: int, *arrays: Any) -> Any:
    """For arrays with whole last axes, whose others are chunked alike or have length one."""
    if isinstance(arrays[0], np.ndarray):
        return function(*arrays)
    import dask.array as da

    meta = np.empty((0,) * arrays[0].ndim)
    return da.map_blocks(function, *arrays, chunks=(*arrays[0].chunks[:-1], (width,)), meta=meta)


def _added_totals(shifts: Sequence[int], *totals: np.ndarray) -> np.ndarray:
    weights = np.stack(
        [np.ldexp(own[..., :2], [s, 2 * s]) for own, s in zip(totals, shifts, strict=True)]
    )
    centres = shared_centres(np.stack(totals)[..., 2:], weights[..., :1])
    return np.concatenate([weights.sum(axis=0), centres], axis=-1)


def _moved(
    channels: KernelChannels, shift: int, sums: np.ndarray, own: np.ndarray, total: np.ndarray
) -> np.ndarray:
    """A part's sums, about the centres and in the unit of weight of the merged result."""
    listed = list(channels.outputs)
    if shift:
        sums = np.ldexp(sums, [shift * weight_power(c, channels.model) for c in listed])
    return recentred(sums, listed, channels.model, own[..., 2:] - total[..., 2:])


@dataclass(frozen=True)
class _Finisher:
    solver: Solver
    places: Places

    @classmethod
    def of(cls, settings: Settings, extents: np.ndarray) -> "_Finisher":
        attrs, d = settings.ds.attrs, len(settings.dimensions.dims)
        n_responses, widths = len(attrs.get("responses", ())), list(map(settings.widths, range(d)))
        options = check_options(settings.keywords(n_responses > 0), [None] * d, n_responses > 0)
        kernel = KERNELS[options.kernel]
        kernel = kernel.for_varying_bandwidths() if any(map(np.ptp, widths)) else kernel
        model = model_of(
            options, kernel, d, n_responses, bool(attrs["weighted"]), bool(options.extrapolate)
        )
        transform = settings.dimensions.transform
        solver = Solver(
            outputs_at_points(model, options, 0), options, list(map(tuple, extents)),
            list(map(settings.boundary, range(d))), np.eye(d) if transform is None else transform,
            np.zeros(n_responses), np.nan, np.nan,
        )  # fmt: skip
        return cls(
            solver,
            Places([as_smoothed(settings.ds[dim]) for dim in settings.dimensions.dims], widths),
        )

    def variables(self, sums: Any, totals: Any) -> dict[str, tuple[tuple[str, ...], Any]]:
        """Each with its dimensions beyond those of the sums."""
        model, first = self.solver.outputs.channels.model, 0
        found: dict[str, tuple[tuple[str, ...], Any]] = {}
        variables = self.solver.outputs.variables
        packed = _blockwise(self, sum(math.prod(v.shape(model)) for v in variables), sums, totals)
        for variable in variables:
            shape = variable.shape(model)
            values = packed[..., first : (first := first + math.prod(shape))]
            values = values.reshape(*sums.shape[:-1], *shape) if shape else values[..., 0]
            found[variable.name] = variable.dims, values.astype(variable.dtype)
        return found

    def __call__(self, sums: np.ndarray, totals: np.ndarray, block_info: Any = None) -> np.ndarray:
        """The variables of a block, side by side."""
        d = len(self.places.points)
        ends = block_info[0]["array-location"][-1 - d : -1] if block_info else [(None,)] * d
        points, widths = (
            [a[slice(*own)] for a, own in zip(each, ends, strict=True)] for each in self.places[:2]
        )
        places, totals = Places(points, widths), totals.reshape(-1, totals.shape[-1])
        out = self.solver.allocate((len(totals), *places.shape))
        self.solver.finish_groups(
            out, np.require(sums, float, ["C", "W"]), places, totals[:, :2], totals[:, 2:]
        )
        return np.concatenate(
            [own.reshape(*sums.shape[:-1], -1) for own in out.values()], -1, dtype=float
        )


def _attrs(lead: xr.Dataset, parts: Sequence[xr.Dataset]) -> dict[str, Any]:
    its_own = ("command", "inputs", LIKE_PARTS)
    attrs = {name: value for name, value in lead.attrs.items() if name not in its_own}
    attrs |= merged_lineage([part.attrs for part in parts])
    attrs |= {name: sum(int(p.attrs[name]) for p in parts) for name in ("n_samples", "n_dropped")}
    if inputs := [path for part in parts for path in part.attrs.get("inputs", ())]:
        attrs["inputs"] = list(pd.unique(np.array(inputs, object)))
    return with_lists(attrs | {"fsu_dask_version": __version__})
