"""Gaussian sums over weights on small grids: axis by axis, for eight points at a time."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fsu_dask.points.sums.proxy_weights import Chebyshev, WeightRoom, chebyshev_tables, fill_weights
from fsu_dask.points.sums.tree import Tree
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
    stay_rolled,
    store,
    store_some,
)
from fsu_dask.simd.workspace import aligned
from fsu_dask.stages.sums.channels import KernelChannels

# A step contracts one axis. It reads a product's weights if that is the last, and else a step's.
_AXIS, _KERNEL_POWER, _POWER, _SOURCE = range(4)


class _Program(NamedTuple):
    products: np.ndarray  # as `fill_weights` takes them
    steps: np.ndarray
    results: np.ndarray  # each channel's last step, or `~product` if it has no kernel


class _Tiles(NamedTuple):
    u: np.ndarray  # [axis, place], a vector each
    kernel: np.ndarray
    table: np.ndarray  # of one step
    lines: np.ndarray  # what the steps give
    starts: np.ndarray  # of each step's lines
    sizes: np.ndarray  # of the grid at hand


def products_of(channels: KernelChannels) -> list[tuple[int, ...]]:
    """The products of columns that get weights."""
    return list(dict.fromkeys(own.columns for own in channels.outputs))


def proxy_sums(
    channels: KernelChannels, tree: Tree, view: View, sizes: np.ndarray, nodes: np.ndarray,
    points: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """`[pair, channel]`, for pairs of a node and a point. Each run of a node has its `sizes`."""
    program, d, longest = _program_of(channels), sizes.shape[1], int(sizes.max())
    before = sizes.cumprod(axis=1)
    n_points, n_lines = int(before[:, -1].max()), int((before[:, -1:] // sizes).max())
    room = WeightRoom.of(len(program.products), n_lines, n_points, longest)
    width, lengths = room.by_row.shape[1], (before // sizes).max(axis=0)[program.steps[:, _AXIS]]
    ends = WIDTH * lengths.cumsum()
    memory = aligned(3 * d * width * WIDTH + int(ends[-1]))
    u, kernel, table = memory[int(ends[-1]) :].reshape(3, -1)
    tiles = _Tiles(u, kernel, table, memory, ends - WIDTH * lengths, np.empty(d, np.int64))
    sums = np.empty((len(points), len(program.results)))
    _serve(tree, view, sizes, nodes, points, program, chebyshev_tables(width), room, tiles, sums)
    return sums


@lru_cache(maxsize=16)
def _program_of(channels: KernelChannels) -> _Program:
    products, results, places = products_of(channels), [], {}
    steps: list[tuple[int, ...]] = []
    for columns, kernel_power, powers in channels.outputs:
        source = products.index(columns)
        for k in reversed(range(len(powers) if kernel_power else 0)):
            if (key := (columns, kernel_power, powers[k:])) not in places:
                places[key] = len(steps)
                steps.append((k, kernel_power, powers[k], source))
            source = places[key]
        results.append(source if kernel_power else ~source)
    most = max(map(len, products))
    table = np.array([(*own, *[-1] * (most - len(own))) for own in products], np.int64)
    return _Program(table, np.array(steps), np.array(results))


@in_place
def _serve(
    tree: Tree, view: View, sizes: np.ndarray, nodes: np.ndarray, points: np.ndarray,
    program: _Program, tables: Chebyshev, room: WeightRoom, tiles: _Tiles, sums: np.ndarray,
) -> None:  # fmt: skip
    d, n_channels, end = sizes.shape[1], len(program.results), 0
    for grid in range(len(sizes)):
        node, start = entry(nodes, end), end
        while end < len(nodes) and entry(nodes, end) == node:
            end += 1
        for k in range(d):
            stay_rolled()
            set_item(tiles.sizes, k, entry(sizes, grid * d + k))
        fill_weights(tree, node, program.products, tiles.sizes, tables, room)
        for first in range(start, end, WIDTH):
            for axis in range(d):
                _fill_kernel(tree, node, axis, tables, view, points, first, end, tiles)
            for step in range(len(program.steps)):
                _contract(program.steps, step, room.weights, tables.places.shape[1], tiles)
            for channel in range(n_channels):
                result = entry(program.results, channel)
                if result < 0:
                    total = splat(item(room.totals, ~result))
                else:
                    total = load(tiles.lines, entry(tiles.starts, result))
                store_some(sums, first * n_channels + channel, n_channels, end - first, total)


@inlined
def _contract(steps: np.ndarray, step: int, weights: np.ndarray, width: int, tiles: _Tiles) -> None:
    u, kernel, table, lines, starts, sizes = tiles
    axis, source, n_lines = entry(steps, 4 * step + _AXIS), entry(steps, 4 * step + _SOURCE), 1
    size, target = entry(sizes, axis), entry(starts, step)
    for k in range(axis):
        stay_rolled()
        n_lines *= entry(sizes, k)
    for i in range(size):
        value, at = splat(1.0), (axis * width + i) * WIDTH
        for _ in range(entry(steps, 4 * step + _KERNEL_POWER)):
            stay_rolled()
            value = value * load(kernel, at)
        for _ in range(entry(steps, 4 * step + _POWER)):
            stay_rolled()
            value = value * load(u, at)
        store(table, i * WIDTH, value)
    if axis == len(sizes) - 1:
        times_vectors(
            weights, source * n_lines * size, n_lines, size, table, 0, WIDTH, lines, target
        )
        return
    for line in range(n_lines):
        total, at = splat(0.0), entry(starts, source) + line * size * WIDTH
        for i in range(0, size * WIDTH, WIDTH):
            total = multiply_add(load(lines, at + i), load(table, i), total)
        store(lines, target + line * WIDTH, total)


@inlined
def _fill_kernel(
    tree: Tree, node: int, axis: int, tables: Chebyshev, view: View, points: np.ndarray, first: int,
    end: int, tiles: _Tiles,
) -> None:  # fmt: skip
    d, width, size = len(tiles.sizes), tables.places.shape[1], entry(tiles.sizes, axis)
    low = item(tree.boxes, 2 * d * node + axis)
    half = item(tree.boxes, 2 * d * node + d + axis) / 2 - low / 2
    for lane in range(WIDTH):  # spare ones repeat the last point
        own = axis * len(view.own) + entry(points, smaller(first + lane, end - 1))
        set_item(tiles.table, lane, low - item(view.centre, own) - item(view.error, own))
        set_item(tiles.table, WIDTH + lane, item(view.per_unit, own))
    offsets, per_unit = load(tiles.table, 0), load(tiles.table, WIDTH)
    for i in range(size):
        u = (offsets + splat(half * item(tables.places, size * width + i))) * per_unit
        store(tiles.u, (axis * width + i) * WIDTH, u)
        store(tiles.kernel, (axis * width + i) * WIDTH, exponential(u * u * splat(-0.5)))
