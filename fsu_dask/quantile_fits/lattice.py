"""The knots of each set's trend: about a window apart, and farther where the rows are few."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fsu_dask.quantile_fits.batch import Batch, codes_of, starts_of
from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import entry, item
from fsu_dask.windows.windows import Windows

_ROUND_UP = 0.5137  # even rows often span an exact half, where rounding would decide
_NEARLY_WHOLE = 0.69  # of a cell. Crowded values that lie so far apart each get a knot.
_LEAST_UNIT = 1.25  # of a lone cell, so that the rows at its far end have weight


class Spacing(NamedTuple):
    """How far apart the knots should be."""

    windows: Windows | None  # as at points
    reach: float  # of a window, in bandwidths
    shares: Sequence[float]  # of a set's rows that lie between two knots, at least, along each axis
    periods: np.ndarray

    def steps(self, axis: int, z: np.ndarray, sets: np.ndarray) -> np.ndarray:
        if (windows := self.windows) is None:
            return np.zeros(len(sets))
        h = windows.own.at_points(z, sets) if windows.own else windows.widths_at(z)
        return self.reach * h[axis]


class Lattice(NamedTuple):
    """A cell lies between two edges. Each edge is a knot, but a period's last is its first."""

    edges: np.ndarray  # of each set along the first axis, then along the next
    units: np.ndarray  # at each edge: how far the rows of its knot reach
    spans: np.ndarray  # [set, axis, (the first edge, the number of cells)]
    periods: np.ndarray

    @property
    def n_knots(self) -> np.ndarray:
        return (self.spans[..., 1] + np.isinf(self.periods)).prod(axis=1) * (
            self.spans[:, 0, 1] > 0
        )


class Line(NamedTuple):
    """The steps from each distinct value of a set to the next, along one axis."""

    values: np.ndarray
    starts: np.ndarray  # of each set among those
    windows: np.ndarray  # half a window at each value
    counts: np.ndarray  # the rows at each
    sizes: np.ndarray  # the rows of each set

    @classmethod
    def of(cls, rows: Batch, axis: int, spacing: Spacing) -> "Line":
        x, counts, order = rows.x[axis], rows.counts, None
        falls = np.concatenate([[False], x[1:] < x[:-1], [False]])
        falls[rows.starts] = False
        if falls.any():
            order = rows.in_order_of(x)
            x, counts = x[order], counts[order]
        is_new = np.concatenate([[True], x[1:] != x[:-1], [True]])[: len(x) + 1]
        is_new[rows.starts] = True
        firsts = np.flatnonzero(is_new[:-1])
        starts = np.searchsorted(firsts, rows.starts)
        z = rows.x[:, firsts if order is None else order[firsts]]
        windows = spacing.steps(axis, z, codes_of(starts, rows.first))
        values, counts = x[firsts], np.add.reduceat(counts, firsts)
        sizes = np.bincount(codes_of(starts), counts, rows.n_sets)
        if np.isinf(period := spacing.periods[axis]):
            return cls(values, starts, windows, counts, sizes)
        is_filled = np.diff(starts) > 0  # these sets' first values come again, a period later
        heads, ends = starts[:-1][is_filled], starts[1:][is_filled]
        values, windows, counts = (
            np.insert(own, ends, own[heads] + shift)
            for own, shift in ((values, period), (windows, 0), (counts, 0))
        )
        return cls(values, starts + starts_of(is_filled), windows, counts, sizes)

    @property
    def gaps(self) -> np.ndarray:
        """Each set's mean step, or NaN if it has no rows."""
        first, end, halves = self.starts[:-1], self.starts[1:], np.append(self.values / 2, np.nan)
        steps = (halves[end - 1] - halves[first]) / np.maximum(end - first - 1, 1) * 2
        return np.where(end > first, steps, np.nan)

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def lengths(self, widening: np.ndarray, fewest: np.ndarray) -> np.ndarray:
        """A scale along the values, on which a cell has the length one. Sets lie one apart."""
        codes = codes_of(self.starts)[1:]
        by_windows = np.diff(self.values) / (
            (self.windows[1:] + self.windows[:-1]) / 2 * widening[codes]
        )
        rows = np.cumsum(self.counts) - self.counts / 2
        steps = np.fmin(by_windows, np.diff(rows) / fewest[codes])
        heads = self.starts[(self.starts > 0) & (self.starts < len(self.values))]
        steps[heads - 1], steps[steps > _NEARLY_WHOLE] = 1, 1
        return np.append(0, np.cumsum(steps))


def lattice_of(
    rows: Batch, lines: Sequence[Line], spacing: Spacing, fewest: np.ndarray, widening: np.ndarray
) -> Lattice:
    """A cell has the `fewest` rows or more on average, and spans `widening` half windows."""
    sizes = lines[0].sizes
    filled, spans = np.flatnonzero(sizes), np.zeros((rows.n_sets, len(lines), 2), np.int64)
    if not len(filled):
        return Lattice(np.empty(0), np.empty(0), spans, spacing.periods)
    scales = [
        line.lengths(widening, np.maximum(fewest, share * sizes))
        for line, share in zip(lines, spacing.shares, strict=True)
    ]
    ends = np.array([
        [scale[line.starts[filled]], scale[line.starts[filled + 1] - 1]]
        for line, scale in zip(lines, scales, strict=True)
    ])  # fmt: skip
    lengths = _at_most(np.maximum(ends[:, 1] - ends[:, 0], 1), (sizes / fewest)[filled])
    edges, units = list[np.ndarray](), []
    for k, (line, scale, (low, high)) in enumerate(zip(lines, scales, ends, strict=True)):
        n_cells = (lengths[k] + _ROUND_UP).astype(np.int64)
        codes = codes_of(starts := starts_of(n_cells + 1))
        shares = (np.arange(len(codes)) - starts[codes]) / n_cells[codes]
        own = _values_at(low[codes] + shares * (high - low)[codes], scale, line.values)
        first, last = line.starts[filled], line.starts[filled + 1] - 1
        own[starts[:-1]], own[starts[1:] - 1] = line.values[first], line.values[last]
        spans[filled, k] = np.column_stack([starts[:-1] + sum(map(len, edges)), n_cells])
        lone = np.maximum(line.windows[first], line.windows[last]) * widening[filled]
        edges.append(own)
        units.append(_units(own, starts, lone, np.isfinite(spacing.periods[k])))
    return Lattice(np.concatenate(edges), np.concatenate(units), spans, spacing.periods)


def _values_at(places: np.ndarray, scale: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Between two values that are a whole cell apart, a place on the scale goes to the nearer."""
    after = np.searchsorted(scale, places).clip(max=len(scale) - 1)
    before = np.maximum(after - 1, 0)
    nearer = np.where(places - scale[before] < _ROUND_UP, before, after)
    between = np.interp(places, scale, values / 2) * 2
    return np.where(scale[after] - scale[before] > _NEARLY_WHOLE, values[nearer], between)


def _at_most(lengths: np.ndarray, most: np.ndarray) -> np.ndarray:
    """The axes of each set lose cells alike, until they have the `most` in all or one each."""
    for _ in lengths:
        excess = np.maximum(lengths.prod(axis=0) / most, 1)
        lengths = np.maximum(lengths / excess ** (1 / np.maximum((lengths > 1).sum(axis=0), 1)), 1)
    return lengths


def _units(
    edges: np.ndarray, starts: np.ndarray, lone: np.ndarray, is_periodic: bool
) -> np.ndarray:
    """The longer of the two cells at an edge. A `lone` cell may have far wider windows."""
    first, last = starts[:-1], starts[1:] - 1
    after = np.diff(edges, append=0)
    after[last] = after[first] * is_periodic
    before = np.roll(after, 1)
    before[first] = after[last - 1] * is_periodic
    units, is_lone = np.maximum(before, after), last - first == 1
    if not is_periodic:
        wide = np.maximum(_LEAST_UNIT * units[first], lone)[is_lone]
        units[first[is_lone]] = units[last[is_lone]] = wide
    return np.where(units > 0, units, 1.0)


@inlined
def cell_of(lattice: Lattice, code: int, axis: int, x: float, guess: int) -> tuple[int, float]:
    """The cell along one axis of a set, or the nearest, and `x` within that set's period."""
    line, period = code * len(lattice.periods) + axis, item(lattice.periods, axis)
    edges = lattice.edges
    first = entry(lattice.spans, 2 * line)
    count = entry(lattice.spans, 2 * line + 1)
    if x < item(edges, first) and period < np.inf:
        x += period
    if guess < count and (item(edges, first + guess) <= x) & (x < item(edges, first + guess + 1)):
        return guess, x
    cell = 0
    while count > 1:
        half = count >> 1
        cell += half * (item(edges, first + cell + half) <= x)
        count -= half
    return cell, x
