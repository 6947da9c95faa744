"""A density's error against a direct sum of its own kernel."""

import math

import numpy as np
from reference import Sample

from benchmarks.workloads import near_points

CHECKED_POINTS = 30
GAUSSIAN_REACH = 10  # bandwidths, beyond which a point weighs under 1e-21


def density_error(
    x: np.ndarray, grids: list[np.ndarray], density: np.ndarray, h: float, kernel: str, combine: str
) -> float:
    """The largest error at the checked points, as a share of the largest density among them."""
    axes, checked, sums = x.shape[1], near_points(grids, x[:CHECKED_POINTS]), []
    ball_volume = math.pi ** (axes / 2) / math.gamma(axes / 2 + 1)
    reach = h * (GAUSSIAN_REACH if kernel == "gaussian" else 1.01)
    for index in zip(*np.unravel_index(checked, [len(z) for z in grids]), strict=True):
        z, near = [grid[i] for grid, i in zip(grids, index, strict=True)], x
        for axis in range(axes):
            near = near[np.abs(near[:, axis] - z[axis]) <= reach]
        if kernel == "gaussian" or not len(near):  # in float64, which is ample, and far quicker
            squares = np.square((near - z) / h).sum(axis=1)
            sums.append(np.exp(-squares / 2).sum() / (2 * math.pi) ** (axes / 2))
            continue
        sample = Sample(near, kernel, "product" if combine == "radial" else combine)
        window = sample.window(z, [h] * axes)
        if combine == "radial":
            parabola = np.clip(1 - np.square(window.u).sum(axis=0), 0, None)
            sums.append(parabola.sum() * (axes + 2) / (2 * ball_volume))
        else:
            sums.append(window.mass.sum())
    exact = np.array(sums) / len(x) / np.longdouble(h) ** axes
    return float(np.abs(density.ravel()[checked] - exact).max() / exact.max())
