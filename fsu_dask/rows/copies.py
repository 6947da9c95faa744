"""What the counts of a cube come to, along its series and across them."""

import math
from typing import NamedTuple

import numpy as np

from fsu_dask.inputs.cubes import Cube
from fsu_dask.inputs.weighing import as_counts, check_total, first_numbers
from fsu_dask.runtime.progress import compute


class Copies(NamedTuple):
    sizes: np.ndarray  # of each series
    # For each place in a series, the number of its first copy. If the series have counts of their
    # own, these follow the mean. That serves for drawing, and needs no running sum over chunks.
    firsts: np.ndarray
    n_passes: int

    @classmethod
    def of(cls, cube: Cube) -> "Copies | None":
        if (given := cube.counts) is None:
            return None
        is_lazy, n_along = not isinstance(given, np.ndarray), len(cube.along)
        counts = given.map_blocks(_known, dtype=float) if is_lazy else _known(given)
        sums = counts.sum(tuple(range(n_along))), counts.mean(tuple(range(n_along, given.ndim)))
        sizes, means = compute(*sums, stage="counts") if is_lazy else sums
        sizes = sizes * (cube.n_rows // math.prod(given.shape[:n_along]))
        check_total(sizes.max())
        sizes = np.broadcast_to(sizes, tuple(cube.across.values())).ravel().astype(np.int64)
        means = np.broadcast_to(np.ceil(means), tuple(cube.along.values())).ravel()
        return cls(
            sizes, first_numbers(means), int(is_lazy and math.prod(given.shape[n_along:]) > 1)
        )


def _known(counts: np.ndarray) -> np.ndarray:
    return np.fmax(as_counts(counts), 0)
