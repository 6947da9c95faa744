"""The sweep along one axis or several, in one compiled call.

Several axes go depth first, so that each finds the output of the one after it still in cache.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.runtime.resources import IN_CACHE
from fsu_dask.runtime.spool import Stored
from fsu_dask.simd.calling import call_entry, entry_of
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import VECTOR_BYTES, WIDTH, address, entry, set_item, smaller, stay_rolled
from fsu_dask.simd.packing import Packer, address_of, part
from fsu_dask.simd.tiles import n_tiles
from fsu_dask.simd.workspace import Workspace
from fsu_dask.stages.sums.wiring import AxisWiring, unchanged
from fsu_dask.stages.sweep.many_lines import (
    ROWS,
    SLOTTED_ROWS,
    TILES,
    Scratch,
    Source,
    Steps,
    Target,
    clear_tile,
    sweep_lines,
)
from fsu_dask.stages.sweep.steps import Program
from fsu_dask.stages.sweep.unrolling import ADD, ADD_COMPENSATED, CONTRACT, code_for, share_of

_NO_CELLS = np.empty(0, np.int64)


class AxisSweep(NamedTuple):
    program: Program
    wiring: AxisWiring
    n_cells: int
    n_points: int
    only_counts: bool = False  # are written to an empty tile, since its reader skips it

    @property
    def n_uses(self) -> dict[int, int]:
        """One line takes each action so often."""
        steps, shifts, _, compensated = self.program
        adding = ADD_COMPENSATED if compensated else ADD
        return {adding: shifts.n_columns, CONTRACT: len(steps) - shifts.n_columns}

    def wired(self, shift_code: int, emit_code: int) -> Steps:
        (steps, shifts, weights, compensated), wiring = self.program, self.wiring
        return Steps(
            steps, shifts.by_column(), weights.by_column(), ADD_COMPENSATED if compensated else ADD,
            wiring.shift, wiring.contraction, wiring.counted, shift_code, emit_code,
        )  # fmt: skip


class _Level(NamedTuple):
    """One axis. An *item* is a cell of all the earlier axes."""

    wired: Steps
    n_cells: int
    n_points: int
    n_empty: int  # channels that are zeroed in a tile that stays empty
    n_after: int = 1  # tiles of a cell, once the later axes are swept
    cells: np.ndarray = _NO_CELLS  # where each cell's tiles start, in bytes
    at_once: int = 0  # items
    n_boxes: int = 0  # of an item
    item_size: int = 0  # of its output
    input_at: int = 0  # among the tiles between the axes


_TABLE, _WIRING = np.empty((0, 0)), unchanged(1)
NO_STEPS = Steps(np.empty((0, 3), np.int32), _TABLE, _TABLE, 0, _WIRING, _WIRING, True, 0, 0)
_STEPS = Steps(np.empty((0, 3), np.int32), _TABLE, _TABLE, 0, _WIRING, _WIRING, True, 0, 0)
_LEVELS = Packer(_Level(_STEPS, 0, 0, 0))
_read_level = _LEVELS.read


class Tables(NamedTuple):
    """What one thread needs for a `Sweep`."""

    lines_entry: int  # the address of `sweep_lines`
    levels: np.ndarray
    scratch: Scratch
    between: np.ndarray  # the tiles between the axes
    items: np.ndarray  # [axis, (the first of those that it is at, how many are done, their number)]


class SweptCells:
    """Consecutive outer cells `[cell, tile, ...]`, in runs that needn't lie together in memory."""

    def __init__(self, *runs: Stored) -> None:
        self.runs = [np.ascontiguousarray(run, float) for run in runs]
        size = 8 * math.prod(self.runs[0].shape[1:]) if runs else 0
        starts, counts, n_cells = [], [len(run) for run in self.runs], 0
        for run in self.runs:
            starts.append(address_of(run) - size * n_cells)
            n_cells += len(run)
        self.addresses = np.array(starts, np.int64).repeat(counts) + size * np.arange(n_cells)

    def __reduce__(self) -> tuple[Any, ...]:
        return SweptCells, tuple(self.runs)


class Sweep:
    """Its tables are made once, and serve every thread. Its methods take a single axis."""

    def __init__(self, axes: Sequence[AxisSweep], workspace: Workspace) -> None:
        self.axes, self.workspace = axes, workspace
        self._levels, self._n_between = list[_Level](), 0
        self._codes, self._shares = [], []  # held here, since their machine code is freed with them
        for place, axis in enumerate(axes):
            codes = [code_for(axis.wiring, action) for action in axis.n_uses]
            level = _level_of(axis, *(code.address for code in codes))
            self._levels.append(self._nested(level, place) if len(axes) > 1 else level)
            self._codes += codes
            n_lines = lines_of(axes, place) * (WIDTH if place < len(axes) - 1 else 1)
            self._shares += [share_of(axis.wiring, a, n * n_lines) for a, n in axis.n_uses.items()]
        self._table = _LEVELS.table(self._levels)
        self._n_channels = max(max(axis.wiring.n_in, axis.wiring.n_out) for axis in axes)
        self._n_points = max(axis.n_points for axis in axes)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sweep, (self.axes, self.workspace)

    def _nested(self, level: _Level, place: int) -> _Level:
        axis, *later = self.axes[place:]
        sizes = [own.n_points for own in later]
        level = level._replace(
            n_boxes=math.prod(own.n_cells for own in self.axes[place:]),
            item_size=n_tiles([axis.n_points, *sizes]) * axis.wiring.n_out * WIDTH,
        )
        if not later:
            return level
        cell = n_tiles(sizes) * axis.wiring.n_in * WIDTH
        at_once, input_at = max(IN_CACHE // (8 * axis.n_cells * cell + 1), 1), self._n_between
        self._n_between += at_once * axis.n_cells * cell
        cells = 8 * cell * np.arange(axis.n_cells)
        return level._replace(
            n_after=n_tiles(sizes), cells=cells, at_once=at_once, input_at=input_at
        )

    def cells_to_rows(self, cells: SweptCells, first_tile: int, target: np.ndarray) -> None:
        """Add to `target[point, line, last axis]`, from each cell's tiles from `first_tile` on."""
        start, n_after = (
            first_tile * self.axes[0].wiring.n_in * VECTOR_BYTES,
            n_tiles(target.shape[1:3]),
        )
        source = Source(TILES, 1, len(cells.addresses), n_after, cells=cells.addresses, start=start)
        self._run(source, Target(ROWS, _flat(target), target.shape[2]))

    def cells_to_tiles(self, cells: SweptCells, target: np.ndarray) -> None:
        """Fill `target[point, tile]`."""
        source = Source(TILES, 1, len(cells.addresses), target.shape[1], cells=cells.addresses)
        self._run(source, Target(TILES, _flat(target)))

    def rows_to_rows(self, rows: np.ndarray, target: np.ndarray) -> None:
        """Add to `target[point, after]`, from `rows[cell, after]`."""
        source = Source(ROWS, 1, len(rows), rows.shape[1], rows.ravel())
        self._run(source, Target(ROWS, _flat(target), rows.shape[1]))

    def tables(self, n_items: float, is_direct: bool = False) -> Tables:
        """With these, one thread is about to sweep so many lines of rows, or eighths of tiles."""
        for code, share in zip(self._codes, self._shares, strict=True):
            code.count(share * n_items / WIDTH)
        last, workspace = self.axes[-1], self.workspace
        n_buffered = 0 if is_direct else (last.n_points + WIDTH) * last.wiring.n_out + WIDTH
        scratch = Scratch(
            workspace.empty("tiles", (4, (self._n_channels + WIDTH) * WIDTH)),
            workspace.empty("buffer", (n_buffered * WIDTH,)),
            np.empty(self._n_points, np.bool_),
            np.empty(WIDTH, np.int64),
            np.empty(WIDTH, np.int64),
        )
        between, items = workspace.empty("between", (self._n_between,)), (len(self.axes), 3)
        return Tables(_lines_entry(), self._table, scratch, between, np.empty(items, np.int64))

    def _run(self, source: Source, target: Target) -> None:
        if target.values.size:
            n_items = source.n_before * source.n_after * (WIDTH if source.kind == TILES else 1)
            sweep_axes(source, target, self.tables(n_items, source.kind == target.kind == TILES))


def lines_of(axes: Sequence[AxisSweep], place: int) -> int:
    """For each cell before all these axes, the one at `place` sweeps so many lines.

    Those of the last axis are rows, and the others' are tiles.
    """
    later = [axis.n_points for axis in axes[place + 1 :]]
    return math.prod(axis.n_cells for axis in axes[:place]) * (n_tiles(later) if later else 1)


@cache
def _lines_entry() -> int:
    flat, lanes = np.empty(0), np.empty(0, np.int64)
    scratch = Scratch(_TABLE, flat, np.empty(0, np.bool_), lanes, lanes)
    return entry_of(sweep_lines, Source(ROWS, 0, 0, 0), Target(ROWS, flat), _STEPS, scratch, 0)


def _level_of(axis: AxisSweep, shift_code: int, emit_code: int) -> _Level:
    n_empty = 1 if axis.only_counts else axis.wiring.n_out
    return _Level(axis.wired(shift_code, emit_code), axis.n_cells, axis.n_points, n_empty)


def _flat(array: np.ndarray) -> np.ndarray:
    if not array.flags.c_contiguous or array.dtype != np.float64:
        raise TypeError("Tiles must be contiguous float64.")
    return array.reshape(-1)


@in_place
def sweep_axes(source: Source, target: Target, tables: Tables) -> None:
    """The last axis reads the `source`, and the first writes the `target`.

    Each of the other axes takes a few `items` at a time, once the later ones have swept those.
    """
    lines_entry, levels, (tiles, buffer, written, lines, lanes), between, items = tables
    kind, count, n_cells, n_after, all_rows, all_slots, cells, start = source
    axis, last, first, done, is_ready = 0, len(levels) - 1, 0, 0, False
    while axis or done < count:
        if done == count:  # back to the axis before, whose items are now ready
            axis, is_ready = axis - 1, True
            first, done, count = _noted(items, axis)
        level = _read_level(levels, axis)
        n_items = count - done if axis == last else smaller(count - done, level.at_once)
        box, n_boxes = (first + done) * level.n_boxes, n_items * level.n_boxes
        slots, output = part(all_slots, box, n_boxes), target.values
        if axis:
            output = part(between, _read_level(levels, axis - 1).input_at, 0)
        output = part(output, done * level.item_size, n_items * level.item_size)
        if axis == last or is_ready:
            rows = part(all_rows, box * len(level.wired.shift.ends) * (kind == ROWS), 0)
            own = Source(kind, n_items, n_cells, n_after, rows, slots, cells, start)
            if axis < last:
                at = address(between) + 8 * level.input_at
                own = Source(
                    TILES, n_items, level.n_cells, level.n_after, rows, slots, level.cells, at
                )
            scratch = Scratch(tiles, buffer, part(written, 0, level.n_points), lines, lanes)
            into = Target(target.kind, output, target.row_length)
            call_entry(lines_entry, (own, into, level.wired, scratch, level.n_empty))
        elif kind == SLOTTED_ROWS and level.n_empty == 1 and _are_empty(slots):
            for at in range(0, len(output), len(level.wired.contraction.ends) * WIDTH):
                stay_rolled()
                clear_tile(address(output) + 8 * at, 1)
        else:
            _note(items, axis, first, done, count)
            axis, first = axis + 1, (first + done) * level.n_cells
            done, count = 0, n_items * level.n_cells
            continue
        done, is_ready = done + n_items, False


@inlined
def _note(items: np.ndarray, axis: int, first: int, done: int, count: int) -> None:
    set_item(items, 3 * axis, first)
    set_item(items, 3 * axis + 1, done)
    set_item(items, 3 * axis + 2, count)


@inlined
def _noted(items: np.ndarray, axis: int) -> tuple[int, int, int]:
    return entry(items, 3 * axis), entry(items, 3 * axis + 1), entry(items, 3 * axis + 2)


@inlined
def _are_empty(slots: np.ndarray) -> bool:
    for slot in range(len(slots)):
        stay_rolled()
        if entry(slots, slot):
            return False
    return True
