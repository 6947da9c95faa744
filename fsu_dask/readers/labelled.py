"""Zarr, NetCDF and HDF5: a bare array's columns, or variables broadcast and flattened."""

import itertools
import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from fsu_dask.errors import InputError
from fsu_dask.readers.names import select
from fsu_dask.readers.paths import is_url, open_binary, reading, require
from fsu_dask.readers.source import (
    Arrays,
    Block,
    Request,
    Source,
    checked_field,
    column_count,
    rows_per_block,
)

Region = dict[Any, slice]

# The NetCDF and HDF5 libraries crash if two threads enter them, also just to open a file.
_library_lock = threading.RLock()
# A stored chunk of up to this many blocks is read whole, rather than decompressed for each.
_BLOCKS_PER_CHUNK = 4


def scan(paths: Sequence[str], request: Request) -> Iterator[Source]:
    for path in paths:
        with reading(path):
            store = _Store(path, request.format, request.options.group)
            array = store.bare_array()
            source = (
                _variables(store, request) if array is None else _columns(store, array, request)
            )
        yield source


@dataclass(frozen=True)
class _Store:
    path: str
    format: str
    group: str | None

    def bare_array(self) -> Any:
        """The Zarr array, if the store is one and no group."""
        if self.format != "zarr":
            return None
        import zarr

        node = zarr.open(self.path, mode="r", path=self.group)
        return node if isinstance(node, zarr.Array) else None

    @contextmanager
    def dataset(self) -> Iterator[xr.Dataset]:
        """The variables, neither loaded nor decoded."""
        settings: dict[str, Any] = {"group": self.group, "decode_cf": False, "cache": False}
        with ExitStack() as stack:
            if self.format == "zarr":
                yield _zarr_dataset(self.path, self.group)
                return
            stack.enter_context(_library_lock)
            target: Any = self.path
            with open_binary(self.path) as file:
                classic = file.read(3) == b"CDF"
            if is_url(self.path):
                target = stack.enter_context(open_binary(self.path))
            if classic and is_url(self.path):
                settings["engine"] = "scipy"
            elif classic:
                require("netCDF4", "netcdf", "Reading NetCDF")
                settings["engine"] = "netcdf4"
            else:
                for module in ("h5netcdf", "h5py"):
                    require(module, "netcdf", "Reading NetCDF or HDF5")
                settings |= {"engine": "h5netcdf", "phony_dims": "sort"}
            yield stack.enter_context(xr.open_dataset(target, **settings))

    def read_columns(self, places: Sequence[int], rows: slice) -> Arrays:
        array = self.bare_array()
        if array.ndim == 1:
            return (array[rows],) * len(places)
        wanted = sorted(set(places))
        block = array[rows] if len(wanted) == array.shape[1] else array.oindex[rows, wanted]
        return tuple(np.ascontiguousarray(block[:, wanted.index(place)]) for place in places)

    def read_variables(self, names: Sequence[str], region: Region) -> Arrays:
        sizes = {dim: part.stop - part.start for dim, part in region.items()}
        with self.dataset() as dataset:
            variables = _available(dataset)
            parts = [variables[name].isel(region, missing_dims="ignore").load() for name in names]
        decoded = [_decoded(part, name, self.path) for name, part in zip(names, parts, strict=True)]
        return tuple(part.set_dims(sizes).values.ravel() for part in decoded)


class _ZarrBackend(xr.backends.BackendArray):
    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self.array.__getitem__)


def _zarr_dataset(path: str, group: str | None) -> xr.Dataset:
    import zarr

    arrays = dict(zarr.open_group(path, mode="r", path=group).arrays())
    if (
        all(
            "_ARRAY_DIMENSIONS" in array.attrs
            or getattr(array.metadata, "dimension_names", None)
            or not array.ndim
            for array in arrays.values()
        )
        and arrays
    ):
        return xr.open_dataset(
            path, engine="zarr", group=group, consolidated=False, decode_cf=False, cache=False
        )
    # Written without xarray: axes of equal place and length are taken to be the same.
    return xr.Dataset(
        {
            name: xr.Variable(
                [f"phony_dim_{axis}_{size}" for axis, size in enumerate(array.shape)],
                indexing.LazilyIndexedArray(_ZarrBackend(array)),
                dict(array.attrs),
                {"chunks": array.chunks},
            )
            for name, array in sorted(arrays.items())
        }
    )


def _available(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """The variables, and the columns of plain (N, d) arrays as name[0], name[1], ..."""
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    for name, variable in list(variables.items()):
        if variable.ndim == 2 and variable.shape[1] <= 64 and variable.dims[1] not in variables:
            variables |= {f"{name}[{i}]": variable[:, i] for i in range(variable.shape[1])}
    return variables


def _decoded(variable: xr.Variable, name: str, path: str) -> xr.Variable:
    """Fill values, scaling and times, one variable at a time: an odd one harms no other."""
    coder = xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="us")
    try:
        dataset = xr.decode_cf(
            xr.Dataset({"v": variable}), decode_times=coder, decode_timedelta=False
        )
        return dataset["v"].variable.load()
    except (ValueError, OverflowError) as error:
        if " since " not in str(variable.attrs.get("units")):
            raise
        raise InputError(
            f"{path}: the times in {name!r} ({variable.attrs['units']}, "
            f"{variable.attrs.get('calendar', 'standard')} calendar) are no ordinary dates. "
            "Convert them first, as with xarray's convert_calendar."
        ) from error


def _columns(store: _Store, array: Any, request: Request) -> Source:
    available = [f"x{place}" for place in range(column_count(array.shape, store.path))]
    places = select(request.names, available, store.path)
    fields = {n: checked_field(array.dtype, {}, n, store.path, request.keep_text) for n in places}
    regions = _regions({0: array.shape[0]}, {0: array.chunks[0]}, rows_per_block(len(places)))
    blocks = [
        Block(
            partial(store.read_columns, tuple(places.values()), region[0]), n, 8 * n * len(places)
        )
        for region, n in regions
    ]
    return Source(store.path, fields, blocks)


def _variables(store: _Store, request: Request) -> Source:
    with store.dataset() as dataset:
        variables = _available(dataset)
        available = [str(name) for name in (variables if request.names else dataset.variables)]
        if not available:
            raise InputError(f"{store.path} has no variables here. Name their group with --group.")
        names = {n: available[i] for n, i in select(request.names, available, store.path).items()}
        chosen = {name: variables[stored] for name, stored in names.items()}
        fields = {}
        for name, variable in chosen.items():
            first = variable[(slice(1),) * variable.ndim].load()
            decoded = _decoded(first, name, store.path)
            labels = {k: str(v) for k, v in decoded.attrs.items() if k in ("units", "long_name")}
            dtype = np.dtype("datetime64[us]") if decoded.dtype.kind == "M" else decoded.dtype
            fields[name] = checked_field(dtype, labels, name, store.path, request.keep_text)
    widest = sorted(chosen.values(), key=lambda variable: -variable.ndim)
    sizes = {dim: size for variable in widest for dim, size in variable.sizes.items()}
    if len(sizes) > widest[0].ndim and any("phony_dim" in str(dim) for dim in sizes):
        shapes = ", ".join(f"{name} {variable.shape}" for name, variable in chosen.items())
        raise InputError(f"{store.path}: unequal lengths: {shapes}. Choose arrays of one shape.")
    stored = widest[0].encoding.get("chunks") or widest[0].encoding.get("chunksizes") or ()
    chunks = dict(zip(widest[0].dims, stored, strict=False))
    blocks = [
        Block(partial(store.read_variables, tuple(names.values()), region), n, 8 * n * len(names))
        for region, n in _regions(sizes, chunks, rows_per_block(len(names)))
    ]
    return Source(store.path, fields, blocks)


def _regions(
    sizes: dict[Any, int], chunks: dict[Any, int], limit: int
) -> Iterator[tuple[Region, int]]:
    """Boxes of about `limit` points that tile the array, in whole stored chunks if they fit."""
    if math.prod(sizes.values()) == 0:
        return
    steps = {dim: min(size, chunks.get(dim, 1)) for dim, size in sizes.items()}
    if math.prod(steps.values()) > _BLOCKS_PER_CHUNK * limit:
        steps = dict.fromkeys(sizes, 1)
    for dim in reversed(sizes):
        steps[dim] = min(sizes[dim], steps[dim] * max(1, limit // math.prod(steps.values())))
    cuts = [
        [slice(start, min(start + steps[dim], size)) for start in range(0, size, steps[dim])]
        for dim, size in sizes.items()
    ]
    for box in itertools.product(*cuts):
        yield dict(zip(sizes, box, strict=True)), math.prod(cut.stop - cut.start for cut in box)
