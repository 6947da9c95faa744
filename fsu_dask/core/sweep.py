"""The sweep along one axis of a tensor, many lines at a time.

Box sums and finished kernel sums are *rows*: `[..., channel]`. Between the stages, sums are
*tiles*: `[..., tile, channel, lane]`, whose lanes are neighbouring points of the last grid axis.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fsu_dask.core.bundles import (
    DEPTH,
    VECTOR_BYTES,
    add_multiple,
    fetch,
    is_nothing,
    minus,
    nothing,
    places_from,
    plus,
    put,
    side_by_side,
)
from fsu_dask.core.compile import compiled, inlined
from fsu_dask.core.lanes import WIDTH, address, entry, item, item_at, set_item, splat, store
from fsu_dask.core.steps import CARRY, EMIT, RESET, TAKE, Program, Stage
from fsu_dask.core.tiles import add_tile, read_tile, turn_block
from fsu_dask.core.unrolled import ADD, ADD_COMPENSATED, CONTRACT, run_unrolled, unrolled
from fsu_dask.core.workspace import Workspace, aligned

LINES_AT_ONCE = DEPTH * WIDTH
_BUNDLE_BYTES = DEPTH * VECTOR_BYTES
_ALL_TILES = 2**DEPTH - 1
_NO_ROWS, _NO_SLOTS, _NO_CELLS = np.empty(0), np.empty(0, np.int32), np.empty(0, np.int64)


def sweep_rows(
    rows: np.ndarray,
    slots: np.ndarray | None,
    target: np.ndarray,
    n_points: int,
    program: Program,
    stage: Stage,
    workspace: Workspace,
) -> None:
    """Fill the tiles `target[line]` from `rows[line, cell]`, or from `rows[slots[line, cell]]`."""
    shape = (len(target), (rows if slots is None else slots).shape[1], 1, n_points)
    _run(rows, slots, _NO_CELLS, target, 0, shape, program, stage, workspace)


def sweep_tiles(
    source: np.ndarray, target: np.ndarray, program: Program, stage: Stage, workspace: Workspace
) -> None:
    """Fill `target[before, point, tile]` from `source[before, cell, tile]`."""
    _check_layout(source)
    cells = _cell_addresses(source[0])
    shape = (*source.shape[:3], target.shape[1])
    _run(_NO_ROWS, None, cells, target, 0, shape, program, stage, workspace)


def sweep_into_rows(
    cells: Sequence[np.ndarray],
    target: np.ndarray,
    program: Program,
    stage: Stage,
    workspace: Workspace,
) -> None:
    """Add to the rows `target[point, line, last axis]`, from runs of cells `[cell, tile]`."""
    places = np.concatenate([_cell_addresses(run) for run in cells])
    shape = (1, len(places), cells[0].shape[1], len(target))
    _run(_NO_ROWS, None, places, target, target.shape[2], shape, program, stage, workspace)


def join_rows(
    source: np.ndarray, target: np.ndarray, program: Program, stage: Stage, workspace: Workspace
) -> None:
    """Add to the rows `target[point, after]`, from the rows `source[cell, after]`."""
    shape = (1, *source.shape[:2], len(target))
    _run(source, None, _NO_CELLS, target, source.shape[1], shape, program, stage, workspace)


def _cell_addresses(cells: np.ndarray) -> np.ndarray:
    _check_layout(cells)
    return cells.ctypes.data + cells[0].nbytes * np.arange(len(cells))


def _check_layout(array: np.ndarray) -> None:
    if not array.flags.c_contiguous or array.dtype != np.float64:
        raise TypeError("Tiles must be contiguous float64.")


@lru_cache(maxsize=16)
def _zero_tile(n_channels: int) -> np.ndarray:
    tile = aligned(n_channels * WIDTH)
    tile.fill(0)
    return tile


def _run(
    rows: np.ndarray,
    slots: np.ndarray | None,
    cells: np.ndarray,
    target: np.ndarray,
    row_length: int,
    shape: tuple[int, ...],
    program: Program,
    stage: Stage,
    workspace: Workspace,
) -> None:
    if not target.size:
        return
    n_points, tile = shape[3], (stage.n_in + WIDTH) * WIDTH
    staged = (n_points + WIDTH) * stage.n_out + WIDTH if row_length or not len(cells) else 0
    _check_layout(target)
    n_bundles = -(-shape[0] * shape[2] // (DEPTH if len(cells) else LINES_AT_ONCE))
    steps, shifts, weights, compensated = program
    adding = ADD_COMPENSATED if compensated else ADD
    shift = unrolled(stage, adding, n_bundles * shifts.n_columns)
    contraction = unrolled(stage, CONTRACT, n_bundles * (len(steps) - shifts.n_columns))
    _sweep(
        rows.reshape(-1), _NO_SLOTS if slots is None else slots.reshape(-1), cells,
        target.reshape(-1), row_length, *shape, steps, shifts.by_column, weights.by_column,
        compensated, *stage.shift, *stage.contraction, stage.counted,
        shift.address, contraction.address, _zero_tile(stage.n_out),
        *workspace.empty("tiles", (3, DEPTH * tile)),
        workspace.empty("staged", (DEPTH * staged * WIDTH,)),
        np.empty(n_points, np.bool_), *np.empty((4, LINES_AT_ONCE), np.int64),
    )  # fmt: skip


@inlined
def _combine(
    total: tuple,
    coefficients: int,
    terms: np.ndarray,
    first: int,
    last: int,
    source: tuple,
    stride: int,
) -> tuple:
    while first < last:
        coefficient = item_at(coefficients + 8 * entry(terms, 2 * first))
        total = add_multiple(
            total, coefficient, fetch(source, entry(terms, 2 * first + 1) * stride)
        )
        first += 1
    return total


@inlined
def _next_index(steps: np.ndarray, step: int) -> int:
    """The cell or grid point of the next such step, if one comes soon, for fetching it early."""
    for later in range(step + 1, min(step + 5, len(steps))):
        if entry(steps, 3 * later) == entry(steps, 3 * step):
            return entry(steps, 3 * later + 1)
    return entry(steps, 3 * step + 1)


@compiled
def _sweep(
    rows: np.ndarray,
    slots: np.ndarray,
    cells: np.ndarray,
    target: np.ndarray,
    row_length: int,
    n_before: int,
    n_cells: int,
    n_after: int,
    n_points: int,
    steps: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    compensated: bool,
    shift_ends: np.ndarray,
    shift_terms: np.ndarray,
    emit_ends: np.ndarray,
    emit_terms: np.ndarray,
    counted: bool,
    shift_code: int,
    emit_code: int,
    zero_tile: np.ndarray,
    cell_tiles: np.ndarray,
    running_tiles: np.ndarray,
    lost_tiles: np.ndarray,
    staged: np.ndarray,
    written: np.ndarray,
    lines: np.ndarray,
    lanes: np.ndarray,
    reads: np.ndarray,
    writes: np.ndarray,
) -> None:
    """The source is the tiles at `cells`, or else `rows`. A `row_length` makes the target rows.

    `shift_code` and `emit_code` are the addresses of the two wirings unrolled, or 0.
    """
    n_in, n_out = len(shift_ends), len(emit_ends)
    from_rows, n_lines = len(cells) == 0, n_before * n_after
    running, lost = side_by_side(running_tiles), side_by_side(lost_tiles)
    tile_size, staged_size = len(cell_tiles) // DEPTH, len(staged) // DEPTH
    point_stride = n_out * VECTOR_BYTES * (1 if staged_size else n_after)
    per_bundle = LINES_AT_ONCE if from_rows else DEPTH
    for first_line in range(0, n_lines, per_bundle):
        for i in range(per_bundle):  # spare lanes repeat the last line
            line = min(first_line + i, n_lines - 1)
            before, after = line // n_after, line % n_after
            lines[i] = before * n_cells * n_after + after
            writes[i] = (
                address(target) + (before * n_points * n_after + after) * n_out * VECTOR_BYTES
            )
            reads[i] = lines[i] * n_in * VECTOR_BYTES
            if staged_size:
                writes[i] = address(staged) + 8 * i * staged_size
            if from_rows:
                reads[i] = address(cell_tiles) + 8 * i * tile_size
        for point in range(n_points):
            written[point] = False
        # Unrolled code takes a tile at a time, so it must not add a repeated line again.
        n_tiles = min(-(-(n_lines - first_line) * DEPTH // per_bundle), DEPTH)
        empty, needed = True, _ALL_TILES
        for step in range(len(steps)):
            operation = entry(steps, 3 * step)
            index, column = entry(steps, 3 * step + 1), entry(steps, 3 * step + 2)
            if operation == RESET:
                empty = True
                continue
            if empty and operation in (EMIT, CARRY):
                continue
            if operation == EMIT:
                coefficients = address(weights) + 8 * column * weights.shape[1]
                point, is_new = places_from(writes, index * point_stride), not written[index]
                written[index], first = True, 0
                if emit_code:
                    coming = _next_index(steps, step)
                    for i in range(n_tiles):
                        own = writes[i] + index * point_stride
                        old = address(zero_tile) if is_new else own
                        sums = address(running_tiles) + i * VECTOR_BYTES
                        ahead = writes[i] + coming * point_stride
                        run_unrolled(emit_code, coefficients, sums, own, old, ahead)
                    continue
                for channel in range(n_out):
                    last, at = entry(emit_ends, channel), channel * VECTOR_BYTES
                    total = nothing() if is_new else fetch(point, at)
                    total = _combine(
                        total, coefficients, emit_terms, first, last, running, _BUNDLE_BYTES
                    )
                    put(point, at, total)
                    first = last
                continue
            if operation == CARRY:
                for i in range(DEPTH):
                    lanes[i] = address(cell_tiles) + 8 * i * tile_size
                cell, empty = places_from(lanes, 0), True
                for channel in range(n_in):
                    put(cell, channel * VECTOR_BYTES, fetch(running, channel * _BUNDLE_BYTES))
            else:
                empty |= operation == TAKE
                if from_rows:
                    needed = _find_rows(rows, slots, lines, index * n_after, n_in, lanes)
                    if not needed:
                        continue
                    if empty or compensated or not shift_code:
                        needed = _ALL_TILES
                    for i in range(DEPTH):
                        if needed >> i & 1:
                            read_tile(rows, lanes, i * WIDTH, n_in, cell_tiles, i * tile_size)
                cell = places_from(reads, 0 if from_rows else entry(cells, index))
                if counted and not from_rows and is_nothing(fetch(cell, 0)):
                    continue
            if operation == TAKE:
                for channel in range(n_in):
                    put(running, channel * _BUNDLE_BYTES, fetch(cell, channel * VECTOR_BYTES))
                empty = False
                continue
            coefficients = address(shifts) + 8 * column * shifts.shape[1]
            if shift_code and not empty:
                coming = 0 if from_rows else entry(cells, _next_index(steps, step))
                for i in range(n_tiles):
                    sums = address(running_tiles) + i * VECTOR_BYTES
                    rest = address(lost_tiles) + i * VECTOR_BYTES
                    own = reads[i] + (0 if from_rows else entry(cells, index))
                    if needed >> i & 1:
                        run_unrolled(shift_code, coefficients, own, sums, rest, reads[i] + coming)
                continue
            first = 0
            for channel in range(n_in):
                last, at = entry(shift_ends, channel), channel * _BUNDLE_BYTES
                moved = _combine(
                    nothing(), coefficients, shift_terms, first, last, cell, VECTOR_BYTES
                )
                first = last
                if empty:
                    put(running, at, moved)
                    if compensated:
                        put(lost, at, nothing())
                elif compensated:  # Kahan's sum
                    old, addend = fetch(running, at), minus(moved, fetch(lost, at))
                    new = plus(old, addend)
                    put(lost, at, minus(minus(new, old), addend))
                    put(running, at, new)
                else:
                    put(running, at, plus(fetch(running, at), moved))
            empty = False

        for point in range(0 if row_length else n_points):
            for channel in range(0 if written[point] else n_out):
                put(places_from(writes, point * point_stride), channel * VECTOR_BYTES, nothing())
        for i in range(DEPTH if staged_size else 0):
            line = first_line + (i * WIDTH if from_rows else i)
            if line >= n_lines:
                break
            if row_length:
                tile = line // WIDTH if from_rows else line
                n_rows = (
                    row_length if from_rows else n_lines // -(-row_length // WIDTH) * row_length
                )
                _add_to_rows(
                    staged, i * staged_size, written, n_out, target, n_rows, row_length, tile, lanes
                )
            else:
                _turn(staged, i * staged_size, n_points, n_out, target, line, n_lines - line)


@inlined
def _find_rows(
    rows: np.ndarray,
    slots: np.ndarray,
    lines: np.ndarray,
    cell: int,
    n_channels: int,
    lanes: np.ndarray,
) -> int:
    """Note where a cell of each line starts, and return a bit for each tile that holds points."""
    occupied = 0
    for i in range(LINES_AT_ONCE):
        if len(slots):
            row = entry(slots, entry(lines, i) + cell)
            occupied |= (row != 0) << i // WIDTH
        else:
            row = entry(lines, i) + cell
            occupied |= (item(rows, row * n_channels) != 0) << i // WIDTH
        set_item(lanes, i, row * n_channels)
    return occupied


@inlined
def _add_to_rows(
    staged: np.ndarray,
    start: int,
    written: np.ndarray,
    n_channels: int,
    target: np.ndarray,
    n_rows: int,
    row_length: int,
    tile: int,
    lanes: np.ndarray,
) -> None:
    """Add one tile of each point to that point's `n_rows`, which come in runs of `row_length`."""
    per_run = -(-row_length // WIDTH)
    run, first = tile // per_run, tile % per_run * WIDTH
    for lane in range(WIDTH):
        lanes[lane] = (run * row_length + first + lane) * n_channels
    for point in range(len(written)):
        if written[point]:
            at, offset = start + point * n_channels * WIDTH, point * n_rows * n_channels
            add_tile(staged, at, n_channels, target, lanes, row_length - first, offset)


@inlined
def _turn(
    staged: np.ndarray,
    start: int,
    n_points: int,
    n_channels: int,
    target: np.ndarray,
    first_line: int,
    n_lines: int,
) -> None:
    """From tiles whose lanes are lines to tiles whose lanes are grid points."""
    tile = n_channels * WIDTH
    n_tiles = -(-n_points // WIDTH)
    for at in range(start + n_points * tile, start + n_tiles * WIDTH * tile, WIDTH):
        store(staged, at, splat(0.0))
    for block in range(n_tiles):
        for channel in range(0, tile, WIDTH):
            source = start + block * WIDTH * tile + channel
            position = (first_line * n_tiles + block) * tile + channel
            turn_block(staged, source, tile, target, position, n_tiles * tile, n_lines)
