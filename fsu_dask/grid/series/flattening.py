"""Series that share no rows, as the columns of a table whose groups they are."""

import numpy as np

from fsu_dask.grid.series.blocks import checked
from fsu_dask.grid.series.reading import (
    PIECE,
    Cursor,
    Reader,
    finish_totals,
    join_lanes,
    read_piece,
    source_in,
)
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    address,
    item,
    lanes_below,
    larger,
    load,
    lowest_bit,
    set_item,
    smaller,
    splat,
    stay_rolled,
    store,
)
from fsu_dask.simd.packing import array_at
from fsu_dask.simd.workspace import Workspace


def flattened(reader: Reader, series: np.ndarray, workspace: Workspace) -> np.ndarray:
    """`[column, usable row]`, with the responses centred.

    A first column numbers the series that have any such rows.
    """
    n_slots = reader.n_slots
    flat = workspace.empty("flat", (n_slots, len(series) * reader.n_rows + WIDTH))
    room = workspace.empty("lanes", (n_slots * PIECE * WIDTH + reader.room,))
    return flat[:, : checked(_flatten(reader.table, series, room, flat))]


@in_place
def _flatten(block: np.ndarray, chosen: np.ndarray, room: np.ndarray, flat: np.ndarray) -> int:
    """Returns the number of rows, or -1 for a negative weight."""
    source = source_in(block, chosen, room)
    panel = array_at(address(room), (len(flat), PIECE * WIDTH), np.float64)
    fields, length, n, code = source.fields, flat.shape[1], 0, 0.0
    for series in range(len(source.series)):
        start, row = n, 0
        while row < source.n_rows:
            count = larger(smaller(PIECE, (source.n_rows - row) // WIDTH), 1)
            if read_piece(source, Cursor(series, row, count, True), panel, 0):
                return -1
            before, row = n, row + count * WIDTH
            for slot in range(1, len(panel)):
                stay_rolled()
                at = slot * length
                n = _compress(panel, slot * panel.shape[1], count, flat, at + before) - at
        join_lanes(source)
        finish_totals(source, series, 1)
        for i in range(start, n, WIDTH):  # what goes beyond the last row is overwritten later
            stay_rolled()
            store(flat, i, splat(code))
        for r in range(fields.n_responses):
            at = (1 + fields.n_axes + r) * length
            centre = splat(item(source.found, (fields.centres + r) * WIDTH))
            for i in range(at + start, at + n, WIDTH):
                stay_rolled()
                store(flat, i, load(flat, i) - centre)
        code += n > start
    return n


@inlined
def _compress(panel: np.ndarray, values: int, count: int, flat: np.ndarray, at: int) -> int:
    """Copy the usable values among so many vectors to `flat[at:]`, and return where they end."""
    for i in range(0, count * WIDTH, WIDTH):
        stay_rolled()
        usable = lanes_below(splat(0.0), load(panel, i))
        if usable == (1 << WIDTH) - 1:
            store(flat, at, load(panel, values + i))
            at += WIDTH
            continue
        while usable:
            set_item(flat, at, item(panel, values + i + lowest_bit(usable)))
            at, usable = at + 1, usable & (usable - 1)
    return at
