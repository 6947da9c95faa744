"""A result at scattered points on several axes, as those points in the colours of their values."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.figure import FigureBase

from fsu_dask.plots.scales import PLAIN_TEXT, PlotAxis, wrapped
from fsu_dask.results.dimensions import Dimensions, as_numbers
from fsu_dask.results.labelling import POINT
from fsu_dask.runtime.schedulers import scheduler

_MOST_POINTS = 100_000
_STRAY_SHARE = 0.005  # of the estimates, at each end of the colours
_NO_VALUE = "0.75"  # a grey


def thinned(ds: xr.Dataset) -> xr.Dataset:
    """In memory, with a fixed random choice of the points if they are too many to draw."""
    if (n := ds.sizes[POINT]) > _MOST_POINTS:
        chosen = np.random.default_rng(0).choice(n, _MOST_POINTS, replace=False)
        ds = ds.isel({POINT: np.sort(chosen)})
    return ds.compute(scheduler=scheduler())


def draw_scatter(
    frame: FigureBase, values: xr.DataArray, dimensions: Dimensions, scales: Sequence[PlotAxis],
    label: str, title: str,
) -> None:  # fmt: skip
    """A panel for each pair of axes. The densest points lie on top."""
    colours, size = values.to_numpy(), len(scales) - 1
    known, is_density = colours[np.isfinite(colours)], values.name == "density"
    share = 0.0 if is_density else _STRAY_SHARE
    low, high = np.quantile(known if len(known) else [0.0], [share, 1 - share])
    norm = Normalize(min(low, 0) if is_density else low, high)
    order = (
        np.argsort(colours) if is_density else np.random.default_rng(0).permutation(len(colours))
    )
    colours, is_blank = colours[order], np.isnan(colours[order])
    positions = [
        scale.positions(as_numbers(values[dim].to_numpy()[order]))
        for scale, dim in zip(scales, dimensions.dims, strict=True)
    ]
    style = {
        "s": np.clip(1500 / size / np.sqrt(len(colours)), 1, 30),
        "linewidths": 0,
        "rasterized": True,
    }
    grid = frame.subplots(size, size, sharex="col", sharey="row", squeeze=False)
    for across, up in combinations(range(len(scales)), 2):
        axes, x, y = grid[up - 1, across], positions[across], positions[up]
        if is_blank.any():
            axes.scatter(x[is_blank], y[is_blank], color=_NO_VALUE, **style)
        dots = axes.scatter(x, y, c=colours, cmap="viridis", norm=norm, **style)
        if across == 0:
            scales[up].dress(axes.yaxis, small=size > 1)
        if up == size:
            scales[across].dress(axes.xaxis, small=size > 1)
    for axes in grid[np.triu_indices(size, 1)]:
        axes.set_axis_off()
    extend = "both" if len(known) and (low > known.min() or high < known.max()) else "neither"
    place = grid[0, -1].inset_axes((0.6, 0, 0.08, 1)) if size > 1 else None
    bar = frame.colorbar(dots, cax=place, ax=grid[0, 0], extend=extend)
    bar.set_label(wrapped(label, 24 if size > 1 else 56), **PLAIN_TEXT)
    title += " (grey: no data nearby)" * bool((is_blank & np.isfinite(positions).all(axis=0)).any())
    frame.suptitle(title, fontsize="medium", **PLAIN_TEXT)
