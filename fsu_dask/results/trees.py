"""The tree of `pairs`: a node for each column, and below it one for each later column with it."""

from collections.abc import Mapping

import xarray as xr

from fsu_dask.results.dimensions import dimensions_of
from fsu_dask.results.labelling import dimension_names, names_of_parts
from fsu_dask.results.lineage import LIKE_PARTS, PARTS
from fsu_dask.version import FORMAT_ATTRIBUTE, FORMAT_VERSION, __version__

Places = tuple[int, ...]  # of a panel's columns


def as_tree(panels: Mapping[Places, xr.Dataset]) -> xr.DataTree:
    singles = [ds for places, ds in panels.items() if len(places) == 1]
    columns = [ds.attrs["columns"][0] for ds in singles]
    # The groups' dimension gives way to a column of its name, and so in all the panels.
    longest = max(singles, key=lambda ds: len(ds.attrs.get("by", "")))
    names = dimension_names(columns, names_of_parts(longest))
    groups = {name: own for name, own in longest.attrs.items() if name in ("by", "by_column")}
    attrs = {"method": "pairs", "columns": columns, "nodes": names, "fsu_dask_version": __version__}
    # The first column's parts stand for the tree's, so that no save loses the rows of a total.
    lineage = singles[0].attrs.keys() & {"keep_sums", PARTS, LIKE_PARTS}
    attrs |= {name: singles[0].attrs[name] for name in sorted(lineage)}
    nodes = {"/": xr.Dataset(attrs=attrs | {FORMAT_ATTRIBUTE: FORMAT_VERSION})}
    for places, ds in panels.items():
        own = [names[k] for k in places]
        if groups and ds.attrs["by"] != groups["by"]:
            ds = ds.rename({ds.attrs["by"]: groups["by"]}).assign_attrs(groups)
        nodes["/".join(own)] = _with_dimensions(ds, own)
    return xr.DataTree.from_dict(nodes)


def is_tree(result: object) -> bool:
    """Whether it is a whole one, and not one of its nodes."""
    return isinstance(result, xr.DataTree) and result.attrs.get("method") == "pairs"


def panels_of(tree: xr.DataTree) -> dict[Places, xr.Dataset]:
    """In the order of the columns that are left in it."""
    names = [name for name in tree.attrs["nodes"] if name in tree.children]
    nodes: dict[Places, xr.DataTree] = {(k,): tree.children[name] for k, name in enumerate(names)}
    for k, first in enumerate(names):
        below = tree.children[first].children
        nodes |= {(k, j): below[name] for j, name in enumerate(names) if name in below}
    return {places: node.to_dataset() for places, node in nodes.items()}


def _with_dimensions(ds: xr.Dataset, names: list[str]) -> xr.Dataset:
    """A name that had to be changed may have been changed otherwise among just two columns."""
    if all(f"bandwidth_{name}" in ds.coords for name in names):
        return ds
    pairs = zip(dimensions_of(ds).dims, names, strict=True)
    return ds.rename({kind + old: kind + new for old, new in pairs for kind in ("", "bandwidth_")})
