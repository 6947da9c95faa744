"""The range of a picture's values, and the colours of its maps and its layers."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, Normalize

from fsu_dask.errors import InputError
from fsu_dask.plots.bulk import Span
from fsu_dask.plots.look import Look
from fsu_dask.plots.sections import NEGLIGIBLE, Section

LINE_COLOUR, ESTIMATE_COLOURS = "#1764ab", colormaps["viridis"]
# Without its palest part, in which a long tail would be lost against the paper.
_DENSITY_COLOURS = ListedColormap(colormaps["Blues"](np.linspace(0.22, 1, 256)), "density")
_STRAY_SHARE = 0.002  # of the data, at each end of a scale
_MAP_SLACK = 0.5
_ON_A_LOG_SCALE = 0.999  # of a density's mass


@dataclass(frozen=True)
class Colours:
    """The colour scale that the maps of one variable share."""

    cmap: Colormap
    norm: Normalize
    extend: Literal["neither", "min", "max", "both"]

    @classmethod
    def of(
        cls, values: np.ndarray, low: float, high: float, default: Colormap, look: Look
    ) -> "Colours":
        """From `low` to `high`, unless the look says otherwise. `values` are the finite ones."""
        if high - low <= 1e-12 * abs(high):
            # A constant: don't paint its rounding noise.
            low, high = low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
        norm = Normalize() if look.norm is None else copy.deepcopy(look.norm)
        norm.autoscale_None([low, high])
        if norm.vmin is None or norm.vmax is None or not norm.vmin < norm.vmax:
            raise InputError(
                f"The values run from {low:g} to {high:g}, beyond vmin or vmax. Give both."
            )
        ends: tuple[Literal["neither", "min", "max", "both"], ...] = (
            "neither",
            "min",
            "max",
            "both",
        )
        is_cut = (values < norm.vmin).any(), (values > norm.vmax).any()
        return cls(
            default if look.cmap is None else look.cmap,
            norm,
            ends[is_cut[0] + 2 * is_cut[1]],
        )


def colours_of(
    sections: Sequence[Section], is_density: bool, look: Look, with_bands: bool = False
) -> Colours:
    values = shown_values(np.concatenate([section.values.ravel() for section in sections]), look)
    if not len(values):
        low, high = float(look.is_log), 1.0
    elif is_density:
        low, high = density_range(sections, values, look)
    else:
        low, high = steady_range(sections, _MAP_SLACK)
        low, high = max(low, values.min()), max(high, values.min())
    if with_bands and len(values):
        low, high = range_with_bands(sections, (low, high), 0, is_density, look)
        ends = [end for own in sections for end in (own.low, own.high) if end is not None]
        values = shown_values(np.concatenate([values, *map(np.ravel, ends)]), look)
    return Colours.of(values, low, high, _DENSITY_COLOURS if is_density else ESTIMATE_COLOURS, look)


def shown_values(values: np.ndarray, look: Look) -> np.ndarray:
    """Those that the scale has a place for."""
    known = values[np.isfinite(values)]
    if look.is_log and len(known) and not (known > 0).any():
        raise InputError('norm="log" needs positive values, and there are none. Leave it out.')
    return known[known > 0] if look.is_log else known


def density_range(
    sections: Sequence[Section], values: np.ndarray, look: Look
) -> tuple[float, float]:
    """A log scale must end somewhere above zero."""
    if not look.is_log:
        return min(values.min(), 0), values.max()
    lowest = np.fmin.reduce([own.levels([_ON_A_LOG_SCALE])[0] for own in sections])
    return max(np.fmin(lowest, values.max()) / 2, NEGLIGIBLE * values.max()), values.max()


def steady_range(sections: Sequence[Section], slack: float) -> tuple[float, float]:
    """The range of the values, less the few wild estimates of nearly empty windows.

    An end is cut if it lies more than `slack` times the range of the data's bulk beyond it.
    """
    values = np.concatenate([section.values.ravel() for section in sections])
    weights = np.concatenate([own.masses.ravel() / (own.masses.sum() or 1) for own in sections])
    known = np.isfinite(values)
    values, weights = values[known], weights[known]
    least, most = values.min(), values.max()
    if not weights.sum() > 0:
        return least, most
    shares = [_STRAY_SHARE, 1 - _STRAY_SHARE]
    low, high = np.quantile(values, shares, weights=weights, method="inverted_cdf")
    margin = slack * (high - low)
    return (low if 0 < margin < low - least else least, high if 0 < margin < most - high else most)


@np.errstate(invalid="ignore", divide="ignore")
def range_with_bands(
    sections: Sequence[Section], span: Span, flare: float, is_density: bool, look: Look
) -> Span:
    """Widened by the bulk of the bands, and where rows are few by a share `flare` more at most."""

    def scaled(values: Any) -> Any:
        return np.log(np.maximum(values, 0)) if look.is_log else values

    bottom, top = map(scaled, span)
    reached = [bottom, top]
    for section in sections:
        for sign, end in ((-1, section.low), (1, section.high))[is_density:]:
            if end is None:
                continue
            values = scaled(section.values)
            reach = sign * (scaled(end) - values)
            if not (known := np.isfinite(reach)).any():
                continue
            masses = section.masses[known]
            weights = masses if masses.sum() > 0 else None
            usual = np.quantile(reach[known], 0.5, weights=weights, method="inverted_cdf")
            reach = reach[known].clip(0, flare * (top - bottom) + 2 * abs(usual))
            ends = values[known].clip(bottom, top) + sign * reach
            reached += [ends.min(), ends.max()]
    low, high = (
        np.exp([min(reached), max(reached)]) if look.is_log else (min(reached), max(reached))
    )
    return low, high


def layer_colours(count: int, look: Look, by_cycle: bool) -> list[Any]:
    """None leaves the choice to the axes' own cycle."""
    if "color" in look.style:
        return [look.style["color"]] * count
    if look.cmap is not None:
        is_list = look.cmap.N <= 20
        places = np.arange(count) % look.cmap.N if is_list else (np.arange(count) + 0.5) / count
        return [tuple(own) for own in look.cmap(places)]
    if count <= 10 and (by_cycle or count == 1):
        return [None if by_cycle else LINE_COLOUR] * count
    return [tuple(own) for own in colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])[:count]]
