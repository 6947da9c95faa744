"""Save a result: build it in scratch, then put it in place."""

import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.parallel import progress
from fsu_dask.store.chunks import choose_chunks
from fsu_dask.store.encoding import bulk_variables, check_names, skeleton_files
from fsu_dask.store.install import install, staging
from fsu_dask.store.location import Address, locate
from fsu_dask.store.target import check_replaceable, check_target
from fsu_dask.store.visibility import check_scratch_visible
from fsu_dask.store.writing import write_variables


def save(ds: xr.Dataset, store: Address, overwrite: bool = False) -> None:
    """Write a result to Zarr, at a path or an fsspec URL. `xarray.open_zarr` reads it back.

    A lazy result is computed on the way, and never has to fit in memory. `overwrite` replaces an
    earlier fsu-dask result, and nothing else, once the new one is complete.

    >>> import fsu_dask as fsu, xarray as xr
    >>> ds = fsu.density([1.0, 2.0, 2.5], bandwidth=1, grid=8)
    >>> fsu.save(ds, "memory://example.zarr", overwrite=True)
    >>> xr.open_zarr("memory://example.zarr").density.shape
    (8,)
    """
    if not isinstance(ds, xr.Dataset):
        raise InputError(
            f"ds must be an xarray Dataset, not {type(ds).__name__}. Call save(ds, store), "
            "and pick single variables with ds[['density']]."
        )
    check_names(ds)
    check_target(store, overwrite)
    target = locate(store)
    ds = _load_labels(ds)
    variables = bulk_variables(ds)
    lengths = choose_chunks(list(variables.values()))
    skeleton = skeleton_files(ds, lengths)
    client = progress.active_client()
    with staging(target) as scratch:
        if client is not None and any(v.chunks is not None for v in variables.values()):
            check_scratch_visible(client, scratch, target)
        for name, content in skeleton.items():
            (scratch.new / name).write(content)
        write_variables(scratch, variables, lengths)
        install(scratch, target, lambda: check_replaceable(target, overwrite))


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
