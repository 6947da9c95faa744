"""Multiplying out the channels of located points, and adding them to their cells.

The general loop makes each product for the whole batch, in memory. Specialised for a job's
products, the same pieces take a vector of points at a time, and keep its channels in registers.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.simd.columns import value_address
from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    WIDTH_BITS,
    address,
    entry,
    prefetch,
    prefetch_at,
    set_item,
    splat,
    stay_rolled,
    store,
)
from fsu_dask.simd.specialising import (
    FLOAT_ARRAY,
    INTEGER,
    INTEGER_ARRAY,
    Specialised,
    run_specialised,
    specialised_for,
)
from fsu_dask.simd.tiles import add_whole_tile
from fsu_dask.simd.tracing import Registers
from fsu_dask.simd.workspace import aligned
from fsu_dask.stages.sums.recipe import Recipe, multiply_out

_AHEAD = 24  # points whose cells are fetched before their turn
_CACHED_VALUES = 2**16  # a larger tensor is worth prefetching
_MOST_CHANNELS = 64  # that are specialised for
# Compiling takes about as long as the general loop does for this many points, of any channels.
_COMPILING = 8_000_000


class BatchShape(NamedTuple):
    """The numbers that specialised code is compiled for, besides the products."""

    size: int  # the most points in a batch, which is the length of a row
    n_rows: int
    n_channels: int
    n_axes: int
    n_columns: int
    prefetches: bool  # whether the tensor's cells are fetched early

    @classmethod
    def of(cls, recipe: Recipe, tensor: Sequence[int], n_axes: int, n_columns: int) -> "BatchShape":
        """For a `tensor` of this shape, or for parts of it."""
        is_large = math.prod(tensor) > _CACHED_VALUES
        return cls(recipe.batch_size, recipe.n_rows, tensor[-1], n_axes, n_columns, is_large)


class Batch(NamedTuple):
    """Some points on their way into the tensor."""

    shape: BatchShape
    products: np.ndarray
    rows: np.ndarray  # as `Recipe` lists them
    position: np.ndarray  # of each point's cell in the tensor
    indices: np.ndarray  # scratch, an int32 for each point
    peaks: np.ndarray  # for each vector of points, the largest count among their cells

    @classmethod
    def of(cls, recipe: Recipe, shape: BatchShape) -> "Batch":
        rows, size = recipe.new_batch()
        position = aligned(size + _AHEAD, np.zeros).view(np.int64)
        indices, peaks = aligned(size // 2).view(np.int32), np.zeros(size // WIDTH + WIDTH)
        return cls(shape, recipe.products, rows, position, indices, peaks)


def share_of(n_points: float) -> float:
    """Adding so many points by the general loop takes this share of the time of compiling."""
    return n_points / _COMPILING


def code_for(shape: BatchShape, products: np.ndarray, n_points: float) -> Specialised:
    """Return the code for such batches, if so many further points repay compiling it."""
    if shape.n_channels > _MOST_CHANNELS:
        return Specialised()
    code = specialised_for(shape, products.tobytes())
    parameters = [FLOAT_ARRAY] * 3 + [INTEGER_ARRAY] * 2 + [INTEGER] * 2
    code.compile_if_due(share_of(n_points), _deposit_from_registers, (shape, products), parameters)
    return code


@inlined
def deposit(
    code: int, batch: Batch, count: int, tensor: np.ndarray, places: np.ndarray, upcoming: int
) -> None:
    """Add `count` points, rounded up to whole vectors, by the specialised `code` unless that is 0.

    Meanwhile the columns at `places` that aren't axes are fetched, from the point `upcoming` on.
    """
    shape, products, rows, position, _, peaks = batch
    for first in range(0, _AHEAD * shape.prefetches, WIDTH):
        stay_rolled()
        _fetch_cells(tensor, position, first, shape.n_channels)
    if code:
        run_specialised(code, (
            address(rows), address(tensor), address(peaks), address(position), address(places),
            upcoming, count,
        ))  # fmt: skip
        return
    multiply_out(rows, shape.size, count, products)
    for first in range(0, count, WIDTH):
        _deposit_vector(shape, rows, first, tensor, peaks, position, places, upcoming, first)


def _deposit_from_registers(
    shape: BatchShape, products: np.ndarray, rows: Any, tensor: Any, peaks: Any, position: Any,
    places: Any, upcoming: Any, count: Any,
) -> None:  # fmt: skip
    """This order of the work is only ever traced, since it pays only with fixed products."""
    for first in range(0, count, WIDTH):
        registers = Registers(rows, first)
        store(registers, 0, splat(1.0))  # as a constant, the first row costs no multiplications
        multiply_out(registers, shape.size, WIDTH, products)
        _deposit_vector(shape, registers, 0, tensor, peaks, position, places, upcoming, first)


@inlined
def _deposit_vector(
    shape: BatchShape, rows: np.ndarray, at: int, tensor: np.ndarray, peaks: np.ndarray,
    position: np.ndarray, places: np.ndarray, upcoming: int, first: int,
) -> None:  # fmt: skip
    """Add the eight points from `first` on, whose channels begin at `rows[at]`."""
    for column in range(shape.n_axes, shape.n_columns):
        stay_rolled()
        prefetch_at(value_address(places, column, upcoming + first))
    if shape.prefetches:
        _fetch_cells(tensor, position, first + _AHEAD, shape.n_channels)
    peak = add_whole_tile(rows, at, shape.size, shape.n_channels, tensor, position, first, 0)
    set_item(peaks, first >> WIDTH_BITS, peak)


@inlined
def _fetch_cells(tensor: np.ndarray, position: np.ndarray, first: int, n_channels: int) -> None:
    """Fetch every cache line of the cells of eight points."""
    for lane in range(WIDTH):
        start, channel = entry(position, first + lane), n_channels - 1
        while channel > 0:
            stay_rolled()
            prefetch(tensor, start + channel)
            channel -= WIDTH
        prefetch(tensor, start)
