"""One result in one frame: a curve, a map, or a panel of pairs."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.transforms import Bbox

from fsu_dask.plots.panels import (
    BLANK_NOTE,
    DENSITY_COLOURS,
    Colours,
    Curve,
    blanked,
    colours_of,
    draw_curves,
    draw_map,
)
from fsu_dask.plots.scales import PLAIN_TEXT, PlotAxis, wrapped
from fsu_dask.plots.sections import Section, Sections


def draw_single(
    frame: FigureBase,
    section: Section,
    scales: list[PlotAxis],
    label: str,
    title: str,
    is_density: bool,
) -> None:
    axes = frame.subplots()
    if len(scales) == 1:
        draw_curves(axes, [Curve(section)], scales[0], is_density)
        axes.set_ylabel(wrapped(label, 44), **PLAIN_TEXT)
        if section.error is not None:
            axes.legend(frameon=False)
    else:
        colours, section = (
            colours_of([section], is_density),
            blanked(section) if is_density else section,
        )
        mesh = draw_map(axes, section, scales[0], scales[1], colours)
        bar = frame.colorbar(mesh, ax=axes, extend=colours.extend)
        bar.set_label(wrapped(label, 56), **PLAIN_TEXT)
        scales[1].dress(axes.yaxis, small=False)
        title += BLANK_NOTE * bool(np.isnan(section.values).any())
    axes.set_title(title, fontsize="medium", **PLAIN_TEXT)
    scales[0].dress(axes.xaxis, small=False)


def draw_pairs(
    frame: FigureBase,
    sections: Sections,
    scales: list[PlotAxis],
    label: str,
    title: str,
    colours: Colours | None,
) -> None:
    """A density has no `colours` of its own."""
    maps = {key: section for key, section in sections.panels.items() if len(key) == 2}
    is_density = colours is None
    if colours is None:
        # Each pair's marginal has units of its own, so only shares can have one colour bar.
        colours = Colours(DENSITY_COLOURS, 0.0, 1.0)
        for key, section in maps.items():
            peak = np.nan_to_num(section.values).max() or 1
            maps[key] = blanked(replace(section, values=section.values / peak))
        view, bar_label = "Marginals", "density, as a share of the panel's peak"
    else:
        point = ", ".join(map(PlotAxis.spell, scales, sections.through))
        view, bar_label = f"Slices through {point}", label
    title += BLANK_NOTE * any(bool(np.isnan(section.values).any()) for section in maps.values())
    size = len(scales)
    grid = frame.subplots(size, size, sharex="col")
    places = grid[0, 0].get_gridspec()
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        if column == row:
            draw_curves(axes, [Curve(sections.panels[row,])], scales[row], is_density)
            axes.yaxis.tick_right()
            axes.yaxis.set_label_position("right")
            shown = scales[row].density_label if is_density else label
            PlotAxis("", shown).dress(axes.yaxis, small=True)
        else:
            mesh = draw_map(axes, maps[column, row], scales[column], scales[row], colours)
            scales[row].dress(axes.yaxis, small=True)
            axes.yaxis.label.set_visible(column == 0)
            axes.tick_params(labelleft=column == 0)
        if column == row < size - 1:
            _let_labels_overhang(axes, frame.add_subplot(places[row, column]))
        if row == size - 1:
            scales[column].dress(axes.xaxis, small=True)
        axes.tick_params(labelsize="small")
    corner = frame.add_subplot(places[: size // 2, -1])
    corner.set_axis_off()
    bar = frame.colorbar(mesh, cax=corner.inset_axes((0.6, 0, 0.1, 1)), extend=colours.extend)
    bar.set_label(wrapped(bar_label, 24), **PLAIN_TEXT)
    frame.suptitle(f"{title}\n{wrapped(view, 26 * size)}", fontsize="medium", **PLAIN_TEXT)


def _let_labels_overhang(axes: Axes, stand_in: Axes) -> None:
    """Labels that reach into an empty place needn't push the columns apart."""
    # The layout doesn't move what it ignores, so the panel follows an invisible stand-in.
    stand_in.set_axis_off()
    axes.set_in_layout(False)
    axes.set_axes_locator(partial(_position_of, stand_in))


def _position_of(axes: Axes, *_: object) -> Bbox:
    return axes.get_position()
