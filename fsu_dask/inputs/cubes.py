"""xarray input as many series: smoothed along some dimensions, and kept apart across the others."""

import math
import uuid
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import DataNode, Task, TaskRef

from fsu_dask.errors import InputError, unknown_name
from fsu_dask.inputs.alignment import align
from fsu_dask.inputs.broadcast import dimension_sizes, leading_chunks, plain_along
from fsu_dask.inputs.containers import RawColumn
from fsu_dask.inputs.groups import LabelColumn, label_column
from fsu_dask.inputs.libraries import is_dask_array, is_dask_series, is_variable
from fsu_dask.inputs.plain import made_plain
from fsu_dask.inputs.queries import check_one_run
from fsu_dask.inputs.table import Arguments
from fsu_dask.runtime.graph import Graph, listed

_MOST_ROWS = 2**22  # of a chunk of a cube in memory


@dataclass(frozen=True)
class Cube:
    along: Mapping[Hashable, int]
    across: Mapping[Hashable, int]
    dims: tuple[Hashable, ...]  # all of those, in the input's order
    # As in a table, with the dimensions `(*along, *across)`. Those that one lacks have length one.
    columns: Sequence[Any]
    chunks: tuple[tuple[int, ...], ...]
    kept: xr.Dataset  # the coordinates across, and the attributes
    by: LabelColumn | None = None  # if the series have groups
    labels: Any = None  # of those, shaped like a column
    count_column: int | None = None

    @property
    def n_rows(self) -> int:
        return math.prod(self.along.values())

    @property
    def n_series(self) -> int:
        return math.prod(self.across.values())

    @property
    def is_lazy(self) -> bool:
        return any(map(is_dask_array, [*self.columns, self.labels]))

    @property
    def is_shared(self) -> list[bool]:
        """For each column, whether all series have the same."""
        return [math.prod(column.shape[len(self.along) :]) == 1 for column in self.columns]

    def shares_first(self, n_columns: int) -> bool:
        return all(self.is_shared[:n_columns])

    @property
    def counts(self) -> Any:
        return None if self.count_column is None else self.columns[self.count_column]

    def shares_rows(self, n_axes: int) -> bool:
        """Whether all series have the same `x`, and each of its values equally often."""
        shares_counts = self.count_column is None or self.is_shared[self.count_column]
        return shares_counts and self.shares_first(n_axes)

    def series(self, number: int, stride: int = 1) -> list[Any]:
        """Flat columns, of every `stride`-th step along the first dimension."""
        index, columns = np.unravel_index(number, tuple(self.across.values())), []
        for column in self.columns:
            own = map(min, index, np.array(column.shape[len(self.along) :]) - 1)
            rows = np.broadcast_to(column[(..., *map(int, own))], tuple(self.along.values()))
            columns.append(rows[::stride].reshape(-1))
        return columns

    def chunk_tasks(self) -> tuple[Graph, np.ndarray]:
        """For each `[chunk along, chunk across]`, a task with the list of the columns' parts."""
        arrays = [self._chunked(own) if is_dask_array(own) else own for own in self.columns]
        name, shape = f"fsu-cube-{uuid.uuid4().hex}", tuple(map(len, self.chunks))
        cuts = [cuts_of(lengths) for lengths in self.chunks]
        layer: dict[Any, Any] = {}
        for number, index in enumerate(np.ndindex(shape)):
            parts: list[Any] = []
            for array in arrays:
                steps = list(zip(index, array.shape, cuts, strict=True))
                if is_dask_array(array):
                    parts.append(TaskRef((array.name, *(i * (size > 1) for i, size, _ in steps))))
                else:
                    region = tuple(own[i] if size > 1 else slice(None) for i, size, own in steps)
                    parts.append(DataNode(None, array[region]))
            layer[name, number] = Task((name, number), listed, *parts)
        references = np.empty(len(layer), object)
        references[:] = list(map(TaskRef, layer))
        if graphs := [array.dask for array in arrays if is_dask_array(array)]:
            from fsu_dask.inputs.lazy import SourceGraph

            layer = SourceGraph(graphs).optimised(name, layer, list(layer))
        return Graph(layer), references.reshape(math.prod(shape[: len(self.along)]), -1)

    def _chunked(self, column: Any) -> Any:
        pairs = zip(self.chunks, column.shape, strict=True)
        return column.rechunk(tuple(own if size > 1 else (1,) for own, size in pairs))


def cuts_of(lengths: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]


def cube_of(given: Arguments, dim: Any, sources: Sequence[Any]) -> Cube:
    """`sources` are the arguments as the user gave them, that which leads the result first."""
    numbers, labels, by = [column for role in given.roles for column in role], [], None
    if given.by is not None:
        column, by = label_column(given.by)
        labels, column.name = [column], column.name or "by"
    columns = [*numbers, *labels]
    led_by_y = [*given.responses, *given.axes, *given.widths]
    count_column = len(led_by_y) if given.counts else None
    led_by_y += [*given.counts, *given.weights, *given.clusters, *labels]
    check_one_run([(str(column.name), column.run) for column in columns])
    align(led_by_y)
    offered = dimension_sizes([column for column in columns if is_variable(column.values)])
    along = _dimensions(dim, offered)
    for column in columns:
        column.values = _as_variable(column, along)
    sizes = dimension_sizes(columns)
    if 0 in sizes.values():
        raise InputError(f"There are no usable rows: the input has the sizes {sizes}.")
    for column in given.axes:
        if not set(along) & set(column.values.dims):
            raise InputError(
                f"Column {column.name!r} of x is the same all along {along[0]!r}, so there is "
                "nothing to smooth. Give a dim that x has."
            )
    if labels and not set(along) & set(labels[0].values.dims):
        raise InputError(
            f"by is the same all along {along[0]!r}, so each series would be one group. To pool "
            "the series that have the same label, leave out dim."
        )
    across, lazy = [name for name in sizes if name not in along], leading_chunks(columns)
    lengths = {name: tuple(filter(None, lazy.get(name, (size,)))) for name, size in sizes.items()}
    if not lazy:
        size, step = sizes[along[0]], _MOST_ROWS // math.prod(map(sizes.__getitem__, along[1:])) + 1
        lengths[along[0]] = tuple(min(step, size - first) for first in range(0, size, step))
    return Cube(
        {name: sizes[name] for name in along},
        {name: sizes[name] for name in across},
        tuple(sizes),
        [plain_along(column, [*along, *across]) for column in numbers],
        tuple(lengths[name] for name in (*along, *across)),
        _kept(next(_labelled(sources), xr.Dataset()), led_by_y, along),
        by,
        plain_along(labels[0], [*along, *across]) if labels else None,
        count_column,
    )


def shared_rows(given: Arguments, cube: Cube) -> Arguments:
    """One series stands for all. It has the shared columns, and ones in place of the others."""
    if not cube.shares_rows(len(given.axes)):
        return given
    flat = cube.series(0)
    for place, is_shared in enumerate(cube.is_shared):
        if not is_shared or len(given.axes) <= place < len(given.axes) + len(given.responses):
            flat[place] = np.broadcast_to(np.ones((), flat[place].dtype), cube.n_rows)
    values = iter(flat)
    roles: Any = (
        [replace(column, values=next(values), row_index=None, coords=None) for column in role]
        for role in given.roles
    )
    return given._replace(**dict(zip(given._fields, roles, strict=False)), by=None)


def _dimensions(dim: Any, offered: Mapping[Hashable, int]) -> list[Hashable]:
    if not offered:
        raise InputError(
            "dim names a dimension of xarray input, and there is none. Pass DataArrays, or for the "
            "groups of a table use by."
        )
    names = [dim] if isinstance(dim, str) or not isinstance(dim, Iterable) else list(dim)
    if not names:
        raise InputError("dim is empty. Name the dimension to smooth over.")
    for name in names:
        if not isinstance(name, Hashable) or name not in offered:
            raise unknown_name("dimension", name, list(map(str, offered)))
    return [name for name in offered if name in names]


def _as_variable(column: RawColumn, along: Sequence[Hashable]) -> xr.Variable:
    """A bare column lies along the one dimension that is smoothed."""
    values = column.values
    if is_variable(values):
        return values
    if len(along) > 1 or is_dask_series(values) or np.isnan(values.shape[0]):
        raise InputError(
            f"With dim, column {column.name!r} must say which dimensions it has. Pass a DataArray."
        )
    values = values if column.index is None else values[:, column.index]
    if not column.holds_labels:
        values, facts = made_plain(values, str(column.name))
        column.facts = {**column.facts, **facts}
    column.index = None
    return xr.Variable(along, values, fastpath=True)


def _labelled(sources: Iterable[Any]) -> Iterator[xr.DataArray | xr.Dataset]:
    for source in sources:
        if isinstance(source, xr.DataArray | xr.Dataset):
            yield source
        elif isinstance(source, Mapping):
            yield from _labelled(source.values())


def _kept(
    source: xr.DataArray | xr.Dataset, columns: Sequence[RawColumn], along: Sequence[Hashable]
) -> xr.Dataset:
    """The columns are aligned by now. A Dataset may have further coordinates, such as bounds."""
    each = [own.coords for own in columns if own.coords]
    each += [source.coords] if isinstance(source, xr.Dataset) else []
    parts = [own.to_dataset().drop_dims(along, errors="ignore") for own in each]
    kept = xr.merge(parts, compat="override", join="override", combine_attrs="override")
    kept.attrs = dict(source.attrs)
    return kept
