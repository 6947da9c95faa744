"""A grid that skips no data: uniform where that will do, and otherwise stretched in the tails."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from fsu_dask.spec.model import Model
from fsu_dask.stages.partition.sizing import uniform_grid
from fsu_dask.windows.defaults.area import PreviewColumn, area

_STEPS_PER_WIDTH = (1, 1.5, 2, 2.5, 3, 4, 6, 16)  # tried in turn until a density integrates to one
# Errors of a density's integral:
_KEPT_ERROR = 0.035  # on all uniform axes together, before any of them changes
_AIMED_ERROR = 0.008  # along an axis that changes
_STRETCHED_ERROR = 0.025  # that is worth the finer steps in the bulk

_LONGEST_STEP = 4  # in spreads, of a uniform grid that stands in for a stretched one
_WORTH_STRETCHING = 2  # how much finer the steps at the centre must become
_TAIL_WIDTH = 0.1  # of the distance from the centre, so that a sparse tail is no row of spikes
_CLEARANCE = 1.2  # keeps the outermost rows off the very edge of the last window


class Spacing(NamedTuple):
    points: np.ndarray
    widths: np.ndarray  # the least that leave nothing out between the points
    stretched: bool = False
    error: float = 0.0  # of a density's integral along this axis

    def at(self, z: np.ndarray) -> np.ndarray:
        return np.interp(z, self.points, self.widths)


@dataclass(frozen=True)
class Line:
    """What decides one axis's grid."""

    column: PreviewColumn
    centre: float
    spread: float  # a robust standard deviation
    width: float  # by the rule
    extent: tuple[float, float]  # of the data
    ends: tuple[float | None, float | None]  # of the grid, where they are given
    may_vary: bool  # whether the kernel allows a width for each point


def choose_spacings(
    lines: Mapping[int, Line], uniform: Mapping[int, np.ndarray], model: Model
) -> dict[int, Spacing]:
    """Better grids for those axes whose `uniform` one, with the rule's width, won't do."""
    lines = {k: line for k, line in lines.items() if _can_stretch(line, uniform[k])}
    skipping = {k for k, line in lines.items() if _step(uniform[k]) > 2 * line.width}
    if model.n_responses:
        poor = skipping | {k for k, line in lines.items() if _hides_the_bulk(line, uniform[k])}
        return {k: next(_candidates(lines[k], len(uniform[k]), 0)) for k in poor}
    errors = {
        k: area(line.column, uniform[k], np.full(len(uniform[k]), line.width), model) - 1
        for k, line in lines.items()
        if k not in skipping
    }
    poor = set(skipping)
    while abs(sum(errors.values())) > _KEPT_ERROR:
        sign = np.sign(sum(errors.values()))
        poor.add(worst := max(errors, key=lambda k: sign * errors[k]))
        del errors[worst]
    return {k: _integrating_to_one(lines[k], len(uniform[k]), model) for k in poor}


def _integrating_to_one(line: Line, size: int, model: Model) -> Spacing:
    """The narrowest windows that do so, or else those that come closest."""
    best = None
    for spacing in _candidates(line, size, model.kernel.padding / model.kernel.reach):
        if best and best.stretched > spacing.stretched and best.error < _STRETCHED_ERROR:
            break
        error = abs(area(line.column, spacing.points, spacing.widths, model) - 1)
        if best is None or error < best.error:
            best = spacing._replace(error=error)
        if error < _AIMED_ERROR:
            break
    assert best is not None
    return best


def kept_spacing(line: Line, uniform: np.ndarray) -> Spacing:
    """Windows may become narrower than the rule's, as long as they overlap."""
    return Spacing(uniform, np.full(len(uniform), min(line.width, 0.6 * _step(uniform))))


def _candidates(line: Line, size: int, padding: float) -> Iterator[Spacing]:
    """Grids with ever wider windows, which reach `padding` widths beyond the data."""
    inner = np.array([e if g is None else g for g, e in zip(line.ends, line.extent, strict=True)])
    outwards = _CLEARANCE * padding * np.array([-1, 1]) * [end is None for end in line.ends]
    most = max(line.width * padding * _CLEARANCE, inner[1] / 2 - inner[0] / 2)
    layouts = [_stretched] if _is_worth_stretching(line, *inner) else []
    # On a grid of very few points, a stretch distorts a density more than it resolves.
    if not layouts or _step(inner) / (size - 1) < _LONGEST_STEP * line.spread:
        layouts.append(_uniform)
    for lay, n_steps in product(layouts, _STEPS_PER_WIDTH):
        if n_steps == 1 or 4 * n_steps < size:
            spacing = lay(line, inner, size, n_steps)
            for _ in range(3 if padding else 0):  # the ends and the widths depend on each other
                beyond = np.clip(outwards * spacing.widths[[0, -1]], -most, most)
                spacing = lay(line, np.nan_to_num(inner + beyond), size, n_steps)
            yield spacing


def _uniform(line: Line, ends: np.ndarray, size: int, n_steps: float) -> Spacing:
    points = uniform_grid(ends[0], ends[1], size)
    return Spacing(points, np.full(size, max(line.width, n_steps * _step(points))))


def _step(uniform: np.ndarray) -> float:
    return float(uniform[-1] / (len(uniform) - 1) - uniform[0] / (len(uniform) - 1))


def stretched_points(
    centre: float, spread: float, ends: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Nearly uniform in the bulk, and geometric beyond.

    They are even in `t = asinh((x - centre) / spread)`. Also returns `t` and its step.
    """
    first, last = np.arcsinh((ends - centre) / spread)
    t, step = np.linspace(first, last, size, retstep=True)
    points = centre + spread * np.sinh(t)
    points[[0, -1]] = ends
    return points, t, float(step)


def _stretched(line: Line, ends: np.ndarray, size: int, n_steps: float) -> Spacing:
    points, t, step = stretched_points(line.centre, line.spread, ends, size)
    if not line.may_vary:
        return Spacing(points, np.full(size, line.width), stretched=True)
    # Steps count inwards. Outwards they grow, and a window could reach back across the bulk.
    distance = np.sinh(np.abs(t))
    inwards = distance - np.sinh(np.abs(t) - n_steps * step)
    widths = line.spread * np.maximum(inwards, _TAIL_WIDTH * distance)
    return Spacing(points, np.maximum(widths, line.width), stretched=True)


def _is_worth_stretching(line: Line, low: float, high: float) -> bool:
    if line.column.boundary.kind == "periodic":
        return False
    ends = (np.array([low, high]) - line.centre) / line.spread
    finest_step = np.ptp(np.arcsinh(ends)) * np.hypot(1, np.clip(0, *ends))
    return bool(np.ptp(ends) > _WORTH_STRETCHING * finest_step)


def _can_stretch(line: Line, uniform: np.ndarray) -> bool:
    return bool(np.abs(uniform[[0, -1]] - line.centre).max() / line.spread < 1e300)


def _hides_the_bulk(line: Line, uniform: np.ndarray) -> bool:
    is_coarse = _step(uniform) > max(line.width, line.spread / 2)
    return is_coarse and _is_worth_stretching(line, uniform[0], uniform[-1])
