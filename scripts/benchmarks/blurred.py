"""Densities beside the fastest approximation: a histogram passed through a Gaussian filter."""

from functools import partial
from pathlib import Path

import numpy as np

import fsu_dask as fsu
from benchmarks import pages
from benchmarks.errors import density_error
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import best_in_turn
from benchmarks.pages import get
from benchmarks.workloads import (
    EVERYDAY_BANDWIDTH,
    EVERYDAY_GRID,
    EVERYDAY_ROWS,
    grid_label,
    normal_sample,
)

BOUNDS, SIGMA = (-5, 5), 0.09
BANDWIDTHS = {"epanechnikov": EVERYDAY_BANDWIDTH, "gaussian": SIGMA}
TARGETS = {"epanechnikov": {1: 1, 2: 1.8, 3: 1.3}, "gaussian": {1: 2, 2: 3, 3: 15}}
DEFAULT_TARGET = 1.5


def _blurred_histogram(columns: list[np.ndarray], bins: int) -> np.ndarray:
    import fast_histogram
    from scipy.ndimage import gaussian_filter

    axes, step = len(columns), np.ptp(BOUNDS) / bins
    if axes == 1:
        counts = fast_histogram.histogram1d(*columns, bins, BOUNDS)
    elif axes == 2:
        counts = fast_histogram.histogram2d(*columns, bins, [BOUNDS] * 2)
    else:
        counts = fast_histogram.histogramdd(columns, bins, [BOUNDS] * axes)
    return gaussian_filter(counts, SIGMA / step) / (len(columns[0]) * step**axes)


def beside_the_peer(rows: int, axes: int) -> Figures:
    x, size = normal_sample(rows, axes), EVERYDAY_GRID[axes]
    peer = partial(_blurred_histogram, [np.ascontiguousarray(column) for column in x.T], size)
    ours = {
        kernel: partial(fsu.density, x, kernel=kernel, bandwidth=h, grid=size, bounds=BOUNDS)
        for kernel, h in BANDWIDTHS.items()
    }
    centres = [np.linspace(*BOUNDS, 2 * size + 1)[1::2]] * axes
    figures = {"peer_error": density_error(x, centres, peer(), SIGMA, "gaussian", "product")}
    for kernel, call in ours.items():
        ds = call()
        grids, own = [ds[dim].values for dim in ds.density.dims], (BANDWIDTHS[kernel], kernel)
        figures[f"{kernel}_error"] = density_error(x, grids, ds.density.values, *own, ds.combine)
    return figures | dict(zip(["peer", *ours], best_in_turn(peer, *ours.values()), strict=True))


def default_bandwidth(rows: int, axes: int) -> Figures:
    x = normal_sample(rows, axes)
    ds = fsu.density(x)
    chosen = [float(ds[f"bandwidth_{dim}"].min()) for dim in ds.density.dims]
    default, given = best_in_turn(
        partial(fsu.density, x), partial(fsu.density, x, bandwidth=chosen)
    )
    return {"seconds": default, "given": given}


def jobs(quick: bool) -> list[Job]:
    rows = 20_000 if quick else EVERYDAY_ROWS
    return [
        Job(f"{name}-{axes}d", step, {"rows": rows, "axes": axes})
        for name, step in (("peer", beside_the_peer), ("default", default_bandwidth))
        for axes in EVERYDAY_GRID
    ]


def _peer_row(axes: int, job: Figures) -> list[str]:
    row = [grid_label(EVERYDAY_GRID[axes], axes), pages.seconds(get(job, "peer"))]
    row, verdicts = [*row, pages.error(get(job, "peer_error"))], []
    for kernel, targets in TARGETS.items():
        ratio, error = get(job, kernel) / get(job, "peer"), get(job, f"{kernel}_error")
        row += [pages.seconds(get(job, kernel)), pages.error(error), pages.times(ratio)]
        verdicts.append(pages.at_most(ratio, targets[axes], f"{targets[axes]}×"))
    return [*row, "; ".join(verdicts)]


def _default_row(axes: int, job: Figures) -> list[object]:
    ratio = get(job) / get(job, "given")
    return [axes, pages.times(ratio), pages.at_most(ratio, DEFAULT_TARGET, f"{DEFAULT_TARGET}×")]


def report(figures: dict[str, Figures], _images: Path) -> pages.Text:
    header = ["grid", "blurred histogram (one thread)", "its error"]
    for kernel in BANDWIDTHS:
        header += [f"fsu-dask, {kernel.capitalize()}", "error", "our time / its time"]
    return pages.paragraphs(
        pages.table(
            [*header, pages.TARGETS], [_peer_row(d, figures[f"peer-{d}d"]) for d in EVERYDAY_GRID]
        ),
        pages.table(
            ["axes", "time with the default bandwidth / with the same one given", pages.TARGET],
            [_default_row(d, figures[f"default-{d}d"]) for d in EVERYDAY_GRID],
        ),
    )


TOPIC = Topic("blurred", "performance.md", jobs, report)
