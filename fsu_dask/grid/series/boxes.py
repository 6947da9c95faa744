"""The box sums of series that share their `x`. Each row's cell and factors are found once."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.simd.columns import Columns
from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    entry,
    item,
    load,
    multiply_add,
    smaller,
    splat,
    stay_rolled,
    store,
)
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.sums.basis import Element, Frame
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sums.products import multiplied_out
from fsu_dask.stages.sums.recipe import multiply_out

_RUN = 2**10  # rows of a cell that are summed by themselves
MOST_ROWS = _RUN**2  # so that no sum has more terms than a run
_TOGETHER = 4  # channels that take the same product of columns


class Boxes(NamedTuple):
    """How the rows of a panel add up to box sums."""

    products: np.ndarray  # of the panel's slots, as in a `Recipe`
    groups: np.ndarray  # a product's slot, some of its channels, and their places among the factors
    ends: np.ndarray  # of each cell's rows in the next two
    rows: np.ndarray  # where each lies in a slot
    factors: np.ndarray
    n_channels: int
    n_slots: int


def boxes_of(channels: Channels, axes: Sequence[Axis], x: Columns, only_responses: bool) -> Boxes:
    """The rows `x` are in the order of the sweep, and may have gaps."""
    cells = [np.searchsorted(axis.high, own) for axis, own in zip(axes, x, strict=True)]
    lows = [np.append(axis.low, np.nan)[own] for axis, own in zip(axes, cells, strict=True)]
    rows = np.flatnonzero(np.logical_and.reduce(np.greater_equal(x, lows)))
    sizes = [axis.n_cells for axis in axes]
    places = np.ravel_multi_index([own[rows] for own in cells], sizes)
    rows = rows[np.argsort(places, kind="stable")]
    ends = np.bincount(places, minlength=math.prod(sizes)).cumsum()
    products, groups, elements, n_slots = _grouped(channels, only_responses)
    factors, basis = np.ones((len(elements), len(rows))), channels.basis
    for k, (axis, own) in enumerate(zip(axes, cells, strict=True)):
        # A row is a cell without width, whose sums are moved into its real cell.
        points = Frame.at(x[k][rows], np.zeros(len(rows)))
        frames = Frame.of_cells(axis.low[own[rows]], axis.high[own[rows]])
        table = basis.shift_table(points, frames, axis.bandwidth[0]).expanded()
        moves = [(each[k], Element(each[k].rate, False, 0)) for each in elements]
        factors *= table[[basis.shift_rows[move] for move in moves]]
    factors = np.ascontiguousarray(factors.T)
    return Boxes(products, groups, ends, rows * WIDTH, factors, channels.n_channels, n_slots)


@lru_cache(maxsize=16)
def _grouped(
    channels: Channels, only_responses: bool
) -> tuple[np.ndarray, np.ndarray, list[tuple[Element, ...]], int]:
    """The products, the groups, the elements of each factor, and the number of slots."""
    by_product: dict[tuple[int, ...], list[int]] = {}
    for number, channel in enumerate(channels.boxed):
        if channel.columns or not only_responses:
            by_product.setdefault(tuple(1 + k for k in channel.columns), []).append(number)
    products, slots, n_slots = multiplied_out(list(by_product), 1 + channels.model.n_columns)
    elements = [channel.factors for channel in channels.boxed]
    listed, groups = {own: k for k, own in enumerate(dict.fromkeys(elements))}, []
    for slot, numbers in zip(slots, by_product.values(), strict=True):
        for first in range(0, len(numbers), _TOGETHER):
            some = (numbers[first:] + numbers[-1:] * _TOGETHER)[:_TOGETHER]
            groups.append([slot, *some, *(listed[elements[k]] for k in some)])
    return products, np.array(groups), list(listed), n_slots


@inlined
def add_boxes(boxes: Boxes, panel: np.ndarray, cells: np.ndarray) -> None:
    """Fill `cells[cell, channel, lane]`. The sweep reads only the count of an empty one."""
    multiply_out(panel, panel.shape[1], panel.shape[1], boxes.products)
    groups, start = boxes.groups, 0
    for cell in range(len(boxes.ends)):
        end, at = entry(boxes.ends, cell), cell * boxes.n_channels * WIDTH
        store(cells, at, splat((end - start) * 1.0))
        for first in range(start, end, _RUN):
            for group in range(0, groups.size, groups.shape[1]):
                stay_rolled()
                a, b, c, d = _four_sums(boxes, group, first, smaller(first + _RUN, end), panel)
                of_a, of_b = entry(groups, group + 1) * WIDTH, entry(groups, group + 2) * WIDTH
                of_c, of_d = entry(groups, group + 3) * WIDTH, entry(groups, group + 4) * WIDTH
                if first > start:
                    a, b = a + load(cells, at + of_a), b + load(cells, at + of_b)
                    c, d = c + load(cells, at + of_c), d + load(cells, at + of_d)
                store(cells, at + of_a, a)
                store(cells, at + of_b, b)
                store(cells, at + of_c, c)
                store(cells, at + of_d, d)
        start = end


@inlined
def _four_sums(boxes: Boxes, group: int, first: int, end: int, panel: np.ndarray) -> Any:
    groups, factors = boxes.groups, boxes.factors
    values, a = entry(groups, group) * panel.shape[1], splat(0.0)
    of_a, of_b = entry(groups, group + 5), entry(groups, group + 6)
    of_c, of_d = entry(groups, group + 7), entry(groups, group + 8)
    b = c = d = a
    for i in range(first, end):
        stay_rolled()
        value, at = load(panel, values + entry(boxes.rows, i)), i * factors.shape[1]
        a = multiply_add(splat(item(factors, at + of_a)), value, a)
        b = multiply_add(splat(item(factors, at + of_b)), value, b)
        c = multiply_add(splat(item(factors, at + of_c)), value, c)
        d = multiply_add(splat(item(factors, at + of_d)), value, d)
    return a, b, c, d
