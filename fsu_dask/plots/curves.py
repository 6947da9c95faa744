"""Drawing curves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fsu_dask.plots.bulk import Span, framed, is_within
from fsu_dask.plots.colours import density_range, shown_values, steady_range
from fsu_dask.plots.look import Look
from fsu_dask.plots.scales import PlotAxis
from fsu_dask.plots.sections import Section

_NORMAL_QUANTILE = 1.959964  # for a 95% band
_BUCKETS = 2000
_SLACK = 3.0  # a curve stays readable on a much wider scale than colours do
_ROUNDING = 1e-13


class Curve(NamedTuple):
    section: Section
    colour: Any
    is_faint: bool = False  # it is thin, has no band, and leaves the frame to the others


def draw_curves(
    axes: Axes, curves: Sequence[Curve], x: PlotAxis, frame: Span, is_density: bool, look: Look
) -> list[Line2D]:
    """Lines with gaps where there is no value, inside their 95% bands if those are known."""
    x.prepare(axes, "x")
    if look.is_log:
        axes.set_yscale("log")
    leading = [curve.section for curve in curves if not curve.is_faint]
    heights = _heights([_within(own, frame) for own in leading], is_density, look)
    with framed(axes, x.positions(np.array(frame)), heights, [0.0] * is_density):
        lines = [_draw_curve(axes, curve, x, frame, look) for curve in curves]
    if look.norm is not None and (look.norm.vmin, look.norm.vmax) != (None, None):
        axes.set_ylim(look.norm.vmin, look.norm.vmax)
    return lines


def _within(section: Section, frame: Span) -> Section:
    kept = is_within(section.coordinates[0], frame)
    arrays = {name: getattr(section, name) for name in ("values", "density", "error")}
    own = {name: array[kept] for name, array in arrays.items() if array is not None}
    return (
        replace(section, coordinates=(section.coordinates[0][kept],), **own)
        if kept.any()
        else section
    )


def _heights(sections: Sequence[Section], is_density: bool, look: Look) -> np.ndarray:
    """The lowest and the highest that the frame must show."""
    values = shown_values(np.concatenate([section.values for section in sections]), look)
    if not len(values):
        return np.array([float(look.is_log), 1.0])
    if is_density:
        low, high = density_range(sections, values, look)
    else:
        low, high = steady_range(sections, _SLACK)
        room = (high - low) / 4
        low, high = max(low - room, values.min()), min(high + room, values.max())
    for section in (own for own in sections if own.error is not None and not look.is_log):
        assert section.error is not None
        if (known := np.isfinite(section.values + section.error)).any():
            # A band flares where data is scarce; that mustn't flatten the curve.
            own, reach = section.values[known], _NORMAL_QUANTILE * section.error[known]
            room = np.ptp(values.clip(low, high)) / 2 + 2 * np.median(reach)
            own, reach = own.clip(low, high), np.minimum(reach, room)
            low = low if is_density else min(low, (own - reach).min())
            high = max(high, (own + reach).max())
    if high - low < _ROUNDING * abs(high):  # a level curve, whose last digits aren't worth an axis
        low, high = low - abs(low) / 20, high + abs(high) / 20
    return np.array([low, high])


def _draw_curve(axes: Axes, curve: Curve, x: PlotAxis, frame: Span, look: Look) -> Line2D:
    section = curve.section
    kept = _visible_points(section.values, is_within(section.coordinates[0], frame))
    across, values = x.positions(section.coordinates[0][kept]), section.values[kept]
    style = {"linewidth": 0.5} if curve.is_faint else {"linewidth": 1.5, **look.style}
    (line,) = axes.plot(across, values, **{**style, "color": curve.colour})
    known, colour = np.pad(np.isfinite(values), 1), line.get_color()
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
        axes.plot(across[alone], values[alone], ".", color=colour)
    if curve.is_faint:
        return line
    if section.error is not None:
        reach = _NORMAL_QUANTILE * section.error[kept]
        axes.fill_between(across, values - reach, values + reach, color=colour, alpha=0.25, lw=0)
    for level in section.levels(look.levels or ()):
        axes.fill_between(across, values, where=values >= level, color=colour, alpha=0.2, lw=0)
    return line


def _visible_points(values: np.ndarray, is_framed: np.ndarray) -> np.ndarray:
    """All points of a short curve; of a long one, the lowest and highest of each stretch."""
    kept = []
    for part in np.split(np.arange(len(values)), np.flatnonzero(np.diff(is_framed)) + 1):
        if (step := len(part) // _BUCKETS) < 4:
            kept.append(part)
            continue
        padded = np.pad(values[part], (0, -len(part) % step), mode="edge").reshape(-1, step)
        starts = part[0] + step * np.arange(len(padded))
        kept.append(starts + np.where(np.isnan(padded), np.inf, padded).argmin(axis=1))
        kept.append(starts + np.where(np.isnan(padded), -np.inf, padded).argmax(axis=1))
        kept.append(part[[0, -1]])
    return np.unique(np.concatenate(kept))
