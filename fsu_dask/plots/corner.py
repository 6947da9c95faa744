"""A corner plot: a curve for each column, and below it a map for each later one with it."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.gridspec import GridSpec
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from fsu_dask.plots.colours import colours_of, layer_colours
from fsu_dask.plots.curves import Curve, draw_curves
from fsu_dask.plots.frames import Drawing
from fsu_dask.plots.legends import draw_legend
from fsu_dask.plots.scales import PLAIN_TEXT, PlotAxis, wrapped
from fsu_dask.plots.sections import Section

Grid = dict[tuple[int, ...], Axes]  # by the places of a panel's columns
_PIXELS, _LETTERS_PER_INCH = 200, 14
_MOST_LAID_OUT = 8  # columns. With more, finding the margins takes longer than drawing.


def corner_side(n_columns: int) -> float:
    """In inches."""
    return max(min(1.8 * n_columns, 6), 1.3 * n_columns) + 1.4


def needs_layout(n_columns: int) -> bool:
    return n_columns <= _MOST_LAID_OUT


def draw_corner(figure: FigureBase, drawing: Drawing) -> None:
    picture, look, size = drawing.picture, drawing.look, len(drawing.picture.scales)
    places, grid = _lay_out(figure, drawing)
    is_painted = not picture.is_density or (look.asks_for_colours and len(picture.layers) == 1)
    plain = replace(look, cmap=None) if is_painted else look
    colours, lines = layer_colours(len(picture.layers), plain, False), []
    for (k,) in [key for key in grid if len(key) == 1]:
        curves = list(map(Curve, drawing.sections((k,)), colours))
        place, unscaled = (
            (picture.scales[k], drawing.frames[k]),
            replace(look, norm=None, levels=None),
        )
        lines = draw_curves(grid[k,], curves, *place, picture.is_density, unscaled)
    spare = figure.add_subplot(places[: size // 2, -(size // 2) :])
    spare.set_axis_off()
    maps: Grid = {key: axes for key, axes in grid.items() if len(key) == 2}
    if is_painted:
        _paint(spare, drawing, maps)
    else:
        for key, axes in maps.items():
            for section, colour in zip(drawing.sections(key), colours, strict=True):
                drawing.panel(axes, key, _PIXELS).draw_regions(section, colour, len(colours), False)
        _name_layers(spare, drawing, lines)
    _dress(figure, drawing, places, grid)
    title = drawing.title(round(11 * corner_side(size)))
    if (through := picture.layers[0].sections.through) and look.title is None:
        point = ", ".join(map(PlotAxis.spell, picture.scales, through))
        title += "\n" + wrapped(f"slices through {point}", 26 * size)
    top = {} if needs_layout(size) else {"y": 1 - 0.15 / corner_side(size)}
    figure.suptitle(
        title, fontsize="medium" if needs_layout(size) else "large", **top, **PLAIN_TEXT
    )


def _lay_out(figure: FigureBase, drawing: Drawing) -> tuple[GridSpec, Grid]:
    size, grid = len(drawing.picture.scales), Grid()
    inch = 1 / corner_side(size)
    margins = {
        "left": 0.95 * inch,
        "bottom": 0.85 * inch,
        "right": 1 - 0.2 * inch,
        "top": 1 - 0.7 * inch,
    }
    fixed = {} if needs_layout(size) else {**margins, "wspace": 0.06, "hspace": 0.06}
    places = figure.add_gridspec(size, size, **fixed)
    first_in_row: dict[int, Axes] = {}
    for key in sorted(drawing.picture.layers[0].sections.panels, key=lambda key: (key[-1], key[0])):
        column, row = key[0], key[-1]
        beside = first_in_row.get(row) if key[1:] else None
        grid[key] = figure.add_subplot(
            places[row, column], sharex=grid.get((column,)), sharey=beside
        )
        first_in_row.setdefault(row, grid[key])
    return places, grid


def _paint(spare: Axes, drawing: Drawing, maps: Grid) -> None:
    picture, label = drawing.picture, drawing.picture.label
    sections = {key: drawing.sections(key)[0] for key in maps}
    if not sections:
        return
    if picture.is_density:  # each has units of its own, so only shares can have one colour bar
        sections = {key: _by_its_peak(own) for key, own in sections.items()}
        label = "density, as a share of the panel's peak"
    colours = colours_of(list(sections.values()), picture.is_density, drawing.look)
    for key, axes in maps.items():
        mesh = drawing.paint(drawing.panel(axes, key, _PIXELS), sections[key], colours)
    width = 0.1 / (len(picture.scales) // 2)
    place = spare.inset_axes((1 - 4 * width, 0, width, 1))
    bar = spare.figure.colorbar(mesh, cax=place, extend=colours.extend)
    bar.set_label(wrapped(label, 24), **PLAIN_TEXT)


def _by_its_peak(density: Section) -> Section:
    shares = density.values / (np.nan_to_num(density.values).max() or 1)
    return replace(density, values=shares, density=shares)


def _name_layers(spare: Axes, drawing: Drawing, lines: list[Line2D]) -> None:
    labels, heading = [layer.label for layer in drawing.picture.layers], drawing.picture.heading
    if labels[0] is not None:
        draw_legend(
            spare, lines, list(map(str, labels)), heading, loc="upper right", fontsize="medium"
        )


def _dress(figure: FigureBase, drawing: Drawing, places: GridSpec, grid: Grid) -> None:
    picture, last = drawing.picture, len(drawing.picture.scales) - 1
    for key, axes in grid.items():
        column, row = key[0], key[-1]
        axes.tick_params(which="both", labelsize="small", labelbottom=row == last, direction="in")
        if row == last:
            picture.scales[column].dress(axes.xaxis, small=True)
            _slant_if_crowded(axes, corner_side(last + 1) / (last + 2))
        if len(key) == 2:
            axes.tick_params(which="both", labelleft=column == 0)
            if column == 0:
                picture.scales[row].dress(axes.yaxis, small=True)
        elif picture.is_density:
            axes.set_yticks([])
        else:
            axes.yaxis.tick_right()
            axes.yaxis.set_label_position("right")
            PlotAxis("", picture.label).dress(axes.yaxis, small=True)
            if row < last:
                _let_labels_overhang(axes, figure.add_subplot(places[row, column]))
    figure.align_labels([axes for key, axes in grid.items() if key[-1] == last or key[0] == 0])


def _slant_if_crowded(axes: Axes, inches: float) -> None:
    low, high = sorted(axes.get_xlim())
    ticks = [tick for tick in axes.xaxis.get_majorticklocs() if low <= tick <= high]
    labels = axes.xaxis.get_major_formatter().format_ticks(ticks)
    widths = [3 if "$" in label else len(label) for label in labels]  # a power of ten is a formula
    places = axes.xaxis.get_transform().transform(np.array([low, high, *ticks]))
    step = np.diff(places[2:]).min(initial=np.inf) / (places[1] - places[0])
    if max(widths, default=0) + 0.5 > _LETTERS_PER_INCH * inches * step:
        axes.tick_params("x", labelrotation=45)


def _let_labels_overhang(axes: Axes, stand_in: Axes) -> None:
    """Labels that reach into an empty place needn't push the columns apart."""
    # The layout doesn't move what it ignores, so the panel follows an invisible stand-in.
    stand_in.set_axis_off()
    axes.set_in_layout(False)
    axes.set_axes_locator(partial(_position_of, stand_in))


def _position_of(axes: Axes, *_: object) -> Bbox:
    return axes.get_position()
