"""From points and box sums to swept outer cells in one compiled call, a group of cells at a time.

Python would find its own code out of the cache after each group, and keep other threads waiting.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.simd.calling import call_entry, entry_of
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import WIDTH, add_item, entry, item_at, larger, set_item, smaller
from fsu_dask.simd.packing import part
from fsu_dask.simd.runs import Grouping, Runs, Spans, deal_points, find_groups
from fsu_dask.simd.workspace import Workspace
from fsu_dask.stages.sums.adding import Adding, Boxes, add_runs
from fsu_dask.stages.sums.envelopes import Envelopes
from fsu_dask.stages.sums.tensor import OuterCells, PartitionTensor
from fsu_dask.stages.sweep.many_lines import ROWS, SLOTTED_ROWS, TILES, Source, Target
from fsu_dask.stages.sweep.nested import Sweep, Tables, sweep_axes

Part = tuple[int, int, int]  # the address of some rows' box sums, their first row and their end


class _Groups(NamedTuple):
    n_rows: int
    step: int  # the rows of a group
    first_cell: int  # of row 0, among those that the locators know
    n_boxes: int  # of a row
    n_last: int  # the cells of the last axis


class _Entries(NamedTuple):
    find_groups: int
    deal_points: int
    add_runs: int
    sweep_axes: int


class _Room(NamedTuple):
    """For a group's box sums, and for the points in the order of their groups."""

    values: np.ndarray
    slots: np.ndarray
    points: np.ndarray
    places: np.ndarray  # of those, as `Spans` have them


_ENTRIES: dict[tuple[bool, bool], _Entries] = {}  # by whether there are envelopes, and routing


def sum_and_sweep(
    tensor: PartitionTensor, sweep: Sweep, workspace: Workspace, outer: OuterCells, runs: Runs,
    parts: Sequence[Part], step: int, target: np.ndarray,
) -> None:  # fmt: skip
    """Fill `target[i]` from row `i` of the `outer` cells, `step` rows at a time."""
    *shape, n_channels = tensor.cell_shape
    groups = _Groups(len(target), step, outer.first, math.prod(shape), shape[-1])
    n_points, n_boxes = runs.n_points, min(step, len(target)) * groups.n_boxes
    n_held = n_boxes if parts else min(n_boxes, 2 * n_points + 1)
    n_routed = n_points * (step < len(target))
    points = workspace.empty("routed", (n_routed, runs.places.shape[1]))
    room = _Room(
        workspace.empty("cells", (n_held * n_channels,)),
        workspace.empty("slots", (n_boxes // 2 + 1,)).view(np.int32),
        points,
        Runs.of_rows([points]).places,
    )
    cells = range(outer.first, outer.first + len(target), step)
    grouping = Grouping.of(
        outer.cells.finder,
        cells,
        workspace.empty("groups", (n_routed // 2 + WIDTH,)).view(np.int32),
    )
    with tensor.adding(outer, n_held, n_points) as adding:
        tables, envelopes = sweep.tables(len(target)), tensor.recipe.envelopes
        spans, written = runs.spans, Target(TILES, target.reshape(-1))
        if (key := (envelopes is not None, n_routed > 0)) not in _ENTRIES:
            boxes, source = Boxes(room.values, 0, 0), Source(ROWS, 0, 0, 0)
            _ENTRIES[key] = _Entries(
                entry_of(find_groups, spans, grouping) if n_routed else 0,
                entry_of(deal_points, spans, grouping.groups, grouping.edges, points)
                if n_routed
                else 0,
                entry_of(add_runs, spans, adding, envelopes, boxes, True),
                entry_of(sweep_axes, source, written, tables),
            )
        table = np.array(parts, np.int64).reshape(-1, 3)
        _sum_and_sweep(
            _ENTRIES[key], groups, spans, grouping, table, room, adding, envelopes, tables, written
        )


@in_place
def _sum_and_sweep(
    entries: _Entries, groups: _Groups, spans: Spans, grouping: Grouping, parts: np.ndarray,
    room: _Room, adding: Adding, envelopes: Envelopes | None, tables: Tables, target: Target,
) -> None:  # fmt: skip
    (n_rows, step, first_cell, n_boxes, n_last), edges = groups, grouping.edges
    n_channels, row_size = adding.batch.shape.n_channels, len(target.values) // n_rows
    if len(room.points):
        call_entry(entries.find_groups, (spans, grouping))
        call_entry(entries.deal_points, (spans, grouping.groups, part(edges, 1, 0), room.points))
    for first in range(0, n_rows, step):
        count, own = smaller(step, n_rows - first), spans
        if len(room.points):
            own = Spans(
                room.places, part(edges, first // step, 1), part(edges, first // step + 1, 1)
            )
        n_points = 0
        for run in range(len(own.places)):
            n_points += entry(own.end, run) - entry(own.first, run)
        is_sparse = not len(parts) and 2 * n_points <= count * n_boxes
        for at in range(n_channels if is_sparse else count * n_boxes * n_channels):
            set_item(room.values, at, 0.0)
        for at in range(count * n_boxes if is_sparse else 0):
            set_item(room.slots, at, 0)
        start, size = (first_cell + first) * n_boxes * n_channels, count * n_boxes * n_channels
        boxes = Boxes(room.values, start, size, is_sparse, room.slots)
        call_entry(entries.add_runs, (own, adding, envelopes, boxes, True))
        _add_parts(parts, first, count, n_boxes * n_channels, room.values)
        kind = SLOTTED_ROWS if is_sparse else ROWS
        source = Source(kind, count, n_last, 1, room.values, room.slots, edges, 0)
        written = Target(TILES, part(target.values, first * row_size, count * row_size), 0)
        call_entry(entries.sweep_axes, (source, written, tables))


@inlined
def _add_parts(
    parts: np.ndarray, first: int, count: int, row_size: int, values: np.ndarray
) -> None:
    """Add what they hold of the `count` rows from `first` on."""
    for at in range(0, parts.size, 3):
        low, high = (
            larger(entry(parts, at + 1), first),
            smaller(entry(parts, at + 2), first + count),
        )
        start = entry(parts, at) + 8 * (low - entry(parts, at + 1)) * row_size
        for i in range((high - low) * row_size):
            add_item(values, (low - first) * row_size + i, item_at(start + 8 * i))
