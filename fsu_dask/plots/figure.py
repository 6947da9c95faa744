"""`plot`: choosing what to show, and laying it out."""

import io
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.figure import Figure, FigureBase

from fsu_dask.errors import InputError
from fsu_dask.plots.frames import draw_pairs, draw_single
from fsu_dask.plots.groups import MOST_CURVES, MOST_MAPS, draw_maps, draw_named_curves, panel_shape
from fsu_dask.plots.members import MEMBER, Members, by_label, n_rows_of
from fsu_dask.plots.panels import (
    colours_of,
)
from fsu_dask.plots.rotated import rotated_sections
from fsu_dask.plots.scales import PlotAxis, scales_of, with_units
from fsu_dask.plots.scatter import draw_scatter, thinned
from fsu_dask.plots.sections import Sections, grid_sections, tidy
from fsu_dask.plots.support import ROWS, ROWS_OF_GRID, with_rows
from fsu_dask.results.at_points import is_at_points, on_a_grid, point_dimensions
from fsu_dask.results.dimensions import Dimensions, as_result, dimensions_of, fit_name
from fsu_dask.results.labelling import POINT, spelled_label

MAX_RESPONSES = 16
_MOST_FRAMES = 4  # for groups that each need a whole one


class ResultFigure(Figure):
    """A figure that pyplot doesn't hold on to, and that a notebook shows all the same."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def plot(ds: xr.Dataset) -> Figure:
    """Draw the estimate of a result, or else its density, in the original coordinates.

    One axis gives a curve, with a 95% band if there are standard errors. Two give a map. More
    give a panel of pairs: marginals of a density, or slices of an estimate through the densest
    grid point. Values at scattered points on several axes colour those points. Each response has
    its own picture. Groups or series are curves with a legend, or maps on one colour scale, and of
    too many it shows the largest.

    The figure needs no display, and pyplot doesn't know of it: keep it with its
    `savefig` method.

    >>> import fsu_dask as fsu
    >>> figure = fsu.plot(fsu.density({"length": [1.0, 1.5, 4.0]}, bandwidth=1))
    >>> figure.axes[0].get_xlabel()
    'length'
    """
    ds = as_result(ds)
    is_scatter = is_at_points(ds) and len(point_dimensions(ds).dims) > 1
    own_points = {} if is_scatter else by_label(ds, MOST_CURVES)
    ds = ds if is_scatter else on_a_grid(ds)
    dimensions = point_dimensions(ds) if is_scatter else dimensions_of(ds)
    name = next((name for name in ("estimate", "density") if name in ds), None)
    if name is None:
        raise InputError("ds has nothing to plot. Keep its 'estimate' or 'density'.")
    n_responses = ds[name].sizes.get("response", 1)
    if n_responses > MAX_RESPONSES:
        raise InputError(
            f"ds has {n_responses} responses, and a figure holds {MAX_RESPONSES}. "
            "Choose some with ds.sel(response=[...])."
        )
    scales = scales_of(ds, dimensions)
    most = {1: MOST_CURVES, 2: MOST_MAPS}.get(len(scales), _MOST_FRAMES)
    members = Members.of(ds, name, _MOST_FRAMES if is_scatter else most)
    picture = _Picture(name, dimensions, scales, _method(ds, name), members)
    if members is not None:
        ds = members.selected(ds).assign_coords({ROWS_OF_GRID: (MEMBER, members.sizes)})
    elif (n_rows := n_rows_of(ds)) is not None:
        ds = ds.assign_coords({ROWS_OF_GRID: n_rows})
    if is_scatter:
        return picture.of_points(ds)
    if own_points:
        return picture.of_own_points(own_points)
    return picture.of_grid(_shown_of_grid(ds, dimensions, name))


@dataclass(frozen=True)
class _Picture:
    name: str
    dimensions: Dimensions
    scales: list[PlotAxis]
    title: str
    members: Members | None

    @property
    def _is_density(self) -> bool:
        return self.name == "density"

    def of_points(self, ds: xr.Dataset) -> Figure:
        n_points, ds = ds.sizes[POINT], thinned(ds[[self.name]])
        some = f"{ds.sizes[POINT]:,} of " * (ds.sizes[POINT] != n_points)
        where = f", at {some}{n_points:,} point{'s' * (n_points != 1)}"
        panels = [
            pair for own in self._responses(ds) for pair in self._titled(own, self.title + where)
        ]
        figure, frames = _figure(len(self.scales), len(panels))
        for frame, (one, title) in zip(frames, panels, strict=True):
            label = _label(one, self.name)
            draw_scatter(frame, one[self.name], self.dimensions, self.scales, label, title)
        return figure

    def of_own_points(self, groups: Mapping[str, xr.Dataset]) -> Figure:
        """On one axis, each group's points are a grid of their own."""
        sizes = np.array([own.sizes[POINT] for own in groups.values()])
        shown = [
            _shown_of_grid(on_a_grid(own), self.dimensions, self.name) for own in groups.values()
        ]
        by_response = list(zip(*map(self._responses, shown), strict=True))
        figure, frames = _figure(1, len(by_response))
        for frame, each in zip(frames, by_response, strict=True):
            sections = [self._sections(one).panels[0,] for one in each]
            words = self.scales[0], _label(each[0], self.name), self.title, self._is_density
            draw_named_curves(frame, sections, list(groups), sizes, shown[0].attrs["by"], *words)
        return figure

    def of_grid(self, ds: xr.Dataset) -> Figure:
        responses, members, n_axes = self._responses(ds), self.members, len(self.scales)
        n_members = 1 if members is None else len(members.places)
        if n_axes > 2:
            figure, frames = _figure(n_axes, len(responses) * n_members)
        else:
            figure, frames = _figure(n_axes, len(responses), n_members if n_axes == 2 else 1)
        for one in responses:
            label, each = _label(one, self.name), self._titled(one, self.title)
            found = [self._sections(own) for own, _ in each]
            if n_axes > 2:
                maps = [s for own in found for key, s in own.panels.items() if len(key) == 2]
                colours = None if self._is_density else colours_of(maps, False)
                for own, (_, title) in zip(found, each, strict=True):
                    draw_pairs(frames.pop(0), own, self.scales, label, title, colours)
                continue
            frame, sections = frames.pop(0), [s for own in found for s in own.panels.values()]
            words = label, self.title + (members.note if members else ""), self._is_density
            if members is None:
                draw_single(frame, sections[0], self.scales, *words)
            elif n_axes == 1:
                names = members.labels, members.sizes, members.heading
                draw_named_curves(frame, sections, *names, self.scales[0], *words)
            else:
                titles = [f"{members.heading} = {own}" for own in members.labels]
                draw_maps(frame, sections, titles, self.scales, *words)
        return figure

    def _responses(self, ds: xr.Dataset) -> list[xr.Dataset]:
        count = ds[self.name].sizes.get("response", 1)
        return [ds.isel(response=response, missing_dims="ignore") for response in range(count)]

    def _titled(self, ds: xr.Dataset, title: str) -> list[tuple[xr.Dataset, str]]:
        """Each group or series, with the title that it would have in a frame of its own."""
        if (members := self.members) is None:
            return [(ds, title)]
        return [
            (ds.isel({MEMBER: place}), f"{title}{members.note}\n{members.heading} = {label}")
            for place, label in enumerate(members.labels)
        ]

    def _sections(self, ds: xr.Dataset) -> Sections:
        sections_of = grid_sections if self.dimensions.transform is None else rotated_sections
        return sections_of(ds, self.dimensions, self.name)


def _shown_of_grid(ds: xr.Dataset, dimensions: Dimensions, name: str) -> xr.Dataset:
    shown, n_axes = {name, "density", ROWS}, len(dimensions.columns)
    if name == "estimate" and n_axes > 1:
        ds = with_rows(ds, dimensions)
    # The standard error of a regression belongs to its estimate.
    if n_axes != 2 and (name == "estimate" or ds.attrs.get("method") != "regress"):
        shown.add("standard_error")
    return tidy(ds.drop_vars(set(ds.data_vars) - shown), dimensions)


def _figure(n_axes: int, n_frames: int, n_maps: int = 1) -> tuple[Figure, list[FigureBase]]:
    side = 1.9 * n_axes + 1.5
    width, height = {1: (7.5, 3.8), 2: (7.5, 4.8)}.get(n_axes, (side + 0.8, side))
    if n_maps > 1:
        down, across = panel_shape(n_maps)
        width, height = 2.9 * across + 1.7, 2.3 * down + 1.1
    across = 1 if n_frames <= 2 and n_axes <= 2 else int(np.ceil(np.sqrt(n_frames)))
    down = -(-n_frames // across)
    figure = ResultFigure(figsize=(width * across, height * down), layout="constrained")
    if n_frames == 1:
        return figure, [figure]
    return figure, list(figure.subfigures(down, across, squeeze=False).flat)[:n_frames]


def _method(ds: xr.Dataset, name: str) -> str:
    """What is shown, such as "Local linear estimate from 1,000 rows"."""
    fit = fit_name(ds.attrs.get("degree"))
    what = "Kernel density" if name == "density" else f"{fit} estimate"
    n_rows, by = n_rows_of(ds), ds.attrs.get("by")
    what += (
        f" for {by} = {spelled_label(ds[by].values[()])}"
        if by in ds.coords and not ds[by].ndim
        else ""
    )
    return what if n_rows is None else f"{what} from {n_rows:,} row{'s' * int(n_rows != 1)}"


def _label(ds: xr.Dataset, name: str) -> str:
    attrs = ds[name].attrs
    if name == "density":
        return with_units("density", attrs.get("units"))
    responses = ds.attrs.get("responses", [name])
    response = str(ds["response"].item()) if "response" in ds.coords else responses[0]
    return with_units(attrs.get("long_name") or response, attrs.get("units"))
