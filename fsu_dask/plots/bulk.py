"""Where the bulk of the data lies, and frames that follow it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from matplotlib.axes import Axes

from fsu_dask.distribution.grid import cell_edges
from fsu_dask.plots.sections import Section, Sections

Span = tuple[float, float]

_TAIL = 0.025  # of the mass, on either side of the core
_FENCE = 0.6  # lengths of the core, beyond which mass is taken for outliers
_STRAYS = 0.0005  # of the mass within the fence, at each end
_ROOM = 0.06  # of the bulk's length, beyond an end that is cut
_WORTH_CUTTING = 0.15  # of the bulk's length


def bulk_of(nodes: np.ndarray, masses: np.ndarray) -> Span:
    """An end is that of the nodes, unless outliers have put it far beyond the rest."""
    edges, running = cell_edges(nodes), np.append(0, np.cumsum(masses))
    if not running[-1] > 0:
        return edges[0], edges[-1]
    reached = running / running[-1]
    first, last = np.interp([_TAIL, 1 - _TAIL], reached, edges)
    fenced = np.interp(np.array([-1, 1]) * _FENCE * (last - first) + [first, last], edges, reached)
    low, high = np.interp(fenced + np.array([_STRAYS, -_STRAYS]), reached, edges)
    room, worthwhile = _ROOM * (high - low), _WORTH_CUTTING * (high - low)
    return (
        low - room if low - edges[0] > worthwhile else edges[0],
        high + room if edges[-1] - high > worthwhile else edges[-1],
    )


def frames_of(layers: Sequence[Sections], n_columns: int, follows_bulk: bool) -> list[Span]:
    """For each column, one that suits all the layers that have any mass."""
    frames = []
    for column in range(n_columns):
        margins = [layer.margin(column) for layer in layers]
        margins = [own for own in margins if own[1].any()] or margins
        spans = np.array([bulk_of(nodes, masses * follows_bulk) for nodes, masses in margins])
        frames.append((spans[:, 0].min(), spans[:, 1].max()))
    return frames


def is_within(nodes: np.ndarray, frame: Span) -> np.ndarray:
    """Whether any of each node's cell is."""
    edges = cell_edges(nodes)
    return (edges[1:] >= frame[0]) & (edges[:-1] <= frame[1])


def share_beyond(section: Section, frames: Sequence[Span]) -> float:
    inside = section.masses[np.ix_(*map(is_within, section.coordinates, frames))].sum()
    return float(1 - inside / total) if (total := section.masses.sum()) > 0 else 0.0


@contextmanager
def framed(
    axes: Axes, across: np.ndarray, up: np.ndarray, sticky_up: Sequence[float]
) -> Iterator[None]:
    """What is drawn within counts as reaching just so far.

    matplotlib then scales as it always does: to hold what else is drawn, unless limits are set.
    """
    before, known = axes.dataLim.frozen(), set(axes.get_children())
    yield
    axes.dataLim.set_points(before.get_points())
    axes.update_datalim(np.column_stack([across, up]))
    for artist in set(axes.get_children()) - known:
        artist.sticky_edges.x[:], artist.sticky_edges.y[:] = across, sticky_up  # type: ignore[index]
    axes.autoscale_view()
