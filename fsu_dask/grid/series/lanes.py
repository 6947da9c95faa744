"""The kernel sums of series that share their `x`, with eight series as the lanes of a vector.

Such a tile goes from its rows to its kernel sums while it is in cache.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from fsu_dask.grid.series.blocks import check_weights
from fsu_dask.grid.series.boxes import MOST_ROWS, Boxes, add_boxes, boxes_of
from fsu_dask.grid.series.reading import PIECE, Cursor, Source, finish_totals, read_piece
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
from fsu_dask.simd.packing import Packer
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
    """The sweep along one axis, between two places in a tile's `room`."""

    wired: Steps
    lines: Lines
    n_points: int
    target_at: int


_INTEGERS, _TABLE = np.empty(0, np.int64), np.empty((0, 0), np.int64)
_BOXES = Packer(Boxes(_TABLE, _TABLE, _INTEGERS, _INTEGERS, np.empty((0, 0)), 0, 0))
_STAGES = Packer(_Stage(NO_STEPS, Lines(TILES, 0, 0, 0), 0, 0))
_read_boxes, _read_stage = _BOXES.read, _STAGES.read


class _Tables(NamedTuple):
    boxes: np.ndarray
    stages: np.ndarray
    held: list[_Stage]  # since the table has only their addresses
    shares: list[tuple[Specialised, float]]  # of the time of compiling, which one series takes


class Tile(NamedTuple):
    """The tables and the buffers that take eight series to their kernel sums."""

    boxes: np.ndarray
    stages: np.ndarray
    sums_at: int
    panel: np.ndarray
    room: np.ndarray  # tensors `[..., channel, lane]`: the box sums, and what each stage gives
    scratch: Scratch


class LaneSummer:
    """Each thread is expected to sum `n_each` series."""

    def __init__(
        self, channels: Channels, axes: Sequence[Axis], x: Columns, n_each: float,
        only_responses: bool = False,
    ) -> None:  # fmt: skip
        self._boxes, self._n_each = boxes_of(channels, axes, x, only_responses), n_each
        self._sweeps = [
            AxisSweep(sweep_program(axis, basis), wiring, axis.n_cells, len(axis.grid))
            for axis, basis, wiring in zip(axes, channels.bases, channels.wirings, strict=True)
        ]
        self._starts = _starts(channels, axes)
        self._shape = math.prod(len(axis.grid) for axis in axes), len(channels.outputs)
        self._n_points = max(len(axis.grid) for axis in axes)
        self._n_channels = max(max(own.n_in, own.n_out) for own in channels.wirings)

    def __getstate__(self) -> dict[str, Any]:
        """Another process has other addresses, and compiled code of its own."""
        return {name: value for name, value in vars(self).items() if name != "_tables"}

    def prepare(self) -> _Tables:
        """Compile what the job will repay. Call it before the tasks, which would wait for that."""
        if tables := vars(self).get("_tables"):
            return tables
        sizes, stages, shares = [sweep.n_cells for sweep in self._sweeps], [], []
        for k, (start, end) in zip(
            reversed(range(len(sizes))), pairwise(self._starts[:-1]), strict=True
        ):
            sweep, n_before, n_after = (
                self._sweeps[k],
                math.prod(sizes[:k]),
                math.prod(sizes[k + 1 :]),
            )
            n_uses = {action: n * n_before * n_after / WIDTH for action, n in sweep.n_uses.items()}
            unroll_if_due(sweep.wiring, {action: n * self._n_each for action, n in n_uses.items()})
            codes = {action: code_for(sweep.wiring, action) for action in n_uses}
            shares += [(codes[own], share_of(sweep.wiring, own, n)) for own, n in n_uses.items()]
            cells = np.arange(sweep.n_cells) * (n_after * sweep.wiring.n_in * VECTOR_BYTES)
            lines = Lines(TILES, n_before, sweep.n_cells, n_after, cells=cells, start=8 * start)
            wired = sweep.wired(*(code.address for code in codes.values()))
            stages.append(_Stage(wired, lines, sweep.n_points, end))
            sizes[k] = sweep.n_points
        tables = _Tables(_BOXES.table([self._boxes]), _STAGES.table(stages), stages, shares)
        return vars(self).setdefault("_tables", tables)  # another thread may be using its own

    def tile(self, source: Source, workspace: Workspace) -> Tile:
        (boxes, stages, _, shares), (*_, sums_at, size) = self.prepare(), self._starts
        for code, share in shares:
            code.count(share * len(source.series))
        tiles = workspace.empty("tiles", (4, (self._n_channels + WIDTH) * WIDTH))
        room, lanes = workspace.empty("cells", (size,)), np.empty(WIDTH, np.int64)
        scratch = Scratch(tiles, room, np.empty(self._n_points, np.bool_), lanes, lanes)
        panel = workspace.empty("panel", (self._boxes.n_slots, source.n_rows * WIDTH))
        return Tile(boxes, stages, sums_at, panel, room, scratch)

    def sums(self, source: Source, workspace: Workspace) -> np.ndarray:
        """`[series, place, channel]`, for those of the series that have any rows."""
        sums = workspace.empty("sums", (len(source.series), *self._shape))
        n = _sum_series(source, self.tile(source, workspace), sums)
        check_weights(n)
        return sums[:n]


def fit_in_lanes(channels: Channels, axes: Sequence[Axis], n_rows: int, room: int) -> bool:
    """Whether a `LaneSummer` and one of its tiles stay within so many bytes."""
    n_slots = channels.model.n_columns + len({channel.columns for channel in channels.boxed})
    size = 8 * (_starts(channels, axes)[-1] + n_rows * (n_slots * WIDTH + channels.n_channels))
    return size <= room and n_rows <= MOST_ROWS and all(axis.n_cells for axis in axes)


def _starts(channels: Channels, axes: Sequence[Axis]) -> list[int]:
    """Of each tensor in a tile's `room`, and then its size."""
    sizes = [axis.n_cells for axis in axes]
    starts = [0, math.prod(sizes) * channels.n_channels * WIDTH]
    for k in reversed(range(len(axes))):
        sizes[k] = len(axes[k].grid)
        starts.append(starts[-1] + math.prod(sizes) * channels.wirings[k].n_out * WIDTH)
    return starts


@in_place
def _sum_series(source: Source, tile: Tile, sums: np.ndarray) -> int:
    """Returns the number of series that have any rows, or -1 for a negative weight."""
    size, n = sums.shape[1] * sums.shape[2], 0
    for first in range(0, len(source.series), WIDTH):
        if read_tile(source, first, tile.panel):
            return -1
        is_summed = False
        for lane in range(smaller(WIDTH, len(source.series) - first)):
            stay_rolled()
            if item(source.found, source.fields.size * WIDTH + lane) > 0:
                if not is_summed:
                    sum_tile(source, tile)
                copy_lane(
                    address(tile.room) + 8 * tile.sums_at, lane, size, address(sums) + 8 * n * size
                )
                is_summed, n = True, n + 1
    return n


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
        at, centre = (
            (1 + fields.n_axes + r) * size,
            load(source.found, (fields.centres + r) * WIDTH),
        )
        for i in range(0, size, WIDTH):
            stay_rolled()
            value = load(panel, at + i) - centre
            store(panel, at + i, if_greater(load(panel, i), zero, value, zero))
    add_boxes(_read_boxes(tile.boxes, 0), panel, tile.room)
    for k in range(len(tile.stages)):
        wired, lines, n_points, at = _read_stage(tile.stages, k)
        _, n_before, n_cells, n_after, rows, slots, cells, start = lines
        tiles, buffer, written, first_cells, lanes = tile.scratch
        sweep_lines(
            Lines(
                TILES, n_before, n_cells, n_after, rows, slots, cells, address(tile.room) + start
            ),
            Target(TILES, tile.room[at:], 0),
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
