"""The words around a picture: its legend, and the notes in its title."""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from fsu_dask.distribution.mass import MOST_MISSED
from fsu_dask.plots.bands import percent
from fsu_dask.plots.bulk import Span, share_beyond
from fsu_dask.plots.look import Look
from fsu_dask.plots.pictures import Picture
from fsu_dask.plots.scales import PLAIN_TEXT, wrapped

_MOST_INSIDE = 6  # entries of a legend that lies within the axes
_LEAST_NOTED = 0.0005  # of the mass


def draw_legend(
    axes: Axes, handles: Sequence[Artist], names: Sequence[str], heading: str, **place: Any
) -> None:
    """After the entries of whatever else is labelled in the axes."""
    earlier, earlier_names = axes.get_legend_handles_labels()
    for handle, name in zip(handles, names, strict=True):
        handle.set_label(name)
    names = [*earlier_names, *(wrapped(name, 24) for name in names)]
    if not place and len(names) > _MOST_INSIDE:
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": 1 + (len(names) > 12)}
    legend = axes.legend(
        [*earlier, *handles], [""] * len(names), title=wrapped(heading, 24), frameon=False,
        alignment="left", **{"fontsize": "small", **place},
    )  # fmt: skip
    # Set afterwards, since a legend may leave out a name that starts with an underscore.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **PLAIN_TEXT)
    legend.get_title().set(**PLAIN_TEXT)


def notes_of(picture: Picture, frames: Sequence[Span], look: Look) -> list[str]:
    """What a reader couldn't tell from the picture itself."""
    panels = [pair for layer in picture.layers for pair in layer.sections.panels.items()]
    has_maps, notes = len(picture.scales) > 1, []
    if shares := look.shares if picture.is_density and has_maps else look.levels:
        *most, last = map(percent, shares)
        listed = f"{', '.join(most)} and {last}" if most else last
        is_sliced = bool(picture.layers[0].sections.through)
        is_partial = any(0 < own.masses.sum() < 1 - MOST_MISSED for _, own in panels)
        whose = "each slice's mass" if is_sliced else "the mass" + " on the grid" * is_partial
        notes.append(f"{'contours enclose' if has_maps else 'shading holds'} {listed} of {whose}")
    notes += _of_bands(picture)
    if not picture.is_density and any(len(key) > 1 and own.has_gaps for key, own in panels):
        notes.append("white: no data nearby")
    beyond = [share_beyond(own, [frames[k] for k in key]) for key, own in panels]
    if max(beyond) >= _LEAST_NOTED:
        share = f"{'up to ' * (len(beyond) > 1)}{max(beyond):.1%}"
        notes.append(f"{share if picture.is_density else 'a sparse end'} lies beyond the frame")
    return notes


def _of_bands(picture: Picture) -> list[str]:
    """A corner plot has them around its curves."""
    labels: dict[str, list[str]] = {}
    for layer in picture.layers:
        if any(own.has_band for own in layer.sections.panels.values()):
            labels.setdefault(layer.band, []).append(str(layer.label))
    if len(picture.scales) == 2 and not (picture.is_corner or picture.shows_limits):
        return [f"{band} not drawn" for band in labels]
    if len(labels) > 1:
        return [wrapped(f"{band}: {', '.join(own)}", 84) for band, own in labels.items()]
    are_several = len(picture.layers) > 1 or picture.is_corner or len(picture.layers[0].fan) > 1
    return [band + "s" * (are_several and band.endswith("band")) for band in labels]


def titled(title: str, notes: Sequence[str], look: Look, width: int) -> str:
    """A title that was given stands alone."""
    if look.title is not None:
        return look.title
    lines: list[str] = []
    for note in notes:
        if lines and len(lines[-1]) + len(note) + 2 <= width:
            lines[-1] += f"; {note}"
        else:
            lines.append(note)
    return "\n".join(filter(None, [title, *lines]))
