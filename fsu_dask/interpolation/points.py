"""`interpolate`: points in, a Dataset along "point" out."""

from __future__ import annotations

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from fsu_dask.errors import InputError, unknown_name
from fsu_dask.inputs import Table
from fsu_dask.inputs.calendars import with_calendar
from fsu_dask.inputs.groups import storable
from fsu_dask.inputs.matching import matched_points
from fsu_dask.inputs.named import has_column
from fsu_dask.inputs.quantities import Conversion
from fsu_dask.interpolation.groups import PointGroups
from fsu_dask.interpolation.lookup import Lookup, lookup_of, stack_fields
from fsu_dask.interpolation.slabs import SLAB_COPIES, evaluate_by_slab
from fsu_dask.points.tasks import column_of_block
from fsu_dask.results.at_points import on_a_grid
from fsu_dask.results.dimensions import Dimensions, Result, as_result, dimensions_of
from fsu_dask.results.labelling import label_columns
from fsu_dask.results.sets import labels_at
from fsu_dask.runtime.memory import check_memory
from fsu_dask.runtime.progress import compute
from fsu_dask.runtime.resources import find_resources
from fsu_dask.runtime.schedulers import scheduler
from fsu_dask.spec.annotations import Data

Method = Literal["linear", "idw"]
METHODS = get_args(Method)
LOAD_BYTES = 1 << 27  # a larger lazy result is never held whole for points in memory


def interpolate(
    ds: Result, points: Data, method: Method = "linear", *, by: Data | None = None
) -> xr.Dataset:
    """The values of a result at any points, as a Dataset along the dimension "point".

    `points` are in the original coordinates, in any form that `x` may have. Named columns are
    matched by name, and others are ignored. Dask points give a lazy Dataset, and need the
    grid to fit in a worker's memory. For other points, a large lazy result is read in slabs.

    Both methods average the corners of the grid cell around a point, leaving out those that are
    NaN: "linear" is multilinear, and "idw" weights by inverse squared distance, in cell widths.
    Periodic axes wrap. A point outside the grid, or with a missing coordinate, gives NaN.
    An axis of one grid point reaches as far as its bandwidth, or without limit if rotated.

    If the result has groups, each point gets the values of its own: `by` gives the labels, or else
    the column of `points` that is named like the groups. Without labels, it gets those of all.

    >>> import fsu_dask as fsu
    >>> ds = fsu.regress([0, 1, 2, 3], [1, 3, 5, 7], bandwidth=2)
    >>> fsu.interpolate(ds, [0.25, 9]).estimate.values.round(6)
    array([1.5, nan])
    """
    if not isinstance(method, str) or method not in METHODS:
        raise unknown_name("method", method, METHODS)
    ds = on_a_grid(as_result(ds))
    dimensions = dimensions_of(ds)
    names = dimensions.variables(ds)
    if not names:
        raise InputError("ds has nothing to interpolate. Keep its 'density' or 'estimate'.")
    group_dim, labels = _labels_of(ds, points, by)
    table, conversions = matched_points(points, dimensions.wanted, "points", "the result", labels)
    lookup, groups = lookup_of(ds, dimensions), None
    if table.by is not None:
        groups = PointGroups(storable(ds.indexes[group_dim]), table.by)
        dimensions = replace(dimensions, dims=(group_dim, *dimensions.dims))
    values = stack_fields(ds, dimensions, names)
    evaluator = _Evaluator(lookup, conversions, method == "idw", groups)
    if table.arrays is None:
        fields, columns = _evaluate_lazily(table, evaluator, values)
        codes = None if groups is None else fields[:, -1].astype(np.int64)
    else:
        _check_room(table, len(table.arrays[0]), values)
        if isinstance(values, da.Array) and values.nbytes <= LOAD_BYTES:
            values = values.compute(scheduler=scheduler())
        (fields, codes), columns = evaluator(table.arrays, values, True), list(table.arrays)

    result = _as_dataset(ds, dimensions, names, fields)
    for name, column, data in zip(dimensions.columns, table.axes, columns, strict=False):
        if name not in result.variables and name not in result.dims:
            result.coords[name] = ("point", with_calendar(data, column.calendar), column.attrs)
    if groups is not None:
        result.coords[group_dim] = "point", labels_at(groups.names, codes)
    return result


def _labels_of(ds: xr.Dataset, points: Any, by: Any) -> tuple[str, Any]:
    """The dimension of the result's groups, and the points' labels if they have any."""
    if (dim := ds.attrs.get("by", "")) in ds.indexes:
        names = (name for name in label_columns(ds) if has_column(points, name))
        return dim, next(names, None) if by is None else by
    if by is not None:
        raise InputError("by gives each point's group, but ds has no groups. Leave it out.")
    return "", None


def _check_room(table: Table, n_points: int, values: Any) -> None:
    """Refuse points whose values can't fit. For lazy ones, `n_points` are those of one chunk."""
    n_fields, resources = values.shape[-1], find_resources()
    size = 8 * int(n_points) * n_fields
    subject = f"Interpolating {n_fields:,} values at each of {n_points:,} points"
    fewer = "Select fewer groups, series or variables, give each point's group as by"
    if table.arrays is None:
        copies = 1 if table.by is None else 2  # the second one has the groups' codes
        remedy = f"{fewer}, or give the points smaller chunks."
        check_memory(f"{subject} of a chunk", remedy, resources, result=0, task=copies * size)
        return
    copies = SLAB_COPIES if isinstance(values, da.Array) and values.nbytes > LOAD_BYTES else 1
    remedy = f"{fewer}, or pass the points as a Dask array or frame in small chunks."
    check_memory(subject, remedy, resources, result=copies * size)


def _as_dataset(
    ds: xr.Dataset, dimensions: Dimensions, names: Sequence[str], fields: Any
) -> xr.Dataset:
    result, start = xr.Dataset(), 0
    for name in names:
        extra = {dim: size for dim, size in ds[name].sizes.items() if dim not in dimensions.dims}
        stop = start + math.prod(extra.values())
        data = fields[:, start:stop] if extra else fields[:, start]
        data = data.reshape(len(data), *extra.values())
        result[name] = (("point", *extra), data, ds[name].attrs)
        result.coords.update({dim: ds[dim].variable for dim in extra if dim in ds.coords})
        start = stop
    if "quantile" in ds.coords and not ds["quantile"].ndim:
        result.coords["quantile"] = ds["quantile"].variable
    result.attrs = {key: ds.attrs[key] for key in ("confidence", "simultaneous") if key in ds.attrs}
    kept = set(result.dims) - {"point", "axis"}
    along = {
        name: coordinate.variable
        for name, coordinate in ds.coords.items()
        if coordinate.dims and set(coordinate.dims) <= kept
    }
    return result.assign_coords({name: along[name] for name in along if name not in result.coords})


@dataclass(frozen=True)
class _Evaluator:
    lookup: Lookup
    conversions: Sequence[Conversion]
    idw: bool
    groups: PointGroups | None

    def __call__(
        self, block: Sequence[Any], values: Any, on_threads: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The fields, and with groups the codes of the labels in the block's last column."""
        columns = [
            convert(column) for convert, column in zip(self.conversions, block, strict=False)
        ]
        codes = None if self.groups is None else self.groups.codes(block[-1], on_threads)
        if isinstance(values, da.Array):
            fields = evaluate_by_slab(self.lookup, columns, values, self.idw, codes)
        else:
            fields = self.lookup.evaluate(
                columns, values, self.idw, sets=codes, on_threads=on_threads
            )
        return fields, codes

    def of_chunk(self, block: Sequence[Any], values: np.ndarray) -> np.ndarray:
        """Any codes are a last field."""
        fields, codes = self(block, values, False)
        return fields if codes is None else np.column_stack([fields, codes])


def _evaluate_lazily(table: Table, evaluator: _Evaluator, values: Any) -> tuple[Any, list[Any]]:
    """The fields at the points, and the points' own columns, as Dask arrays."""
    blocks: Any = table.blocks
    # xarray needs the length of every chunk.
    sizes = table.block_rows or compute(*(block[0].size for block in blocks), stage="counting rows")
    _check_room(table, max(sizes), values)
    token = uuid.uuid4().hex
    if isinstance(values, np.ndarray):
        values = da.from_array(values, chunks=-1, name=f"grid-values-{token}")
    grid = values.rechunk(-1).to_delayed().item()

    name = f"interpolate-{token}"
    shared = dask.delayed(evaluator, pure=False, traverse=False)
    layer: dict[Any, Task] = {}
    for number, block in enumerate(blocks):
        inputs = (TaskRef(source.key) for source in (shared, block, grid))
        layer[name, number, 0] = Task((name, number, 0), _Evaluator.of_chunk, *inputs)
    graph = HighLevelGraph.from_collections(name, layer, [shared, blocks[0], grid])
    n_fields = values.shape[-1] + (evaluator.groups is not None)
    fields = da.Array(graph, name, (tuple(sizes), (n_fields,)), dtype=np.float64)
    columns = []
    for place, column in enumerate(table.axes):
        name = f"point-{place}-{token}"
        picks: dict[Any, Task] = {
            (name, number): Task(
                (name, number), column_of_block, TaskRef(block.key), place, column.dtype
            )
            for number, block in enumerate(blocks)
        }
        graph = HighLevelGraph.from_collections(name, picks, [blocks[0]])
        columns.append(da.Array(graph, name, (tuple(sizes),), dtype=column.dtype))
    return fields, columns
