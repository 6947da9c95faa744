"""The sweep of a single line. Its vectors run across steps, for want of neighbouring lines."""

import numpy as np

from fsu_dask.core.compile import compiled, inlined
from fsu_dask.core.lanes import WIDTH, entry, item, load, multiply_add, set_item, splat, store
from fsu_dask.core.steps import ABSORB, CARRY, EMIT, TAKE, Program, Stage
from fsu_dask.core.tiles import add_tile, read_tile, turn_block
from fsu_dask.core.workspace import Workspace


def sweep_line(
    source: np.ndarray, target: np.ndarray, program: Program, stage: Stage, workspace: Workspace
) -> None:
    """Add to `target[point, channel]` the window sums of `source[cell, channel]`."""
    if not (source.size and target.size):
        return
    steps, shifts, weights, _ = program
    n_in, n_out = stage.n_in, stage.n_out
    width = n_in + -n_in % WIDTH
    moved = workspace.empty("moved", (shifts.shape[1], width))
    windows = workspace.zeros("windows", (weights.shape[1], width))
    tiles = workspace.empty("tiles", (2, (max(n_in, n_out) + WIDTH) * WIDTH))
    tiles.fill(0)  # their spare channels reach the padding of the rows
    lanes, state = np.empty((2, WIDTH), np.int64), np.zeros((3, width))
    cell_of, point_of = np.zeros(len(moved), np.int64), np.zeros(len(windows), np.int64)
    _note_indices(steps, cell_of, point_of)
    own = np.empty(0, np.int64)
    _map_rows(source, cell_of, n_in, shifts, *stage.shift, moved, own, *tiles, *lanes)
    _accumulate(steps, source, moved, shifts, *stage.shift, windows, *state)
    _map_rows(windows, own, n_in, weights, *stage.contraction, target, point_of, *tiles, *lanes)


@compiled
def _note_indices(steps: np.ndarray, cell_of: np.ndarray, point_of: np.ndarray) -> None:
    for step in range(0, steps.size, 3):
        if entry(steps, step) == ABSORB:
            set_item(cell_of, entry(steps, step + 2), entry(steps, step + 1))
        elif entry(steps, step) == EMIT:
            set_item(point_of, entry(steps, step + 2), entry(steps, step + 1))


@inlined
def _coefficients(table: np.ndarray, at: int, spare: np.ndarray) -> np.ndarray:
    if at + WIDTH <= table.size:
        return load(table, at)
    for lane in range(table.size - at):
        set_item(spare, lane, item(table, at + lane))
    return load(spare, 0)


@compiled
def _map_rows(
    source: np.ndarray,
    source_rows: np.ndarray,
    n_in: int,
    table: np.ndarray,
    ends: np.ndarray,
    terms: np.ndarray,
    target: np.ndarray,
    target_rows: np.ndarray,
    tile: np.ndarray,
    mapped: np.ndarray,
    reads: np.ndarray,
    writes: np.ndarray,
) -> None:
    """For each column of `table`, map its source row and add that to its target row.

    Without `source_rows` or `target_rows` the row is the column's own, and a target is replaced.
    """
    n_columns, spare = table.shape[1], tile[n_in * WIDTH :]
    for column in range(0, n_columns, WIDTH):
        for lane in range(WIDTH):
            own = min(column + lane, n_columns - 1)
            row = entry(source_rows, own) if len(source_rows) else own
            set_item(reads, lane, row * source.shape[1])
            if len(target_rows):
                set_item(writes, lane, entry(target_rows, own) * target.shape[1])
        read_tile(source, reads, 0, n_in, tile, 0)
        term = 0
        for channel in range(len(ends)):
            total = splat(0.0)
            while term < entry(ends, channel):
                factors = _coefficients(table, entry(terms, 2 * term) * n_columns + column, spare)
                total = multiply_add(factors, load(tile, entry(terms, 2 * term + 1) * WIDTH), total)
                term += 1
            store(mapped, channel * WIDTH, total)
        if len(target_rows):
            add_tile(mapped, 0, len(ends), target, writes, n_columns - column, 0)
            continue
        width = target.shape[1]
        for at in range(0, width, WIDTH):
            position = column * width + at
            turn_block(mapped, at * WIDTH, WIDTH, target, position, width, n_columns - column)


@compiled
def _accumulate(
    steps: np.ndarray,
    source: np.ndarray,
    moved: np.ndarray,
    shifts: np.ndarray,
    ends: np.ndarray,
    terms: np.ndarray,
    windows: np.ndarray,
    running: np.ndarray,
    lost: np.ndarray,
    carried: np.ndarray,
) -> None:
    """Run the steps on cells that are `moved` already, and leave the windows uncontracted."""
    n_in, width = len(ends), len(running)
    for step in range(0, steps.size, 3):
        operation, index, column = (
            entry(steps, step),
            entry(steps, step + 1),
            entry(steps, step + 2),
        )
        if operation == EMIT:
            for at in range(0, width, WIDTH):
                own = column * width + at
                store(windows, own, load(windows, own) + load(running, at))
        elif operation == ABSORB:
            for at in range(0, width if item(source, index * n_in) else 0, WIDTH):  # Kahan's sum
                old, addend = load(running, at), load(moved, column * width + at) - load(lost, at)
                store(running, at, old + addend)
                store(lost, at, ((old + addend) - old) - addend)
        else:
            for at in range(0, width, WIDTH):
                store(carried, at, load(running, at))
                store(lost, at, splat(0.0))
            term = 0
            for channel in range(n_in):
                total = item(source, index * n_in + channel) if operation == TAKE else 0.0
                while operation == CARRY and term < entry(ends, channel):
                    factor = item(shifts, entry(terms, 2 * term) * shifts.shape[1] + column)
                    total += factor * item(carried, entry(terms, 2 * term + 1))
                    term += 1
                set_item(running, channel, total)
