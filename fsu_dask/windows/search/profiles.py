"""A kernel's integrals: over a cell, against a wave, and against itself."""

from functools import cache

import numpy as np

from fsu_dask.spec.kernels import KERNELS
from fsu_dask.spec.kernels.family import Kernel

BOX = KERNELS["rectangular"]


def cell_masses(kernel: Kernel, edges: np.ndarray) -> np.ndarray:
    """The kernel's integral between each two edges, which are in bandwidths."""
    return np.diff(np.interp(edges, *_primitive(kernel)))


def roughness(kernel: Kernel, n_axes: int, additive: bool) -> float:
    """`∫ K²` of the combined kernel."""
    u, cumulative = _primitive(kernel)
    own = float(np.sum(np.diff(cumulative) ** 2 / np.diff(u)))
    return (2 * own + n_axes - 1) / (n_axes * 2**n_axes) if additive else own**n_axes


@cache
def _primitive(kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
    u, step = np.linspace(-kernel.padding, kernel.padding, 2**13 + 1, retstep=True)
    return u, np.append(0, np.cumsum(kernel(u[1:] - step / 2)) * step)
