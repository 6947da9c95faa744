"""The sweep along one axis of a tensor. It knows no kernel: it runs a program of steps."""

from typing import NamedTuple

import numpy as np

from fsu_dask.core.compile import compiled, inlined
from fsu_dask.core.lanes import (
    WIDTH,
    all_zero,
    entry,
    item,
    load,
    multiply_add,
    prefetch,
    splat,
    store,
)
from fsu_dask.core.tiles import add_tile, new_tile, read_tile

RESET = 0  # empty the running sum
ABSORB = 1  # move a cell's sums to the running sum's origin, and add them
CARRY = 2  # move the running sum itself to a new origin
TAKE = 3  # make a cell's sums the running sum, as they are
EMIT = 4  # contract the running sum with a window's kernel, and add it to a grid point


class Wiring(NamedTuple):
    """A sparse linear map between channels, whose coefficients are a column of a table.

    Output `o` is the sum of `table[entry, column] * input[source]` over the
    `(entry, source)` pairs in `terms[ends[o - 1]:ends[o]]`.
    """

    ends: np.ndarray
    terms: np.ndarray


class Program(NamedTuple):
    steps: np.ndarray  # rows of (operation, cell or grid point, table column)
    shifts: np.ndarray  # the table of ABSORB and CARRY
    weights: np.ndarray  # the table of EMIT


def sweep_axis(
    source: np.ndarray,
    target: np.ndarray,
    program: Program,
    shift: Wiring,
    contraction: Wiring,
    counted: bool,
) -> None:
    """Add to `target[before, point, after, :]` the window sums of `source[before, cell, after, :]`.

    `counted` says that channel 0 counts points, so that empty cells can be skipped.
    """
    if source.size and target.size:
        _sweep(source, target, *program, *shift, *contraction, counted)


@inlined
def _combine(
    table: np.ndarray, column: int, terms: np.ndarray, first: int, last: int, tile: np.ndarray
) -> np.ndarray:
    total = splat(0.0)
    n_columns = table.shape[1]
    for term in range(first, last):
        coefficient = splat(item(table, entry(terms, 2 * term) * n_columns + column))
        total = multiply_add(coefficient, load(tile, entry(terms, 2 * term + 1) * WIDTH), total)
    return total


@inlined
def _apply(
    table: np.ndarray,
    column: int,
    ends: np.ndarray,
    terms: np.ndarray,
    tile: np.ndarray,
    result: np.ndarray,
) -> None:
    first = 0
    for channel in range(len(ends)):
        last = entry(ends, channel)
        store(result, channel * WIDTH, _combine(table, column, terms, first, last, tile))
        first = last


@compiled
def _sweep(
    source: np.ndarray,
    target: np.ndarray,
    steps: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    shift_ends: np.ndarray,
    shift_terms: np.ndarray,
    emit_ends: np.ndarray,
    emit_terms: np.ndarray,
    counted: bool,
) -> None:
    n_before, n_cells, n_after, n_in = source.shape
    n_points, n_out = target.shape[1], target.shape[3]
    cell, running, lost = new_tile(n_in), new_tile(n_in), new_tile(n_in)
    emitted = new_tile(n_out)
    reads, writes = np.empty(WIDTH, np.int64), np.empty(WIDTH, np.int64)
    zero = splat(0.0)
    for first_line in range(0, n_before * n_after, WIDTH):
        n_lanes = min(WIDTH, n_before * n_after - first_line)
        for lane in range(WIDTH):
            before, after = divmod(first_line + min(lane, n_lanes - 1), n_after)
            reads[lane] = (before * n_cells * n_after + after) * n_in
            writes[lane] = (before * n_points * n_after + after) * n_out
        empty = True
        for step in range(len(steps)):
            operation = entry(steps, 3 * step)
            index, column = entry(steps, 3 * step + 1), entry(steps, 3 * step + 2)
            if operation == EMIT:
                if not empty:
                    offset = index * n_after * n_out
                    _fetch_next_tile(target, writes, offset, n_after, n_out)
                    _apply(weights, column, emit_ends, emit_terms, running, emitted)
                    add_tile(emitted, n_out, target, writes, n_lanes, offset)
            elif operation == ABSORB:
                offset = index * n_after * n_in
                _fetch_next_tile(source, reads, offset, n_after, n_in)
                read_tile(source, reads, n_lanes, offset, n_in, cell)
                if counted and all_zero(load(cell, 0)):
                    continue
                first = 0
                for channel in range(n_in):
                    last, at = entry(shift_ends, channel), channel * WIDTH
                    moved = _combine(shifts, column, shift_terms, first, last, cell)
                    first = last
                    if empty:
                        store(running, at, moved)
                        store(lost, at, zero)
                    else:  # Kahan's compensated sum
                        old, addend = load(running, at), moved - load(lost, at)
                        new = old + addend
                        store(lost, at, (new - old) - addend)
                        store(running, at, new)
                empty = False
            elif operation == RESET:
                empty = True
            elif operation == TAKE:
                read_tile(source, reads, n_lanes, index * n_after * n_in, n_in, running)
                empty = counted and all_zero(load(running, 0))
            elif not empty:
                _apply(shifts, column, shift_ends, shift_terms, running, cell)
                for at in range(0, n_in * WIDTH, WIDTH):
                    store(running, at, load(cell, at))
                    store(lost, at, zero)


@inlined
def _fetch_next_tile(
    tensor: np.ndarray, lanes: np.ndarray, offset: int, n_after: int, n_channels: int
) -> None:
    # Along an outer axis each step lands on another page, which the processor can't foresee.
    if n_after > 4 * WIDTH:
        start = entry(lanes, 0) + offset + WIDTH * n_channels
        for line in range(n_channels):
            prefetch(tensor, start + line * WIDTH)
