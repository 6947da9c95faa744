"""Parts with their columns, responses and series put in one order, by their names."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.inputs.labels import OtherLabelsError, matching_order
from fsu_dask.results.labelling import PER_COLUMN_ATTRIBUTES, SERIES_SIZES
from fsu_dask.results.settings import Settings
from fsu_dask.stages.solve.kept_sums import FREE_ENDS, SUMS, TOTALS, renumbered_term, total_names


def in_one_order(parts: Sequence[Settings], names: Sequence[str]) -> list[Settings]:
    """That of the first part. Those with other columns or responses are left for the checks."""
    first, matched = parts[0].ds, []
    for part, name in zip(parts, names, strict=True):
        ds = _with_responses(_with_columns(part, first.attrs["columns"]), first, name)
        try:
            order = _order_of_series(first, ds)
        except OtherLabelsError as other:
            raise InputError(
                f"Can't merge {names[0]} and {name}: they differ in the coordinate {other.name!r} "
                "of their series. Select the same series in both, or if it doesn't tell them "
                "apart, leave it out with drop_vars."
            ) from None
        ds = ds.isel(order) if order else ds
        matched.append(part if ds is part.ds else Settings.of(ds, name))
    return matched


def _with_columns(part: Settings, wanted: Sequence[str]) -> xr.Dataset:
    ds, columns = part.ds, list(part.ds.attrs["columns"])
    if part.dimensions.transform is None and (order := _places(wanted, columns)):
        moved = {
            name: [ds.attrs[name][k] for k in order]
            for name in PER_COLUMN_ATTRIBUTES & ds.attrs.keys()
        }
        ds = _renumbered(ds, "u", order).assign_attrs(moved)
        for name in {"extents", FREE_ENDS} & ds[SUMS].attrs.keys():
            ds[SUMS].attrs[name] = np.reshape(ds[SUMS].attrs[name], (-1, 2))[order].ravel().tolist()
    return _with_labels(ds, "axis", ds.attrs["columns"])


def _with_responses(ds: xr.Dataset, first: xr.Dataset, name: str) -> xr.Dataset:
    """The sums are of all the responses, whichever of them the variables still show."""
    responses = list(ds.attrs.get("responses", ()))
    if order := _places(first.attrs.get("responses", ()), responses):
        responses = [responses[r] for r in order]
        ds = _renumbered(ds, "y", order).assign_attrs(responses=responses)
    if len(responses) > 1 and "response" not in ds.dims:
        raise InputError(
            f"{name} shows just one of its responses. Merge the whole results, and select then."
        )
    ds = _with_labels(ds, "total", total_names(len(responses)))
    return _with_labels(ds, "response", responses)


def _places(wanted: Sequence[str], names: list[str]) -> list[int] | None:
    """Where each wanted name is, if they are the same names in another order."""
    if list(wanted) == names or sorted(wanted) != sorted(names) or len(set(names)) < len(names):
        return None
    return [names.index(name) for name in wanted]


def _renumbered(ds: xr.Dataset, factor: str, order: list[int]) -> xr.Dataset:
    labels = {
        dim: np.array([renumbered_term(own, factor, order) for own in ds[dim].values], object)
        for dim in ds.indexes.keys() & {"term", "total", "fold_term"}
    }
    return ds.assign_coords(labels)


def _with_labels(ds: xr.Dataset, dim: str, labels: Sequence[str]) -> xr.Dataset:
    if dim not in ds.indexes or list(ds.indexes[dim]) == list(labels):
        return ds
    return ds.reindex({dim: np.array(labels, object)})


def _order_of_series(first: xr.Dataset, ds: xr.Dataset) -> dict:
    dims = set(first[TOTALS].dims) & set(ds[TOTALS].dims) - {"total", first.attrs.get("by")}
    names = [
        name
        for name, own in first.coords.items()
        if own.dims and set(own.dims) <= dims and name in ds.coords and name != SERIES_SIZES
    ]
    return matching_order(*({name: own.variables[name] for name in names} for own in (first, ds)))
