"""A result at scattered points on several axes, as those points in the colours of their values."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from fsu_dask.plots.bulk import bulk_of, framed
from fsu_dask.plots.colours import ESTIMATE_COLOURS, Colours, shown_values
from fsu_dask.plots.legends import titled
from fsu_dask.plots.look import Look
from fsu_dask.plots.members import MEMBER, Members, each_level
from fsu_dask.plots.pictures import (
    MOST_FRAMES,
    each_response,
    label_of,
    method_of,
    panels_for_sets,
    shown_name,
    source_of,
)
from fsu_dask.plots.scales import PLAIN_TEXT, PlotAxis, scales_of, wrapped
from fsu_dask.results.at_points import point_dimensions
from fsu_dask.results.dimensions import as_smoothed
from fsu_dask.results.labelling import POINT
from fsu_dask.results.log_axes import per_decade
from fsu_dask.runtime.schedulers import scheduler

_MOST_POINTS = 100_000
_STRAY_SHARE = 0.005  # of the estimates, at each end of the colours
_NO_VALUE = "0.75"  # a grey
_ROOM = 0.03  # of the frame, so that no dot is cut in half


@dataclass(frozen=True)
class Scatter:
    is_density: bool
    scales: Sequence[PlotAxis]
    places: np.ndarray  # [axis, point]
    values: np.ndarray
    label: str
    title: str

    def draw(self, grid: np.ndarray, look: Look) -> str:
        """A panel for each pair of axes. The densest points lie on top. Returns the title."""
        values, size, colours = self.values, len(grid), self._colours(look)
        order = (
            np.argsort(values)
            if self.is_density
            else np.random.default_rng(0).permutation(len(values))
        )
        values, places, is_blank = values[order], self.places[:, order], np.isnan(values[order])
        spans = np.array([_span(own[np.isfinite(own)], look) for own in places])
        positions, frames = (
            list(map(PlotAxis.positions, self.scales, own)) for own in (places, spans)
        )
        dot = np.clip(1500 / size / np.sqrt(len(values)), 1, 30)
        style = {"s": dot, "linewidths": 0, "rasterized": True, "alpha": look.style.get("alpha")}
        for across, up in combinations(range(size + 1), 2):
            axes, x, y = grid[up - 1, across], positions[across], positions[up]
            self.scales[across].prepare(axes, "x")
            self.scales[up].prepare(axes, "y")
            with framed(axes, frames[across], frames[up], frames[up].tolist()):
                if is_blank.any():
                    axes.scatter(x[is_blank], y[is_blank], color=_NO_VALUE, **style)
                dots = axes.scatter(x, y, c=values, cmap=colours.cmap, norm=colours.norm, **style)
            self._dress(axes, across, up)
        for axes in grid[np.triu_indices(size, 1)]:
            axes.set_axis_off()
        place = grid[0, -1].inset_axes((0.6, 0, 0.08, 1)) if size > 1 else None
        bar = grid[0, 0].figure.colorbar(dots, cax=place, ax=grid[0, 0], extend=colours.extend)
        bar.set_label(wrapped(self.label, 24 if size > 1 else 56), **PLAIN_TEXT)
        notes = ["grey: no data nearby"] * bool((is_blank & np.isfinite(places).all(axis=0)).any())
        if beyond := np.count_nonzero(
            ((places < spans[:, :1]) | (places > spans[:, 1:])).any(axis=0)
        ):
            notes.append(f"{beyond:,} of them beyond the frame")
        return titled(self.title, notes, look, 84)

    def _colours(self, look: Look) -> Colours:
        known, share = shown_values(self.values, look), 0.0 if self.is_density else _STRAY_SHARE
        low, high = np.quantile(known if len(known) else [1.0], [share, 1 - share])
        low = min(low, 0) if self.is_density and not look.is_log else low
        return Colours.of(known, low, high, ESTIMATE_COLOURS, look)

    def _dress(self, axes: Axes, across: int, up: int) -> None:
        small = len(self.scales) > 2
        if across == 0:
            self.scales[up].dress(axes.yaxis, small)
        if up == len(self.scales) - 1:
            self.scales[across].dress(axes.xaxis, small)


def scatters_of(ds: xr.Dataset) -> list[Scatter]:
    """One for each response, each of a few groups or series, and each quantile."""
    name, dimensions = shown_name(ds), point_dimensions(ds)
    scales, members = (
        scales_of(ds, dimensions),
        Members.of(ds, name, panels_for_sets(ds, MOST_FRAMES)),
    )
    n_points, title = ds.sizes[POINT], method_of(ds, name) + source_of(ds)
    ds = per_decade(_thinned((ds if members is None else members.selected(ds))[[name]]))
    some = f"{ds.sizes[POINT]:,} of " * (ds.sizes[POINT] != n_points)
    titles = [f"{title}, at {some}{n_points:,} point{'s' * (n_points != 1)}"]
    if members is not None:
        titles = [f"{titles[0]}{members.note}\n{members.heading} = {own}" for own in members.labels]
    places = np.array([as_smoothed(ds[dim]) for dim in dimensions.dims])
    return [
        Scatter(
            name == "density", scales, places, values.to_numpy(), label_of(one, name, scales), own
        )
        for one in each_response(ds, name)
        for k, of_set in enumerate(titles)
        for level, part in each_level(one.isel({MEMBER: k}, missing_dims="ignore"))
        for values, own in [(part[name], of_set + f"\nquantile = {level}" * (level is not None))]
    ]


def _thinned(ds: xr.Dataset) -> xr.Dataset:
    """In memory, with a fixed random choice of the points if they are too many to draw."""
    if (n := ds.sizes[POINT]) > _MOST_POINTS:
        chosen = np.random.default_rng(0).choice(n, _MOST_POINTS, replace=False)
        ds = ds.isel({POINT: np.sort(chosen)})
    return ds.compute(scheduler=scheduler())


def _span(places: np.ndarray, look: Look) -> tuple[float, float]:
    nodes, counts = np.unique(places if len(places) else [0.0], return_counts=True)
    low, high = bulk_of(nodes, counts * look.follows_bulk)
    return low - _ROOM * (high - low), high + _ROOM * (high - low)
