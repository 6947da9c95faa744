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
from fsu_dask.readers.labelled.reader import Region, Variables, box_sides, describe
from fsu_dask.readers.labelled.store import Store
from fsu_dask.readers.markers import Markers
from fsu_dask.readers.options import ReadOptions
from fsu_dask.readers.paths import detect_format, reading
from fsu_dask.readers.source import EAGER_BYTES, Request, rows_per_block


def read_cubes(
    paths: Sequence[str], names: Sequence[str], dims: Sequence[str], options: ReadOptions
) -> dict[str, xr.DataArray]:
    """The files follow each other along the first of `dims`. Large ones are read lazily."""
    names = tuple(dict.fromkeys(names))
    files = [_described(path, names, options, len(paths)) for path in paths]
    special = {name for data, _ in files for name in data.special}
    size = sum(
        8 * math.prod(own.sizes.values()) for data, _ in files for own in data.shapes.values()
    )
    read = partial(_cubes_of, dims=dims, markers=Markers.of(options), is_lazy=size > EAGER_BYTES)
    parts = [read(data.with_calendars(special), labels) for data, labels in files]
    try:
        return {name: _joined([part[name] for part in parts], dims[0]) for name in names}
    except ValueError as error:
        raise InputError(
            f"The inputs must differ along {dims[0]!r} alone, to follow each other there: {error}"
        ) from None


def _described(
    path: str, names: tuple[str, ...], options: ReadOptions, n_files: int
) -> tuple[Variables, list[Variables]]:
    """The wanted variables, and each of their coordinates."""
    with reading(path):
        format = options.format or detect_format(path)
        if format not in ("zarr", "netcdf"):
            raise InputError(
                f"{path} has no named dimensions, which only Zarr and NetCDF have. For the groups "
                "of a table, use --by."
            )
        store, request = Store.of(path, format), Request(names, options, "refuse", format)
        group = store.find_group(options.group or "")
        data = describe(store, group, request, n_files)
        wanted = {str(dim) for shape in data.shapes.values() for dim in shape.sizes}
        with store.variables(group) as stored:
            for column in data.columns.values():
                attrs = stored[column.name].attrs if column.group == group else {}
                wanted |= set(str(attrs.get("coordinates", "")).split())
            each = [replace(request, names=(n,), text="label") for n in stored if n in wanted]
        return data, [describe(store, group, own, n_files) for own in each]


def _cubes_of(
    data: Variables,
    labels: Sequence[Variables],
    dims: Sequence[str],
    markers: Markers,
    is_lazy: bool,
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
    coordinates = {
        name: _variable(own.with_calendars(own.special), name, Markers((), (), ()), None)
        for own in labels
        for name in own.columns
    }
    cubes = {}
    for name in data.columns:
        variable = _variable(
            data, name, markers, sides if len(data.shapes[name].sizes) > 1 else None
        )
        known = set(variable.dims) - set(dims)
        own = {key: value for key, value in coordinates.items() if set(value.dims) <= known}
        cubes[name] = xr.DataArray(
            variable, {}, name=name, indexes={}, fastpath=True
        ).assign_coords(own)
    return cubes


def _variable(
    data: Variables, name: str, markers: Markers, sides: dict[Any, int] | None
) -> xr.Variable:
    sizes, field = data.shapes[name].sizes, data.fields[name]
    may_lack = (field.has_gaps or markers.numbers) and field.dtype.kind in "iu"
    dtype = np.dtype(float) if may_lack and sides else field.dtype
    read = partial(_read, data, name, markers, dtype if sides else None)
    attrs = {key: value for key, value in field.attrs.items() if key != "calendar"}
    if sides is None:
        values = read({dim: slice(0, size) for dim, size in sizes.items()})
        return xr.Variable(list(sizes), values, attrs, fastpath=True)
    chunks = da.core.normalize_chunks(tuple(sides[dim] for dim in sizes), tuple(sizes.values()))
    label, regions = f"read-{uuid.uuid4().hex}", da.core.slices_from_chunks(chunks)
    tasks = {
        (label, *index): (partial(read, dict(zip(sizes, region, strict=True))),)
        for index, region in zip(np.ndindex(*map(len, chunks)), regions, strict=True)
    }
    return xr.Variable(list(sizes), da.Array(tasks, label, chunks, dtype=dtype), attrs)


def _read(
    data: Variables, name: str, markers: Markers, dtype: np.dtype | None, region: Region
) -> np.ndarray:
    with reading(data.store.path):
        values = markers.blanked(data.read(name, region), data.fields[name].step)
    return values if dtype is None else values.astype(dtype, copy=False)


def _joined(parts: Sequence[xr.DataArray], dim: str) -> xr.DataArray:
    if len(parts) == 1 or dim not in parts[0].dims:
        return parts[0]
    return xr.concat(parts, dim, coords="minimal", compat="override", join="exact")
