"""A bare array's columns, or variables decoded, broadcast and flattened."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.inputs.integers import with_gaps
from fsu_dask.readers.labelled.clock import Clock
from fsu_dask.readers.labelled.coding import Coding
from fsu_dask.readers.labelled.store import Store, with_columns
from fsu_dask.readers.markers import found_in
from fsu_dask.readers.names import find_column, select
from fsu_dask.readers.paths import reading
from fsu_dask.readers.source import Block, Field, Request, Source, column_count, rows_per_block

Region = dict[Any, slice]
Sizes = dict[Any, int]

# A stored chunk of up to this many blocks is read whole, rather than decompressed for each.
_BLOCKS_PER_CHUNK = 4
# Attributes that name a variable which describes the grid, and holds no data of its own.
_DESCRIPTIONS = ("bounds", "climatology", "grid_mapping")
_LISTED_GROUPS = 30
_LEAST_SAMPLE = 2**12


@dataclass(frozen=True)
class _Column:
    """A variable's place, and how to decode it. `calendar` is set for cftime objects."""

    group: str
    name: str
    coding: Coding
    clock: Clock | None
    markers: Sequence[str] | None
    calendar: str | None = None

    def ticks(self, clock: Clock, stored: np.ndarray) -> np.ndarray:
        counts = self.coding.unpacked(stored)
        return clock.ticks(counts, self.coding.missing(stored) | found_in(counts, self.markers))

    def decoded(self, stored: np.ndarray) -> np.ndarray:
        if self.clock is not None:
            ticks = self.ticks(self.clock, stored)
            return self.clock.objects(ticks) if self.calendar else ticks.view("datetime64[us]")
        if stored.dtype.kind == "S":
            return np.char.decode(stored, "utf-8", "replace")
        return with_gaps(self.coding.unpacked(stored), self.coding.missing(stored))

    def field(self, stored: Any, attrs: dict, name: str, path: str, request: Request) -> Field:
        field = request.field(self.decoded(np.empty(0, stored)).dtype, attrs, name, path)
        return replace(field, has_gaps=self.coding.can_be_missing, step=self.coding.step)


class Shape(NamedTuple):
    sizes: Sizes
    chunks: Sizes  # as stored, if it has any

    @classmethod
    def of(cls, variable: xr.Variable) -> "Shape":
        stored = variable.encoding.get("chunks") or variable.encoding.get("chunksizes") or ()
        return cls(dict(variable.sizes), dict(zip(variable.dims, stored, strict=False)))


@dataclass(frozen=True)
class Variables:
    """The wanted variables of one file. `special` are those that hold no ordinary dates."""

    store: Store
    request: Request
    columns: dict[str, _Column]
    fields: dict[str, Field]
    regions: list[tuple[Region, int]]
    special: set[str]
    shapes: dict[str, Shape]

    def with_calendars(self, special: set[str]) -> "Variables":
        columns, fields = dict(self.columns), dict(self.fields)
        for name in special & columns.keys():
            if clock := columns[name].clock:
                columns[name] = replace(columns[name], calendar=clock.calendar)
                attrs = fields[name].attrs | {"calendar": clock.calendar}
                fields[name] = Field(np.dtype(object), attrs)
        return replace(self, columns=columns, fields=fields)


def scan(paths: Sequence[str], request: Request) -> Iterator[Source]:
    tables = []
    for path in paths:
        with reading(path):
            store = Store.of(path, request.format)
            group = store.find_group(request.options.group or "", or_array=True)
            if (array := store.bare_array(group)) is None:
                tables.append(describe(store, group, request, len(paths)))
                continue
            source = _bare_source(store, group, array, request)
        yield source
    # A run that passes 1582 keeps one kind of date, also in its later files.
    special = {name for table in tables for name in table.special}
    for table in (table.with_calendars(special) for table in tables):
        read = partial(read_variables, table.store, tuple(table.columns.values()))
        blocks = [Block(partial(read, at), n, 8 * n * len(table.fields)) for at, n in table.regions]
        yield Source(table.store.path, table.fields, blocks)


def read_variables(store: Store, columns: Sequence[_Column], region: Region) -> tuple:
    stored = {}
    for group in {column.group for column in columns}:
        with store.variables(group) as found:
            variables = with_columns(found)
            for name in {column.name for column in columns if column.group == group}:
                stored[group, name] = variables[name].isel(region, missing_dims="ignore").load()
    sizes = {dim: part.stop - part.start for dim, part in region.items()}
    arrays = []
    for column in columns:
        part = stored[column.group, column.name]
        values = column.decoded(part.values.ravel()).reshape(part.shape)
        # The fast path keeps xarray from reinterpreting dates and objects.
        arrays.append(xr.Variable(part.dims, values, fastpath=True).set_dims(sizes).values.ravel())
    return tuple(arrays)


def describe(store: Store, base: str, request: Request, n_files: int) -> Variables:
    columns, fields, special = {}, {}, set()
    markers = request.options.na_value
    with ExitStack() as stack:
        opened = cache(lambda group: stack.enter_context(store.variables(group)))
        chosen = _choose(store, base, request.names, opened)
        is_netcdf = {group: store.is_netcdf(group) for group in {g for g, _, _ in chosen.values()}}
        for name, (group, stored, variable) in chosen.items():
            where = f"{store.path}: {name!r}"
            clock = Clock.of(variable.attrs, where) if variable.dtype.kind in "iuf" else None
            coding = Coding.of(variable.dtype, variable.attrs, is_netcdf[group], where)
            column = columns[name] = _Column(group, stored, coding, clock, markers)
            if clock and not clock.is_ordinary(column.ticks(clock, _both_ends(variable, n_files))):
                special.add(name)
            keys = ("long_name",) if clock else ("units", "long_name")
            labels = {key: str(value) for key, value in variable.attrs.items() if key in keys}
            fields[name] = column.field(variable.dtype, labels, name, store.path, request)
        variables = {name: variable for name, (_, _, variable) in chosen.items()}
        regions = _shared_regions(variables, opened(base).values(), store.path)
    shapes = {name: Shape.of(variable) for name, variable in variables.items()}
    return Variables(store, request, columns, fields, regions, special, shapes)


def _both_ends(variable: xr.Variable, n_files: int) -> np.ndarray:
    """All the values of a small variable, or else its first and last: a large input isn't read."""
    limit = max(_LEAST_SAMPLE, rows_per_block(n_files))
    regions = [region for region, _ in _regions(dict(variable.sizes), {}, limit)]
    ends = [variable.isel(region).values.ravel() for region in regions[:1] + regions[1:][-1:]]
    return np.concatenate([np.empty(0, variable.dtype), *ends])


def _choose(
    store: Store, base: str, names: Sequence[str] | None, opened: Callable[[str], dict]
) -> dict[str, tuple[str, str, xr.Variable]]:
    """The group, the stored name and the variable for each name."""
    if names is None:
        described = {str(v.attrs.get(key)) for v in opened(base).values() for key in _DESCRIPTIONS}
        data = {name: (base, name, v) for name, v in opened(base).items() if name not in described}
        if not data:
            raise InputError(f"{store.path} has no variables here.{_group_hint(store, None)}")
        return data
    chosen = {}
    for name in names:
        group, (folder, slash, leaf) = base, name.rpartition("/")
        if slash:
            group = store.find_group(folder if name.startswith("/") else f"{base}/{folder}")
        variables = with_columns(opened(group))
        where = f"{store.path}, group {group!r}" if group else store.path
        try:
            if not variables:
                raise InputError(f"{where} has no variables here.")
            stored = list(variables)[find_column(leaf, list(variables), where)]
        except InputError as error:
            raise InputError(f"{error}{_group_hint(store, leaf)}") from None
        chosen[name] = (group, stored, variables[stored])
    return chosen


def _group_hint(store: Store, name: str | None) -> str:
    """The file's groups, with one that holds the wanted variable as the example."""
    if not (groups := store.groups()):
        return ""
    example = f"{groups[0]}/NAME"
    for group in ["", *groups[:_LISTED_GROUPS]] if name else ():
        with suppress(ValueError), store.variables(group) as variables:
            if name in variables:
                example = f"/{group}/{name}" if group else f"/{name}"
                break
    listed = ", ".join(groups[:_LISTED_GROUPS]) + (", …" if len(groups) > _LISTED_GROUPS else "")
    return f" Its groups are: {listed}. Name a variable as {example}, or give --group."


def _shared_regions(
    variables: dict[str, xr.Variable], others: Iterable[xr.Variable], path: str
) -> list[tuple[Region, int]]:
    """The order of the rows mustn't depend on which of the file's variables are wanted."""
    dims = {dim for variable in variables.values() for dim in variable.dims}
    alike = [other for other in others if set(other.dims) == dims][:1]
    widest = sorted([*alike, *variables.values()], key=lambda variable: -variable.ndim)
    sizes = {dim: size for variable in widest for dim, size in variable.sizes.items()}
    # Two groups may each have a dimension of the same name.
    clash = any(sizes[dim] != size for each in widest for dim, size in each.sizes.items())
    is_crossed = all(len(sizes) > variable.ndim for variable in variables.values())
    if clash or (is_crossed and any("phony_dim" in str(dim) for dim in sizes)):
        shapes = ", ".join(f"{name} {variable.shape}" for name, variable in variables.items())
        raise InputError(f"{path}: unequal lengths: {shapes}. Choose arrays of one shape.")
    return list(_regions(sizes, Shape.of(widest[0]).chunks, rows_per_block(8)))


def _bare_source(store: Store, group: str, array: Any, request: Request) -> Source:
    available = [f"x{place}" for place in range(column_count(array.shape, store.path))]
    places = select(request.names, available, store.path)
    coding = Coding.of(array.dtype, dict(array.attrs), False, store.path)
    column = _Column(group, "", coding, None, request.options.na_value)
    fields = {name: column.field(array.dtype, {}, name, store.path, request) for name in places}
    read = partial(_read_columns, store, column, tuple(places.values()))
    regions = _regions({0: array.shape[0]}, {0: array.chunks[0]}, rows_per_block(len(places)))
    blocks = [Block(partial(read, region[0]), n, 8 * n * len(places)) for region, n in regions]
    return Source(store.path, fields, blocks)


def _read_columns(store: Store, column: _Column, places: Sequence[int], rows: slice) -> tuple:
    array = store.bare_array(column.group)
    if array.ndim == 1:
        return (column.decoded(array[rows]),) * len(places)
    wanted = sorted(set(places))
    block = array[rows] if len(wanted) == array.shape[1] else array.oindex[rows, wanted]
    return tuple(column.decoded(block[:, wanted.index(place)].ravel()) for place in places)


def box_sides(sizes: Sizes, chunks: Sizes, limit: int) -> Sizes:
    """For about `limit` points, in whole stored chunks if they fit. The last sides grow first."""
    steps = {dim: min(size, chunks.get(dim, 1)) for dim, size in sizes.items()}
    if math.prod(steps.values()) > _BLOCKS_PER_CHUNK * limit:
        steps = dict.fromkeys(sizes, 1)
    for dim in reversed(sizes):
        steps[dim] = min(sizes[dim], steps[dim] * max(1, limit // math.prod(steps.values())))
    return steps


def _regions(sizes: Sizes, chunks: Sizes, limit: int) -> Iterator[tuple[Region, int]]:
    """Boxes that tile the array, with their numbers of points."""
    if math.prod(sizes.values()) == 0:
        return
    steps = box_sides(sizes, chunks, limit)
    cuts = [
        [slice(start, min(start + steps[dim], size)) for start in range(0, size, steps[dim])]
        for dim, size in sizes.items()
    ]
    for box in itertools.product(*cuts):
        yield dict(zip(sizes, box, strict=True)), math.prod(cut.stop - cut.start for cut in box)
