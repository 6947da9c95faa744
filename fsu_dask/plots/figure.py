"""`plot`: choosing what to show, and laying it out."""

import io
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.transforms import Bbox

from fsu_dask.errors import InputError
from fsu_dask.plots.panels import Colours, colours_of, draw_curve, draw_map
from fsu_dask.plots.rotated import rotated_sections
from fsu_dask.plots.scales import PLAIN_TEXT, PlotAxis, scales_of, with_units, wrapped
from fsu_dask.plots.scatter import draw_scatter, thinned
from fsu_dask.plots.sections import NEGLIGIBLE, Sections, grid_sections, tidy
from fsu_dask.plots.support import ROWS, with_rows
from fsu_dask.results.at_points import is_at_points, on_a_grid, point_dimensions
from fsu_dask.results.dimensions import Dimensions, as_result, dimensions_of, fit_name
from fsu_dask.results.labelling import POINT

MAX_RESPONSES = 16
_DENSITY_COLOURS = "YlGnBu"
_ESTIMATE_COLOURS = "viridis"
_BLANK_NOTE = " (white: no data nearby)"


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
    its own picture. The figure needs no display, and pyplot doesn't know of it: keep it with its
    `savefig` method.

    >>> import fsu_dask as fsu
    >>> figure = fsu.plot(fsu.density({"length": [1.0, 1.5, 4.0]}, bandwidth=1))
    >>> figure.axes[0].get_xlabel()
    'length'
    """
    ds = as_result(ds)
    is_scatter = is_at_points(ds) and len(point_dimensions(ds).dims) > 1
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
    figure, frames = _figure(len(scales), n_responses)
    n_points = ds.sizes.get(POINT)
    ds = thinned(ds[[name]]) if is_scatter else _shown_of_grid(ds, dimensions, name)
    sections_of = grid_sections if dimensions.transform is None else rotated_sections
    for response, frame in enumerate(frames):
        one = ds.isel(response=response, missing_dims="ignore")
        label, title = _label(one, name), _method(one, name)
        if is_scatter:
            some = f"{one.sizes[POINT]:,} of " * (one.sizes[POINT] != n_points)
            title += f", at {some}{n_points:,} point{'s' * (n_points != 1)}"
            draw_scatter(frame, one[name], dimensions, scales, label, title)
        else:
            draw = _draw_single if len(scales) <= 2 else _draw_pairs
            draw(frame, sections_of(one, dimensions, name), scales, label, title, name == "density")
    return figure


def _shown_of_grid(ds: xr.Dataset, dimensions: Dimensions, name: str) -> xr.Dataset:
    shown, n_axes = {name, "density", ROWS}, len(dimensions.columns)
    if name == "estimate" and n_axes > 1:
        ds = with_rows(ds, dimensions)
    # The standard error of a regression belongs to its estimate.
    if n_axes != 2 and (name == "estimate" or ds.attrs.get("method") != "regress"):
        shown.add("standard_error")
    return tidy(ds.drop_vars(set(ds.data_vars) - shown), dimensions)


def _figure(n_axes: int, n_responses: int) -> tuple[Figure, list[FigureBase]]:
    """With a frame for each response."""
    side = 1.9 * n_axes + 1.5
    width, height = {1: (7.5, 3.8), 2: (7.5, 4.8)}.get(n_axes, (side + 0.8, side))
    across = 1 if n_responses <= 2 and n_axes <= 2 else int(np.ceil(np.sqrt(n_responses)))
    down = -(-n_responses // across)
    figure = ResultFigure(figsize=(width * across, height * down), layout="constrained")
    if n_responses == 1:
        return figure, [figure]
    return figure, list(figure.subfigures(down, across, squeeze=False).flat)[:n_responses]


def _method(ds: xr.Dataset, name: str) -> str:
    """What is shown, such as "Local linear estimate from 1,000 rows"."""
    fit = fit_name(ds.attrs.get("degree"))
    what = "Kernel density" if name == "density" else f"{fit} estimate"
    n_rows = ds.attrs.get("n_samples")
    return what if n_rows is None else f"{what} from {n_rows:,} row{'s' * int(n_rows != 1)}"


def _label(ds: xr.Dataset, name: str) -> str:
    attrs = ds[name].attrs
    if name == "density":
        return with_units("density", attrs.get("units"))
    responses = ds.attrs.get("responses", [name])
    response = str(ds["response"].item()) if "response" in ds.coords else responses[0]
    return with_units(attrs.get("long_name") or response, attrs.get("units"))


def _draw_single(
    frame: FigureBase,
    sections: Sections,
    scales: list[PlotAxis],
    label: str,
    title: str,
    is_density: bool,
) -> None:
    (section,) = sections.panels.values()
    axes = frame.subplots()
    if len(scales) == 1:
        draw_curve(axes, section, scales[0], is_density)
        axes.set_ylabel(wrapped(label, 44), **PLAIN_TEXT)
        if section.error is not None:
            axes.legend(frameon=False)
    else:
        colours = colours_of([section], _DENSITY_COLOURS if is_density else _ESTIMATE_COLOURS)
        if is_density:
            section = replace(section, values=_blank_if_empty(section.values))
        mesh = draw_map(axes, section, scales[0], scales[1], colours)
        bar = frame.colorbar(mesh, ax=axes, extend=colours.extend)
        bar.set_label(wrapped(label, 56), **PLAIN_TEXT)
        scales[1].dress(axes.yaxis, small=False)
        title += _BLANK_NOTE * bool(np.isnan(section.values).any())
    axes.set_title(title, fontsize="medium")
    scales[0].dress(axes.xaxis, small=False)


def _draw_pairs(
    frame: FigureBase,
    sections: Sections,
    scales: list[PlotAxis],
    label: str,
    title: str,
    is_density: bool,
) -> None:
    maps = {key: section for key, section in sections.panels.items() if len(key) == 2}
    if is_density:
        # Each pair's marginal has units of its own, so only shares can have one colour bar.
        colours = Colours(_DENSITY_COLOURS, 0.0, 1.0)
        for key, section in maps.items():
            peak = np.nan_to_num(section.values).max() or 1
            maps[key] = replace(section, values=_blank_if_empty(section.values / peak))
        view, bar_label = "Marginals", "density, as a share of the panel's peak"
    else:
        colours = colours_of(list(maps.values()), _ESTIMATE_COLOURS)
        point = ", ".join(map(PlotAxis.spell, scales, sections.through))
        view, bar_label = f"Slices through {point}", label
    title += _BLANK_NOTE * any(bool(np.isnan(section.values).any()) for section in maps.values())
    size = len(scales)
    grid = frame.subplots(size, size, sharex="col")
    places = grid[0, 0].get_gridspec()
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        if column == row:
            draw_curve(axes, sections.panels[row,], scales[row], is_density)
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


def _blank_if_empty(density: np.ndarray) -> np.ndarray:
    """The far tail of a Gaussian counts as empty, or its square cut-off would show."""
    size = np.abs(np.nan_to_num(density))
    return np.where(size > NEGLIGIBLE * size.max(), density, np.nan)
