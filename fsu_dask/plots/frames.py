"""A picture on one axis or two: in one pair of axes, or as a map for each layer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D

from fsu_dask.plots.bulk import Span, frames_of
from fsu_dask.plots.colours import Colours, colours_of, layer_colours
from fsu_dask.plots.curves import Curve, draw_curves
from fsu_dask.plots.legends import draw_legend, notes_of, titled
from fsu_dask.plots.look import Look
from fsu_dask.plots.maps import MapPanel
from fsu_dask.plots.pictures import Picture
from fsu_dask.plots.scales import PLAIN_TEXT, name_axis, wrapped
from fsu_dask.plots.sections import Section

_MOST_COLOURS, _FEW_COLOURS = 20, 10
_OTHERS = "0.75"  # a grey
_PIXELS = 500
_OURS = "fsu-dask"  # the id of a title that we set in the user's axes, and may set again


@dataclass(frozen=True)
class Drawing:
    picture: Picture
    look: Look
    frames: Sequence[Span]

    @classmethod
    def of(cls, picture: Picture, look: Look) -> "Drawing":
        layers = [layer.sections for layer in picture.layers]
        return cls(picture, look, frames_of(layers, len(picture.scales), look.follows_bulk))

    def sections(self, key: tuple[int, ...]) -> list[Section]:
        return [layer.sections.panels[key] for layer in self.picture.layers]

    def title(self, width: int, with_method: bool = True) -> str:
        notes = notes_of(self.picture, self.frames, self.look)
        return titled(self.picture.title * with_method, notes, self.look, width)

    def panel(self, axes: Axes, key: tuple[int, ...], n_pixels: int) -> MapPanel:
        scales, frames = [self.picture.scales[k] for k in key], [self.frames[k] for k in key]
        return MapPanel(axes, scales, frames, self.look, n_pixels)

    def paint(self, panel: MapPanel, section: Section, colours: Colours) -> QuadMesh:
        draw = panel.draw_density if self.picture.is_density else panel.draw_estimate
        return draw(section, colours)


def as_labelled_in(axes: Axes, picture: Picture) -> Picture:
    """A map is turned if the axes have the labels of its columns the other way round."""
    shown = [axes.get_xlabel().split(), axes.get_ylabel().split()]
    labels = [scale.label.split() for scale in picture.scales]
    return picture.reordered([1, 0]) if shown == labels[::-1] != labels else picture


def draw_in_axes(axes: Axes, drawing: Drawing, is_given: bool) -> None:
    """Axes that are given keep their own labels, limits, title and cycle of colours."""
    picture, look = drawing.picture, drawing.look
    if len(picture.scales) == 1:
        _draw_named_curves(axes, drawing, is_given)
        name_axis(axes.yaxis, picture.label, 44)
        if not is_given:
            axes.grid(alpha=0.25, linewidth=0.5)
    elif _is_overlaid(drawing, axes):
        _draw_overlaid(axes, drawing, is_given)
    else:
        (section,) = drawing.sections((0, 1))
        colours = colours_of([section], picture.is_density, look)
        mesh = drawing.paint(drawing.panel(axes, (0, 1), _PIXELS), section, colours)
        bar = axes.figure.colorbar(mesh, ax=axes, extend=colours.extend)
        bar.set_label(wrapped(picture.label, 56), **PLAIN_TEXT)
        if (label := picture.layers[0].label) is not None:
            bar.ax.set_title(wrapped(label, 16), fontsize="small", **PLAIN_TEXT)
    for scale, axis in zip(picture.scales, (axes.xaxis, axes.yaxis), strict=False):
        scale.dress(axis, small=False)
    if look.title is not None or not axes.get_title() or axes.title.get_gid() == _OURS:
        title, is_note = (
            drawing.title(44 if is_given else 84, not is_given),
            is_given and look.title is None,
        )
        size = "small" if is_note else "medium"
        axes.set_title(title, fontsize=size, gid=_OURS if is_note else None, **PLAIN_TEXT)


def _is_overlaid(drawing: Drawing, axes: Axes) -> bool:
    """A map in colours would hide whatever else is to be seen in its axes."""
    picture, look = drawing.picture, drawing.look
    if len(picture.layers) > 1:
        return True
    is_one_of_several = picture.layers[0].label is not None or "color" in look.style
    return (
        picture.is_density and not look.asks_for_colours and (is_one_of_several or axes.has_data())
    )


def _draw_overlaid(axes: Axes, drawing: Drawing, is_given: bool) -> None:
    look, sections = drawing.look, drawing.sections((0, 1))
    colours, panel = (
        layer_colours(len(sections), look, is_given),
        drawing.panel(axes, (0, 1), _PIXELS),
    )
    handles = [axes.plot([], [], **{**look.style, "color": own})[0] for own in colours]
    for place, (section, handle) in enumerate(zip(sections, handles, strict=True)):
        panel.draw_regions(section, handle.get_color(), max(len(sections), 2), not place)
        panel.keep_legend_off(section)
    _name(axes, handles, [layer.label for layer in drawing.picture.layers], drawing.picture.heading)


def _draw_named_curves(axes: Axes, drawing: Drawing, is_given: bool) -> None:
    """Of too many to tell apart, the largest get colours, and the others are grey."""
    picture, sections = drawing.picture, drawing.sections((0,))
    sizes, n = np.array([layer.size for layer in picture.layers]), len(sections)
    named = list(range(n))
    if n > _MOST_COLOURS:
        evenly = np.linspace(0, n - 1, _FEW_COLOURS).round().astype(int)
        is_even = sizes.max() < 1.1 * np.median(sizes)
        named = sorted(
            (evenly if is_even else np.argsort(-sizes, kind="stable")[:_FEW_COLOURS]).tolist()
        )
    colours = layer_colours(len(named), drawing.look, is_given)
    curves = [Curve(sections[k], _OTHERS, is_faint=True) for k in range(n) if k not in named]
    curves += [
        Curve(sections[k], own, fan=picture.layers[k].fan)
        for k, own in zip(named, colours, strict=True)
    ]
    place = picture.scales[0], drawing.frames[0]
    lines = draw_curves(axes, curves, *place, picture.is_density, drawing.look)
    handles, names = lines[n - len(named) :], [picture.layers[k].label for k in named]
    if len(named) < n:
        handles, names = [*handles, lines[0]], [*names, f"{n - len(named):,} others"]
    _name(axes, handles, names, picture.heading)


def _name(axes: Axes, handles: Sequence[Line2D], names: Sequence[str | None], heading: str) -> None:
    if names[0] is not None:
        draw_legend(axes, handles, list(map(str, names)), heading)


def panel_shape(picture: Picture) -> tuple[int, int]:
    if picture.shows_limits:
        return len(picture.layers), 3
    n = len(picture.layers)
    across = n if n <= 3 else math.ceil(math.sqrt(n))
    return -(-n // across), across


def _maps_of(picture: Picture) -> list[tuple[str, Section, bool]]:
    """The title of each, its section, and whether that is an end of a band."""
    maps = []
    for layer in picture.layers:
        title = " = ".join(filter(None, [picture.heading, layer.label]))
        section = layer.sections.panels[0, 1]
        if not picture.shows_limits or section.low is None or section.high is None:
            maps.append((title, section, False))
            continue
        maps += [
            ("lower limit", replace(section, values=section.low), True),
            (title or ("density" if picture.is_density else "estimate"), section, False),
            ("upper limit", replace(section, values=section.high), True),
        ]
    return maps


def draw_side_by_side(figure: FigureBase, drawing: Drawing) -> None:
    """A map of each layer, on one colour scale."""
    picture, look = drawing.picture, drawing.look
    colours = colours_of(drawing.sections((0, 1)), picture.is_density, look, picture.shows_limits)
    maps, (down, across) = _maps_of(picture), panel_shape(picture)
    of_limits = replace(drawing, look=replace(look, levels=())) if picture.is_density else drawing
    grid = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False)
    for axes, (title, section, is_limit) in zip(grid.flat, maps, strict=False):
        own = of_limits if is_limit else drawing  # a limit has no mass for contours to enclose
        mesh = own.paint(own.panel(axes, (0, 1), _PIXELS // 2), section, colours)
        axes.set_title(wrapped(title, 32), fontsize="small", **PLAIN_TEXT)
        axes.tick_params(labelsize="small")
    for axes in grid[:, 0]:
        picture.scales[1].dress(axes.yaxis, small=True)
    for axes in grid.flat[max(len(maps) - across, 0) : len(maps)]:
        picture.scales[0].dress(axes.xaxis, small=True)
        axes.tick_params(labelbottom=True)
    for axes in grid.flat[len(maps) :]:
        axes.set_axis_off()
    bar = figure.colorbar(mesh, ax=grid, extend=colours.extend, aspect=15 + 8 * down)
    bar.set_label(wrapped(picture.label, 36), **PLAIN_TEXT)
    figure.suptitle(drawing.title(40 * across), fontsize="medium", **PLAIN_TEXT)
