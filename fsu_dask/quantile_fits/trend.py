"""A smooth surface through each set's quantile, which takes the slope out of its windows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.quantile_fits.batch import Batch, starts_of
from fsu_dask.quantile_fits.descent import Loss
from fsu_dask.quantile_fits.knots import DEGREE, POLYNOMIAL, TRUST, Terms, fitted_knots, terms_of
from fsu_dask.quantile_fits.lattice import Lattice, cell_of
from fsu_dask.simd.compile import in_place, inlined
from fsu_dask.simd.lanes import add_item, entry, item, set_item, stay_rolled

HEIGHT, USED_DEGREE, SLOPES = range(3)  # the details at a place
_MOST_BEYOND = 0.5  # cells beyond its rows, from where a limited trend is level
_LEAST_SHARE = 1e-12  # of a knot, so that it stands in for a nearer one without rows
# For each axis, of the two knots beside a place: their shares, and then the distances from them.
_SHARES, _DISTANCES, _PER_UNIT, _PER_AXIS = 0, 2, 4, 6


class Trend(NamedTuple):
    """It blends the polynomials of the knots around each place."""

    lattice: Lattice
    knots: np.ndarray
    degree: int
    first: int  # of its sets

    @classmethod
    def of(cls, rows: Batch, y: np.ndarray, lattice: Lattice, degree: int, loss: Loss) -> "Trend":
        return cls(lattice, fitted_knots(rows, y, lattice, degree, loss), degree, rows.first)

    @classmethod
    def joined(cls, parts: Sequence["Trend"]) -> "Trend":
        """The sets of the parts follow each other."""
        if len(parts) == 1:
            return parts[0]
        edges, units, spans, periods = zip(*(part.lattice for part in parts), strict=True)
        firsts = starts_of(np.array(list(map(len, edges)))).tolist()
        moved = [own + np.array([first, 0]) for own, first in zip(spans, firsts, strict=False)]
        lattice = Lattice(
            np.concatenate(edges), np.concatenate(units), np.concatenate(moved), periods[0]
        )
        return parts[0]._replace(
            lattice=lattice, knots=np.concatenate([part.knots for part in parts])
        )

    def at(self, x: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """NaN for a set without rows, and for none."""
        return self._found(x, sets, 1, np.inf)[:, HEIGHT]

    def details(self, z: np.ndarray, sets: np.ndarray, is_limited: bool) -> np.ndarray:
        return self._found(z, sets, SLOPES + len(z), _MOST_BEYOND if is_limited else np.inf)

    def _found(self, x: np.ndarray, sets: np.ndarray, width: int, beyond: float) -> np.ndarray:
        found, terms = np.zeros((len(sets), width)), terms_of(len(x), self.degree)
        # Between two tangents of a parabola, half of each one's rise gives the parabola itself.
        rise = 0.5 if len(terms.powers) == 2 else 1.0
        room = _Room(
            np.empty(len(x) * _PER_AXIS), np.zeros(3 * len(x), np.int64), np.ones(len(terms.powers))
        )
        surface = _Surface(
            self.lattice, self.knots, starts_of(self.lattice.n_knots), terms, rise, beyond
        )
        _evaluate(
            surface,
            np.require(x, float, ["C", "W"]),
            np.subtract(sets, self.first, dtype=np.int64),
            room,
            found,
        )
        return found


class _Surface(NamedTuple):
    lattice: Lattice
    knots: np.ndarray
    starts: np.ndarray  # of each set's knots
    terms: Terms
    rise: float
    beyond: float


class _Room(NamedTuple):
    sides: np.ndarray
    knots: np.ndarray  # for each axis: the lower, the upper, and their number
    terms: np.ndarray


@in_place
def _evaluate(
    surface: _Surface, x: np.ndarray, sets: np.ndarray, room: _Room, found: np.ndarray
) -> None:
    (n_axes, n_places), width = x.shape, found.shape[1]
    for place in range(n_places):
        code, at, total, height, rise = entry(sets, place), place * width, 0.0, 0.0, surface.rise
        if width == 1 and place and _is_as_before(x, sets, place):
            set_item(found, at, item(found, at - 1))
            continue
        is_known = np.uint64(code) < np.uint64(len(surface.starts) - 1)
        if not is_known or entry(surface.starts, code) == entry(surface.starts, code + 1):
            set_item(found, at + HEIGHT, np.nan)
            continue
        for axis in range(n_axes):
            stay_rolled()
            if not _locate(surface, code, axis, item(x, axis * n_places + place), room):
                rise = 1.0
        base, most = np.nan, 0.0  # about the first knot's value, so that equal knots give just that
        for corner in range(1 << n_axes):
            stay_rolled()
            knot, share = _corner(surface, code, corner, room)
            if not share > 0:
                continue
            constant = item(surface.knots, knot + POLYNOMIAL)
            base = constant if total == 0 else base
            height += share * (constant - base + rise * _rise(surface, knot, corner, room))
            total += share
            if width > 1:
                _add_slopes(surface, knot, corner, share, room, found, at)
                if share > most:
                    most = share
                    set_item(found, at + USED_DEGREE, item(surface.knots, knot + DEGREE))
        set_item(found, at + HEIGHT, base + height / total)
        for field in range(at + SLOPES, at + width):
            stay_rolled()
            set_item(found, field, item(found, field) / total)


@inlined
def _is_as_before(x: np.ndarray, sets: np.ndarray, place: int) -> bool:
    """The rows of a climatology come in runs with the same place."""
    is_same = entry(sets, place) == entry(sets, place - 1)
    for at in range(place, x.size, x.shape[1]):
        stay_rolled()
        if item(x, at) != item(x, at - 1):
            return False
    return is_same


@inlined
def _locate(surface: _Surface, code: int, axis: int, x: float, room: _Room) -> bool:
    """Fill in the axis's two knots. Returns whether `x` lies between them."""
    lattice, sides, at = surface.lattice, room.sides, axis * _PER_AXIS
    line = code * len(lattice.periods) + axis
    cell, x = cell_of(lattice, code, axis, x, entry(room.knots, 3 * axis))
    edge = entry(lattice.spans, 2 * line) + cell
    n_knots = entry(lattice.spans, 2 * line + 1) + (item(lattice.periods, axis) == np.inf)
    low, high = item(lattice.edges, edge), item(lattice.edges, edge + 1)
    set_item(room.knots, 3 * axis, cell)
    set_item(room.knots, 3 * axis + 1, cell + 1 if cell + 1 < n_knots else 0)
    set_item(room.knots, 3 * axis + 2, n_knots)
    share, is_between, follows = (x - low) / (high - low), low <= x <= high and low < high, 1.0
    if not is_between:
        share, room_beyond = 1.0 * (x > high), surface.beyond * (high - low) if low < high else 0.0
        if x < low - room_beyond or x > high + room_beyond:
            x, follows = low - room_beyond if x < low else high + room_beyond, 0.0
    for side in range(2):
        per_unit = 1 / item(lattice.units, edge + side)
        set_item(sides, at + _SHARES + side, (share if side else 1 - share) + _LEAST_SHARE)
        set_item(sides, at + _DISTANCES + side, (x - (high if side else low)) * per_unit)
        set_item(sides, at + _PER_UNIT + side, per_unit * follows)
    return is_between


@inlined
def _corner(surface: _Surface, code: int, corner: int, room: _Room) -> tuple[int, float]:
    """Where the fields of a corner's knot start, and its share."""
    knot, share = 0, 1.0
    for axis in range(len(surface.lattice.periods)):
        stay_rolled()
        side = corner >> axis & 1
        knot = knot * entry(room.knots, 3 * axis + 2) + entry(room.knots, 3 * axis + side)
        share *= item(room.sides, axis * _PER_AXIS + _SHARES + side)
    at = (entry(surface.starts, code) + knot) * surface.knots.shape[1]
    return at, share * item(surface.knots, at + TRUST)


@inlined
def _rise(surface: _Surface, knot: int, corner: int, room: _Room) -> float:
    """The knot's polynomial without its constant. The terms stay in the room."""
    factors, total = surface.terms.factors, 0.0
    for j in range(1, len(factors)):
        stay_rolled()
        axis = entry(factors, 2 * j + 1)
        u = item(room.sides, axis * _PER_AXIS + _DISTANCES + (corner >> axis & 1))
        term = item(room.terms, entry(factors, 2 * j)) * u
        set_item(room.terms, j, term)
        total += term * item(surface.knots, knot + POLYNOMIAL + j)
    return total


@inlined
def _add_slopes(
    surface: _Surface, knot: int, corner: int, share: float, room: _Room, found: np.ndarray, at: int
) -> None:
    powers, lowered = surface.terms.powers, surface.terms.lowered
    n_terms, n_axes = powers.shape
    for axis in range(n_axes):
        slope = 0.0
        for j in range(1, n_terms):
            stay_rolled()
            term = entry(powers, j * n_axes + axis) * item(
                room.terms, entry(lowered, j * n_axes + axis)
            )
            slope += term * item(surface.knots, knot + POLYNOMIAL + j)
        per_unit = item(room.sides, axis * _PER_AXIS + _PER_UNIT + (corner >> axis & 1))
        add_item(found, at + SLOPES + axis, share * slope * per_unit)
