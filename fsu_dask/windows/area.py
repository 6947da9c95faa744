"""What a density on a given grid would integrate to, judged on some values of one column."""

from functools import cache

import numpy as np

from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.kernels.family import Kernel
from fsu_dask.spec.model import Model

# With this many steps per width, even a single repeated value integrates to within 1% or 2%.
_AMPLE_STEPS = 6
_AMPLE_STEPS_OF_A_BOX = 32


def area(
    values: np.ndarray, boundary: Boundary, grid: np.ndarray, h: np.ndarray, model: Model
) -> float:
    """By the trapezoid rule, for those of the sorted values whose kernel the grid covers."""
    steps, kernel = np.diff(grid), model.kernel
    is_boxy = model.additive or kernel.name == "rectangular"
    if (steps * (_AMPLE_STEPS_OF_A_BOX if is_boxy else _AMPLE_STEPS) <= h[1:] * kernel.reach).all():
        return 1.0
    reach = h * kernel.padding
    lengths = np.append(steps, 0) / 2 + np.append(0, steps) / 2
    profile, areas = _margin(kernel, model.n_axes if model.additive else 1), np.zeros(len(values))
    for image in boundary.images(grid[0] - reach[0], grid[-1] + reach[-1]):
        z = image.sign * (grid - image.shift)
        first = np.searchsorted(values, z - reach)
        counts = np.searchsorted(values, z + reach, "right") - first
        point = np.repeat(np.arange(len(z)), counts)
        row = np.arange(len(point)) + (first - (np.cumsum(counts) - counts))[point]
        heights = np.interp(np.abs(values[row] - z[point]) / h[point], *profile)
        areas += np.bincount(row, heights * (lengths / h)[point], len(values))
    # Beyond bounds that the user set, mass is left out on purpose.
    slack = 0.9 * reach[[0, -1]] * [boundary.low < grid[0], boundary.high > grid[-1]]
    covered = (values >= grid[0] + slack[0]) & (values <= grid[-1] - slack[1])
    return float(areas[covered].mean()) if covered.any() else 1.0


@cache
def _margin(kernel: Kernel, n_added: int) -> tuple[np.ndarray, np.ndarray]:
    """The kernel along one axis. The others of an additive kernel each add a box to it."""
    u = np.linspace(0, kernel.padding, 65 if kernel.has_edges else 257)
    return u, (kernel(u) + (n_added - 1) / 2) / n_added
