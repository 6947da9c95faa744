"""The series of a block in any memory layout, eight values at a time, with their totals.

They are read into a *panel*, `[slot, vector, lane]`. Slot 0 is one where a row is usable and zero
elsewhere, and the columns follow it.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from fsu_dask.grid.series.blocks import TOTALS_TABLE, Columns
from fsu_dask.simd.arithmetic import compensated_step
from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import (
    DOUBLE,
    INT,
    LANES,
    VECTOR,
    WIDTH,
    absolute,
    address,
    entry,
    if_greater,
    instruction,
    item,
    lanes_below,
    load,
    prefetch_at,
    set_item,
    smaller,
    splat,
    stay_rolled,
    store,
)
from fsu_dask.simd.packing import Packer, address_of, array_at
from fsu_dask.spec.model import Model
from fsu_dask.stages.sample.totals import Totals
from fsu_dask.stages.sweep.split import Variables

PIECE = 128  # vectors that are read and counted together, and stay in the nearest cache
_AHEAD = 32  # vectors
_TYPES = (DOUBLE, ir.FloatType())


class Fields(NamedTuple):
    """A model's columns, and where a row of `Totals` has what is known of them."""

    n_axes: int
    n_responses: int
    # These three are slots. For one that isn't there, that of the usable rows stands in.
    weights: int  # of all a row's copies
    counts: int
    own_weights: int  # of one copy
    width: int
    size: int
    weight: int
    squared_weight: int
    centres: int = 0
    lows: int = 0
    highs: int = 0
    lightest: int = 0
    span: int = 0

    @classmethod
    @lru_cache(maxsize=16)
    def of(cls, model: Model) -> "Fields":
        at = Totals(np.arange(width := Totals.width(model.n_responses)))
        fields = [at.sizes, at.weight, at.squared_weight]
        if model.n_responses:
            fields += [at.centres[0], at.lows[0], at.highs[0], at.lightest, at.span[0]]
        weights, weighing = model.n_columns * model.weighted, model.weighing
        counts = (1 + model.weighing_columns.start) * weighing.has_counts
        own = (weights - weighing.has_counts) * weighing.has_weights
        return cls(model.n_axes, model.n_responses, weights, counts, own, width, *map(int, fields))


class _Block(NamedTuple):
    places: np.ndarray  # of each column: its address, the bytes to the next row and series, its own
    n_rows: int
    totals: np.ndarray
    fields: Fields
    targets: np.ndarray  # the address of each other variable


_PLACES, _TARGETS = np.empty((0, 0), np.int64), np.empty(0, np.int64)
_BLOCKS = Packer(_Block(_PLACES, 0, np.empty((0, 0)), Fields(*[0] * 9), _TARGETS))
_read_block = _BLOCKS.read


class Reader:
    """A block's columns and its variables `[series, ...]`, as a `table` for compiled loops.

    Reading a series fills its row of the totals.
    """

    def __init__(self, columns: Columns, out: Variables, model: Model) -> None:
        self.columns, self.out, self.totals = columns, out, Totals(out[TOTALS_TABLE])
        self.n_rows, fields = len(columns[0]), Fields.of(model)
        self.n_slots = 1 + model.n_columns
        self.room = (fields.width + 3) * WIDTH  # that a `Source` takes
        places = [
            (address_of(own), own.strides[0], own.strides[1] * (own.shape[1] > 1), own.itemsize)
            for own in columns
        ]
        targets = np.array(
            [address_of(own) for name, own in out.items() if name != TOTALS_TABLE], np.int64
        )
        self._held = _Block(np.array(places), self.n_rows, self.totals.table, fields, targets)
        self.table = _BLOCKS.table([self._held])


class Source(NamedTuple):
    """Some series of a block, as one thread reads them."""

    places: np.ndarray
    n_rows: int
    totals: np.ndarray
    fields: Fields
    targets: np.ndarray
    series: np.ndarray  # rising
    found: np.ndarray  # a tile of totals, and what the two sums of weights have lost
    offsets: np.ndarray  # of the lanes


@inlined
def source_in(table: np.ndarray, series: np.ndarray, room: np.ndarray) -> Source:
    """From the `table` of a `Reader`. It takes the end of the `room`."""
    places, n_rows, totals, fields, targets = _read_block(table, 0)
    end, size = address(room) + 8 * (len(room) - WIDTH), (fields.width + 2) * WIDTH
    found, offsets = (
        array_at(end - 8 * size, (size,), np.float64),
        array_at(end, (WIDTH,), np.int64),
    )
    return Source(places, n_rows, totals, fields, targets, series, found, offsets)


class Cursor(NamedTuple):
    """The vectors that are read together."""

    first: int  # among the source's series
    row: int
    n_vectors: int
    is_along: bool  # the lanes are rows of one series, and otherwise series


@instruction(types.UniTuple(types.int64, WIDTH))
def _offsets(builder: Any, found: Any) -> Any:
    return tuple(builder.load(builder.gep(found, [INT(lane)])) for lane in range(WIDTH))


@instruction(LANES)
def lane_numbers(builder: Any) -> Any:
    return VECTOR([float(lane) for lane in range(WIDTH)])


@instruction(LANES)
def _load_series(builder: Any, address: Any, offsets: Any, way: Any) -> Any:
    """`way` is one for float32, plus two if the values lie side by side."""

    def loaded(kind: Any, offset: Any) -> Any:
        pointer = builder.inttoptr(builder.add(address, offset), kind.as_pointer())
        return builder.load(pointer, align=1)

    blocks, after = [builder.append_basic_block() for _ in range(4)], builder.append_basic_block()
    switch, found = builder.switch(way, blocks[0]), []
    for case, block in enumerate(blocks):
        switch.add_case(INT(case), block)
        builder.position_at_end(block)
        vector = ir.VectorType(_TYPES[case % 2], WIDTH)
        value = loaded(vector, offsets[0]) if case > 1 else vector(ir.Undefined)
        for lane, offset in enumerate(() if case > 1 else offsets):
            value = builder.insert_element(value, loaded(vector.element, offset), INT(lane))
        found.append(builder.fpext(value, VECTOR))
        builder.branch(after)
    builder.position_at_end(after)
    lanes = builder.phi(VECTOR)
    for value, block in zip(found, blocks, strict=True):
        lanes.add_incoming(value, block)
    return lanes


@inlined
def read_piece(source: Source, cursor: Cursor, panel: np.ndarray, at: int) -> bool:
    """Read to `panel[:, at:]`, and go on with the totals. Returns whether a weight is negative."""
    fields, found, size = source.fields, source.found, panel.shape[1]
    end, zero = at + cursor.n_vectors * WIDTH, splat(0.0)
    for field in range(fields.width + 2 if cursor.row == 0 else 0):
        stay_rolled()
        store(found, field * WIDTH, splat(0.0 if _is_sum(fields, field) else np.inf))
    for column in range(len(source.places)):
        _read_column(source, column, cursor, panel, at)
    if fields.counts:
        _count_copies(fields, panel, at, end)
    count = load(found, fields.size * WIDTH)
    for i in range(at, end, WIDTH):
        stay_rolled()
        count = count + load(panel, fields.counts * size + i)
    store(found, fields.size * WIDTH, count)
    least = _add_weights(fields, panel, at, end, found) if fields.weights else zero
    for r in range(fields.n_responses + (fields.n_responses > 0 and fields.n_axes == 1)):
        is_axis = r == fields.n_responses
        values = size * (1 if is_axis else 1 + fields.n_axes + r)
        lows = WIDTH * (fields.span if is_axis else fields.lows + r)
        highs = WIDTH * (fields.span + 1 if is_axis else fields.highs + r)
        low, high = load(found, lows), load(found, highs)  # the highs are negated
        for i in range(at, end, WIDTH):
            stay_rolled()
            weight = load(panel, fields.weights * size + i)
            value = if_greater(weight, zero, load(panel, values + i), splat(np.nan))
            low, high = _least(low, value), _least(high, zero - value)
        store(found, lows, low)
        store(found, highs, high)
    return lanes_below(least, zero) != 0


@inlined
def _least(known: Any, value: Any) -> Any:
    """NaN leaves it as it is."""
    return if_greater(known, value, value, known)


@inlined
def _is_sum(fields: Fields, field: int) -> bool:
    """While rows are read, all other fields are minima."""
    return field <= fields.squared_weight or field >= fields.width


@inlined
def _read_column(source: Source, column: int, cursor: Cursor, panel: np.ndarray, at: int) -> None:
    """Spare lanes repeat the last series or row. Such a row isn't usable."""
    (first, row, count, is_along), places, is_packed = cursor, source.places, True
    step, stride = entry(places, 4 * column + 1), entry(places, 4 * column + 2)
    start, itemsize = entry(places, 4 * column), entry(places, 4 * column + 3)
    for lane in range(WIDTH):
        stay_rolled()
        series = entry(
            source.series, smaller(first + lane * (not is_along), len(source.series) - 1)
        )
        offset = series * stride + smaller(row + lane * is_along, source.n_rows - 1) * step
        set_item(source.offsets, lane, offset)
        is_packed &= offset == entry(source.offsets, 0) + lane * itemsize
    offsets, way = _offsets(source.offsets), (itemsize == 4) + 2 * is_packed
    n_lanes, values = source.n_rows - row if is_along else WIDTH, (1 + column) * panel.shape[1]
    is_there = if_greater(splat(n_lanes * 1.0), lane_numbers(), splat(1.0), splat(0.0))
    step *= WIDTH if is_along else 1
    for i in range(at, at + count * WIDTH, WIDTH):
        stay_rolled()
        prefetch_at(start + _AHEAD * step + offsets[WIDTH - 1])
        value = _load_series(start, offsets, way)
        store(panel, values + i, value)
        usable = load(panel, i) if column else is_there
        store(panel, i, if_greater(splat(np.inf), absolute(value), usable, splat(0.0)))
        start += step


@inlined
def _count_copies(fields: Fields, panel: np.ndarray, at: int, end: int) -> None:
    """A row that never occurred isn't usable, and one that isn't usable has no copies or weight."""
    zero, size = splat(0.0), panel.shape[1]
    for i in range(at, end, WIDTH):
        stay_rolled()
        count = if_greater(load(panel, i), zero, load(panel, fields.counts * size + i), zero)
        store(panel, i, if_greater(count, zero, splat(1.0), zero))
        own = if_greater(count, zero, load(panel, fields.own_weights * size + i), zero)
        store(panel, fields.counts * size + i, count)
        store(panel, fields.own_weights * size + i, own)
        store(panel, fields.weights * size + i, count * own)


@inlined
def _add_weights(fields: Fields, panel: np.ndarray, at: int, end: int, found: np.ndarray) -> Any:
    """Those of rows that aren't usable become zero. Returns the least."""
    zero, weights = splat(0.0), fields.weights * panel.shape[1]
    plain, squares, least, lightest = zero, zero, zero, splat(np.inf)
    for i in range(at, end, WIDTH):
        stay_rolled()
        w = if_greater(load(panel, i), zero, load(panel, weights + i), zero)
        store(panel, weights + i, w)
        own = load(panel, fields.own_weights * panel.shape[1] + i)
        plain, squares, least = plain + w, squares + w * own, _least(least, w)
        lightest = _least(lightest, if_greater(w, zero, own, splat(np.inf)))
    for k in range(2):
        total = (fields.squared_weight if k else fields.weight) * WIDTH
        lost = (fields.width + k) * WIDTH
        new, error = compensated_step(
            load(found, total), load(found, lost), squares if k else plain
        )
        store(found, total, new)
        store(found, lost, error)
    if fields.n_responses:
        place = fields.lightest * WIDTH
        store(found, place, _least(load(found, place), lightest))
    return least


@inlined
def join_lanes(source: Source) -> None:
    """They have all been rows of one series, whose totals go into the first."""
    found = source.found
    for field in range(source.fields.width):
        total, is_sum = item(found, field * WIDTH), _is_sum(source.fields, field)
        for lane in range(1, WIDTH):
            stay_rolled()
            value = item(found, field * WIDTH + lane)
            total = total + value if is_sum else value if value < total else total
        set_item(found, field * WIDTH, total)


@inlined
def finish_totals(source: Source, first: int, n_lanes: int) -> None:
    """Once all rows are read, `found` becomes a tile of `Totals`, and goes into their table."""
    fields, found, zero, nan = source.fields, source.found, splat(0.0), splat(np.nan)
    if not fields.weights:
        store(found, fields.weight * WIDTH, load(found, fields.size * WIDTH))
        store(found, fields.squared_weight * WIDTH, load(found, fields.size * WIDTH))
    weight = load(found, fields.weight * WIDTH)
    for field in range(fields.lows, fields.width if fields.n_responses else 0):
        stay_rolled()
        value = load(found, field * WIDTH)
        if fields.highs <= field < fields.lightest or field == fields.span + 1:
            value = zero - value
        if field == fields.lightest and not fields.weights:
            value = splat(1.0)
        if field >= fields.span and fields.n_axes > 1:
            value = nan
        store(found, field * WIDTH, if_greater(weight, zero, value, nan))
    for r in range(fields.n_responses):
        low, high = load(found, (fields.lows + r) * WIDTH), load(found, (fields.highs + r) * WIDTH)
        centre = if_greater(low, zero, low, _least(zero, high))
        store(found, (fields.centres + r) * WIDTH, centre)
    for lane in range(n_lanes):
        at = entry(source.series, first + lane) * fields.width
        for field in range(fields.width):
            stay_rolled()
            set_item(source.totals, at + field, item(found, field * WIDTH + lane))
