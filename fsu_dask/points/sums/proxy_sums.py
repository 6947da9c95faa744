"""Gaussian sums over weights on a small grid: axis by axis, for eight points at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.points.sums.views import View
from fsu_dask.simd.arithmetic import exponential, times_vectors
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    entry,
    item,
    load,
    multiply_add,
    set_item,
    smaller,
    splat,
    store,
    store_some,
)
from fsu_dask.simd.tiles import new_tile
from fsu_dask.stages.sums.channels import KernelChannels

# A step contracts one axis. It reads weights if that is the last axis, and else an earlier step.
_AXIS, _KERNEL_POWER, _POWER, _SOURCE, _TARGET, _N_LINES = range(6)


class _Grid(NamedTuple):
    weights: np.ndarray
    low: np.ndarray
    places: np.ndarray  # along each axis in turn, from its low end
    starts: np.ndarray  # of each axis's places


class _Tiles(NamedTuple):
    u: np.ndarray  # a vector for each place
    kernel: np.ndarray
    table: np.ndarray  # of one step
    lines: np.ndarray  # what the steps give


def proxy_sums(
    channels: KernelChannels, products: Sequence[tuple[int, ...]], weights: np.ndarray,
    low: np.ndarray, places: Sequence[np.ndarray], view: View, points: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """`[point, channel]`, from `weights[product of columns, *places]`."""
    sizes, results, n_lines = weights.shape[1:], [], 0
    summed = [channel for channel in channels.outputs if channel.kernel_power]
    steps: dict[tuple[object, ...], tuple[int, ...]] = {}
    for columns, kernel_power, powers in summed:
        source = products.index(columns) * math.prod(sizes)
        for k in reversed(range(len(sizes))):
            if (key := (columns, kernel_power, powers[k:])) not in steps:
                steps[key] = (
                    k,
                    kernel_power,
                    powers[k],
                    source,
                    n_lines * WIDTH,
                    math.prod(sizes[:k]),
                )
                n_lines += math.prod(sizes[:k])
            source = steps[key][_TARGET]
        results.append(source)
    grid = _Grid(weights.reshape(-1), low, np.concatenate(places), np.cumsum([0, *sizes]))
    tiles = _Tiles(*map(new_tile, (sum(sizes), sum(sizes), max(sizes), n_lines)))
    sums = np.empty((len(points), len(results)))
    _contract(grid, np.array(list(steps.values())), np.array(results), view, points, tiles, sums)
    each, totals = (
        iter(sums.T),
        dict(zip(products, weights.reshape(len(products), -1).sum(1), strict=True)),
    )
    return np.column_stack([
        next(each) if own.kernel_power else np.full(len(sums), totals[own.columns])
        for own in channels.outputs
    ])  # fmt: skip


@in_place
def _contract(
    grid: _Grid, steps: np.ndarray, results: np.ndarray, view: View, points: np.ndarray,
    tiles: _Tiles, sums: np.ndarray,
) -> None:  # fmt: skip
    d, (u, kernel, table, lines), n_channels = len(grid.low), tiles, len(results)
    for first in range(0, len(points), WIDTH):
        for axis in range(d):
            _fill_kernel(grid, axis, view, points, first, tiles)
        for step in range(0, steps.size, steps.shape[1]):
            axis, source = entry(steps, step + _AXIS), entry(steps, step + _SOURCE)
            target, n_lines = entry(steps, step + _TARGET), entry(steps, step + _N_LINES)
            start = entry(grid.starts, axis)
            size = entry(grid.starts, axis + 1) - start
            for i in range(size):
                value = splat(1.0)
                for _ in range(entry(steps, step + _KERNEL_POWER)):
                    value = value * load(kernel, (start + i) * WIDTH)
                for _ in range(entry(steps, step + _POWER)):
                    value = value * load(u, (start + i) * WIDTH)
                store(table, i * WIDTH, value)
            if axis == d - 1:
                times_vectors(grid.weights, source, n_lines, size, table, 0, WIDTH, lines, target)
                continue
            for line in range(n_lines):
                total, at = splat(0.0), source + line * size * WIDTH
                for i in range(0, size * WIDTH, WIDTH):
                    total = multiply_add(load(lines, at + i), load(table, i), total)
                store(lines, target + line * WIDTH, total)
        for channel in range(n_channels):
            total, at = load(lines, entry(results, channel)), first * n_channels + channel
            store_some(sums, at, n_channels, len(points) - first, total)


@inlined
def _fill_kernel(
    grid: _Grid, axis: int, view: View, points: np.ndarray, first: int, tiles: _Tiles
) -> None:
    for lane in range(WIDTH):  # spare ones repeat the last point
        own = axis * len(view.own) + entry(points, smaller(first + lane, len(points) - 1))
        offset = item(grid.low, axis) - item(view.centre, own) - item(view.error, own)
        set_item(tiles.table, lane, offset)
        set_item(tiles.table, WIDTH + lane, item(view.per_unit, own))
    offsets, per_unit = load(tiles.table, 0), load(tiles.table, WIDTH)
    for place in range(entry(grid.starts, axis), entry(grid.starts, axis + 1)):
        u = (offsets + splat(item(grid.places, place))) * per_unit
        store(tiles.u, place * WIDTH, u)
        store(tiles.kernel, place * WIDTH, exponential(u * u * splat(-0.5)))
