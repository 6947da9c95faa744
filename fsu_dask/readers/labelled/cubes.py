"""Variables decoded like columns, but with their dimensions and coordinates, for `dim`."""

import math
import uuid
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from fsu_dask.errors import InputError, unknown_name
from fsu_dask.readers.formats import detect_format
from fsu_dask.readers.labelled.reader import Region, Variables, box_sides, describe, read_variables
from fsu_dask.readers.labelled.store import Store
from fsu_dask.readers.markers import blanked
from fsu_dask.readers.options import ReadOptions
from fsu_dask.readers.paths import reading
from fsu_dask.readers.source import EAGER_BYTES, Request, rows_per_block
from fsu_dask.readers.stand_ins import refuse_stand_ins


def read_cubes(
    paths: Sequence[str], names: Sequence[str], dims: Sequence[str], options: ReadOptions,
    labels: Sequence[str] = (),
) -> dict[str, xr.DataArray]:  # fmt: skip
    """The files follow each other along the first of `dims`. Large ones are read lazily.

    The variables that are named by `labels` may hold text.
    """
    names = tuple(dict.fromkeys(names))
    files = [_described(path, names, options, labels, len(paths)) for path in paths]
    special = {name for data, _ in files for name in data.special}
    shapes = [shape for data, _ in files for shape in data.shapes.values()]
    is_lazy = sum(8 * math.prod(shape.sizes.values()) for shape in shapes) > EAGER_BYTES
    parts = [_cubes_of(data.with_calendars(special), own, dims, is_lazy) for data, own in files]
    try:
        join: Any = partial(xr.concat, coords="minimal", compat="override", join="exact")
        along = [name for name in names if parts[1:] and dims[0] in parts[0][name].dims]
        return parts[0] | {name: join([part[name] for part in parts], dims[0]) for name in along}
    except ValueError as error:
        raise InputError(
            f"The inputs must differ along {dims[0]!r} alone, to follow each other there: {error}"
        ) from None


def _described(
    path: str, names: tuple[str, ...], options: ReadOptions, texts: Sequence[str], n_files: int
) -> tuple[Variables, list[Variables]]:
    """The wanted variables, and each of their coordinates."""
    with reading(path):
        format = options.format or detect_format(path)
        if format not in ("zarr", "netcdf"):
            remedy = "For the groups of a table, use --by."
            raise InputError(f"{path} has no named dimensions, as Zarr and NetCDF have. {remedy}")
        store = Store.of(path, format)
        request = Request(names, options, "refuse", format=format, labels=tuple(texts))
        group = store.find_group(options.group or "")
        data = describe(store, group, request, n_files)
        wanted = {str(dim) for shape in data.shapes.values() for dim in shape.sizes}
        with store.variables(group) as stored:
            for column in data.columns.values():
                attrs = stored[column.name].attrs if column.group == group else {}
                wanted |= set(str(attrs.get("coordinates", "")).split())
            each = [replace(request, names=(n,), labels=(n,)) for n in stored if n in wanted]
        labels = [describe(store, group, own, n_files) for own in each]
        return data, [own.with_calendars(own.special) for own in labels]


def _cubes_of(
    data: Variables, labels: Sequence[Variables], dims: Sequence[str], is_lazy: bool
) -> dict[str, xr.DataArray]:
    widest = sorted(data.shapes.values(), key=lambda shape: len(shape.sizes))
    sizes = {dim: size for shape in widest for dim, size in shape.sizes.items()}
    for dim in dims:
        if dim not in sizes:
            raise InputError(f"{data.store.path}: {unknown_name('dimension', dim, list(sizes))}")
    if 0 in sizes.values():
        raise InputError(f"{data.store.path} holds no rows. Check that it is the right file.")
    along_last = dict(sorted(sizes.items(), key=lambda item: item[0] in dims))
    sides = box_sides(along_last, widest[-1].chunks, rows_per_block(1)) if is_lazy else None
    coordinates = {name: _variable(own, name, None) for own in labels for name in own.columns}
    cubes = {}
    for name in data.columns:
        variable = _variable(data, name, sides if len(data.shapes[name].sizes) > 1 else None)
        known = set(variable.dims) - set(dims)
        own = {key: value for key, value in coordinates.items() if set(value.dims) <= known}
        cube = xr.DataArray(variable, name=name)
        cubes[name] = cube.assign_coords(own)
    return cubes


def _variable(data: Variables, name: str, sides: dict[Any, int] | None) -> xr.Variable:
    sizes, field = data.shapes[name].sizes, data.fields[name]
    attrs = {key: value for key, value in field.attrs.items() if key != "calendar"}
    if sides is None:
        values = _read(data, name, {dim: slice(0, size) for dim, size in sizes.items()})
        return xr.Variable(list(sizes), values, attrs, fastpath=True)
    chunks = da.core.normalize_chunks(tuple(sides[dim] for dim in sizes), tuple(sizes.values()))
    label, regions = f"read-{uuid.uuid4().hex}", da.core.slices_from_chunks(chunks)
    dtype = field.lazy_dtype(data.request.options)
    tasks = {
        (label, *index): (partial(_read, data, name, dict(zip(sizes, box, strict=True)), dtype),)
        for index, box in zip(np.ndindex(*map(len, chunks)), regions, strict=True)
    }
    return xr.Variable(list(sizes), da.Array(tasks, label, chunks, dtype=dtype), attrs)


def _read(data: Variables, name: str, region: Region, dtype: Any = None) -> np.ndarray:
    with reading(data.store.path):
        (flat,) = read_variables(data.store, [data.columns[name]], region)
    values = flat.reshape([part.stop - part.start for part in region.values()])
    if not data.request.holds_labels(name):
        values = blanked(values, data.request.options.na_value, data.fields[name].step)
        refuse_stand_ins(name, values, data.request.options, ())
    return np.asarray(values, dtype)
