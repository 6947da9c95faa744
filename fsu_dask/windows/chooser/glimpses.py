"""The previews of a batch of sets, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.model import Model
from fsu_dask.spec.rules import NORMAL_QUARTILE_RANGE, NORMAL_REFERENCE, rule_of_thumb
from fsu_dask.stages.sample.preview import Preview
from fsu_dask.windows.chooser.rowwise import (
    at_ranks,
    places_in,
    taken,
    total,
    weighted_quantile,
)

_FARTHEST = 1e4  # units from the origin. Rows beyond that play no part in the choice.
_MOST_KNOTS, _VALUES_PER_KNOT = 48, 12
_SAME_VALUE = 1e-12  # in units: 0.1 + 0.2 is 0.3


@dataclass(frozen=True)
class Column:
    """One axis of a batch. Each array is `[set, 1]`, unless it says otherwise."""

    origin: np.ndarray  # the median
    unit: np.ndarray
    extents: np.ndarray  # [set, (low, high)] of all the rows, in the column's own units
    values: np.ndarray  # [set, row]
    ordered: np.ndarray  # the same sorted, with the last one repeated to fill the row
    counts: np.ndarray  # of a set's own values
    low: np.ndarray  # of all the set's rows
    high: np.ndarray
    boundary: Boundary
    walls: tuple[np.ndarray, np.ndarray]  # its ends, or infinity

    @classmethod
    @np.errstate(over="ignore")
    def of(
        cls, values: np.ndarray, counts: np.ndarray, extents: np.ndarray, boundary: Boundary
    ) -> "Column":
        start, end = (np.full(counts.shape, own) for own in (boundary.low, boundary.high))
        ordered, ends = _ordered(values, counts), extents
        if boundary.kind == "periodic":  # it is cut in the widest gap, wherever the seam may be
            period = boundary.high - boundary.low
            gaps = np.diff(ordered, prepend=ordered[:, -1:] - period)
            widest = np.argmax(gaps > gaps.max(axis=1, keepdims=True) * (1 - 1e-9), axis=1)[:, None]
            start = taken(ordered, widest) - taken(gaps, widest) / 2
            values, end = np.where(values < start, values + period, values), start + period
            ordered = _ordered(values, counts)
            ends = ordered[:, [0, -1]]
        origin, low, high = (
            taken(ordered, (share * counts).astype(int)) for share in (0.5, 0.03, 0.97)
        )
        unit = high / 2 - low / 2
        for stand_in in (ends[:, 1:] / 2 - ends[:, :1] / 2, abs(origin), 1.0):
            unit = np.where(unit > np.maximum(4 * np.spacing(abs(origin)), 1e-300), unit, stand_in)

        def scaled(x: np.ndarray, farthest: float = _FARTHEST) -> np.ndarray:
            return np.clip((x / 2 - origin / 2) / (unit / 2), -farthest, farthest)

        low, high = np.hsplit(scaled(ends), 2)
        walls = scaled(start, np.inf), scaled(end, np.inf)
        values, ordered = scaled(values), scaled(ordered)
        return cls(origin, unit, extents, values, ordered, counts, low, high, boundary, walls)

    @property
    def is_near(self) -> np.ndarray:
        return abs(self.values) < _FARTHEST

    @np.errstate(over="ignore")
    def in_own_units(self, places: np.ndarray) -> np.ndarray:
        return np.nan_to_num(2 * (self.origin / 2 + self.unit / 2 * places))

    def scaled(self, places: np.ndarray) -> np.ndarray:
        """This undoes `in_own_units`."""
        return (places / 2 - self.origin / 2) / (self.unit / 2)

    @cached_property
    def distinct_ranks(self) -> np.ndarray:
        """`[set, row]`, of the ordered values."""
        is_new = np.diff(self.ordered, prepend=self.ordered[:, :1]) > _SAME_VALUE
        return np.cumsum(is_new, axis=1) * 1.0

    @cached_property
    def knots(self) -> np.ndarray:
        """`[set, knot]`: some of the distinct values, at even ranks."""
        n_knots = min(max(self.ordered.shape[1] // _VALUES_PER_KNOT, 4), _MOST_KNOTS)
        wanted = (np.arange(n_knots) + 0.5) / n_knots * (self.distinct_ranks[:, -1:] + 1)
        return taken(self.ordered, places_in(self.distinct_ranks, wanted) - 1)

    def quantiles(self, shares: Sequence[float]) -> np.ndarray:
        return at_ranks(self.ordered, np.asarray(shares) * (self.counts - 1))

    def places(self, shares: np.ndarray) -> np.ndarray:
        """Rows at these shares, in the column's own units, between the set's first and last row."""
        places = self.in_own_units(taken(self.ordered, (shares * self.counts).astype(int)))
        if self.boundary.kind == "periodic":
            return np.sort(self.boundary.wrap(places))
        places[:, [0, -1]] = self.extents
        return places.clip(self.extents[:, :1], self.extents[:, 1:])

    def counts_between(self, edges: np.ndarray) -> np.ndarray:
        """The outermost cells take any values beyond them."""
        below = np.minimum(places_in(self.ordered, np.nextafter(edges, -np.inf)), self.counts)
        below[:, :1], below[:, -1:] = 0, self.counts
        return np.diff(below) * 1.0


@dataclass(frozen=True)
class Glimpses:
    """A set with fewer rows than the batch has room for repeats its last one, without weight."""

    columns: Sequence[Column]
    responses: np.ndarray  # [response, set, row], less their centres and over their scales
    centres: np.ndarray  # [response, set, 1]
    scales: np.ndarray
    weights: np.ndarray  # [set, row]
    runs: np.ndarray  # [set, row]
    n_rows: np.ndarray  # [set, 1]: all those that have weight, seen or not
    _spreads: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, rows: Preview, starts: np.ndarray, counts: np.ndarray, n_rows: np.ndarray,
        extents: np.ndarray | None, boundaries: Sequence[Boundary],
    ) -> "Glimpses":  # fmt: skip
        """Each set has `counts` of the `rows` from its start on. `extents` are `[axis, set, 2]`."""
        counts, room = counts[:, None], np.arange(room_for(counts).max())
        places = starts[:, None] + np.minimum(room, counts - 1)
        axes, halves = rows.axes[:, places], rows.responses[:, places] / 2
        if extents is None:
            extents = np.stack([axes.min(axis=2), axes.max(axis=2)], axis=2)
        low, high = halves.min(axis=2, keepdims=True), halves.max(axis=2, keepdims=True)
        centres, scales = np.clip(0, low, high), np.where(high > low, high - low, 1.0)
        columns = [
            Column.of(x, counts, ends, boundary)
            for x, ends, boundary in zip(axes, extents, boundaries, strict=True)
        ]
        return cls(
            columns, (halves - centres) / scales * 2, 2 * centres, scales,
            rows.weights[places] * (room < counts), rows.runs[places], n_rows[:, None],
        )  # fmt: skip

    @property
    def counts(self) -> np.ndarray:
        return self.columns[0].counts

    @cached_property
    def axes(self) -> np.ndarray:
        """`[axis, set, row]`."""
        return np.array([column.values for column in self.columns])

    @cached_property
    def n_effective(self) -> np.ndarray:
        return total(self.weights) ** 2 / total(self.weights**2) * self.n_rows / self.counts

    def as_if_whole(self) -> "Glimpses":
        return replace(self, n_rows=self.counts)

    def of_set(self, s: int) -> Preview:
        fields = self.axes, self.responses, self.weights, self.runs
        return Preview(*(field[..., s, : self.counts[s, 0]] for field in fields))

    def spread(self, axis: int, is_robust: bool) -> np.ndarray:
        """A standard deviation, which is NaN if all the values are the same."""
        if axis not in self._spreads:
            column, shares = self.columns[axis], self.weights / total(self.weights)
            variance = total(shares * (column.values - total(shares * column.values)) ** 2)
            if ((self.weights == self.weights[:, :1]) | (self.weights == 0)).all():
                lower, upper = (
                    taken(column.ordered, np.ceil(share * self.counts).astype(int) - 1)
                    for share in (0.25, 0.75)
                )
            else:
                lower, upper = (weighted_quantile(column.values, shares, q) for q in (0.25, 0.75))
            deviation = np.sqrt(np.where(variance > _SAME_VALUE**2, variance, np.nan))
            quartiles = np.where(upper - lower > _SAME_VALUE, upper - lower, np.inf)
            self._spreads[axis] = (
                deviation,
                np.minimum(deviation, quartiles / NORMAL_QUARTILE_RANGE),
            )
        return np.nan_to_num(self._spreads[axis][is_robust], nan=1.0)

    def by_rule(self, axis: int, rule: str, model: Model) -> np.ndarray:
        """The bandwidth of a rule of thumb, for the job's kernel."""
        return rule_of_thumb(
            rule, self.spread(axis, rule == NORMAL_REFERENCE), model, self.n_effective
        )


def room_for(counts: np.ndarray) -> np.ndarray:
    """Sets of like size have the same room, so that the batch doesn't bear on their choice."""
    steps = 1 << np.maximum(np.frexp(counts)[1] - 2, 3)
    return -(-counts // steps) * steps


def _ordered(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    is_own = np.arange(values.shape[1]) < counts
    return np.sort(np.where(is_own, values, values.max(axis=1, keepdims=True)))
