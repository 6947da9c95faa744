"""`interpolate`: points in, a Dataset along "point" out."""

from __future__ import annotations

import math
import uuid
from collections.abc import Sequence
from functools import partial
from operator import getitem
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
from fsu_dask.inputs.matching import WantedColumn, matched_points
from fsu_dask.inputs.quantities import Conversion
from fsu_dask.interpolation.lookup import Lookup, lookup_of, stack_fields
from fsu_dask.interpolation.slabs import evaluate_by_slab
from fsu_dask.results.at_points import on_a_grid
from fsu_dask.results.dimensions import as_result, dimensions_of
from fsu_dask.runtime.progress import compute
from fsu_dask.runtime.schedulers import scheduler
from fsu_dask.spec.annotations import Data

Method = Literal["linear", "idw"]
METHODS = get_args(Method)
LOAD_BYTES = 1 << 27  # a larger lazy result is never held whole for points in memory


def interpolate(ds: xr.Dataset, points: Data, method: Method = "linear") -> xr.Dataset:
    """The values of a result at any points, as a Dataset along the dimension "point".

    `points` are in the original coordinates, in any form that `x` may have. Named columns are
    matched by name, and others are ignored. Dask points give a lazy Dataset, and need the
    grid to fit in a worker's memory. For other points, a large lazy result is read in slabs.

    Both methods average the corners of the grid cell around a point, leaving out those that are
    NaN: "linear" is multilinear, and "idw" weights by inverse squared distance, in cell widths.
    Periodic axes wrap. A point outside the grid, or with a missing coordinate, gives NaN.
    An axis of one grid point reaches as far as its bandwidth, or without limit if rotated.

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
    aliases = dimensions.dims if dimensions.transform is None else dimensions.columns
    facts = dimensions.kinds, dimensions.calendars, dimensions.units
    axes = list(map(WantedColumn, dimensions.columns, aliases, *facts))
    table, conversions = matched_points(points, axes, "points", "the result")
    lookup, values = lookup_of(ds, dimensions), stack_fields(ds, dimensions, names)
    if table.arrays is None:
        fields, columns = _evaluate_lazily(table, conversions, lookup, values, method == "idw")
    else:
        columns = list(table.arrays)
        converted = _converted(conversions, columns)
        if isinstance(values, da.Array) and values.nbytes > LOAD_BYTES:
            fields = evaluate_by_slab(lookup, converted, values, method == "idw")
        else:
            if isinstance(values, da.Array):
                values = values.compute(scheduler=scheduler())
            fields = lookup.evaluate_on_threads(converted, values, method == "idw")

    result = xr.Dataset()
    start = 0
    for name in names:
        extra = {dim: size for dim, size in ds[name].sizes.items() if dim not in dimensions.dims}
        stop = start + math.prod(extra.values())
        data = fields[:, start:stop] if extra else fields[:, start]
        data = data.reshape(len(data), *extra.values())
        result[name] = (("point", *extra), data, ds[name].attrs)
        result.coords.update({dim: ds[dim].variable for dim in extra if dim in ds.coords})
        start = stop
    for name, column, data in zip(dimensions.columns, table.axes, columns, strict=True):
        if name not in result.variables and name not in result.dims:
            result.coords[name] = ("point", with_calendar(data, column.calendar), column.attrs)
    return result


def _converted(conversions: Sequence[Conversion], columns: Sequence[np.ndarray]) -> list[Any]:
    return [convert(column) for convert, column in zip(conversions, columns, strict=True)]


def _evaluate_block(
    conversions: Sequence[Conversion], idw: bool, lookup: Lookup, block: Any, values: np.ndarray
) -> np.ndarray:
    return lookup.evaluate(_converted(conversions, block), values, idw)


def _evaluate_lazily(
    table: Table, conversions: Sequence[Conversion], lookup: Lookup, values: Any, idw: bool
) -> tuple[Any, list[Any]]:
    """The fields at the points, and the points' own columns, as Dask arrays."""
    blocks: Any = table.blocks
    # xarray needs the length of every chunk.
    sizes = table.block_rows or compute(*(block[0].size for block in blocks), stage="counting rows")
    token = uuid.uuid4().hex
    if isinstance(values, np.ndarray):
        values = da.from_array(values, chunks=-1, name=f"grid-values-{token}")
    grid = values.rechunk(-1).to_delayed().item()

    name = f"interpolate-{token}"
    evaluate = partial(_evaluate_block, conversions, idw)
    shared = dask.delayed(lookup, pure=False, traverse=False)
    layer: dict[Any, Task] = {}
    for number, block in enumerate(blocks):
        inputs = (TaskRef(own.key) for own in (shared, block, grid))
        layer[name, number, 0] = Task((name, number, 0), evaluate, *inputs)
    graph = HighLevelGraph.from_collections(name, layer, [shared, blocks[0], grid])
    fields = da.Array(graph, name, (tuple(sizes), values.shape[-1:]), dtype=np.float64)
    columns = []
    for place, column in enumerate(table.axes):
        name = f"point-{place}-{token}"
        picks: dict[Any, Task] = {
            (name, number): Task((name, number), getitem, TaskRef(block.key), place)
            for number, block in enumerate(blocks)
        }
        graph = HighLevelGraph.from_collections(name, picks, [blocks[0]])
        columns.append(da.Array(graph, name, (tuple(sizes),), dtype=column.dtype))
    return fields, columns
