"""Drawing one curve or one map."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from fsu_dask.plots.scales import PlotAxis
from fsu_dask.plots.sections import Section, cell_edges
from fsu_dask.plots.support import opacity

LINE_COLOUR = "#225ea8"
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


def colours_of(sections: Sequence[Section], name: str) -> Colours:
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


def draw_curve(axes: Axes, section: Section, x: PlotAxis, from_zero: bool) -> None:
    """A line with gaps where there is no value, inside its 95% band if that is known."""
    kept = _visible_points(section.values)
    across, values = x.positions(section.coordinates[0][kept]), section.values[kept]
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    axes.plot(across, values, color=LINE_COLOUR, linewidth=1.4)
    if alone.any():
        axes.plot(across[alone], values[alone], ".", color=LINE_COLOUR)
    low, high = axes.get_ylim()
    if known.any():
        bottom, top = _steady_range([section], _CURVE_SLACK)
        if bottom > np.nanmin(values) or top < np.nanmax(values):
            low, high = axes.set_ylim(bottom - (top - bottom) / 4, top + (top - bottom) / 4)
    if section.error is not None:
        reach = _NORMAL_QUANTILE * section.error[kept]
        axes.fill_between(
            across,
            values - reach,
            values + reach,
            color=LINE_COLOUR,
            alpha=0.25,
            linewidth=0,
            label="95% pointwise band",
        )
        if np.isfinite(reach).any():
            # The band flares where data is scarce; that mustn't flatten the curve.
            room = (high - low) / 2 + 2 * np.median(reach[np.isfinite(reach)])
            bottom, top = axes.get_ylim()
            axes.set_ylim(max(bottom, low - room), min(top, high + room))
    if from_zero and not (values < 0).any():
        axes.set_ylim(bottom=0)
    if len(across) > 1:
        axes.set_xlim(across[0], across[-1])
    axes.grid(alpha=0.25, linewidth=0.5)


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
