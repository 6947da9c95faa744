"""Find what a user has added to a stored result.

It goes by the names that a job with the result's attributes gives, so it needs no record in the
store, and serves those of every release.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.results.labelling import RESERVED, names_of_parts, point_coordinates, with_lists
from fsu_dask.spec.keywords import DECLARED

Nodes = Mapping[str, xr.Dataset]  # a result's groups by their paths, with the root at ""
Described = tuple[Sequence[Hashable], Mapping[Any, Any]]  # a variable's dimensions and attributes

_OF_FITS = {"estimate", "gradient", "degree"}


def hollow_dataset(variables: Mapping[Any, Described], attrs: Mapping[Any, Any]) -> xr.Dataset:
    """A stored group's names and attributes, without its values."""
    empty = {name: (dims, np.empty([0] * len(dims))) for name, (dims, _) in variables.items()}
    all_attrs = [attrs, *(own for _, own in variables.values())]
    listed = {name for own in all_attrs for name in str(own.get("coordinates", "")).split()}
    return xr.Dataset(empty, attrs=with_lists(attrs)).set_coords(listed & empty.keys())


def lost_additions(stored: Nodes, new: Nodes) -> Iterator[str]:
    """The paths of the user's variables and groups in `stored` that `new` lacks."""
    panels = set(stored[""].attrs.get("nodes", ()))
    for path, ds in stored.items():
        is_ours = not path or panels.issuperset(path.split("/"))
        if not is_ours and path not in new:
            yield path
            continue
        known = {
            *(_names_from_a_job(ds) if is_ours else ()),
            *new.get(path, xr.Dataset()).variables,
        }
        yield from (f"{path}/{name}".lstrip("/") for name in ds.variables if name not in known)


def _names_from_a_job(ds: xr.Dataset) -> set[Hashable]:
    attrs = ds.attrs
    names: set[Hashable] = {*RESERVED, *names_of_parts(ds), *point_coordinates(ds)}
    names -= _OF_FITS if attrs.get("method") == "density" else set()
    names |= {name for name in DECLARED if attrs.get(name) == 1}  # a statistic that was asked for
    for name in map(str, ds.variables):
        if (axis := name.removeprefix("bandwidth_")) != name:
            names |= {name, axis} if axis in ds.variables or "transform" in ds.variables else set()
    if "dim" in attrs or "method" not in attrs:  # series and interpolated values keep the input's
        across = set(attrs.get("other_dims", ()))
        # CF can't list a coordinate with a space in its name.
        spaced = [n for n, own in ds.variables.items() if " " in str(n) and set(own.dims) <= across]
        names |= {*ds.coords, *spaced}
    return names | {dim for name in names & ds.variables.keys() for dim in ds.variables[name].dims}
