"""The sweep of a single line. Its vectors run across steps, for want of neighbouring lines."""

from typing import NamedTuple

import numpy as np

from fsu_dask.simd.arithmetic import compensated_step
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    address,
    entry,
    item,
    larger,
    load,
    set_item,
    smaller,
    splat,
    store,
)
from fsu_dask.simd.tiles import add_tile, new_tiles, read_tile, turn_block
from fsu_dask.simd.workspace import Workspace
from fsu_dask.stages.sums.coefficients import Coefficients, Packing, write_columns
from fsu_dask.stages.sums.wiring import AxisWiring, Wiring
from fsu_dask.stages.sweep.steps import ABSORB, CARRY, EMIT, RESET, TAKE, Program
from fsu_dask.stages.sweep.unrolling import wired_sum

_BLOCK = 256  # cells that are moved together, and stay in cache


class Mapping(NamedTuple):
    """What it takes to apply a wiring to eight columns of its coefficients at once."""

    coefficients: Packing
    wiring: Wiring
    index_of: np.ndarray  # each column's cell or grid point
    factors: np.ndarray
    tile: np.ndarray
    mapped: np.ndarray
    reads: np.ndarray


def sweep_line(
    source: np.ndarray,
    target: np.ndarray,
    program: Program,
    wiring: AxisWiring,
    workspace: Workspace,
) -> None:
    """Add to `target[point, channel]` the window sums of `source[cell, channel]`."""
    if not (source.size and target.size):
        return
    steps, shifts, weights, _ = program
    width = wiring.n_in + -wiring.n_in % WIDTH
    windows = workspace.zeros("windows", (weights.n_columns, width))
    index_of = np.zeros(shifts.n_columns + weights.n_columns + 1, np.int32)
    highest = _note_indices(steps, shifts.n_columns, index_of)
    moved, sums = workspace.empty("moved", (_BLOCK, width)), workspace.zeros("running", (3, width))
    moving = mapping_of(shifts, wiring.shift, wiring.n_in, index_of)
    carried = sums[2] if highest >= CARRY else None
    _accumulate(steps, source, moving, windows, moved, sums[0], sums[1], carried)
    contract_windows(windows, weights, wiring, index_of[shifts.n_columns :], target)


def contract_windows(
    windows: np.ndarray, weights: Coefficients, wiring: AxisWiring, points: np.ndarray,
    target: np.ndarray,
) -> None:  # fmt: skip
    """Contract each `windows[i]` with its kernel, and add that to `target[points[i]]`."""
    mapping = mapping_of(
        weights, wiring.contraction, wiring.n_in, points.astype(np.int32, copy=False)
    )
    writes = np.empty(WIDTH, np.int64)
    _contract(windows, wiring.n_in, mapping, target.reshape(-1), target.shape[1], writes)


def mapping_of(table: Coefficients, wiring: Wiring, n_in: int, index_of: np.ndarray) -> Mapping:
    factors, tile, mapped = new_tiles(n_rows := table.n_rows, n_in, len(wiring.ends))
    factors, reads = np.ndarray((n_rows, WIDTH), float, factors), np.empty(WIDTH, np.int64)
    return Mapping(table.packing, wiring, index_of, factors, tile, mapped, reads)


@in_place
def _note_indices(steps: np.ndarray, n_shifts: int, index_of: np.ndarray) -> int:
    """Note the cell of each column of the shifts, and then the grid point of each of the weights.

    Returns the highest of the other operations.
    """
    highest = RESET
    for step in range(0, steps.size, 3):
        operation, column = entry(steps, step), entry(steps, step + 2)
        place = column + n_shifts * (operation == EMIT)
        is_used = (operation == EMIT) | (operation == ABSORB)
        set_item(index_of, place if is_used else len(index_of) - 1, entry(steps, step + 1))
        highest = larger(highest, operation * (operation != EMIT))
    return highest


@inlined
def map_tile(mapping: Mapping, source: np.ndarray, n_in: int, column: int) -> None:
    """Apply the wiring to the rows at `reads`, each with the coefficients of its own column."""
    coefficients, wiring, _, factors, tile, mapped, reads = mapping
    write_columns(coefficients, column, factors, 0)
    read_tile(source, reads, n_in, tile)
    for channel in range(len(wiring.ends)):
        total = wired_sum(wiring, channel, factors, 0, True, address(tile), splat(0.0))
        store(mapped, channel * WIDTH, total)


@in_place
def _accumulate(
    steps: np.ndarray, source: np.ndarray, mapping: Mapping, windows: np.ndarray,
    moved: np.ndarray, running: np.ndarray, lost: np.ndarray, carried: np.ndarray | None,
) -> None:  # fmt: skip
    """Run the steps, moving cells a block at a time, and leave the windows uncontracted."""
    n_in, width, first = source.shape[1], len(running), -_BLOCK
    for step in range(0, steps.size, 3):
        operation = entry(steps, step)
        index, column = entry(steps, step + 1), entry(steps, step + 2)
        if operation == EMIT:
            for at in range(0, width, WIDTH):
                window = column * width + at
                store(windows, window, load(windows, window) + load(running, at))
        elif operation == ABSORB:
            if not first <= column < first + _BLOCK:
                first = column
                _move_block(mapping, source, first, moved)
            for at in range(0, width if item(source, index * n_in) else 0, WIDTH):
                addend = load(moved, (column - first) * width + at)
                total, error = compensated_step(load(running, at), load(lost, at), addend)
                store(running, at, total)
                store(lost, at, error)
        else:
            for at in range(0, width, WIDTH):
                if carried is not None:
                    store(carried, at, load(running, at))
                store(running, at, splat(0.0))
                store(lost, at, splat(0.0))
            if carried is not None:  # Numba compiles this only for the programs that need it
                _restart(operation, source, index, mapping, column, carried, running)


@inlined
def _move_block(mapping: Mapping, source: np.ndarray, first: int, moved: np.ndarray) -> None:
    """Fill `moved[i]` with the cell of column `first + i`, about the running sum's origin."""
    (coefficients, _, index_of, _, _, mapped, reads), width = mapping, moved.shape[1]
    n_in, last = source.shape[1], coefficients.values.shape[1] - 1
    for place in range(0, smaller(_BLOCK, last + 1 - first), WIDTH):
        for lane in range(WIDTH):
            set_item(reads, lane, entry(index_of, smaller(first + place + lane, last)) * n_in)
        map_tile(mapping, source, n_in, first + place)
        for at in range(0, width, WIDTH):
            turn_block(mapped, at * WIDTH, WIDTH, moved, place * width + at, width, WIDTH)


@inlined
def _restart(
    operation: int, source: np.ndarray, cell: int, mapping: Mapping, column: int,
    carried: np.ndarray, running: np.ndarray,
) -> None:  # fmt: skip
    """Set the running sum to what it is after a TAKE or a CARRY."""
    (ends, terms), shifts, term = mapping.wiring, mapping.coefficients.values, 0
    for channel in range(len(ends)):
        total = item(source, cell * len(ends) + channel) if operation == TAKE else 0.0
        while operation == CARRY and term < entry(ends, channel):
            # Only exponentials are carried, and their tables are written out.
            factor = item(shifts, entry(terms, 2 * term) * shifts.shape[1] + column)
            total += factor * item(carried, entry(terms, 2 * term + 1))
            term += 1
        set_item(running, channel, total)


@in_place
def _contract(
    windows: np.ndarray, n_in: int, mapping: Mapping, target: np.ndarray, n_out: int,
    writes: np.ndarray,
) -> None:  # fmt: skip
    """The `target` is flat, as in `add_points`, so that both use one compiled `add_whole_tile`."""
    n_windows, width = windows.shape
    _, _, index_of, _, _, mapped, reads = mapping
    for column in range(0, n_windows, WIDTH):
        for lane in range(WIDTH):
            window = smaller(column + lane, n_windows - 1)
            set_item(reads, lane, window * width)
            set_item(writes, lane, entry(index_of, window) * n_out)
        map_tile(mapping, windows, n_in, column)
        add_tile(mapped, 0, WIDTH, n_out, target, writes, 0, n_windows - column, 0)
