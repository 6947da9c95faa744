"""Several groups or series in one frame: as curves with a legend, or as maps on one scale."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import FigureBase

from fsu_dask.plots.panels import BLANK_NOTE, Curve, blanked, colours_of, draw_curves, draw_map
from fsu_dask.plots.scales import PLAIN_TEXT, PlotAxis, wrapped
from fsu_dask.plots.sections import Section

MOST_CURVES, MOST_MAPS = 200, 16
_MOST_COLOURS, _FEW_COLOURS = 20, 10
_OTHERS = "0.75"  # a grey


def draw_named_curves(
    frame: FigureBase, sections: Sequence[Section], labels: Sequence[str], sizes: np.ndarray,
    heading: str, scale: PlotAxis, label: str, title: str, is_density: bool,
) -> None:  # fmt: skip
    """Of too many to tell apart, the largest get colours, and the others are grey."""
    axes, n = frame.subplots(), len(sections)
    named = list(range(n))
    if n > _MOST_COLOURS:
        evenly = np.linspace(0, n - 1, _FEW_COLOURS).round().astype(int)
        is_even = sizes.max() < 1.1 * np.median(sizes)
        named = sorted(
            (evenly if is_even else np.argsort(-sizes, kind="stable")[:_FEW_COLOURS]).tolist()
        )
    palette = colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])
    curves = [Curve(sections[k], _OTHERS, is_faint=True) for k in range(n) if k not in named]
    curves += [Curve(sections[k], tuple(own)) for k, own in zip(named, palette, strict=False)]
    lines = draw_curves(axes, curves, scale, is_density)
    handles, names = lines[n - len(named) :], [wrapped(labels[k], 24) for k in named]
    if len(named) < n:
        handles, names = [*handles, lines[0]], [*names, f"{n - len(named):,} others"]
    legend = axes.legend(
        handles, [""] * len(names), title=wrapped(heading, 24), frameon=False, fontsize="small",
        loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + (len(names) > 12), alignment="left",
    )  # fmt: skip
    # Set afterwards, since a legend may leave out a name that starts with an underscore.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **PLAIN_TEXT)
    legend.get_title().set(**PLAIN_TEXT)
    has_bands = any(section.error is not None for section in sections)
    axes.set_ylabel(wrapped(label, 44), **PLAIN_TEXT)
    axes.set_title(title + " (95% pointwise bands)" * has_bands, fontsize="medium", **PLAIN_TEXT)
    scale.dress(axes.xaxis, small=False)


def panel_shape(n: int) -> tuple[int, int]:
    across = n if n <= 3 else math.ceil(math.sqrt(n))
    return -(-n // across), across


def draw_maps(
    frame: FigureBase, sections: Sequence[Section], titles: Sequence[str],
    scales: Sequence[PlotAxis], label: str, title: str, is_density: bool,
) -> None:  # fmt: skip
    colours, (down, across) = colours_of(sections, is_density), panel_shape(len(sections))
    sections = list(map(blanked, sections)) if is_density else sections
    grid = frame.subplots(down, across, sharex=True, sharey=True, squeeze=False)
    for place, (axes, section, own) in enumerate(zip(grid.flat, sections, titles, strict=False)):
        mesh = draw_map(axes, section, scales[0], scales[1], colours)
        axes.set_title(wrapped(own, 32), fontsize="small", **PLAIN_TEXT)
        axes.tick_params(labelsize="small")
        if place % across == 0:
            scales[1].dress(axes.yaxis, small=True)
        if place + across >= len(sections):
            scales[0].dress(axes.xaxis, small=True)
            axes.tick_params(labelbottom=True)
    for axes in grid.flat[len(sections) :]:
        axes.set_axis_off()
    bar = frame.colorbar(mesh, ax=grid, extend=colours.extend, aspect=15 + 8 * down)
    bar.set_label(wrapped(label, 36), **PLAIN_TEXT)
    has_blanks = any(np.isnan(section.values).any() for section in sections)
    frame.suptitle(title + BLANK_NOTE * has_blanks, fontsize="medium", **PLAIN_TEXT)
