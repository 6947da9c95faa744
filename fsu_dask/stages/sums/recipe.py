"""From the columns of a batch of points to their channels."""

from typing import NamedTuple

import numpy as np

from fsu_dask.simd.columns import BATCH
from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import WIDTH, entry, load, store
from fsu_dask.simd.tiles import new_tile
from fsu_dask.stages.sums.envelopes import Envelopes

_SCRATCH_VALUES = 2**15


class Recipe(NamedTuple):
    """How a point's channels are multiplied together from its columns.

    The rows of a batch are: the channels, of which the first is 1; the columns, with each axis
    replaced by the position in its cell; then whatever `envelopes` and `products` fill.
    """

    n_rows: int
    products: np.ndarray  # (row, first factor's row, second factor's row)
    centres: np.ndarray  # subtracted from each column that isn't an axis
    envelopes: Envelopes | None = None

    @property
    def batch_size(self) -> int:
        return min(BATCH, max(WIDTH, _SCRATCH_VALUES // self.n_rows // WIDTH * WIDTH))

    def new_batch(self) -> tuple[np.ndarray, int]:
        """The rows end to end, and the size of one."""
        size = self.batch_size
        rows = new_tile(self.n_rows * size // WIDTH)
        rows[:size] = 1.0
        return rows, size


@inlined
def multiply_out(rows: np.ndarray, size: int, count: int, products: np.ndarray) -> None:
    at = 0
    while at < products.size:
        row, left = entry(products, at) * size, entry(products, at + 1) * size
        right, at = entry(products, at + 2) * size, at + 3
        for i in range(0, count, WIDTH):
            store(rows, row + i, load(rows, left + i) * load(rows, right + i))
