"""Exact quantiles in windows: eight places at a time add up the rows in the order of their values.

Runs of near places first pick out the rows in their reach, so a place meets few others.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fsu_dask.points.sums.direct import Profile
from fsu_dask.points.sums.searching import BOUNDED, GAUSSIAN
from fsu_dask.points.sums.views import reach_of
from fsu_dask.quantile_fits.batch import Batch
from fsu_dask.quantile_fits.spots import Wanted
from fsu_dask.simd.arithmetic import exponential
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import (
    WIDTH,
    absolute,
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
from fsu_dask.spec.boundary import Boundary, Image
from fsu_dask.spec.model import Model

_FAN_BITS = 2  # a run of places has four shorter runs
_FAINTEST = 36.0  # `-log K`, beyond which an unbounded kernel counts as zero
_ROUNDING = 1e-10  # of a window's weight
_CENTRE, _PER_UNIT, _LOW, _HIGH = range(0, 4 * WIDTH, WIDTH)  # an axis's vectors
_VECTORS = 4 * WIDTH


class Lens(NamedTuple):
    """How a job's windows weigh the rows."""

    profile: Profile
    reach: float  # in bandwidths
    boundaries: Sequence[Boundary]

    @classmethod
    def of(cls, model: Model, boundaries: Sequence[Boundary]) -> "Lens":
        return cls(Profile.of(model), reach_of(model, np.array([_FAINTEST])).item(), boundaries)

    @property
    def periods(self) -> np.ndarray:
        return np.array(
            [b.high - b.low if b.kind == "periodic" else np.inf for b in self.boundaries]
        )

    def within_bounds(self, z: np.ndarray) -> np.ndarray:
        """A place beyond a boundary has the window of its image within."""
        pairs = zip(z, self.boundaries, strict=True)
        return np.array(
            [np.where((own < b.low) | (own > b.high), b.folded(own), own) for own, b in pairs]
        )

    @np.errstate(over="ignore")
    def images(self, z: np.ndarray, h: np.ndarray) -> list[list[Image]]:
        """Along each axis, those that a window may see."""
        ends = (z - self.reach * h).min(axis=1).tolist(), (z + self.reach * h).max(axis=1).tolist()
        return [b.images(low, high) for b, low, high in zip(self.boundaries, *ends, strict=True)]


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
    vectors: np.ndarray  # of each axis
    seen: np.ndarray  # the images that eight places see
    running: np.ndarray  # their weight up to each member


def brackets(levels: np.ndarray) -> np.ndarray:
    """A quantile is midway between those at these two, which differ where a row ends at a level."""
    return levels[..., None] + np.array([-_ROUNDING, _ROUNDING])


def window_quantiles(
    lens: Lens, rows: Batch, values: np.ndarray, wanted: Wanted, levels: np.ndarray
) -> np.ndarray:
    """`[place, level]`, or NaN in a window without weight.

    `levels` are `brackets`, for each place or once for all. The places are `within_bounds`.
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
        aligned(len(rows.x) * _VECTORS), np.empty(len(images), np.int64), aligned(longest * WIDTH),
    )  # fmt: skip
    sight = _Sight(lens.reach, lens.periods, np.array(images, float))
    _scan(ordered, wanted, lens.profile, sight, np.array(levels, order="C"), room, found)
    return found


@in_place
def _scan(
    rows: _Rows, wanted: Wanted, profile: Profile, sight: _Sight, levels: np.ndarray, room: _Room,
    found: np.ndarray,
) -> None:  # fmt: skip
    top = len(room.members) - 1
    for code in range(len(rows.starts) - 1):
        start, first, end = (
            entry(rows.starts, code),
            entry(wanted.starts, code),
            entry(wanted.starts, code + 1),
        )
        n_rows = entry(rows.starts, code + 1) - start
        for row in range(n_rows):
            set_item(room.members, top * room.members.shape[1] + row, start + row)
        set_item(room.n_members, top, n_rows)
        for place in range(first, end if n_rows else first, WIDTH):
            for depth in range(top - 1, -1, -1):
                length = WIDTH << (_FAN_BITS * depth)
                if (place - first) & (length - 1) == 0:
                    _pick(rows.x, wanted, place, smaller(place + length, end), sight, room, depth)
            if entry(room.n_members, 0):
                n_places = smaller(WIDTH, end - place)
                _add_up(
                    rows, profile, sight.images, room, _aim(wanted, place, n_places, sight, room)
                )
                _read_off(rows.values, levels, place, n_places, room, found)


@inlined
def _span(wanted: Wanted, axis: int, first: int, end: int, reach: float) -> tuple[float, float]:
    """These places' windows lie within it, whatever the rounding."""
    low, high, at = np.inf, -np.inf, axis * wanted.z.shape[1]
    for place in range(at + first, at + end):
        stay_rolled()
        z, h = item(wanted.z, place), reach * item(wanted.h, place)
        low, high = z - h if z - h < low else low, z + h if z + h > high else high
    slack = 1e-15 * (abs(low) + abs(high))
    return low - slack, high + slack


@inlined
def _pick(
    x: np.ndarray, wanted: Wanted, first: int, end: int, sight: _Sight, room: _Room, depth: int
) -> None:
    """Keep the members of the run above that these places may see. A mirror brings none nearer."""
    members, count = room.members, entry(room.n_members, depth + 1)
    target = depth * members.shape[1]
    source = target + members.shape[1]
    for axis in range(len(x)):
        low, high = _span(wanted, axis, first, end, sight.reach)
        period, at, kept = item(sight.periods, axis), axis * x.shape[1], target
        above, below = low + period * (1 - 1e-15), high - period * (1 - 1e-15)
        for member in range(source, source + count):
            row = entry(members, member)
            value = item(x, at + row)
            set_item(members, kept, row)
            kept += ((low <= value) & (value <= high)) | (value >= above) | (value <= below)
        source, count = target, kept - target
    set_item(room.n_members, depth, count)


@inlined
def _aim(wanted: Wanted, first: int, n_places: int, sight: _Sight, room: _Room) -> int:
    """Fill each axis's vectors, and list the images that are seen. Returns their number."""
    vectors, images, n_seen = room.vectors, sight.images, 0
    for axis in range(len(wanted.z)):
        for lane in range(WIDTH):
            stay_rolled()
            place, at = (
                axis * wanted.z.shape[1] + first + smaller(lane, n_places - 1),
                axis * _VECTORS + lane,
            )
            z, h = item(wanted.z, place), item(wanted.h, place)
            set_item(vectors, at + _CENTRE, z)
            set_item(vectors, at + _PER_UNIT, 1 / h)
            set_item(vectors, at + _LOW, z - sight.reach * h)
            set_item(vectors, at + _HIGH, z + sight.reach * h)
        low, high = _span(wanted, axis, first, first + n_places, sight.reach)
        for at in range(0, images.size, 5):
            if (
                item(images, at) == axis
                and item(images, at + 3) <= high
                and low <= item(images, at + 4)
            ):
                set_item(room.seen, n_seen, at)
                n_seen += 1
    return n_seen


@inlined
def _weigh(x: float, vectors: np.ndarray, at: int, profile: Profile) -> tuple[Any, Any]:
    """`K / K(0)` along one axis, and one where the row is in the window."""
    place, zero, polynomial = splat(x), splat(0.0), profile.polynomial
    inside = if_greater(place, load(vectors, at + _HIGH), zero, splat(1.0))
    inside = if_greater(load(vectors, at + _LOW), place, zero, inside)
    u = absolute((place - load(vectors, at + _CENTRE)) * load(vectors, at + _PER_UNIT))
    if profile.decay == BOUNDED:
        value = splat(item(polynomial, 0))
        for term in range(1, len(polynomial)):
            stay_rolled()
            value = multiply_add(value, u, splat(item(polynomial, term)))
        value = if_greater(value, zero, value, zero)
    else:
        value = exponential(
            zero - u * (u * splat(0.5) if profile.decay == GAUSSIAN else splat(profile.decay))
        )
    return if_greater(inside, zero, value, zero), inside


@inlined
def _add_up(rows: _Rows, profile: Profile, images: np.ndarray, room: _Room, n_seen: int) -> None:
    (n_axes, n_rows), total, vectors = rows.x.shape, splat(0.0), room.vectors
    is_plain = n_seen == n_axes and not profile.additive  # each axis sees just the rows themselves
    for member in range(entry(room.n_members, 0)):
        row = entry(room.members, member)
        weight = splat(item(rows.weights, row))
        if is_plain:
            for axis in range(n_axes):
                stay_rolled()
                weight = (
                    weight
                    * _weigh(item(rows.x, axis * n_rows + row), vectors, axis * _VECTORS, profile)[
                        0
                    ]
                )
        else:
            weight = weight * _of_images(rows.x, row, profile, images, room, n_seen)
        total = total + weight
        store(room.running, member * WIDTH, total)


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
            value, inside = _weigh(image, room.vectors, axis * _VECTORS, profile)
            kernel, count, place = kernel + value, count + inside, place + 1
        joint = joint * count + in_all * kernel if profile.additive else joint * kernel
        in_all = in_all * count
    return joint


@inlined
def _read_off(
    values: np.ndarray,
    levels: np.ndarray,
    first: int,
    n_places: int,
    room: _Room,
    found: np.ndarray,
) -> None:
    running, count, n_levels = room.running, entry(room.n_members, 0), found.shape[1]
    for lane in range(n_places):
        total = item(running, (count - 1) * WIDTH + lane)
        own = (first + lane) * n_levels * (len(levels) > 1)
        for level in range(n_levels if total > 0 else 0):
            value, member = 0.0, -1
            for end in range(2 * (own + level), 2 * (own + level + 1)):
                stay_rolled()
                share = item(levels, end)
                goal = total if share >= 1 else share * total if share * total > 0 else 5e-324
                if member < 0 or item(running, member * WIDTH + lane) < goal:
                    member = _first_reaching(running, lane, count, goal)
                value += item(values, entry(room.members, member)) / 2
            set_item(found, (first + lane) * n_levels + level, value)


@inlined
def _first_reaching(running: np.ndarray, lane: int, count: int, goal: float) -> int:
    first = 0
    while count > 1:
        half = count >> 1
        first += half * (item(running, (first + half - 1) * WIDTH + lane) < goal)
        count -= half
    return first
