"""`plot`: choosing what to show, and laying it out."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure, FigureBase
from numpy.typing import ArrayLike

from fsu_dask.errors import InputError
from fsu_dask.plots.corner import corner_side, draw_corner, needs_layout
from fsu_dask.plots.frames import (
    Drawing,
    as_labelled_in,
    draw_in_axes,
    draw_side_by_side,
    panel_shape,
)
from fsu_dask.plots.look import Look
from fsu_dask.plots.members import along_extra_dimensions
from fsu_dask.plots.pictures import (
    MOST_CURVES,
    MOST_FRAMES,
    Picture,
    by_response,
    in_words,
    joined,
    pictures_of,
    shown_name,
)
from fsu_dask.plots.scales import PLAIN_TEXT
from fsu_dask.plots.scatter import scatters_of
from fsu_dask.results.at_points import is_at_points, point_dimensions
from fsu_dask.results.dimensions import Result, as_result
from fsu_dask.results.trees import is_tree

Results = Result | Sequence[Result] | Mapping[str, Result]
_MOST_OVERLAID = 20


class ResultFigure(Figure):
    """A figure that pyplot doesn't hold on to, and that a notebook shows all the same."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def plot(
    ds: Results,
    ax: Axes | None = None,
    *,
    levels: ArrayLike | None = None,
    cmap: str | Colormap | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    norm: Literal["linear", "log"] | Normalize | None = None,
    label: str | Sequence[str] | None = None,
    title: str | None = None,
    frame: Literal["bulk", "all"] = "bulk",
    **style: object,
) -> Figure:
    """Draw the estimate of a result, or else its density, in the original coordinates.

    One axis gives a curve, within `lower` and `upper` or else two standard errors, or a fan of
    quantiles. Two give a map, between those of `lower` and `upper` if there is room. More, or
    the tree of `pairs`, give a corner plot: marginals of a density, or slices of an estimate
    through the densest grid point. Values at scattered points on several axes colour those points.
    Each response has its own picture. Groups, series and any other dimension are labelled curves
    or maps.

    Parameters
    ----------
    ds
        A result, or several to compare: a list, or a mapping of labels to results.
    ax
        matplotlib Axes to draw a curve or a map into, beside what they hold already. Without them
        the figure needs no display, and pyplot doesn't know of it: keep it with `savefig`.
    levels
        The shares of the mass that a density's contours enclose: by default 0.68 and 0.95. Under
        the curve of a density they are shaded.
    cmap
        The colours of a map, or of several curves.
    vmin, vmax, norm
        The range of the colours, or of a curve's height, and "log" for a logarithmic scale.
    label
        For the legend, or a list with one for each result. A labelled density on two axes is drawn
        as contours in one colour, through which others show.
    title
        In place of ours, and of its notes. "" is none.
    frame
        "bulk" leaves far outliers beyond the frame, and "all" shows the whole grid.
    **style
        Of curves and contours, as for matplotlib's lines: `color`, `linestyle`, `linewidth`, ...

    Examples
    --------
    >>> import fsu_dask as fsu
    >>> figure = fsu.plot(fsu.density({"length": [1.0, 1.5, 4.0]}, bandwidth=1))
    >>> figure.axes[0].get_xlabel()
    'length'
    """
    look = Look.of(levels, cmap, vmin, vmax, norm, title, frame, **style)
    if not isinstance(ax, Axes | None):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    heading, labels, results = _labelled(ds, label)
    if any(map(_is_scattered, results)):
        return _plot_points(results, labels[0], ax, look)
    pictures = [joined(own, labels, heading) for own in by_response([*map(pictures_of, results)])]
    if look.levels and not pictures[0].is_density and len(pictures[0].scales) == 1:
        raise InputError("levels are shares of a density, and this is the curve of an estimate.")
    return _plot_anew(pictures, look) if ax is None else _plot_into(ax, pictures, look)


def _labelled(given: Any, label: Any) -> tuple[str, list[str | None], list[Result]]:
    """What the labels are of, the labels, and the results."""
    listed, labels = [given], [label]
    if isinstance(given, list | tuple):
        listed, labels = list(given), list(range(1, len(given) + 1)) if given[1:] else [None]
    elif isinstance(given, Mapping) and not isinstance(given, Result):
        listed, labels = list(given.values()), list(given)
    if label is not None:
        labels = list(label) if isinstance(label, list | tuple) else [label]
    if not listed or len(labels) != len(listed):
        raise InputError(
            f"There are {len(listed)} results and {len(labels)} labels. Give one for each."
        )
    heading, found = "", []
    for name, result in zip(labels, listed, strict=True):
        parts: Sequence[tuple[str | None, Result]] = []
        if not is_tree(result):
            result = as_result(result)
            own, parts = along_extra_dimensions(result, shown_name(result), MOST_CURVES)
            heading = heading or own
        found += [(in_words(name, part), one) for part, one in parts or [(None, result)]]
    return heading, [name for name, _ in found], [result for _, result in found]


def _is_scattered(result: Result) -> bool:
    if is_tree(result):
        return False
    return is_at_points(ds := as_result(result)) and len(point_dimensions(ds).dims) > 1


def _plot_points(
    results: Sequence[Result], label: str | None, ax: Axes | None, look: Look
) -> Figure:
    if len(results) > 1 or label is not None or look.levels or look.style.keys() - {"alpha"}:
        raise InputError(
            "Values at scattered points are drawn as coloured dots, one result at a time. Leave "
            "out other results, label, levels and the style of lines."
        )
    scatters = scatters_of(as_result(results[0]))
    size = len(scatters[0].scales) - 1
    if ax is not None:
        _check_one_panel(size > 1 or len(scatters) > 1)
        title = replace(scatters[0], title="").draw(np.array([[ax]]), look)
        if look.title is not None or not ax.get_title():
            ax.set_title(title, fontsize="medium", **PLAIN_TEXT)
        return _figure_of(ax)
    figure, parts = _figure(size + 1, len(scatters))
    for part, scatter in zip(parts, scatters, strict=True):
        grid = part.subplots(size, size, sharex="col", sharey="row", squeeze=False)
        part.suptitle(scatter.draw(grid, look), fontsize="medium", **PLAIN_TEXT)
    return figure


def _plot_into(ax: Axes, pictures: Sequence[Picture], look: Look) -> Figure:
    first, n_axes = pictures[0], len(pictures[0].scales)
    if len(pictures) > 1 and n_axes == 1:
        first = joined(pictures, [picture.label for picture in pictures], "")
    else:
        _check_one_panel(
            len(pictures) > 1 or first.is_corner or _lies_side_by_side(first, look, True)
        )
    draw_in_axes(ax, Drawing.of(as_labelled_in(ax, first), look), is_given=True)
    return _figure_of(ax)


def _plot_anew(pictures: Sequence[Picture], look: Look) -> Figure:
    first, n_axes = pictures[0], len(pictures[0].scales)
    is_corner = first.is_corner
    if is_corner and not first.is_density:
        pictures = [own for picture in pictures for own in _each_layer(picture)]
    elif is_corner and len(first.layers) > (_MOST_OVERLAID if look.norm is None else 1):
        raise InputError(
            f"A corner plot holds up to {_MOST_OVERLAID} results or groups, and with vmin, vmax or "
            "norm just one. Choose some."
        )
    are_apart = not is_corner and _lies_side_by_side(first, look, False)
    if n_axes == 2 and not is_corner and _has_room_for_limits(first, are_apart):
        pictures, are_apart = [replace(own, shows_limits=True) for own in pictures], True
    shape = panel_shape(pictures[0]) if are_apart else None
    figure, parts = _figure(n_axes, len(pictures), shape, is_corner)
    for part, picture in zip(parts, pictures, strict=True):
        if is_corner or are_apart:
            (draw_corner if is_corner else draw_side_by_side)(part, Drawing.of(picture, look))
        else:
            draw_in_axes(part.subplots(), Drawing.of(picture, look), is_given=False)
    return figure


def _lies_side_by_side(picture: Picture, look: Look, has_axes: bool) -> bool:
    """Only densities can lie over each other. Groups do so only if they must."""
    if len(picture.scales) == 1 or len(picture.layers) == 1:
        return False
    may_overlay = picture.is_density and look.norm is None and len(picture.layers) <= _MOST_OVERLAID
    return not (may_overlay and (has_axes or not (picture.has_members or look.cmap)))


def _has_room_for_limits(picture: Picture, are_apart: bool) -> bool:
    """Whether each map can have a row, with those of its band's ends beside it."""
    has_bands = all(layer.sections.panels[0, 1].has_band for layer in picture.layers)
    return has_bands and len(picture.layers) <= (MOST_FRAMES if are_apart else 1)


def _each_layer(picture: Picture) -> list[Picture]:
    names = (" = ".join(filter(None, [picture.heading, own.label])) for own in picture.layers)
    return [
        replace(picture, layers=[layer], source=picture.source + f"\n{name}" * bool(name))
        for layer, name in zip(picture.layers, names, strict=True)
    ]


def _check_one_panel(needs_more: bool) -> None:
    if needs_more:
        raise InputError(
            "This picture has several panels, and ax is one. Leave out ax, or choose one pair of "
            "axes, response or group, as with ds.sel(...)."
        )


def _figure_of(ax: Axes) -> Figure:
    """The whole one, also if the axes lie in a subfigure."""
    return ax.figure.figure


def _figure(
    n_axes: int, n_parts: int, maps: tuple[int, int] | None = None, is_corner: bool = False
) -> tuple[Figure, list[FigureBase]]:
    width, height = (7.5, 3.8) if n_axes == 1 else (7.5, 5.0)
    if is_corner or n_axes > 2:
        width, height = corner_side(n_axes), corner_side(n_axes)
    elif maps:
        down, across = maps
        width, height = 2.9 * across + 1.7, 2.3 * down + 1.2
    across = 1 if n_parts <= 2 and n_axes <= 2 else int(np.ceil(np.sqrt(n_parts)))
    down = -(-n_parts // across)
    size = width * across, height * down
    figure = ResultFigure(figsize=size, layout="constrained" if needs_layout(n_axes) else None)
    if n_parts == 1:
        return figure, [figure]
    return figure, list(figure.subfigures(down, across, squeeze=False).flat)[:n_parts]
