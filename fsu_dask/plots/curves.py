"""Drawing curves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from fsu_dask.plots.bulk import Span, framed, is_within
from fsu_dask.plots.colours import density_range, range_with_bands, shown_values, steady_range
from fsu_dask.plots.fans import label_levels, shade
from fsu_dask.plots.look import Look
from fsu_dask.plots.scales import PlotAxis
from fsu_dask.plots.sections import Fan, Section

_MOST_LABELLED_FANS = 4
_MOST_SHADED_FANS = 6
_BUCKETS = 2000
_SLACK = 3.0  # a curve stays readable on a much wider scale than colours do
_FLARE = 0.25
_ROUNDING = 1e-13
_FAR = 1000.0  # heights of the frame


class Curve(NamedTuple):
    section: Section
    colour: Any
    is_faint: bool = False  # it is thin, has no band or fan, and leaves the frame to the others
    fan: Fan = ()  # of which `section` is the middle

    @property
    def sections(self) -> list[Section]:
        return [own for _, own in self.fan] or [self.section]


def draw_curves(
    axes: Axes, curves: Sequence[Curve], x: PlotAxis, frame: Span, is_density: bool, look: Look
) -> list[Line2D]:
    """Lines with gaps where there is no value, inside their bands if those are known."""
    x.prepare(axes, "x")
    if look.is_log:
        axes.set_yscale("log")
    leading = [own for curve in curves if not curve.is_faint for own in curve.sections]
    heights = _heights([_within(own, frame) for own in leading], is_density, look)
    fans = [k for k, curve in enumerate(curves) if curve.fan and not curve.is_faint]
    with framed(axes, x.positions(np.array(frame)), heights, [0.0] * is_density):
        lines = [_draw_curve(axes, curve, x, frame, look, heights) for curve in curves]
        for k in fans:
            curve = curves[k]._replace(colour=lines[k].get_color())
            _draw_fan(axes, curve, x, frame, look, heights, len(fans))
    if look.norm is not None and (look.norm.vmin, look.norm.vmax) != (None, None):
        axes.set_ylim(look.norm.vmin, look.norm.vmax)
    if labelled := fans if len(fans) <= _MOST_LABELLED_FANS else fans[:1]:
        colours = [lines[k].get_color() for k in labelled]
        label_levels(axes, [curves[k].fan for k in labelled], colours, x, frame)
    return lines


def _within(section: Section, frame: Span) -> Section:
    kept = is_within(section.coordinates[0], frame)
    return section.at(kept) if kept.any() else section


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
    low, high = range_with_bands(sections, (low, high), _FLARE, is_density, look)
    if high - low < _ROUNDING * abs(high):  # a level curve, whose last digits aren't worth an axis
        low, high = low - abs(low) / 20, high + abs(high) / 20
    return np.array([low, high])


def _draw_fan(
    axes: Axes, curve: Curve, x: PlotAxis, frame: Span, look: Look, heights: np.ndarray, n_fans: int
) -> None:
    """All but its middle line."""
    nodes, lines = curve.section.coordinates[0], [own.values for own in curve.sections]
    is_shaded, width = n_fans <= _MOST_SHADED_FANS, look.style.get("linewidth", 1.5) / 2
    style = {"linestyle": "-" if is_shaded else ":", **look.style, "linewidth": width}
    thin = replace(look, style=style)
    for section in (own for own in curve.sections if own is not curve.section):
        _draw_curve(axes, Curve(section, curve.colour), x, frame, thin, heights)
    if is_shaded:
        kept = _visible_points(curve.section.values, is_within(nodes, frame))
        paleness = n_fans**0.7 * (2.5 if curve.section.has_band else 1)
        shade(axes, x.positions(nodes[kept]), [own[kept] for own in lines], curve.colour, paleness)


def _draw_curve(
    axes: Axes, curve: Curve, x: PlotAxis, frame: Span, look: Look, heights: np.ndarray
) -> Line2D:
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
    if section.low is not None and section.high is not None:
        far = heights + np.array([-_FAR, _FAR]) * np.ptp(heights)  # an endless band has no outline
        low, high = (end[kept].clip(*far) for end in (section.low, section.high))
        axes.fill_between(across, low, high, color=colour, alpha=0.25, lw=0)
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
