"""Drawing one curve or one map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fsu_dask.plots.scales import PlotAxis
from fsu_dask.plots.sections import NEGLIGIBLE, Section, cell_edges
from fsu_dask.plots.support import opacity

LINE_COLOUR, DENSITY_COLOURS, _ESTIMATE_COLOURS = "#225ea8", "YlGnBu", "viridis"
BLANK_NOTE = " (white: no data nearby)"
_NORMAL_QUANTILE = 1.959964  # for a 95% band
_CURVE_BUCKETS = 2000
_STRAY_SHARE = 0.002  # of the data, at each end of a scale
_MAP_SLACK = 0.5
_CURVE_SLACK = 3.0  # a curve stays readable on a much wider scale than colours do


@dataclass(frozen=True)
class Colours:
    """The colour scale that the maps of one variable share."""

    name: str
    low: float
    high: float
    extend: Literal["neither", "min", "max", "both"] = "neither"


def colours_of(sections: Sequence[Section], is_density: bool) -> Colours:
    name = DENSITY_COLOURS if is_density else _ESTIMATE_COLOURS
    values = np.concatenate([section.values.ravel() for section in sections])
    if not np.isfinite(values).any():
        return Colours(name, 0.0, 1.0)
    least, most = np.nanmin(values), np.nanmax(values)
    low, high = _steady_range(sections, _MAP_SLACK)
    ends: tuple[Literal["neither", "min", "max", "both"], ...] = ("neither", "min", "max", "both")
    extend = ends[int(low > least) + 2 * int(high < most)]
    if high - low <= 1e-12 * abs(high):
        # A constant: don't paint its rounding noise.
        low, high = low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
    return Colours(name, float(low), float(high), extend)


def _steady_range(sections: Sequence[Section], slack: float) -> tuple[float, float]:
    """The range of the values, less the few wild estimates of nearly empty windows.

    An end is cut if it lies more than `slack` times the range of the data's bulk beyond it.
    """
    values = np.concatenate([section.values.ravel() for section in sections])
    weights = np.concatenate([_masses(section).ravel() for section in sections])
    known = np.isfinite(values)
    values, weights = values[known], weights[known]
    least, most = values.min(), values.max()
    if not weights.sum() > 0:
        return least, most
    shares = [_STRAY_SHARE, 1 - _STRAY_SHARE]
    low, high = np.quantile(values, shares, weights=weights, method="inverted_cdf")
    margin = slack * (high - low)
    return (low if 0 < margin < low - least else least, high if 0 < margin < most - high else most)


def _masses(section: Section) -> np.ndarray:
    if section.density is None:
        return np.zeros_like(section.values)
    masses = np.nan_to_num(section.density).clip(min=0)
    for widths in np.ix_(*(np.diff(cell_edges(along)) for along in section.coordinates)):
        masses = masses * widths
    return masses / (masses.sum() or 1)


def draw_map(axes: Axes, section: Section, x: PlotAxis, y: PlotAxis, colours: Colours) -> QuadMesh:
    """Coloured cells with contours, pale where rows run out, and blank where there is no value."""
    across, up = (
        scale.positions(along) for scale, along in zip((x, y), section.coordinates, strict=True)
    )
    values = np.ma.masked_invalid(section.values.T)
    mesh = axes.pcolormesh(
        cell_edges(across),
        cell_edges(up),
        values,
        cmap=colours.name,
        norm=Normalize(colours.low, colours.high),
        rasterized=True,
    )
    if section.rows is not None:
        shown = opacity(section.rows.T)
        # The face colour goes unused, but as a name it would be looked up anew for every cell.
        mesh.set(facecolor=np.ones((1, 4)), alpha=shown)
        values = np.ma.masked_where(shown < 1, values)
    if min(values.shape) > 1 and values.count():
        levels = np.asarray(MaxNLocator(6).tick_values(colours.low, colours.high))
        low, high = max(values.min(), colours.low), min(values.max(), colours.high)
        # A contour at the very bottom of the scale would trace every stray point.
        levels = levels[(levels > low + 0.02 * (colours.high - colours.low)) & (levels < high)]
        if levels.size:
            axes.contour(
                across, up, values, levels, colors="k", alpha=0.35, linewidths=0.5, linestyles="-"
            )
    return mesh


class Curve(NamedTuple):
    section: Section
    colour: Any = LINE_COLOUR
    is_faint: bool = False  # it is thin, has no band, and leaves the frame to the others


def draw_curves(axes: Axes, curves: Sequence[Curve], x: PlotAxis, from_zero: bool) -> list[Line2D]:
    """Lines with gaps where there is no value, inside their 95% bands if those are known."""
    shown = [_thinned(curve.section, x) for curve in curves]
    lines = [_draw_line(axes, curve, *own[:2]) for curve, own in zip(curves, shown, strict=True)]
    across, values, _ = map(np.concatenate, zip(*shown, strict=True))
    low, high = axes.get_ylim()
    if np.isfinite(values).any():
        leading = [
            c.section for c in curves if not c.is_faint and np.isfinite(c.section.values).any()
        ]
        bottom, top = _steady_range(leading or [curve.section for curve in curves], _CURVE_SLACK)
        room = (top - bottom) / 4
        if room and (bottom > np.nanmin(values) or top < np.nanmax(values)):
            low, high = axes.set_ylim(max(bottom - room, low), min(top + room, high))
    reaches = [np.empty(0)]
    for curve, (along, own, reach) in zip(curves, shown, strict=True):
        if len(reach) and not curve.is_faint:
            style = {"color": curve.colour, "alpha": 0.25, "linewidth": 0}
            axes.fill_between(along, own - reach, own + reach, label="95% pointwise band", **style)
            reaches.append(reach[np.isfinite(reach)])
    if len(reach := np.concatenate(reaches)):
        # A band flares where data is scarce; that mustn't flatten the curve.
        room = (high - low) / 2 + 2 * np.median(reach)
        bottom, top = axes.get_ylim()
        axes.set_ylim(max(bottom, low - room), min(top, high + room))
    if from_zero and not (values < 0).any():
        axes.set_ylim(bottom=0)
    if across.min() < across.max():
        axes.set_xlim(across.min(), across.max())
    axes.grid(alpha=0.25, linewidth=0.5)
    return lines


def _thinned(section: Section, x: PlotAxis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The positions, values and half-widths of the band, if any, that can be seen."""
    kept = _visible_points(section.values)
    reach = np.empty(0) if section.error is None else _NORMAL_QUANTILE * section.error[kept]
    return x.positions(section.coordinates[0][kept]), section.values[kept], reach


def _draw_line(axes: Axes, curve: Curve, across: np.ndarray, values: np.ndarray) -> Line2D:
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    (line,) = axes.plot(
        across, values, color=curve.colour, linewidth=0.5 if curve.is_faint else 1.4
    )
    if alone.any():
        axes.plot(across[alone], values[alone], ".", color=curve.colour)
    return line


def blanked(density: Section) -> Section:
    """The far tail of a Gaussian counts as empty, or its square cut-off would show."""
    size = np.abs(np.nan_to_num(density.values))
    return replace(density, values=np.where(size > NEGLIGIBLE * size.max(), density.values, np.nan))


def _visible_points(values: np.ndarray) -> np.ndarray:
    """All points of a short curve; of a long one, the lowest and highest of each stretch."""
    step = len(values) // _CURVE_BUCKETS
    if step < 4:
        return np.arange(len(values))
    padded = np.pad(values, (0, -len(values) % step), mode="edge").reshape(-1, step)
    starts = step * np.arange(len(padded))
    lowest = starts + np.where(np.isnan(padded), np.inf, padded).argmin(axis=1)
    highest = starts + np.where(np.isnan(padded), -np.inf, padded).argmax(axis=1)
    return np.unique(np.concatenate([[0, len(values) - 1], lowest, highest]))
