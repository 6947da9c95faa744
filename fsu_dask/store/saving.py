"""Save a result: build it in scratch, then put it in place."""

from contextlib import ExitStack

import dask.array as da
import xarray as xr
import zarr

from fsu_dask.errors import InputError
from fsu_dask.results.dimensions import Result, as_result
from fsu_dask.results.trees import is_tree
from fsu_dask.runtime import progress
from fsu_dask.runtime.schedulers import active_client
from fsu_dask.store import netcdf
from fsu_dask.store.chunks import choose_chunks
from fsu_dask.store.encoding import bulk_variables, check_names, skeleton_files, tree_files
from fsu_dask.store.install import install, sole_access, staging, temporary_place
from fsu_dask.store.location import Address, Location, names_netcdf
from fsu_dask.store.scratch_folder import Scratch
from fsu_dask.store.target import Target, access_errors
from fsu_dask.store.writing import write_variables


def save(ds: Result, store: Address, overwrite: bool = False) -> None:
    """Write a result to a path or an fsspec URL: as NetCDF if it ends in .nc, and else as Zarr.

    A lazy result is computed on the way, and never has to fit in memory. `overwrite` replaces an
    earlier fsu-dask result, and nothing else, once the new one is complete. `open_result` reads
    it back, and so does xarray. The tree of `pairs` is saved as Zarr, with a group for each node.

    >>> import fsu_dask as fsu, xarray as xr
    >>> ds = fsu.density([1.0, 2.0, 2.5], bandwidth=1, grid=8)
    >>> fsu.save(ds, "memory://example.zarr", overwrite=True)
    >>> xr.open_zarr("memory://example.zarr").density.shape
    (8,)
    """
    if isinstance(ds, xr.DataTree) and is_tree(ds):
        _save_tree(ds, store, overwrite)
        return
    ds = as_result(ds) if isinstance(ds, xr.DataTree) else ds
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            f"ds must be an xarray Dataset, not {type(ds).__name__}. Call save(ds, store), "
            "and pick single variables with ds[['density']]."
        )
    check_names(ds)
    target = Target.of(store, overwrite, {"": ds})
    target.prepare()
    with target.staging() as scratch:
        if target.is_netcdf:
            _save_netcdf(_load_labels(ds), scratch, target)
        else:
            _stage_zarr(_load_labels(ds), scratch, target.location)
            install(scratch, target.location, target.check_replaceable)


def check_suits_a_tree(store: Address) -> None:
    if names_netcdf(store):
        raise InputError(
            f"A tree of pairs is saved as Zarr, so it can't be {store}. Name it like pairs.zarr, "
            "or save one of its panels."
        )


def _save_tree(tree: xr.DataTree, store: Address, overwrite: bool) -> None:
    check_suits_a_tree(store)
    nodes = {node.relative_to(tree).lstrip("."): node.to_dataset() for node in tree.subtree}
    for ds in nodes.values():
        check_names(ds)
    target = Target.of(store, overwrite, nodes)
    target.prepare()
    with target.staging() as scratch:
        (loaded,) = progress.compute(nodes, stage="panels")
        for name, content in tree_files(loaded).items():
            (scratch.new / name).write(content)
        install(scratch, target.location, target.check_replaceable)


def _stage_zarr(ds: xr.Dataset, scratch: Scratch, target: Location) -> None:
    variables = bulk_variables(ds)
    lengths = choose_chunks(list(variables.values()))
    client = active_client()
    if client is not None and any(v.chunks is not None for v in variables.values()):
        scratch.check_visible(client, target)
    for name, content in skeleton_files(ds, lengths).items():
        (scratch.new / name).write(content)
    write_variables(scratch, variables, lengths)


def _save_netcdf(ds: xr.Dataset, scratch: Scratch, target: Target) -> None:
    place = target.location
    with ExitStack() as stack:
        if lazy := [name for name, v in bulk_variables(ds).items() if v.chunks is not None]:
            # One process alone can write the file, so tasks leave their blocks in Zarr first.
            blocks = stack.enter_context(staging(place))
            _stage_zarr(xr.Dataset({name: ds.variables[name] for name in lazy}), blocks, place)
            ds, staged = ds.copy(), blocks.new.zarr_store(read_only=True)
            for name in lazy:
                ds.variables[name].data = da.from_zarr(zarr.open_array(staged, path=name, mode="r"))
        if place.is_local:
            netcdf.write_file(ds, scratch.new.path)
            install(scratch, place, target.check_replaceable)
        else:
            draft = stack.enter_context(temporary_place()).path
            netcdf.write_file(ds, draft)
            with access_errors(place, "write to"), sole_access(scratch, place):
                target.check_replaceable()
                place.fs.put_file(draft, place.path)


def _load_labels(ds: xr.Dataset) -> xr.Dataset:
    """Compute the lazy text, dates and flags, which xarray has to see to encode."""
    bulk = bulk_variables(ds)
    lazy = [name for name, v in ds.variables.items() if name not in bulk and v.chunks is not None]
    if not lazy:
        return ds
    ds = ds.copy()
    loaded = progress.compute(*(ds.variables[name].data for name in lazy), stage="labels")
    for name, values in zip(lazy, loaded, strict=True):
        ds.variables[name].data = values
    return ds
