"""Draws that need no grid: a random row of a sample in memory, plus the kernel's noise."""

import numpy as np

from fsu_dask.inputs.values import as_float
from fsu_dask.rows.rows import Rows
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.checks import LEAST_TOLERANCE
from fsu_dask.spec.model import Model
from fsu_dask.spec.scales import Scale
from fsu_dask.windows.windows import Windows

_TABLE_STEPS, _FARTHEST = 2**16, 30  # of the table that inverts a kernel's integral


def is_mixture(rows: Rows, windows: Windows) -> bool:
    """Whether each row adds a distribution of one and the same shape."""
    return not (windows.vary_by_point or windows.of_rows or rows.job.model.kernel.negative)


def mixture_draws(rows: Rows, windows: Windows, n: int, random: np.random.Generator) -> np.ndarray:
    """`[point, column]`."""
    job, survey, arrays = rows.job, rows.survey, rows.job.table.arrays or ()
    weights = as_float(arrays[-1]) if job.model.weighted else None
    picks = random.choice(len(arrays[0]), n, p=None if weights is None else weights / weights.sum())
    centres = rows.numbered.preparation([column[picks] for column in arrays]).columns[
        : job.model.n_axes
    ]
    spread = centres + _noise(job.model, n, random) * windows.typical[:, None]
    points = np.array(list(map(Boundary.folded, survey.boundaries, spread)))
    if survey.rotation is not None:
        points = np.linalg.solve(survey.transform, points) + survey.rotation.origin[:, None]
    return np.column_stack(list(map(Scale.coordinates, job.scales, points)))


def _noise(model: Model, n: int, random: np.random.Generator) -> np.ndarray:
    """`[axis, point]`, in bandwidths. An additive kernel's terms are boxes on all axes but one."""
    reach = min(model.kernel.cut_off(LEAST_TOLERANCE), _FARTHEST)
    u, areas = np.linspace(-reach, reach, _TABLE_STEPS), random.random((model.n_axes, n)) - 0.5
    noise = np.interp(areas, model.kernel.area_to(u), u)
    if not model.additive:
        return noise
    has_kernel = np.arange(model.n_axes)[:, None] == random.integers(model.n_axes, size=n)
    return np.where(has_kernel, noise, 2 * areas)
