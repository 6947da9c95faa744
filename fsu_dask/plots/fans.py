"""Quantiles as a fan: a labelled line for each level, and shading between opposite ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fsu_dask.plots.bulk import Span
from fsu_dask.plots.scales import PlotAxis
from fsu_dask.plots.sections import Fan, Section

_MOST_LABELS = 9
_HALF_A_LABEL = 0.015  # of the frame
_DEPTH = 0.45  # of the innermost shading of a single fan
_PLACES = np.linspace(0.08, 0.92, 22)  # shares of the frame, where the labels may stand
_AMPLE_GAP = 0.05  # of the height, between two labels


def shade(
    axes: Axes, across: np.ndarray, lines: Sequence[np.ndarray], colour: Any, paleness: float
) -> None:
    """The outermost two `lines` enclose the palest part, and so on inwards."""
    n_pairs = len(lines) // 2
    for low, high in zip(lines[:n_pairs], lines[::-1], strict=False):
        alpha = 1 - (1 - _DEPTH / paleness) ** (1 / max(n_pairs, 2))
        axes.fill_between(across, low, high, color=colour, alpha=alpha, lw=0)


def label_levels(
    axes: Axes, fans: Sequence[Fan], colours: Sequence[Any], x: PlotAxis, frame: Span
) -> None:
    """On the lines, where they lie apart and level. Each fan has a part of the frame for that."""
    parts = np.array_split(frame[0] + _PLACES * (frame[1] - frame[0]), len(fans))
    to_shares = axes.transScale + axes.transLimits
    box = {"boxstyle": "round,pad=0.12", "color": "white", "alpha": 0.85, "lw": 0}
    for fan, colour, places in zip(fans, colours, parts, strict=True):
        chosen = np.linspace(0, len(fan) - 1, min(len(fan), _MOST_LABELS)).round().astype(int)
        levels, sections = zip(*(fan[k] for k in chosen), strict=True)
        across, aside = x.positions(places), _HALF_A_LABEL * (frame[1] - frame[0])
        heights, *beside = (_heights(sections, places + step) for step in (0, -aside, aside))
        shares, left, right = (
            np.array([to_shares.transform(np.c_[across, own])[:, 1] for own in lines])
            for lines in (heights, *beside)
        )
        slopes = np.nan_to_num(abs(left - shares) + abs(right - shares), nan=1).mean(axis=0)
        is_seen = (shares > 0) & (shares < 1)
        gaps = np.nan_to_num(np.diff(shares, axis=0)).min(axis=0, initial=_AMPLE_GAP)
        best = np.lexsort((places, gaps - slopes / 2, is_seen.sum(axis=0)))[-1]
        for k in np.flatnonzero(is_seen[:, best]):
            axes.text(
                across[best], heights[k, best], f"{levels[k]:.6g}", ha="center", va="center",
                fontsize="x-small", color=colour, bbox=box, clip_on=True,
            )  # fmt: skip


def _heights(sections: Sequence[Section], places: np.ndarray) -> np.ndarray:
    return np.array(
        [np.interp(places, own.coordinates[0], own.values, np.nan, np.nan) for own in sections]
    )
