"""The samples and calls that several topics share."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from simulate_sample import NOISE_VARIANCE, X_VARIANCE

import fsu_dask as fsu

if TYPE_CHECKING:
    from xarray import Dataset

PAPER_ROWS = 1_280_000
PAPER_SHARE = 0.15
EVERYDAY_ROWS = 10**7
EVERYDAY_BANDWIDTH = 0.2
EVERYDAY_GRID = {1: 1024, 2: 512, 3: 64}  # points per axis, by number of axes


def paper_sample(rows: int, axes: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    x = random.normal(0, X_VARIANCE**0.5, (rows, axes))
    total = x.sum(axis=1)
    return x, total + np.exp(-16 * total**2) + random.normal(0, NOISE_VARIANCE**0.5, rows)


def paper_settings(rows: int, share: float = PAPER_SHARE) -> dict[str, object]:
    fixed = {"combine": "additive", "rotate": True, "spacing": "quantile"}
    return {"neighbors": share, "grid_total": rows, **fixed}


def paper_fit_settings(rows: int, share: float = PAPER_SHARE) -> dict[str, object]:
    """The paper fits by plain least squares."""
    return paper_settings(rows, share) | {"extrapolate": True}


def paper_call(rows: int, axes: int) -> Callable[[], "Dataset"]:
    x, y = paper_sample(rows, axes)
    return lambda: fsu.regress(x, y, **paper_fit_settings(rows))


def normal_sample(rows: int, axes: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((rows, axes))


def everyday_call(x: np.ndarray, grid: int) -> Callable[[], "Dataset"]:
    return lambda: fsu.density(x, bandwidth=EVERYDAY_BANDWIDTH, grid=grid)


def grid_label(points: int, axes: int) -> str:
    return f"{points}{['', '²', '³'][axes - 1]}"


def near_points(grids: list[np.ndarray], points: np.ndarray) -> np.ndarray:
    """The flat index of the grid point nearest to each point: where the data is."""
    index = [np.abs(z[:, None] - points[:, k]).argmin(axis=0) for k, z in enumerate(grids)]
    return np.ravel_multi_index(index, [len(z) for z in grids])
