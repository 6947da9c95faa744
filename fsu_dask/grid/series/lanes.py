"""The kernel sums of series that share their `x`, with eight series as the lanes of a vector.

Such a tile goes from its rows to its kernel sums while it is in cache.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from fsu_dask.grid.series.blocks import checked
from fsu_dask.grid.series.boxes import MOST_ROWS, Boxes, add_boxes, boxes_of
from fsu_dask.grid.series.reading import (
    PIECE,
    Cursor,
    Reader,
    Source,
    finish_totals,
    read_piece,
    source_in,
)
from fsu_dask.simd.columns import Columns
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    VECTOR_BYTES,
    WIDTH,
    address,
    if_greater,
    instruction,
    item,
    load,
    load_apart,
    smaller,
    splat,
    stay_rolled,
    store,
    store_at,
)
from fsu_dask.simd.packing import Packer, array_at
from fsu_dask.simd.specialising import Specialised
from fsu_dask.simd.workspace import Workspace
from fsu_dask.stages.partition.cells import Axis
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sweep.many_lines import TILES, Scratch, Steps, Target, sweep_lines
from fsu_dask.stages.sweep.many_lines import Source as Lines
from fsu_dask.stages.sweep.nested import NO_STEPS, AxisSweep
from fsu_dask.stages.sweep.programs import sweep_program
from fsu_dask.stages.sweep.unrolling import code_for, share_of, unroll_if_due


class _Stage(NamedTuple):
    """The sweep along one axis, between two of a tile's tensors."""

    wired: Steps
    lines: Lines
    n_points: int
    target_at: int


class _Plan(NamedTuple):
    boxes: Boxes
    stages: np.ndarray
    sums_at: int
    n_values: int  # of the tensors
    n_points: int  # along any axis
    n_channels: int  # at any stage


_INTEGERS, _TABLE = np.empty(0, np.int64), np.empty((0, 0), np.int64)
_NO_BOXES = Boxes(_TABLE, _TABLE, _INTEGERS, _INTEGERS, np.empty((0, 0)), 0, 0)
_PLANS = Packer(_Plan(_NO_BOXES, _TABLE, 0, 0, 0, 0))
_STAGES = Packer(_Stage(NO_STEPS, Lines(TILES, 0, 0, 0), 0, 0))
_read_plan, _read_stage = _PLANS.read, _STAGES.read


class _Prepared(NamedTuple):
    table: np.ndarray
    held: list[Any]  # since the table has only addresses
    shares: list[tuple[Specialised, float]]  # of the time of compiling, which one series takes


class Tile(NamedTuple):
    """The tables and the buffers that take eight series to their kernel sums."""

    boxes: Boxes
    stages: np.ndarray
    panel: np.ndarray
    tensors: np.ndarray  # `[..., channel, lane]`: the box sums, and what each stage gives
    sums: np.ndarray  # the last of those
    scratch: Scratch


class LaneSummer:
    """Each thread is expected to sum `n_each` series, which have the rows `x`."""

    def __init__(
        self, channels: Channels, axes: Sequence[Axis], x: Columns, n_each: float,
        only_responses: bool = False,
    ) -> None:  # fmt: skip
        self._boxes, self._n_each = boxes_of(channels, axes, x, only_responses), n_each
        self._sweeps = [
            AxisSweep(sweep_program(axis, basis), wiring, axis.n_cells, len(axis.grid))
            for axis, basis, wiring in zip(axes, channels.bases, channels.wirings, strict=True)
        ]
        self._starts, sizes = _starts(channels, axes), [len(axis.grid) for axis in axes]
        self._shape = math.prod(sizes), len(channels.outputs)
        self._most = max(sizes), max(max(own.n_in, own.n_out) for own in channels.wirings)
        n_vectors = self._boxes.n_slots * len(x[0]) + 4 * (self._most[1] + WIDTH) + 1
        self.room = self._starts[-1] + WIDTH * (
            n_vectors + -(-max(sizes) // VECTOR_BYTES)
        )  # that a `Tile` takes

    def __getstate__(self) -> dict[str, Any]:
        """Another process has other addresses, and compiled code of its own."""
        return {name: value for name, value in vars(self).items() if name != "_prepared"}

    def table(self, n_series: int) -> np.ndarray:
        """That of a `Tile`, which is about to take so many series.

        The first call compiles what the job will repay, so it should come before the tasks.
        """
        # Of two threads that make it at once, both get the same.
        table, _, shares = vars(self).get("_prepared") or vars(self).setdefault(
            "_prepared", self._prepare()
        )
        for code, share in shares:
            code.count(share * n_series)
        return table

    def _prepare(self) -> _Prepared:
        sizes, stages, shares = [sweep.n_cells for sweep in self._sweeps], list[_Stage](), []
        for k, sweep in reversed(list(enumerate(self._sweeps))):
            n_before, n_after = math.prod(sizes[:k]), math.prod(sizes[k + 1 :])
            n_uses = {action: n * n_before * n_after / WIDTH for action, n in sweep.n_uses.items()}
            unroll_if_due(sweep.wiring, {action: n * self._n_each for action, n in n_uses.items()})
            codes = {action: code_for(sweep.wiring, action) for action in n_uses}
            shares += [(codes[own], share_of(sweep.wiring, own, n)) for own, n in n_uses.items()]
            cells = np.arange(sweep.n_cells) * (n_after * sweep.wiring.n_in * VECTOR_BYTES)
            start, end = self._starts[len(stages) : len(stages) + 2]
            lines = Lines(TILES, n_before, sweep.n_cells, n_after, cells=cells, start=8 * start)
            wired = sweep.wired(*(code.address for code in codes.values()))
            stages.append(_Stage(wired, lines, sweep.n_points, end))
            sizes[k] = sweep.n_points
        *_, sums_at, n_values = self._starts
        plan = _Plan(self._boxes, _STAGES.table(stages), sums_at, n_values, *self._most)
        return _Prepared(_PLANS.table([plan]), [plan, stages], shares)

    def sums(self, reader: Reader, series: np.ndarray, workspace: Workspace) -> np.ndarray:
        """`[series, place, channel]`, for those of the series that have any rows."""
        sums = workspace.empty("sums", (len(series), *self._shape))
        room = workspace.empty("lanes", (self.room + reader.room,))
        return sums[
            : checked(_sum_series(reader.table, series, self.table(len(series)), room, sums))
        ]


def fit_in_lanes(channels: Channels, axes: Sequence[Axis], n_rows: int, room: int) -> bool:
    """Whether a `LaneSummer` and one of its tiles stay within so many bytes."""
    n_slots = channels.model.n_columns + len({channel.columns for channel in channels.boxed})
    size = 8 * (_starts(channels, axes)[-1] + n_rows * (n_slots * WIDTH + channels.n_channels))
    return size <= room and n_rows <= MOST_ROWS and all(axis.n_cells for axis in axes)


def _starts(channels: Channels, axes: Sequence[Axis]) -> list[int]:
    """Of each of a tile's tensors, and then their end."""
    sizes = [axis.n_cells for axis in axes]
    starts = [0, math.prod(sizes) * channels.n_channels * WIDTH]
    for k in reversed(range(len(axes))):
        sizes[k] = len(axes[k].grid)
        starts.append(starts[-1] + math.prod(sizes) * channels.wirings[k].n_out * WIDTH)
    return starts


@in_place
def _sum_series(
    block: np.ndarray, series: np.ndarray, plan: np.ndarray, room: np.ndarray, sums: np.ndarray
) -> int:
    """Returns the number of series that have any rows, or -1 for a negative weight."""
    source = source_in(block, series, room)
    tile, size, n = tile_in(plan, source.n_rows, address(room)), sums.shape[1] * sums.shape[2], 0
    for first in range(0, len(source.series), WIDTH):
        if read_tile(source, first, tile.panel):
            return -1
        is_summed = False
        for lane in range(smaller(WIDTH, len(source.series) - first)):
            stay_rolled()
            if item(source.found, source.fields.size * WIDTH + lane) > 0:
                if not is_summed:
                    sum_tile(source, tile)
                copy_lane(address(tile.sums), lane, size, address(sums) + 8 * n * size)
                is_summed, n = True, n + 1
    return n


@inlined
def tile_in(table: np.ndarray, n_rows: int, room: int) -> Tile:
    """From the `table` of a `LaneSummer`, with its buffers from the address `room` on."""
    boxes, stages, sums_at, n_values, n_points, n_channels = _read_plan(table, 0)
    tensors = array_at(room, (n_values,), np.float64)
    sums = array_at(room + 8 * sums_at, (n_values - sums_at,), np.float64)
    panel = array_at(room + 8 * n_values, (boxes.n_slots, n_rows * WIDTH), np.float64)
    tiles = array_at(address(panel) + 8 * panel.size, (4, (n_channels + WIDTH) * WIDTH), np.float64)
    lanes = array_at(address(tiles) + 8 * tiles.size, (WIDTH,), np.int64)
    written = array_at(address(lanes) + VECTOR_BYTES, (n_points,), np.bool_)
    return Tile(boxes, stages, panel, tensors, sums, Scratch(tiles, tensors, written, lanes, lanes))


@inlined
def read_tile(source: Source, first: int, panel: np.ndarray) -> bool:
    """Read whole series, and find their totals. Returns whether a weight is negative."""
    for row in range(0, source.n_rows, PIECE):
        cursor = Cursor(first, row, smaller(PIECE, source.n_rows - row), False)
        if read_piece(source, cursor, panel, row * WIDTH):
            return True
    finish_totals(source, first, smaller(WIDTH, len(source.series) - first))
    return False


@inlined
def sum_tile(source: Source, tile: Tile) -> None:
    """From the panel to the kernel sums."""
    fields, panel, zero = source.fields, tile.panel, splat(0.0)
    size = panel.shape[1]
    for r in range(fields.n_responses):
        at = (1 + fields.n_axes + r) * size
        centre = load(source.found, (fields.centres + r) * WIDTH)
        for i in range(0, size, WIDTH):
            stay_rolled()
            value = load(panel, at + i) - centre
            store(panel, at + i, if_greater(load(panel, i), zero, value, zero))
    add_boxes(tile.boxes, panel, tile.tensors)
    for k in range(len(tile.stages)):
        wired, lines, n_points, at = _read_stage(tile.stages, k)
        _, n_before, n_cells, n_after, rows, slots, cells, start = lines
        tiles, buffer, written, first_cells, lanes = tile.scratch
        start += address(tile.tensors)
        sweep_lines(
            Lines(TILES, n_before, n_cells, n_after, rows, slots, cells, start),
            Target(TILES, tile.tensors[at:], 0),
            wired,
            Scratch(tiles, buffer, written[:n_points], first_cells, lanes),
            len(wired.contraction.ends),
        )


@inlined
def copy_lane(vectors: int, lane: int, count: int, target: int) -> None:
    """One lane of so many vectors goes into a row. Both are addresses."""
    start, whole = vectors + 8 * lane, count - count % WIDTH
    for i in range(0, whole, WIDTH):
        stay_rolled()
        store_at(target + 8 * i, load_apart(start + i * VECTOR_BYTES, VECTOR_BYTES))
    for i in range(whole, count):
        stay_rolled()
        copy_bytes(start + i * VECTOR_BYTES, target + 8 * i, 8)


@instruction(types.none)
def copy_bytes(builder: Any, source: Any, target: Any, count: Any) -> None:
    """Between two addresses."""
    source, target = (builder.inttoptr(own, ir.IntType(8).as_pointer()) for own in (source, target))
    cgutils.raw_memcpy(builder, target, source, count, 1)
