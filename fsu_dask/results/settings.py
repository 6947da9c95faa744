"""The grid, windows and settings of a result, for a job that takes them over or merges it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.results.at_points import is_at_points
from fsu_dask.results.dimensions import Dimensions, Result, as_result, boundary_of, dimensions_of
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.keywords import DECLARED
from fsu_dask.stages.solve.cumulative import CDF

_TAKEN_OVER = (
    *("kernel", "combine", "tolerance", "degree", "ridge", "lasso", "extrapolate", "robust"),
    "keep_sums",
)


@dataclass(frozen=True, eq=False)
class Settings:
    ds: xr.Dataset
    dimensions: Dimensions

    @classmethod
    def of(cls, ds: Result, called: str) -> "Settings":
        ds = as_result(ds)
        if not {"kernel", "combine", "columns", "method"} <= ds.attrs.keys():
            raise InputError(
                f"{called} lacks the attributes of a result. Pass the Dataset from density() or "
                "regress(), as it came."
            )
        if is_at_points(ds) or {"per row", "abramson"} & set(ds.attrs["bandwidth_method"]):
            raise InputError(
                f"{called} has no windows on a grid, since it was made with at or point_bandwidth."
            )
        return cls(ds, dimensions_of(ds))

    def keywords(self, regression: bool) -> dict[str, Any]:
        """Those that don't concern an axis."""
        found = {name: self.ds.attrs[name] for name in _TAKEN_OVER if name in self.ds.attrs}
        if self.ds.attrs["method"] == "regress":  # the first release had no other kind of fit
            found.setdefault("extrapolate", 1)
        if "standard_error" in self.ds:
            found["standard_error"] = True
        if CDF.name in self.ds.data_vars:
            found["cumulative"] = True
        other_kind = "density" if regression else "regression"
        return {name: own for name, own in found.items() if DECLARED[name].group != other_kind}

    def coordinates(self, k: int) -> np.ndarray:
        return self.ds[self.dimensions.dims[k]].to_numpy()

    def widths(self, k: int) -> np.ndarray:
        return self.ds[f"bandwidth_{self.dimensions.dims[k]}"].to_numpy()

    def boundary(self, k: int, epoch: int = 0) -> Boundary:
        return boundary_of(self.ds[self.dimensions.dims[k]], epoch)
