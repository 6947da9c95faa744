"""Exact quantiles in windows: eight places at a time add up the rows in the order of their values.

Runs of near places first pick out the rows in their reach, so a place meets few others.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.points.sums.direct import Profile
from fsu_dask.points.sums.searching import BOUNDED, GAUSSIAN
from fsu_dask.quantile_fits.batch import Batch
from fsu_dask.quantile_fits.lens import LEAST_TERMS, Lens
from fsu_dask.quantile_fits.spots import Wanted
from fsu_dask.simd.arithmetic import exponential
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    absolute,
    all_below,
    entry,
    if_greater,
    item,
    load,
    multiply_add,
    set_item,
    smaller,
    splat,
    stay_rolled,
    store,
)
from fsu_dask.simd.workspace import aligned

_FAN_BITS = 2  # a run of places has four shorter runs
_SPARE_SHARE, _SAMPLED = 0.03, 4096  # a tail has so many more rows, by a sample of this size
_AT_A_TIME = 128  # rows, between looks at whether the places have enough
_CENTRE, _PER_UNIT, _LOW, _HIGH = range(0, 4 * WIDTH, WIDTH)  # an axis's vectors
_VECTORS = 4 * WIDTH


class _Levels(NamedTuple):
    brackets: np.ndarray
    masses: np.ndarray  # of the windows, or NaN where the scan has to find them
    highest: float
    averages: bool


class _Rows(NamedTuple):
    x: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    starts: np.ndarray


class _Sight(NamedTuple):
    reach: float
    periods: np.ndarray
    images: np.ndarray  # [image, (axis, sign, shift, its low end, its high end)], axis by axis


class _Room(NamedTuple):
    members: np.ndarray  # [depth, row], in the reach of the run of places at that depth
    n_members: np.ndarray
    box: np.ndarray  # [axis, (low, high)]
    enough: np.ndarray  # the weight beyond which each of eight places needs no more rows
    vectors: np.ndarray  # of each axis
    seen: np.ndarray  # the images that eight places see
    running: np.ndarray  # their weight up to each member


def window_quantiles(
    lens: Lens, rows: Batch, values: np.ndarray, wanted: Wanted, levels: np.ndarray,
    masses: np.ndarray | None = None,
) -> np.ndarray:  # fmt: skip
    """`[place, level]`, or NaN in a window without weight.

    `levels` are `brackets`, for each place or once for all. The places are `within_bounds`.
    Given each window's `Σ w K / K(0)` as `masses`, the scan stops at the highest level. The rows
    may then lack the highest values, and a quantile among those is NaN too.
    """
    found = np.full((wanted.starts[-1], levels.shape[1]), np.nan)
    if not (len(found) and len(values)):
        return found
    order = rows.in_order_of(values)
    ordered = _Rows(rows.x.take(order, axis=1), values[order], rows.weights[order], rows.starts)
    images = [
        (k, *image, *sorted(image.sign * end + image.shift for end in (b.low, b.high)))
        for k, (b, own) in enumerate(
            zip(lens.boundaries, lens.images(wanted.z, wanted.h), strict=True)
        )
        for image in own
    ]
    longest, most = (int(np.diff(starts).max()) for starts in (rows.starts, wanted.starts))
    depth = math.ceil(((most - 1) // WIDTH).bit_length() / _FAN_BITS)
    room = _Room(
        np.empty((depth + 2, longest + 1), np.int32), np.empty(depth + 2, np.int64),
        np.empty((len(rows.x), 2)), np.empty(WIDTH), aligned(len(rows.x) * _VECTORS),
        np.empty(len(images), np.int64), aligned(longest * WIDTH),
    )  # fmt: skip
    sight = _Sight(lens.reach, lens.periods, np.array(images, float))
    asked = _Levels(
        np.array(levels, order="C"),
        np.full(len(found), np.nan) if masses is None else masses,
        float(levels.max()),
        lens.averages,
    )
    _scan(ordered, wanted, lens.profile, sight, asked, room, found)
    return found


def quantiles_by_masses(
    lens: Lens, rows: Batch, values: np.ndarray, wanted: Wanted, levels: np.ndarray,
    masses: np.ndarray, is_level: bool,
) -> np.ndarray:  # fmt: skip
    """As `window_quantiles`, but from the nearer end, and only as far as needed.

    Each place has its own `levels`.
    If the quantile `is_level`, as that of residuals is, the far rows aren't even put in order.
    """
    sign = -1.0 if levels.min() + levels.max() > 1 else 1.0
    values, levels = sign * values, levels if sign > 0 else 1 - levels[..., ::-1]
    masses = np.where(masses > 0, masses, np.nan)
    near, own, share = rows, values, 1.5 * levels.mean() + _SPARE_SHARE
    if is_level and share < 0.9 and len(values):
        some = values[:: len(values) // _SAMPLED | 1]
        kept = np.flatnonzero(values <= np.partition(some, rank := int(len(some) * share))[rank])
        near, own = rows.taken(kept), values[kept]
    found = window_quantiles(lens, near, own, wanted, levels, masses)
    if len(left := np.flatnonzero(np.isnan(found).any(axis=1) & (masses > 0))):
        found[left] = window_quantiles(lens, rows, values, wanted.taken(left), levels[left])
    return sign * found


@in_place
def _scan(
    rows: _Rows, wanted: Wanted, profile: Profile, sight: _Sight, levels: _Levels, room: _Room,
    found: np.ndarray,
) -> None:  # fmt: skip
    top = len(room.members) - 1
    for code in range(len(rows.starts) - 1):
        start, first = entry(rows.starts, code), entry(wanted.starts, code)
        n_rows, end = entry(rows.starts, code + 1) - start, entry(wanted.starts, code + 1)
        for row in range(n_rows):
            set_item(room.members, top * room.members.shape[1] + row, start + row)
        set_item(room.n_members, top, n_rows)
        for place in range(first, end if n_rows else first, WIDTH):
            for depth in range(top - 1, -1, -1):
                length = WIDTH << (_FAN_BITS * depth)
                if (place - first) & (length - 1) == 0:
                    _frame(wanted, place, smaller(place + length, end), sight.reach, room.box)
                    set_item(room.n_members, depth, 0)
                    _pick(
                        rows.x,
                        sight,
                        room,
                        depth,
                        0,
                        entry(room.n_members, depth + 1) * (depth > 0),
                    )
            n_places, total = smaller(WIDTH, end - place), splat(0.0)
            n_seen = _aim(wanted, place, n_places, sight, levels, room)
            for offered in range(0, entry(room.n_members, 1), _AT_A_TIME):
                done = entry(room.n_members, 0)
                last = smaller(offered + _AT_A_TIME, entry(room.n_members, 1))
                _pick(rows.x, sight, room, 0, offered, last)
                total = _add_up(rows, profile, sight.images, room, n_seen, done, total)
                if all_below(load(room.enough, 0), total):
                    break
            if entry(room.n_members, 0):
                _read_off(rows.values, levels, place, n_places, room, found)


@inlined
def _frame(wanted: Wanted, first: int, end: int, reach: float, box: np.ndarray) -> None:
    """These places' windows lie within the box, whatever the rounding."""
    for axis in range(len(box)):
        low, high, at = np.inf, -np.inf, axis * wanted.z.shape[1]
        for place in range(at + first, at + end):
            stay_rolled()
            z, h = item(wanted.z, place), reach * item(wanted.h, place)
            low, high = z - h if z - h < low else low, z + h if z + h > high else high
        slack = 1e-15 * (abs(low) + abs(high))
        set_item(box, 2 * axis, low - slack)
        set_item(box, 2 * axis + 1, high + slack)


@inlined
def _pick(x: np.ndarray, sight: _Sight, room: _Room, depth: int, first: int, end: int) -> None:
    """Of some members of the run above, add those in the box. No mirror brings one nearer."""
    members, count, before = room.members, end - first, entry(room.n_members, depth)
    source, target = (depth + 1) * members.shape[1] + first, depth * members.shape[1] + before
    for axis in range(len(x)):
        low, high = item(room.box, 2 * axis), item(room.box, 2 * axis + 1)
        period, at, kept = item(sight.periods, axis), axis * x.shape[1], target
        above, below = low + period * (1 - 1e-15), high - period * (1 - 1e-15)
        for member in range(source, source + count):
            row = entry(members, member)
            value = item(x, at + row)
            set_item(members, kept, row)
            kept += ((low <= value) & (value <= high)) | (value >= above) | (value <= below)
        source, count = target, kept - target
    set_item(room.n_members, depth, before + count)


@inlined
def _aim(
    wanted: Wanted, first: int, n_places: int, sight: _Sight, levels: _Levels, room: _Room
) -> int:
    """Fill the vectors, and list the images that reach into the box. Returns their number."""
    vectors, images, n_seen = room.vectors, sight.images, 0
    for lane in range(WIDTH):
        place = first + smaller(lane, n_places - 1)
        set_item(room.enough, lane, item(levels.masses, place) * levels.highest)
        for axis in range(len(wanted.z)):
            stay_rolled()
            own, at = axis * wanted.z.shape[1] + place, axis * _VECTORS + lane
            z, h = item(wanted.z, own), item(wanted.h, own)
            set_item(vectors, at + _CENTRE, z)
            set_item(vectors, at + _PER_UNIT, 1 / h)
            set_item(vectors, at + _LOW, z - sight.reach * h)
            set_item(vectors, at + _HIGH, z + sight.reach * h)
    for at in range(0, images.size, images.shape[1]):
        ends = 2 * int(item(images, at))
        if item(images, at + 3) <= item(room.box, ends + 1) and item(room.box, ends) <= item(
            images, at + 4
        ):
            set_item(room.seen, n_seen, at)
            n_seen += 1
    return n_seen


@inlined
def _vectors_of(room: _Room, axis: int) -> tuple[Any, ...]:
    vectors, at = room.vectors, axis * _VECTORS
    centre, per_unit = load(vectors, at + _CENTRE), load(vectors, at + _PER_UNIT)
    return centre, per_unit, load(vectors, at + _LOW), load(vectors, at + _HIGH)


@inlined
def _weigh(x: float, vectors: tuple[Any, ...], profile: Profile) -> tuple[Any, Any]:
    """`K / K(0)` along one axis, and one where the row is in the window."""
    (centre, per_unit, low, high), place, zero = vectors, splat(x), splat(0.0)
    u, polynomial = absolute((place - centre) * per_unit), profile.polynomial
    if profile.decay == BOUNDED:
        value = multiply_add(splat(item(polynomial, 0)), u, splat(item(polynomial, 1)))
        value = multiply_add(value, u, splat(item(polynomial, 2)))
        for term in range(LEAST_TERMS, len(polynomial)):
            stay_rolled()
            value = multiply_add(value, u, splat(item(polynomial, term)))
        value = if_greater(value, zero, value, zero)
    else:
        rate = u * splat(0.5) if profile.decay == GAUSSIAN else splat(profile.decay)
        value = exponential(zero - u * rate)
    inside = if_greater(low, place, zero, if_greater(place, high, zero, splat(1.0)))
    return if_greater(low, place, zero, if_greater(place, high, zero, value)), inside


@inlined
def _add_up(
    rows: _Rows,
    profile: Profile,
    images: np.ndarray,
    room: _Room,
    n_seen: int,
    done: int,
    total: Any,
) -> Any:
    """Carry the `total` on, over the members beyond those that are `done`."""
    (n_axes, n_rows), first = rows.x.shape, _vectors_of(room, 0)
    is_plain = n_seen == n_axes and not profile.additive  # each axis sees just the rows themselves
    for member in range(done, entry(room.n_members, 0) * is_plain):
        row = entry(room.members, member)
        kernel = _weigh(item(rows.x, row), first, profile)[0]
        for axis in range(1, n_axes):
            stay_rolled()
            x = item(rows.x, axis * n_rows + row)
            kernel = kernel * _weigh(x, _vectors_of(room, axis), profile)[0]
        total = total + kernel * splat(item(rows.weights, row))
        store(room.running, member * WIDTH, total)
    for member in range(done, entry(room.n_members, 0) * (not is_plain)):
        row = entry(room.members, member)
        kernel = _of_images(rows.x, row, profile, images, room, n_seen)
        total = total + kernel * splat(item(rows.weights, row))
        store(room.running, member * WIDTH, total)
    return total


@inlined
def _of_images(
    x: np.ndarray, row: int, profile: Profile, images: np.ndarray, room: _Room, n_seen: int
) -> Any:
    """The kernel, summed over a row's images."""
    joint, in_all, place = splat(0.0 if profile.additive else 1.0), splat(1.0), 0
    for axis in range(len(x)):
        kernel, count, own = splat(0.0), splat(0.0), item(x, axis * x.shape[1] + row)
        while place < n_seen and item(images, entry(room.seen, place)) == axis:
            at = entry(room.seen, place)
            image = own * item(images, at + 1) + item(images, at + 2)
            value, inside = _weigh(image, _vectors_of(room, axis), profile)
            kernel, count, place = kernel + value, count + inside, place + 1
        joint = joint * count + in_all * kernel if profile.additive else joint * kernel
        in_all = in_all * count
    return joint


@inlined
def _read_off(
    values: np.ndarray, levels: _Levels, first: int, n_places: int, room: _Room, found: np.ndarray
) -> None:
    running, count, n_levels = room.running, entry(room.n_members, 0), found.shape[1]
    for lane in range(n_places):
        total = item(running, (count - 1) * WIDTH + lane)
        mass = item(levels.masses, first + lane)
        own = (first + lane) * n_levels * (len(levels.brackets) > 1)
        for level in range(n_levels if total > 0 else 0):
            at, whole = 2 * (own + level), mass if mass == mass else total
            low, high = item(levels.brackets, at) * whole, item(levels.brackets, at + 1) * whole
            if high <= total or mass != mass:
                low, high = _within(low, total), _within(high, total)
                value = _between(values, room, lane, low, high, levels.averages)
                set_item(found, (first + lane) * n_levels + level, value)


@inlined
def _within(goal: float, total: float) -> float:
    """The first row with any weight reaches the least of these."""
    return total if goal > total else goal if goal > 0 else 5e-324


@inlined
def _between(
    values: np.ndarray, room: _Room, lane: int, low: float, high: float, averages: bool
) -> float:
    running, members = room.running, room.members
    member = _first_reaching(running, lane, entry(room.n_members, 0), low)
    first = last = item(values, entry(members, member))
    reached, rise = item(running, member * WIDTH + lane), 0.0
    while reached < high:
        member += 1
        before, reached = reached, item(running, member * WIDTH + lane)
        last = item(values, entry(members, member))
        rise += (last - first) * (((reached if reached < high else high) - before) / (high - low))
    return first + rise if averages else first / 2 + last / 2


@inlined
def _first_reaching(running: np.ndarray, lane: int, count: int, goal: float) -> int:
    first = 0
    while count > 1:
        half = count >> 1
        first += half * (item(running, (first + half - 1) * WIDTH + lane) < goal)
        count -= half
    return first
