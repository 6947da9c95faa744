"""One series of the paper's experiment: time and relative errors for growing N."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from accuracy import grid_points, on_grid_axes, some_of
from reference import LONG, Sample

import fsu_dask as fsu
from benchmarks.harness import Figures
from benchmarks.measure import timed
from benchmarks.workloads import paper_fit_settings, paper_sample, paper_settings

if TYPE_CHECKING:
    from xarray import Dataset

SMALLEST_VALUES = 6


def _relative_errors(ds: "Dataset", x: np.ndarray, y: np.ndarray, subset: int) -> Figures:
    """The mean over a random subset. The worst also looks where relative errors peak."""
    values = ds["estimate" if "estimate" in ds else "density"].values
    random = some_of(ds, subset)
    smallest = np.argsort(np.abs(values), axis=None)[:SMALLEST_VALUES]
    components, volume = on_grid_axes(ds, x)
    sample = Sample(components, combine=ds.attrs["combine"])
    errors = []
    for index, z, h in grid_points(ds, [*random, *smallest, 0, values.size - 1]):
        window = sample.window(z, h)
        if "estimate" in ds:
            exact = window.fit(y, 1).estimate
        else:
            exact = window.mass.sum() * volume / len(x) / h.astype(LONG).prod()
        errors.append(float(abs(values[index] / exact - 1)))
    return {"worst": np.max(errors), "mean": np.mean(errors[: len(random)])}


def series(method: str, axes: int, share: float, sizes: list[int], subset: int) -> Figures:
    runs = {}
    for rows in sizes:
        x, y = paper_sample(rows, axes)
        columns = (x,) if method == "density" else (x, y)
        settings = paper_fit_settings if method == "regress" else paper_settings
        call = partial(getattr(fsu, method), *columns, **settings(rows, share))
        if not runs:
            call()
        seconds, ds = timed(call)
        if seconds < 1:
            seconds = min(seconds, timed(call)[0], timed(call)[0])
        runs[rows] = {"seconds": seconds, **_relative_errors(ds, x, y, subset)}
    return {"runs": runs}
