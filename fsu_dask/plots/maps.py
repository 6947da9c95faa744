"""Drawing a map: in colours, or as the regions that hold shares of a density's mass."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import to_rgba
from matplotlib.contour import ContourSet
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import distance_transform_edt, gaussian_filter, maximum_filter

from fsu_dask.distribution.grid import cell_edges
from fsu_dask.plots.bands import percent
from fsu_dask.plots.bulk import Span, framed
from fsu_dask.plots.colours import Colours
from fsu_dask.plots.look import Look
from fsu_dask.plots.scales import PlotAxis
from fsu_dask.plots.sections import NEGLIGIBLE, Section
from fsu_dask.plots.support import opacity

_OPAQUE_SHARE = 0.95  # of a density's mass. The rest fades.
_FADING_COLOURS = 0.2  # the share of a log scale over which a density fades
_SOFTNESS = 0.016  # of the frame, over which the rim of a fit fades at the least
_LANDMARKS = 500
_INK = "0.15"


@dataclass(frozen=True)
class MapPanel:
    """Where maps are drawn."""

    axes: Axes
    scales: Sequence[PlotAxis]
    frames: Sequence[Span]
    look: Look
    n_pixels: int  # along each axis of the frame, at least

    def draw_density(self, section: Section, colours: Colours) -> QuadMesh:
        """Its rim fades into the background."""
        with self._drawing(section) as (nodes, refined):
            values = refined(np.nan_to_num(section.values))
            if self.look.is_log:
                shown = np.ma.filled(colours.norm(values), 0) / _FADING_COLOURS
            else:
                floor = NEGLIGIBLE * np.abs(values).max() or 1
                shown = np.abs(values) / np.fmax(section.levels([_OPAQUE_SHARE])[0], floor)
            mesh = self._mesh(nodes, values, shown, colours)
            self._outlines(section, nodes, values, _INK)
        return mesh

    def draw_estimate(self, section: Section, colours: Colours) -> QuadMesh:
        """It fades where rows run out, and is blank where there is no value."""
        with self._drawing(section) as (nodes, refined):
            known = np.isfinite(section.values)
            shown = refined(known * (1.0 if section.rows is None else opacity(section.rows)))
            shown = _softened(shown, _SOFTNESS * self.n_pixels)
            values = refined(_filled(section.values, known))
            mesh = self._mesh(nodes, values, shown, colours)
            if self.look.levels is None:
                self._heights(nodes, np.ma.masked_where(shown < 0.95, values), colours)
            elif section.density is not None:
                self._outlines(section, nodes, refined(np.nan_to_num(section.density)), _INK)
        return mesh

    def draw_regions(self, section: Section, colour: Any, n_layers: int, labelled: bool) -> None:
        """In one colour, deeper for the smaller regions, through which other layers show."""
        with self._drawing(section) as (nodes, refined):
            values, places = refined(np.nan_to_num(section.values)), self._positions(nodes)
            if len(levels := self._levels(section, values)):
                depth = 0.75 if n_layers == 1 else max(0.5 - 0.05 * n_layers, 0.15)
                alphas = depth * (np.arange(1, len(levels) + 1) / len(levels)) ** 1.4
                fills = [to_rgba(colour, alpha) for alpha in alphas]
                self.axes.contourf(*places, values.T, [*sorted(levels), np.inf], colors=fills)
            self._outlines(section, nodes, values, colour, labelled)

    def keep_legend_off(self, section: Section) -> None:
        """matplotlib finds a place for it that is clear of lines, but it doesn't see contours."""
        inside = np.nonzero(section.values >= section.levels(self.look.shares).min(initial=np.inf))
        step = len(inside[0]) // _LANDMARKS + 1
        places = [
            along[own[::step]] for along, own in zip(section.coordinates, inside, strict=True)
        ]
        across, up = self._positions(places)
        self.axes.add_artist(Line2D(across, up, linestyle="none", in_layout=False))

    @contextmanager
    def _drawing(self, section: Section) -> Iterator[tuple[list[np.ndarray], Any]]:
        """Finer nodes, so that no cell shows, and what takes an array onto them."""
        nodes = [
            _finer(*own, self.n_pixels)
            for own in zip(section.coordinates, self.frames, strict=True)
        ]

        def refined(values: np.ndarray) -> np.ndarray:
            for k, (old, new) in enumerate(zip(section.coordinates, nodes, strict=True)):
                if len(new) > len(old):
                    with np.errstate(over="ignore", divide="ignore"):  # of slopes that vanish
                        values = PchipInterpolator(old, values, axis=k)(new)
            return values

        for scale, name in zip(self.scales, "xy", strict=True):
            scale.prepare(self.axes, name)
        across, up = self._positions([np.array(own) for own in self.frames])
        with framed(self.axes, across, up, up.tolist()):
            yield nodes, refined

    def _positions(self, nodes: Sequence[np.ndarray]) -> list[np.ndarray]:
        return list(map(PlotAxis.positions, self.scales, nodes))

    def _mesh(
        self, nodes: Sequence[np.ndarray], values: np.ndarray, shown: np.ndarray, colours: Colours
    ) -> QuadMesh:
        shown = shown.clip(0, 1).round(3)
        edges, cells = list(map(cell_edges, nodes)), np.ma.masked_where(shown <= 0, values).T
        mesh = self.axes.pcolormesh(
            *self._positions(edges), cells, cmap=colours.cmap, norm=colours.norm, rasterized=True
        )
        # The face colour goes unused, but as a name it would be looked up anew for every cell.
        mesh.set(facecolor=np.ones((1, 4)), alpha=shown.T)
        return mesh

    def _levels(self, section: Section, values: np.ndarray) -> dict[float, float]:
        """The share that each encloses, of those that can be drawn."""
        if min(values.shape) < 2:
            return {}
        pairs = zip(section.levels(self.look.shares).tolist(), self.look.shares, strict=True)
        return {level: share for level, share in pairs if 0 < level < values.max()}

    def _outlines(
        self, section: Section, nodes: Sequence[np.ndarray], values: np.ndarray, colour: Any,
        labelled: bool = True,
    ) -> None:  # fmt: skip
        levels = {k: own for k, own in self._levels(section, values).items() if k > values.min()}
        if not levels:
            return
        style = self.look.of_contours(colors=[colour], linewidths=0.8, linestyles="-")
        lines = self.axes.contour(*self._positions(nodes), values.T, sorted(levels), **style)
        if labelled:
            self._label(lines, {level: percent(share) for level, share in levels.items()})

    def _label(self, lines: ContourSet, texts: dict[float, str]) -> None:
        """Each level once, on its longest loop, and on alternate sides."""
        frame = np.array(self._positions([np.array(own) for own in self.frames])).T
        corners = self.axes.transScale.transform(frame)
        for place, (level, loops) in enumerate(zip(lines.levels, lines.allsegs, strict=True)):
            points = max(loops, key=len, default=np.empty((0, 2)))
            shares = (self.axes.transScale.transform(points) - corners[0]) / np.ptp(corners, axis=0)
            inside = np.flatnonzero((np.abs(shares - 0.5) < 0.46).all(axis=1))
            if len(inside) and np.ptp(shares[inside], axis=0).max() > 0.1:
                x, y = points[inside[np.argmax(shares[inside] @ [(-1) ** place * 0.6, 1])]]
                box = {"boxstyle": "round,pad=0.12", "color": "white", "alpha": 0.85, "lw": 0}
                self.axes.text(
                    x, y, texts[level], ha="center", va="center", fontsize="x-small",
                    color=lines.get_edgecolor()[0], bbox=box, clip_on=True,
                )  # fmt: skip

    def _heights(self, nodes: Sequence[np.ndarray], values: Any, colours: Colours) -> None:
        if min(values.shape) < 2 or not values.count():
            return
        locator = LogLocator() if self.look.is_log else MaxNLocator(6)
        levels = np.asarray(locator.tick_values(*colours.norm.inverse(np.array([0.0, 1.0]))))
        places = np.ma.filled(colours.norm(levels), 0)
        # A contour at the very bottom of the scale would trace every stray point.
        levels = levels[
            (places > 0.02) & (places < 1) & (levels > values.min()) & (levels < values.max())
        ]
        if levels.size:
            style = self.look.of_contours(colors="k", alpha=0.35, linewidths=0.5, linestyles="-")
            self.axes.contour(*self._positions(nodes), values.T, levels, **style)


def _finer(nodes: np.ndarray, frame: Span, n_pixels: int) -> np.ndarray:
    """With each step within the frame divided evenly."""
    steps, seen = np.diff(nodes), np.diff(nodes.clip(*frame)) > 0
    wanted = np.rint(steps * n_pixels / (frame[1] - frame[0])).clip(1, n_pixels)
    places = np.append(0, np.cumsum(np.where(seen, wanted, 1)))
    return np.unique(np.interp(np.arange(places[-1] + 1), places, nodes))


def _softened(shown: np.ndarray, n_pixels: float) -> np.ndarray:
    """In a large sample a window fills within one cell, and that edge would be a staircase.

    It fades inwards, but not so far that a narrow stripe would vanish.
    """
    blurred = gaussian_filter(shown, n_pixels, mode="nearest")
    nearby = maximum_filter(blurred, round(6 * n_pixels)).clip(min=1e-9)
    return shown * (2 * blurred / nearby - 1).clip(min=0)


def _filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A gap takes the nearest value, into which its neighbours can then fade."""
    if not known.any():
        return np.zeros_like(values)
    return values[
        tuple(distance_transform_edt(~known, return_distances=False, return_indices=True))
    ]
