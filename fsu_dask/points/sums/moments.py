"""The box sums of one piece of each window about its frame's origin, for many frames in a call."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from fsu_dask.points.sums.range_sums import Boxes, RangeRoom, add_range_sums
from fsu_dask.points.sums.tree import END, FIRST, LEAF, NEXT, Tree
from fsu_dask.simd.arithmetic import ROW_STEP, exponential
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    DOUBLE,
    INT,
    WIDTH,
    entry,
    if_greater,
    instruction,
    item,
    load,
    set_item,
    smaller,
    splat,
    stay_rolled,
    store,
)
from fsu_dask.simd.tiles import add_tile
from fsu_dask.simd.workspace import aligned
from fsu_dask.stages.sums.channels import Channels
from fsu_dask.stages.sums.recipe import Recipe, multiply_out

LARGEST_EXPONENT = 600.0  # of all axes' exponentials together
_BATCH_POINTS = 2**16  # whose moments are held at once, unless one frame has more
_LOW, _HIGH, _ORIGIN, _UNIT = range(4)  # of a frame. The first two bound all its boxes.
_NO_ENVELOPES = np.empty((0, 3), np.int64), np.empty((0, 4))


@instruction(types.float64)
def _next_up(builder: Any, value: Any) -> Any:
    """`np.nextafter(value, np.inf)`, without a call."""
    bits = builder.bitcast(builder.fadd(value, DOUBLE(0.0)), INT)  # a zero loses its sign
    step = builder.or_(builder.ashr(bits, INT(63)), INT(1))
    is_last = builder.fcmp_ordered("==", value, DOUBLE(math.inf))
    return builder.select(is_last, value, builder.bitcast(builder.add(bits, step), DOUBLE))


class Runs(NamedTuple):
    """Frames, as runs of the points."""

    bounds: np.ndarray  # [frame, its first or its end point]
    n_points: int  # of all
    most_points: int  # of one
    rows_at_once: int
    room: int  # so many points' channels may be held at once


class Pieces(NamedTuple):
    """One piece of each point's window."""

    low: np.ndarray  # [axis, point], like the next four. The box is closed, and may be empty.
    high: np.ndarray
    centre: np.ndarray
    error: np.ndarray
    h: np.ndarray
    sides: np.ndarray  # an axis's origin: the first centre (-1), the last (1), or in all boxes (0)


class _Terms(NamedTuple):
    """How a row's channels are multiplied out, as in `Recipe`."""

    n_channels: int
    products: np.ndarray
    places: np.ndarray  # of each exponential, as in `Envelopes`
    rates: np.ndarray
    rows: np.ndarray  # of a batch
    size: int  # of one of those
    starts: np.ndarray  # of eight rows' channels


class _Batch(NamedTuple):
    """Each point that has the piece gets a slot, which is its place among the `Boxes`."""

    points: np.ndarray
    # [axis, its frame's origin from its own centre or that frame's unit, slot], in its bandwidths
    origins: np.ndarray
    frame: np.ndarray  # [field, axis], of the one at hand


def row_length(channels: Channels) -> int:
    return channels.n_channels + -channels.n_channels % ROW_STEP


class Moments:
    """It holds the room in which some frames are summed, piece after piece."""

    def __init__(self, channels: Channels, runs: Runs) -> None:
        d, width, recipe = channels.model.n_axes, row_length(channels), _recipe_of(channels)
        m = max(min(runs.n_points, runs.room, _BATCH_POINTS), runs.most_points)
        n = runs.rows_at_once + LEAF
        x, sums = np.zeros((channels.model.n_columns, n + WIDTH)), aligned((m + n) * width)
        sums, (low, end) = sums.reshape(-1, width), np.empty((2, d, m))
        self._bounds, self._boxes = runs.bounds, Boxes(x, sums[m:], low, end, sums[:m])
        self._batch = _Batch(np.empty(m, np.int32), np.zeros((d, 2, m)), np.empty((4, d)))
        places, rates = recipe.envelopes or _NO_ENVELOPES
        starts, (rows, size) = np.arange(0, WIDTH * width, width), recipe.new_batch()
        self._terms = _Terms(
            channels.n_channels, recipe.products, places, rates, rows, size, starts
        )
        self._room = RangeRoom.of(d, runs.most_points, n, width)

    def in_batches(
        self, tree: Tree, spans: np.ndarray, pieces: Pieces
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some points, their `moments[point, channel]`, and their `origins` as in `_Batch`.

        The next batch overwrites these.
        """
        bounds, boxes, batch, frame = self._bounds, self._boxes, self._batch, 0
        while frame < len(bounds):
            frame, count = _sum_frames(
                tree, spans, pieces, bounds, frame, self._terms, boxes, batch, self._room
            )
            if count:
                yield batch.points[:count], boxes.sums[:count], batch.origins


@lru_cache(maxsize=16)
def _recipe_of(channels: Channels) -> Recipe:
    return channels.recipe([1.0] * channels.model.n_axes, np.zeros(channels.model.n_responses))


@in_place
def _sum_frames(
    tree: Tree, spans: np.ndarray, pieces: Pieces, bounds: np.ndarray, frame: int, terms: _Terms,
    boxes: Boxes, batch: _Batch, room: RangeRoom,
) -> tuple[int, int]:  # fmt: skip
    """Fill the batch from this `frame` on. Returns the next frame, and the slots that are used."""
    used, (n_slots, width) = 0, boxes.sums.shape
    while frame < len(bounds):
        first, end = entry(bounds, 2 * frame), entry(bounds, 2 * frame + 1)
        if used + end - first > n_slots:
            break
        after = _place_points(pieces, first, end, used, boxes, batch)
        for at in range(used * width, after * width):
            set_item(boxes.sums, at, 0.0)
        node, stop = entry(spans, first), entry(spans, spans.shape[1] + first)
        while used < after and node < stop:
            node, n_rows = _gather_rows(tree, node, stop, batch.frame, boxes)
            _fill_terms(terms, boxes, n_rows, batch.frame)
            add_range_sums(boxes, used, after, n_rows, room)
        frame, used = frame + 1, after
    return frame, used


@inlined
def _place_points(
    pieces: Pieces, first: int, end: int, used: int, boxes: Boxes, batch: _Batch
) -> int:
    """Give a frame's points the slots from `used` up to what is returned, and their origin."""
    (d, n), m, after = pieces.low.shape, len(batch.points), used
    for point in range(first, end):
        has_piece = True
        for at in range(point, d * n, n):
            stay_rolled()
            has_piece &= item(pieces.low, at) <= item(pieces.high, at)
        set_item(batch.points, after, point)
        after += has_piece
    for k in range(d if used < after else 0):
        least = first_high = first_centre = np.inf
        most = last_low = last_centre = -np.inf
        for slot in range(used, after):
            stay_rolled()
            at = k * n + entry(batch.points, slot)
            low, high, centre = item(pieces.low, at), item(pieces.high, at), item(pieces.centre, at)
            set_item(boxes.low, k * m + slot, low)
            set_item(boxes.end, k * m + slot, _next_up(high))
            least, last_low = low if low < least else least, low if low > last_low else last_low
            most = high if high > most else most
            first_high = high if high < first_high else first_high
            first_centre = centre if centre < first_centre else first_centre
            last_centre = centre if centre > last_centre else last_centre
        side, unit = entry(pieces.sides, k), item(pieces.h, k * n + entry(batch.points, used))
        origin = last_low / 2 + first_high / 2
        origin = origin if not side else last_centre if side > 0 else first_centre
        set_item(batch.frame, _LOW * d + k, least)
        set_item(batch.frame, _HIGH * d + k, most)
        set_item(batch.frame, _ORIGIN * d + k, origin)
        set_item(batch.frame, _UNIT * d + k, unit)
        for slot in range(used, after):
            stay_rolled()
            at = k * n + entry(batch.points, slot)
            distance = origin - item(pieces.centre, at) - item(pieces.error, at)
            set_item(batch.origins, 2 * k * m + slot, distance / item(pieces.h, at))
            set_item(batch.origins, (2 * k + 1) * m + slot, unit / item(pieces.h, at))
    return after


@inlined
def _gather_rows(
    tree: Tree, node: int, stop: int, frame: np.ndarray, boxes: Boxes
) -> tuple[int, int]:
    """Copy a frame's rows while they fit. Returns the node to go on from, and their number."""
    nodes, columns, x, d, count = tree.nodes, tree.columns, boxes.x, frame.shape[1], 0
    while node < stop and count + LEAF <= len(boxes.terms):
        meets, after = True, entry(nodes, 3 * node + NEXT)
        for k in range(d):
            stay_rolled()
            meets &= item(frame, _LOW * d + k) <= item(tree.boxes, 2 * d * node + d + k)
            meets &= item(tree.boxes, 2 * d * node + k) <= item(frame, _HIGH * d + k)
        first, end = entry(nodes, 3 * node + FIRST), entry(nodes, 3 * node + END)
        for row in range(first, end if meets and after == node + 1 else first):
            is_inside = True
            for k in range(len(x)):
                stay_rolled()
                value = item(columns, k * columns.shape[1] + row)
                set_item(x, k * x.shape[1] + count, value)
                if k < d:
                    is_inside &= (item(frame, _LOW * d + k) <= value) & (
                        value <= item(frame, _HIGH * d + k)
                    )
            count += is_inside
        node = node + 1 if meets else after
    return node, count


@inlined
def _fill_terms(terms: _Terms, boxes: Boxes, n_rows: int, frame: np.ndarray) -> None:
    """Each row's channels, about the frame's origin."""
    n_channels, products, _, _, rows, size, starts = terms
    x, width, d = boxes.x, boxes.terms.shape[1], frame.shape[1]
    for first in range(0, n_rows, size):
        count = smaller(size, n_rows - first)
        for k in range(len(x)):
            origin = splat(item(frame, _ORIGIN * d + k) if k < d else 0.0)
            unit = splat(item(frame, _UNIT * d + k) if k < d else 1.0)
            for i in range(0, count, WIDTH):
                stay_rolled()
                value = load(x, k * x.shape[1] + first + i)
                store(rows, (n_channels + k) * size + i, (value - origin) / unit)
        _fill_exponentials(terms, count, LARGEST_EXPONENT / d)
        multiply_out(rows, size, count, products)
        for at in range(first * width, (first + count) * width):
            set_item(boxes.terms, at, 0.0)
        for i in range(0, count, WIDTH):
            add_tile(
                rows, i, size, n_channels, boxes.terms, starts, 0, count - i, (first + i) * width
            )


@inlined
def _fill_exponentials(terms: _Terms, count: int, most: float) -> None:
    """An exponent above `most` belongs to the other side of the windows, and goes unused."""
    n_channels, _, places, rates, rows, size, _ = terms
    for e in range(len(places)):
        source, at = (n_channels + entry(places, 3 * e)) * size, entry(places, 3 * e + 2) * size
        real, imaginary = item(rates, 4 * e + 1), item(rates, 4 * e + 2)
        for i in range(0, count, WIDTH):
            stay_rolled()
            t = load(rows, source + i)
            exponent = splat(real) * t
            store(rows, at + i, t)
            store(
                rows,
                at + size + i,
                exponential(if_greater(exponent, splat(most), splat(most), exponent)),
            )
        for i in range(count if imaginary else 0):
            angle, scale = imaginary * item(rows, at + i), item(rows, at + size + i)
            set_item(rows, at + size + i, scale * math.cos(angle))
            set_item(rows, at + 2 * size + i, scale * math.sin(angle))
