"""`merge`: the result of several parts' rows together, from the sums that the parts have kept."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.inputs.groups import storable, united
from fsu_dask.jobs.kept_sums import SharedTerms, added_up
from fsu_dask.jobs.like import opened
from fsu_dask.jobs.merged_bands import with_merged_band
from fsu_dask.jobs.merged_widths import merged_widths
from fsu_dask.results.dimensions import Result
from fsu_dask.results.growth import KeptAxis, on_one_grid
from fsu_dask.results.labelling import OF_KEPT_BANDS, SERIES_SIZES
from fsu_dask.results.lineage import LIKE_PARTS, check_each_once, merged_lineage
from fsu_dask.results.log_axes import per_own_unit
from fsu_dask.results.matching import in_one_order
from fsu_dask.results.parts import check_alike, mergeable
from fsu_dask.results.settings import Settings
from fsu_dask.results.trees import as_tree, is_tree, panels_of
from fsu_dask.runtime.memory import check_memory, for_each_set
from fsu_dask.runtime.progress import compute
from fsu_dask.runtime.resources import MIB, find_resources
from fsu_dask.stages.solve.kept_sums import (
    FOLD_SUMS,
    FOLD_WEIGHTS,
    FREE_ENDS,
    SUMS,
    TOTALS,
    term_names,
)
from fsu_dask.stages.solve.outputs import result_variables
from fsu_dask.stages.solve.stretches import STRETCHES
from fsu_dask.store.location import Address
from fsu_dask.version import FORMAT_ATTRIBUTE, FORMAT_VERSION, __version__

_SMALL_SUMS = 32 * MIB  # a merged result up to this size is computed at once
_COPIES = 4  # of the merged sums, while parts in memory are added


def merge(results: Iterable[Result | Address]) -> xr.Dataset:
    """The result of all the parts' rows together, without reading those again.

    Each part is a result that was made with `keep_sums=True`, or the path of a saved one. They
    need the same grid or points, windows and settings, as `like` gives them, but their groups may
    differ. Columns, responses and series are matched by name, and a part is refused if it is in
    twice. The merged result keeps its sums too. It is lazy if it is large and a part is lazy, and
    `save` can write it over one of the parts. Trees of `pairs` merge panel by panel.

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
    names = [f"Part {k}" if isinstance(one, Result) else str(one) for k, one in enumerate(given, 1)]
    parts = list(map(opened, given))
    if all(map(is_tree, parts)):
        # Declared as a Dataset, so that callers with one result needn't narrow the type.
        return cast(xr.Dataset, _merged_trees(parts, names))
    return _merged_results(parts, names)


def _merged_trees(trees: Sequence[xr.DataTree], names: Sequence[str]) -> xr.DataTree:
    by_columns = [
        {frozenset(ds.attrs["columns"]): ds for ds in panels_of(tree).values()} for tree in trees
    ]
    for panels, name in zip(by_columns, names, strict=True):
        if differing := panels.keys() ^ by_columns[0].keys():
            raise InputError(
                f"Can't merge {names[0]} and {name}: only one of them has the panel of "
                f"{' and '.join(map(repr, min(map(sorted, differing))))}."
            )
    merged = {}
    for places, ds in panels_of(trees[0]).items():
        columns = frozenset(ds.attrs["columns"])
        merged[places] = _merged_results([panels[columns] for panels in by_columns], names)
    return as_tree(merged)


def _merged_results(results: Sequence[Any], names: Sequence[str]) -> xr.Dataset:
    matched = in_one_order(list(map(mergeable, results, names)), names)
    parts = on_one_grid(matched)
    check_alike(parts, names)
    check_each_once([part.ds for part in parts], names)
    # A part that chose its own windows also tells how.
    lead = next((p for p in parts if set(p.ds.attrs["bandwidth_method"]) != {"given"}), parts[0])
    labels, codes = _all_groups([part.ds for part in parts])
    loads = _checked_size(parts, labels) <= _SMALL_SUMS
    terms = SharedTerms.of(lead, parts, merged_widths(parts, names, labels, codes), loads)
    template = _on_all_groups(lead.ds, codes[parts.index(lead)], labels)
    sums = added_up(terms, [part.ds for part in parts], codes)
    arrays: dict[str, Any] = {}
    for solver, own in zip(terms.solvers, sums, strict=False):
        arrays |= own.finished(solver, terms.places, terms.classes)
    stretches = (
        _on_all_groups(part.ds[[STRETCHES, SUMS]], own, labels)
        for part, own in zip(parts, codes, strict=True)
    )
    merged = _labelled(template, terms, sums, with_merged_band(arrays, terms, sums, stretches))
    if SERIES_SIZES in merged.coords and terms.sizes_name != SERIES_SIZES:
        sizes = [part.ds[SERIES_SIZES].variable for part in parts]
        merged.coords[SERIES_SIZES] = sum(sizes[1:], sizes[0])
    axes = range(len(lead.dimensions.dims))
    free_ends = np.any([[KeptAxis(part, k).is_free for k in axes] for part in matched], axis=0)
    merged[SUMS].attrs[FREE_ENDS] = free_ends.ravel().astype(int).tolist()
    merged.attrs = _attrs(lead.ds, [part.ds for part in parts])
    merged = per_own_unit(merged).unify_chunks().drop_encoding()
    return compute(merged, stage="merge")[0] if terms.loads and merged.chunks else merged


def _all_groups(parts: Sequence[xr.Dataset]) -> tuple[xr.Variable | None, list[Any]]:
    """The parts have these labels together, and each part's groups have these codes among them."""
    if (by := parts[0].attrs.get("by")) not in parts[0].dims:
        return None, [None] * len(parts)
    names, places = united([storable(part.indexes[by]) for part in parts])
    # Categories have their own order, and each part has them all.
    order = next((found for found in places if len(found) == len(names)), np.arange(len(names)))
    codes = np.argsort(order)
    return xr.Variable(by, names[order].to_numpy(), parts[0][by].attrs), [codes[p] for p in places]


def _checked_size(parts: Sequence[Settings], labels: xr.Variable | None) -> int:
    """The merged sums take so many bytes. They are refused if they must be held and can't be."""
    sums, n_groups = parts[0].ds[SUMS], 1 if labels is None else len(labels)
    n_own = 1 if labels is None else max(sums.sizes[labels.dims[0]], 1)
    kept = [own for name, own in parts[0].ds.data_vars.items() if name in (SUMS, *OF_KEPT_BANDS)]
    size = sum(own.nbytes for own in kept) // n_own * n_groups
    if not any(part.ds[SUMS].chunks for part in parts):
        subject = f"The merged result{for_each_set(n_groups)}"
        remedy = "Save the parts and merge their paths, which never holds the whole result."
        check_memory(subject, remedy, find_resources(), result=_COPIES * size)
    return size


def _on_all_groups(ds: xr.Dataset, codes: np.ndarray, labels: xr.Variable | None) -> xr.Dataset:
    if labels is None:
        return ds
    (by,) = labels.dims
    ds = ds.assign_coords({by: codes}).reindex({by: np.arange(len(labels))}, fill_value=0)
    return ds.assign_coords({by: labels})


def _labelled(
    template: xr.Dataset, terms: SharedTerms, sums: Sequence[Any], arrays: Mapping[str, Any]
) -> xr.Dataset:
    """The template's variables make way for those of the merged `sums`."""
    names = term_names(sums[0].channels)
    # Earlier formats may have kept further terms.
    merged = (
        template.isel(term=slice(len(names))).assign_coords(term=np.array(names, object)).copy()
    )
    dims = (*terms.set_dims, *terms.lead.place_dims)
    declared = result_variables(sums[0].channels.model, terms.options)
    dims_of = {variable.name: (*dims, *variable.dims) for variable in declared}
    dims_of[FOLD_SUMS], dims_of[FOLD_WEIGHTS] = dims, tuple(terms.set_dims)
    dims_of[STRETCHES] = (*terms.set_dims, "response")
    if terms.jackknife:
        merged = merged.sel(fold_term=term_names(terms.jackknife.solver.outputs.channels))
    for name, values in arrays.items():
        like = template[name] if name in template else template[SUMS].isel(term=0).drop_attrs()
        variable = xr.Variable((*dims_of[name], *OF_KEPT_BANDS.get(name, ())), values, like.attrs)
        if "response" not in template.dims:
            variable = variable.isel(response=0, missing_dims="ignore")
        merged[name] = variable.transpose(*like.dims, ...)
    merged[SUMS].attrs |= {
        "weight_exponent": terms.exponent,
        "extents": terms.extents.ravel().tolist(),
    }
    totals = xr.Variable((*terms.set_dims, "total"), sums[0].totals.kept)
    merged[TOTALS] = totals.transpose(*template[TOTALS].dims)
    if terms.sizes_name:
        sizes = xr.Variable(terms.set_dims, sums[0].totals.sizes)
        merged.coords[terms.sizes_name] = sizes.transpose(*template[terms.sizes_name].dims)
    if terms.own_widths is not None:
        lead, density = terms.lead, merged["density"].variable
        for k, dim in enumerate(lead.dimensions.dims):
            attrs = lead.bandwidths[k].attrs
            widths = terms.own_widths.coordinate(k, lead.width_dims[k], density, attrs)
            merged.coords[f"bandwidth_{dim}"] = widths
    if terms.lead.row_widths:
        name = f"bandwidth_{terms.lead.dimensions.dims[0]}"
        merged.coords[name] = xr.full_like(merged[name].variable, terms.typical_width)
    return merged


def _attrs(lead: xr.Dataset, parts: Sequence[xr.Dataset]) -> dict[str, Any]:
    its_own = ("command", "inputs", LIKE_PARTS)
    attrs = {name: value for name, value in lead.attrs.items() if name not in its_own}
    attrs |= merged_lineage([part.attrs for part in parts])
    attrs |= {name: sum(int(p.attrs[name]) for p in parts) for name in ("n_samples", "n_dropped")}
    if inputs := [path for part in parts for path in part.attrs.get("inputs", ())]:
        attrs["inputs"] = list(pd.unique(np.array(inputs, object)))
    return attrs | {"fsu_dask_version": __version__, FORMAT_ATTRIBUTE: FORMAT_VERSION}
