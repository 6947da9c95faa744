"""A grid that skips no data: uniform where that will do, and otherwise fine where it is needed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.sizing import uniform_grid
from fsu_dask.windows.area import area
from fsu_dask.windows.chooser.rowwise import no_steeper_than
from fsu_dask.windows.profiles import Profile

_STEPS_PER_WIDTH = (1, 1.5, 2, 2.5, 3, 4, 6, 16)  # tried in turn until a density integrates to one
# Errors of a density's integral along one axis:
_KEPT_ERROR = 0.02  # on the uniform grid, before anything changes
_AIMED_ERROR = 0.008
_STRETCHED_ERROR = 0.025  # that is worth the finer steps in the bulk
_ERROR_OF_ALL = 0.04  # the axes together

_WORTH_STRETCHING = 2  # how much finer the steps among the rows must become
# The share of the rows at each end over which steps grow, and how fast. These are tried in turn.
_STRETCHES = ((0.02, 0.1), (0.02, 0.3), (0.1, 0.6), (0.25, 1.0))
_OUTSIDE_THE_BULK = 0.05  # of the rows, at each end
_AMPLE_STEPS = 3  # per width
_TAIL_WIDTH = 0.1  # of the distance from the bulk, so that a sparse tail is no row of spikes
_CLEARANCE = 1.2  # keeps the outermost rows off the very edge of the last window
_OVERLAP = 0.6  # of a step: windows are at least so wide
_MOST_JUDGED = 8  # profiles whose integral is worked out


class Spacing(NamedTuple):
    points: np.ndarray
    least: np.ndarray  # bandwidths, so that nothing is left out between the points
    stretched: bool = False
    error: float = 0.0  # of a density's integral along this axis

    def bandwidths(self, profile: Profile, z: np.ndarray, reach: float) -> np.ndarray:
        """At the points, or at what rounding has made of them."""
        h = np.maximum(profile(z), np.interp(z / 2, self.points / 2, self.least))
        if not (self.stretched and self.least.any()):
            return h
        low, high = profile.places[[len(profile.places) // 50, -1 - len(profile.places) // 50]]
        return np.maximum(h, _TAIL_WIDTH * np.maximum(low - z, z - high) / reach)


@dataclass(frozen=True)
class GridAxis:
    """What decides one axis's grid. A width is a bandwidth times the kernel's reach."""

    model: Model
    profiles: Sequence[Profile]  # of all that share the grid
    uniform: np.ndarray
    ends: tuple[float | None, float | None]  # of the grid, where they are given
    boundary: Boundary
    may_vary: bool  # whether the kernel allows a width for each point

    @np.errstate(over="ignore")  # near the ends of float64, an infinite distance compares correctly
    def best_spacing(self) -> Spacing:
        step, per_width = _step(self.uniform), 2 if self.model.n_axes == 1 else 1
        is_resolved = step * per_width <= self._finest
        if self.model.n_responses:
            if is_resolved:
                return self._uniform(_OVERLAP, 0)
            return self._layouts[0](max(self.model.degree, 1), 0)  # finer detail would alias
        if (is_resolved or not self._layouts[1:]) and step < 2 * self._finest:
            kept = self._uniform(_OVERLAP, 0)
            kept = kept._replace(error=self._error(kept))
            if abs(kept.error) <= min(_KEPT_ERROR, _ERROR_OF_ALL / self.model.n_axes):
                return kept
        return self._integrating_to_one()

    def kept_spacing(self) -> Spacing:
        """On a grid of the user's size, windows grow to its step, but not beyond the rule's."""
        step = _step(self.uniform) * (_OVERLAP if self.model.n_responses else 1)
        least = min(step / self.model.kernel.reach, max(own.ruled for own in self.profiles))
        return Spacing(self.uniform, np.full(len(self.uniform), least))

    def _integrating_to_one(self) -> Spacing:
        """The narrowest windows that do so, or else those that come closest."""
        best, allowed = None, min(_STRETCHED_ERROR, _ERROR_OF_ALL / self.model.n_axes)
        for spacing in self._candidates():
            if best and best.stretched > spacing.stretched and abs(best.error) < allowed:
                break
            error = self._error(spacing)
            if best is None or abs(error) < abs(best.error):
                best = spacing._replace(error=error)
            if abs(error) < _AIMED_ERROR:
                break
        assert best is not None
        return best

    def _candidates(self) -> Iterator[Spacing]:
        """Grids with ever wider windows. Uniform ones that would hide the bulk are none."""
        layouts, padding = self._layouts, self.model.kernel.padding
        if layouts[1:] and _step(self.uniform) > 4 * max(map(_spread, self.profiles)):
            layouts = layouts[:1]
        for lay, n_steps in product(layouts, _STEPS_PER_WIDTH):
            if n_steps == 1 or 4 * n_steps < len(self.uniform):
                yield lay(n_steps, padding)

    def _error(self, spacing: Spacing) -> float:
        """It is the worst of a few profiles, from the narrowest to the widest."""
        ordered, reach = sorted(self.profiles, key=lambda own: own.typical), self.model.kernel.reach
        some = np.unique(np.linspace(0, len(ordered) - 1, _MOST_JUDGED).round().astype(int))
        errors = [
            area(own.places[1:-1], self.boundary, spacing.points, h, self.model) - 1
            for own in map(ordered.__getitem__, some)
            for h in [spacing.bandwidths(own, spacing.points, reach)]
        ]
        return max(errors, key=abs)

    @cached_property
    def _layouts(self) -> list["_Layout"]:
        is_worth = self._stretch is not None and self.boundary.kind != "periodic"
        return [self._stretched, self._uniform] if is_worth else [self._uniform]

    def _uniform(self, n_steps: float, padding: float) -> Spacing:
        return self._padded(self._evenly, n_steps, padding)

    def _stretched(self, n_steps: float, padding: float) -> Spacing:
        return self._padded(self._by_need, n_steps, padding)

    def _padded(self, lay: "_Lay", n_steps: float, padding: float) -> Spacing:
        """The ends and the widths there depend on each other."""
        spacing, reach = lay(self.uniform[[0, -1]], n_steps), self.model.kernel.reach
        rows = np.array([[own.places[0], own.places[-1]] for own in self.profiles])
        inner = np.array([rows[:, 0].min(), rows[:, 1].max()])
        for _ in range(3 if padding else 0):
            outermost = spacing.points[[0, -1]]
            h = np.max([spacing.bandwidths(p, outermost, reach) for p in self.profiles], 0)
            beyond = np.minimum(_CLEARANCE * padding * h, inner[1] / 2 - inner[0] / 2)
            low, high = np.nan_to_num(inner + [-1, 1] * beyond)
            free = (
                max(min(low, self.uniform[0]), self.boundary.low),
                min(max(high, self.uniform[-1]), self.boundary.high),
            )
            ends = [own if end is None else end for own, end in zip(free, self.ends, strict=True)]
            spacing = lay(np.array(ends), n_steps)
        return spacing

    def _evenly(self, ends: np.ndarray, n_steps: float) -> Spacing:
        points = uniform_grid(ends[0], ends[1], len(self.uniform))
        least = n_steps * _step(points) / self.model.kernel.reach
        return Spacing(points, np.full(len(points), least))

    def _by_need(self, ends: np.ndarray, n_steps: float) -> Spacing:
        assert self._stretch is not None
        points, _ = spaced_by(*self._stretch, ends, len(self.uniform))
        if not self.may_vary:
            return Spacing(points, np.zeros(len(points)), stretched=True)
        # Steps count inwards. Outwards they grow, and a window could reach back across the bulk.
        each = np.arange(len(points))
        before, after = (
            abs(np.interp(each + way * max(n_steps, 1), each, points) - points) for way in (-1, 1)
        )
        is_near_an_end = [each < n_steps, each[::-1] < n_steps]
        steps = np.select(is_near_an_end, [after, before], np.minimum(before, after))
        gaps = np.pad(np.diff(points), 1)
        steps = np.clip(0.51 * np.maximum(gaps[1:], gaps[:-1]), steps, 1.3 * steps)
        return Spacing(points, steps / self.model.kernel.reach, stretched=True)

    def _needs(self, left_out: float) -> tuple[np.ndarray, np.ndarray]:
        """Sorted places among the rows, and the width that the grid should resolve at each."""
        places, needs = [], []
        for own in self.profiles:
            skipped = int(left_out * len(own.places)) + 1
            places.append(z := own.places[skipped:-skipped])
            needs.append(np.minimum(own(z) * self.model.kernel.reach, self._widest_need(own)))
        order = np.argsort(z := np.concatenate(places))
        return z[order], np.concatenate(needs)[order]

    def _widest_need(self, profile: Profile) -> float:
        """A fit's window may be far wider than its rows, which still need some points."""
        return (_spread(profile) / 2 or np.inf) if self.model.n_responses else np.inf

    @cached_property
    def _finest(self) -> float:
        """A tenth of some profile's rows need this."""
        reach = self.model.kernel.reach
        widths = [reach * np.quantile(own(own.places), 0.1) for own in self.profiles]
        return float(min(*widths, *map(self._widest_need, self.profiles)))

    @cached_property
    def _stretch(self) -> tuple[np.ndarray, np.ndarray, float] | None:
        """These are the places, the needs and the slope, if a stretched grid gains enough."""
        ends, step, found = self.uniform[[0, -1]], _step(self.uniform), None
        bulk, _ = self._needs(_OUTSIDE_THE_BULK)
        for left_out, slope in _STRETCHES:
            z, needs = self._needs(left_out)
            if not np.abs(np.append(ends, z) - z[0]).max() / needs.min() < 1e290:
                return None
            points, per_need = spaced_by(z, needs, slope, ends, len(self.uniform))
            at_its_ends = np.interp(bulk[[0, -1]], points[1:], np.diff(points))
            if left_out > _OUTSIDE_THE_BULK and at_its_ends.max() > step:
                break  # the middle would gain at the cost of other rows, and not of a tail
            is_worth = step > _WORTH_STRETCHING * per_need * np.quantile(needs, 0.1)
            found = (z, needs, slope) if is_worth else None
            if per_need < 1 / _AMPLE_STEPS:
                break
        return found


_Layout = Callable[[float, float], Spacing]  # of the steps per width, and the padding
_Lay = Callable[[np.ndarray, float], Spacing]  # of the ends, and the steps per width


def spaced_by(
    z: np.ndarray, needs: np.ndarray, slope: float, ends: np.ndarray, size: int
) -> tuple[np.ndarray, float]:
    """The steps are in proportion to the needs at the sorted places `z`, and grow away from them.

    The points come with that proportion.
    """
    origin = z[len(z) // 2]
    z, (low, high) = z - origin, ends - origin
    needs = no_steeper_than(slope, z, needs)
    # Between two places, the need rises from both to a peak.
    peaks = z[:-1] + (np.diff(z) + np.diff(needs) / slope).clip(0, 2 * np.diff(z)) / 2
    knots = np.unique(np.concatenate([z, peaks, [low, high]]).clip(low, high))
    after = np.searchsorted(z, knots).clip(max=len(z) - 1)
    beside = np.array([after, (after - 1).clip(0)])
    at_knots = np.min(needs[beside] + slope * abs(knots - z[beside]), axis=0)
    growths = np.log(at_knots[1:] / at_knots[:-1])
    growths[abs(growths) < 1e-9] = 1e-9
    counts = np.append(0, np.cumsum(np.diff(knots) / at_knots[:-1] * growths / np.expm1(growths)))
    ranks = np.interp(np.linspace(0, counts[-1], size), counts, np.arange(len(knots)))
    piece = ranks.astype(int).clip(max=len(knots) - 2)
    shares = np.expm1((ranks - piece) * growths[piece]) / np.expm1(growths[piece])
    rest = np.expm1((ranks - piece - 1) * growths[piece]) / np.expm1(-growths[piece])
    # Each point is measured from the nearer knot, since a piece may be vastly longer than a step.
    lengths = np.diff(knots)[piece]
    points = origin + np.where(
        shares < 0.5, knots[piece] + shares * lengths, knots[piece + 1] - rest * lengths
    )
    points[[0, -1]] = ends
    return np.maximum.accumulate(points), float(counts[-1] / (size - 1))


def _step(uniform: np.ndarray) -> float:
    return float(uniform[-1] / (len(uniform) - 1) - uniform[0] / (len(uniform) - 1))


def _spread(profile: Profile) -> float:
    """About a standard deviation of its rows, or zero if most have one value."""
    n = len(profile.places)
    return float(profile.places[-1 - n // 6] / 2 - profile.places[n // 6] / 2)
