"""How many rows stand behind each estimate, so that a map can fade where they run out."""

import numpy as np
import xarray as xr

from fsu_dask.results.dimensions import Dimensions
from fsu_dask.spec.kernels import KERNELS

ROWS = "rows/window"  # no dimension can have a slash in its name
ROWS_OF_GRID = "rows/grid"  # a coordinate, with all the rows of each group or series
_ENOUGH_ROWS = 10


def with_rows(ds: xr.Dataset, dimensions: Dimensions) -> xr.Dataset:
    """Add a count in which rows at a window's edge count little, if the result still tells it."""
    widths = [f"bandwidth_{dim}" for dim in dimensions.dims]
    kernel = KERNELS.get(ds.attrs.get("kernel", ""))
    if ds.attrs.get("weighted"):  # its density tells weight, and light rows are rows too
        return ds.assign({ROWS: ds["n_points"].astype(float)}) if "n_points" in ds else ds
    if kernel is None or {"density", ROWS_OF_GRID, *widths} - set(ds.variables):
        return ds
    rows = ds["density"].variable * ds[ROWS_OF_GRID].variable
    for name in widths:
        rows = rows * (2 * kernel.reach * ds[name].variable)
    if dimensions.transform is not None:
        rows = rows / np.prod(np.linalg.svd(dimensions.transform, compute_uv=False))
    return ds.assign({ROWS: rows})


def opacity(rows: np.ndarray) -> np.ndarray:
    """One where a window holds enough rows, or a fair share of what the fullest one holds."""
    rows = np.nan_to_num(rows)
    return np.clip(rows / (min(_ENOUGH_ROWS, rows.max() / 4) or 1), 0, 1)
