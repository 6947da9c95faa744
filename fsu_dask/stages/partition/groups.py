"""The groups as an axis of the tensor, on which each window is one cell."""

import numpy as np

from fsu_dask.stages.partition.cells import Axis, Windows
from fsu_dask.stages.partition.pieces import WindowPiece


def axis_of_groups(n_groups: int) -> Axis:
    """A row of group `g` lies at `g`."""
    each = np.arange(n_groups)
    codes, windows = each.astype(float), Windows(WindowPiece(), each, each, each + 1, 0.0)
    high = np.nextafter(codes + 0.5, -np.inf)
    return Axis(codes, np.ones(n_groups), codes - 0.5, high, (windows,))
