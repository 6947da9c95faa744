"""`plot`: choosing what to show, and laying it out."""

import io
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure, FigureBase

from fsu_dask.errors import InputError
from fsu_dask.interpolation.layout import layout_of
from fsu_dask.plots.panels import Colours, colours_of, draw_curve, draw_map
from fsu_dask.plots.rotated import rotated_sections
from fsu_dask.plots.scales import PLAIN_TEXT, Scale, scales_of, with_units, wrapped
from fsu_dask.plots.sections import Sections, grid_sections, tidy

FORMATS = ("png", "svg", "pdf")
MAX_RESPONSES = 16
_DOTS_PER_INCH = 150
_DENSITY_COLOURS = "YlGnBu"
_ESTIMATE_COLOURS = "viridis"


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
    grid point. Each response has its own picture. The figure needs no display, and pyplot
    doesn't know of it: keep it with its `savefig` method.

    >>> import fsu_dask as fsu
    >>> figure = fsu.plot(fsu.density({"length": [1.0, 1.5, 4.0]}, bandwidth=1))
    >>> figure.axes[0].get_xlabel()
    'length'
    """
    layout = layout_of(ds)
    name = next((name for name in ("estimate", "density") if name in ds), None)
    if name is None:
        raise InputError("ds has nothing to plot. Keep its 'estimate' or 'density'.")
    n_responses = ds[name].sizes.get("response", 1)
    if n_responses > MAX_RESPONSES:
        raise InputError(
            f"ds has {n_responses} responses, and a figure holds {MAX_RESPONSES}. "
            "Choose some with ds.sel(response=[...])."
        )
    scales = scales_of(ds, layout)
    shown = {name, "density"}
    # The standard error of a regression belongs to its estimate.
    if len(scales) != 2 and (name == "estimate" or ds.attrs.get("method") != "regress"):
        shown.add("standard_error")
    ds = tidy(ds.drop_vars(set(ds.data_vars) - shown), layout)

    side = 1.9 * len(scales) + 1.5
    width, height = {1: (7.5, 3.8), 2: (7.5, 4.8)}.get(len(scales), (side + 0.8, side))
    across = 1 if n_responses <= 2 and len(scales) <= 2 else int(np.ceil(np.sqrt(n_responses)))
    down = -(-n_responses // across)
    figure = ResultFigure(figsize=(width * across, height * down), layout="constrained")
    frames = figure.subfigures(down, across, squeeze=False).flat if n_responses > 1 else [figure]
    sections_of = grid_sections if layout.transform is None else rotated_sections
    for response, frame in zip(range(n_responses), frames, strict=False):
        one = ds.isel(response=response, missing_dims="ignore")
        draw = _draw_single if len(scales) <= 2 else _draw_pairs
        draw(frame, sections_of(one, layout, name), scales, _label(one, name), name == "density")
    return figure


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the figure as PNG, SVG or PDF, as the path's suffix says, making its folder."""
    target = Path(path).expanduser()
    kind = target.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"Can't write a picture to {str(path)!r}. End it in .png, .svg or .pdf.")
    # Drawing first leaves an existing file whole if drawing fails.
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=_DOTS_PER_INCH)
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(picture.getvalue())


def _label(ds: xr.Dataset, name: str) -> str:
    attrs = ds[name].attrs
    if name == "density":
        return with_units("density", attrs.get("units"))
    responses = [str(response) for response in np.atleast_1d(ds.attrs.get("responses", name))]
    response = str(ds["response"].item()) if "response" in ds.coords else responses[0]
    return with_units(attrs.get("long_name") or response, attrs.get("units"))


def _draw_single(
    frame: FigureBase, sections: Sections, scales: list[Scale], label: str, is_density: bool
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
    scales[0].dress(axes.xaxis, small=False)


def _draw_pairs(
    frame: FigureBase, sections: Sections, scales: list[Scale], label: str, is_density: bool
) -> None:
    maps = {key: section for key, section in sections.panels.items() if len(key) == 2}
    if is_density:
        # Each pair's marginal has units of its own, so only shares can have one colour bar.
        colours = Colours(_DENSITY_COLOURS, 0.0, 1.0)
        for key, section in maps.items():
            peak = np.nan_to_num(section.values).max() or 1
            maps[key] = replace(section, values=_blank_if_empty(section.values / peak))
        title, bar_label = "Marginal densities", "density, as a share of the panel's peak"
    else:
        colours = colours_of(list(maps.values()), _ESTIMATE_COLOURS)
        point = ", ".join(map(Scale.spell, scales, sections.through))
        title, bar_label = f"Slices through {point}", label
    size = len(scales)
    grid = frame.subplots(size, size, sharex="col")
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        if column == row:
            draw_curve(axes, sections.panels[row,], scales[row], is_density)
            axes.yaxis.tick_right()
            axes.yaxis.set_label_position("right")
            Scale("", "density" if is_density else label).dress(axes.yaxis, small=True)
        else:
            mesh = draw_map(axes, maps[column, row], scales[column], scales[row], colours)
            scales[row].dress(axes.yaxis, small=True)
            axes.yaxis.label.set_visible(column == 0)
            axes.tick_params(labelleft=column == 0)
        if column == row < size - 1:
            # These labels reach into an empty place, so they needn't push the columns apart.
            axes.set_in_layout(False)
        if row == size - 1:
            scales[column].dress(axes.xaxis, small=True)
        axes.tick_params(labelsize="small")
    corner = frame.add_subplot(grid[0, 0].get_gridspec()[: size // 2, -1])
    corner.set_axis_off()
    bar = frame.colorbar(mesh, cax=corner.inset_axes((0.6, 0, 0.1, 1)), extend=colours.extend)
    bar.set_label(wrapped(bar_label, 24), **PLAIN_TEXT)
    frame.suptitle(wrapped(title, 26 * size), fontsize="medium", **PLAIN_TEXT)


def _blank_if_empty(density: np.ndarray) -> np.ndarray:
    return np.where(density == 0, np.nan, density)
