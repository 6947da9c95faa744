"""Peers that visit the sample once per grid point. They run on a subset of the grid."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import fsu_dask as fsu
from benchmarks import pages
from benchmarks.harness import Figures, Job, Topic
from benchmarks.measure import best_of_three, on_all_threads_and_one, timed
from benchmarks.pages import get
from benchmarks.workloads import EVERYDAY_BANDWIDTH, normal_sample, paper_sample

if TYPE_CHECKING:
    from xarray import Dataset

SUBSET = 64
SCIPY_TARGET = 1000
LABELS = {
    "scipy": "Gaussian density, full covariance; SciPy `gaussian_kde`",
    "sklearn": "Epanechnikov density; scikit-learn `KernelDensity`",
    "statsmodels": "Gaussian local linear; statsmodels `KernelReg`",
}


def _compare(
    ours: Callable[[], "Dataset"], build: Callable[[], Callable], variable: str | None
) -> Figures:
    """`build` fits the peer and returns its evaluator. Only the evaluation is extrapolated."""
    figures, ds = on_all_threads_and_one(ours), ours()
    chosen = np.random.default_rng(0).choice(ds.density.size, SUBSET, replace=False)
    index = np.unravel_index(chosen, ds.density.shape)
    points = np.column_stack([ds[d].values[i] for d, i in zip(ds.density.dims, index, strict=True)])
    if "transform" in ds.coords:
        points = points @ np.linalg.inv(ds["transform"].values).T + ds["origin"].values
    evaluate = build()
    per_point = best_of_three(lambda: evaluate(points)) / SUBSET
    figures["peer_seconds"] = min(timed(build)[0] for _ in range(3)) + per_point * ds.density.size
    if variable:
        values = ds[variable].values
        difference = np.abs(values[index] - evaluate(points)).max()
        figures["difference"] = difference / np.nanmax(np.abs(values))
    return figures


def scipy(rows: int, grid: int) -> Figures:
    from scipy.stats import gaussian_kde

    x = normal_sample(rows, 2) @ np.array([[1.0, 0.6], [0.0, 0.8]])
    matrix = gaussian_kde(x.T).covariance

    def build() -> Callable:
        estimator = gaussian_kde(x.T)
        return lambda points: estimator(points.T)

    settings = {"kernel": "gaussian", "bandwidth_matrix": matrix, "grid": grid}
    return _compare(lambda: fsu.density(x, **settings), build, "density")


def sklearn(rows: int, grid: int) -> Figures:
    from sklearn.neighbors import KernelDensity

    x = normal_sample(rows, 2)
    peer = KernelDensity(kernel="epanechnikov", bandwidth=EVERYDAY_BANDWIDTH)
    # Its kernel is radial, so the values aren't comparable.
    return _compare(
        lambda: fsu.density(x, bandwidth=EVERYDAY_BANDWIDTH, grid=grid),
        lambda: peer.fit(x).score_samples,
        None,
    )


def statsmodels(rows: int, grid: int) -> Figures:
    from statsmodels.nonparametric.kernel_regression import KernelReg

    x, y = paper_sample(rows, 2)
    bandwidth = [EVERYDAY_BANDWIDTH] * 2

    def build() -> Callable:
        model = KernelReg(y, x, "cc", "ll", bw=bandwidth)
        return lambda points: model.fit(points)[0]

    settings = {"kernel": "gaussian", "bandwidth": bandwidth, "bounds": [(-2, 2)] * 2, "grid": grid}
    return _compare(lambda: fsu.regress(x, y, extrapolate=True, **settings), build, "estimate")


def jobs(quick: bool) -> list[Job]:
    sizes = {"rows": 10_000, "grid": 64} if quick else {"rows": 10**6, "grid": 256}
    return [Job(peer.__name__, peer, sizes, is_peer=True) for peer in (scipy, sklearn, statsmodels)]


def _row(name: str, job: Figures) -> list[str]:
    speed_up = get(job, "peer_seconds") / get(job)
    return [
        LABELS[name],
        pages.duration(job),
        pages.seconds(get(job, "one_thread_seconds")),
        pages.seconds(get(job, "peer_seconds")),
        pages.times(speed_up),
        pages.error(get(job, "difference")),
        pages.at_least(speed_up, SCIPY_TARGET, f"{SCIPY_TARGET:,}×") if name == "scipy" else "",
    ]


def report(figures: dict[str, Figures], _images: Path) -> pages.Text:
    header = ["job and peer", "fsu-dask", "on one thread", "peer (one thread, extrapolated)"]
    header += ["speed-up", "largest difference / peak", pages.TARGET]
    return pages.table(header, (_row(name, job) for name, job in figures.items()))


TOPIC = Topic("direct-peers", "performance.md", jobs, report)
