"""The compiled sweep along one axis of a tensor, many lines at a time.

Box sums and finished kernel sums are *rows*: `[..., channel]`. Between the axes, sums are
*tiles*: `[..., tile, channel, lane]`, whose lanes are neighbouring points of the last grid axis.
"""

from typing import NamedTuple

import numpy as np

from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    VECTOR_BYTES,
    WIDTH,
    address,
    all_within,
    entry,
    item,
    load_at,
    set_item,
    smaller,
    splat,
    store_at,
)
from fsu_dask.simd.tiles import add_tile, read_tile, turn_block
from fsu_dask.stages.sums.wiring import Wiring
from fsu_dask.stages.sweep.steps import CARRY, EMIT, RESET, TAKE
from fsu_dask.stages.sweep.unrolling import CONTRACT, apply_wiring

ROWS, SLOTTED_ROWS, TILES = range(3)


class Source(NamedTuple):
    """Sums `[before, cell, after]`. A line is one `before` and one `after`."""

    kind: int
    n_before: int
    n_cells: int
    n_after: int
    rows: np.ndarray = np.empty(0)
    slots: np.ndarray = np.empty(0, np.int32)  # each cell's row, if they are slotted
    cells: np.ndarray = np.empty(0, np.int64)  # each cell's first tile, in bytes after `start`
    start: int = 0


class Target(NamedTuple):
    kind: int  # tiles are overwritten, and rows added to
    values: np.ndarray
    row_length: int = 0  # the rows along the last axis


class Steps(NamedTuple):
    """A `Program` with its `AxisWiring`."""

    steps: np.ndarray
    shifts: np.ndarray  # [column, row], like the weights
    weights: np.ndarray
    adding: int  # ADD or ADD_COMPENSATED
    shift: Wiring
    contraction: Wiring
    counted: bool
    shift_code: int  # the addresses of the two wirings unrolled, or 0
    emit_code: int


class Scratch(NamedTuple):
    tiles: np.ndarray  # a spare one, the running sum, what that has lost, and zeros
    buffer: np.ndarray  # a tile for each grid point, unless they go straight to the target
    written: np.ndarray  # whether each grid point's has been
    lines: np.ndarray  # each lane's first cell
    lanes: np.ndarray


@in_place
def sweep_lines(
    source: Source, target: Target, wired: Steps, scratch: Scratch, n_empty: int
) -> None:
    """A tile at a time: eight lines of rows, or one line of tiles.

    Of a tile that stays empty, the first `n_empty` channels are zeroed.
    """
    n_out, n_points, n_after = len(wired.contraction.ends), len(scratch.written), source.n_after
    from_rows, n_lines = source.kind != TILES, source.n_before * n_after
    is_buffered = from_rows or target.kind == ROWS
    point_stride = n_out * VECTOR_BYTES * (1 if is_buffered else n_after)
    clear_tile(address(scratch.tiles) + 3 * 8 * scratch.tiles.shape[1], n_out)
    for first_line in range(0, n_lines, WIDTH if from_rows else 1):
        for lane in range(WIDTH if from_rows else 1):  # spare lanes repeat the last line
            line = smaller(first_line + lane, n_lines - 1)
            scratch.lines[lane] = line // n_after * source.n_cells * n_after + line % n_after
        writes = address(scratch.buffer)
        if not is_buffered:
            place = first_line // n_after * n_points * n_after + first_line % n_after
            writes = address(target.values) + place * n_out * VECTOR_BYTES
        for point in range(n_points):
            scratch.written[point] = False

        _take_steps(source, wired, scratch, writes, point_stride)

        if target.kind == ROWS:
            length, tile = target.row_length, first_line // WIDTH if from_rows else first_line
            n_rows = length if from_rows else n_lines // -(-length // WIDTH) * length
            _add_to_rows(scratch, n_out, target.values, n_rows, length, tile)
            continue
        if from_rows:
            _turn(scratch, n_out, n_empty, target.values, first_line, n_lines - first_line)
            continue
        for point in range(n_points):
            clear_tile(writes + point * point_stride, 0 if scratch.written[point] else n_empty)


@inlined
def _take_steps(source: Source, wired: Steps, scratch: Scratch, writes: int, stride: int) -> None:
    """Run the program on one tile. Grid point `j` goes to the address `writes + j * stride`."""
    steps, shifts, weights, adding, shift, contraction, counted, shift_code, emit_code = wired
    tiles, _, written, lines, lanes = scratch
    n_in, spare, size = len(shift.ends), address(tiles), 8 * tiles.shape[1]
    running, lost, zeros = spare + size, spare + 2 * size, spare + 3 * size
    reads, empty, zero = source.start + lines[0] * n_in * VECTOR_BYTES, True, splat(0.0)
    for step in range(len(steps)):
        operation = entry(steps, 3 * step)
        index, column = entry(steps, 3 * step + 1), entry(steps, 3 * step + 2)
        empty |= operation in (RESET, TAKE)
        if operation == RESET or (empty and operation in (EMIT, CARRY)):
            continue
        if operation == EMIT:
            sums, ahead = writes + index * stride, writes + _next_index(steps, step) * stride
            other = sums if written[index] else zeros
            apply_wiring(
                emit_code, CONTRACT, contraction, weights, column, running, sums, other, ahead
            )
            written[index] = True
            continue
        cell = ahead = spare
        if operation == CARRY:
            _copy(running, spare, n_in)
            empty = True
        elif source.kind != TILES:
            if not _find_rows(source, lines, index * source.n_after, n_in, lanes):
                continue
            read_tile(source.rows, lanes, n_in, tiles)
        else:
            cell = reads + entry(source.cells, index)
            ahead = reads + entry(source.cells, _next_index(steps, step))
            if counted and all_within(load_at(cell), zero, zero):
                continue
        if operation == TAKE:
            _copy(cell, running, n_in)
        else:
            clear_tile(running, n_in if empty else 0)
            clear_tile(lost, n_in if empty else 0)
            apply_wiring(shift_code, adding, shift, shifts, column, cell, running, lost, ahead)
        empty = False


@inlined
def clear_tile(tile: int, n_channels: int) -> None:
    for channel in range(n_channels):
        store_at(tile + channel * VECTOR_BYTES, splat(0.0))


@inlined
def _copy(source: int, target: int, n_channels: int) -> None:
    for at in range(0, n_channels * VECTOR_BYTES, VECTOR_BYTES):
        store_at(target + at, load_at(source + at))


@inlined
def _next_index(steps: np.ndarray, step: int) -> int:
    """The cell or grid point of the next such step, if one comes soon, for fetching it early."""
    for later in range(step + 1, smaller(step + 5, len(steps))):
        if entry(steps, 3 * later) == entry(steps, 3 * step):
            return entry(steps, 3 * later + 1)
    return entry(steps, 3 * step + 1)


@inlined
def _find_rows(
    source: Source, lines: np.ndarray, cell: int, n_channels: int, lanes: np.ndarray
) -> bool:
    """Note where a cell of each line starts, and return whether any of them holds points."""
    occupied = False
    for lane in range(WIDTH):
        row = entry(lines, lane) + cell
        if source.kind == SLOTTED_ROWS:
            row = entry(source.slots, row)
            occupied |= row != 0
        else:
            occupied |= item(source.rows, row * n_channels) != 0
        set_item(lanes, lane, row * n_channels)
    return occupied


@inlined
def _add_to_rows(
    scratch: Scratch, n_channels: int, target: np.ndarray, n_rows: int, row_length: int, tile: int
) -> None:
    """Add one tile of each point to that point's `n_rows`, which come in runs of `row_length`."""
    (_, buffer, written, _, lanes), per_run = scratch, -(-row_length // WIDTH)
    run, first = tile // per_run, tile % per_run * WIDTH
    for lane in range(WIDTH):
        lanes[lane] = (run * row_length + first + lane) * n_channels
    for point in range(len(written)):
        if written[point]:
            at, offset = point * n_channels * WIDTH, point * n_rows * n_channels
            add_tile(buffer, at, WIDTH, n_channels, target, lanes, 0, row_length - first, offset)


@inlined
def _turn(
    scratch: Scratch, n_channels: int, n_empty: int, target: np.ndarray, first_line: int,
    n_lines: int,
) -> None:  # fmt: skip
    """From tiles whose lanes are lines to tiles whose lanes are grid points."""
    (_, buffer, written, _, _), tile = scratch, n_channels * WIDTH
    n_blocks = -(-len(written) // WIDTH)
    for block in range(n_blocks):
        points, n_turned = range(block * WIDTH, (block + 1) * WIDTH), n_empty
        for point in points:
            if point < len(written) and written[point]:
                n_turned = n_channels
        for point in points:
            if not (point < len(written) and written[point]):
                clear_tile(address(buffer) + 8 * point * tile, n_turned)
        for channel in range(0, n_turned * WIDTH, WIDTH):
            source = block * WIDTH * tile + channel
            position = (first_line * n_blocks + block) * tile + channel
            turn_block(buffer, source, tile, target, position, n_blocks * tile, n_lines)
