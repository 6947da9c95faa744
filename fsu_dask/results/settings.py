"""The places, windows and settings of a result, for a job that takes them over or merges it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from fsu_dask.errors import InputError
from fsu_dask.results.at_points import is_at_points, point_dimensions
from fsu_dask.results.dimensions import (
    Dimensions,
    Result,
    as_result,
    as_smoothed,
    boundary_of,
    dimensions_of,
    rotated_dimensions,
)
from fsu_dask.results.labelling import POINT
from fsu_dask.results.own_widths import FOR_OTHERS, OwnWidths
from fsu_dask.spec.boundary import Boundary
from fsu_dask.spec.keywords import DECLARED
from fsu_dask.stages.solve.cumulative import CDF
from fsu_dask.stages.solve.statistic import Places
from fsu_dask.windows.describing import PER_ROW

_TAKEN_OVER = (
    *("kernel", "combine", "tolerance", "degree", "ridge", "lasso", "extrapolate", "robust"),
    *("keep_sums", "confidence", "simultaneous"),
)


@dataclass(frozen=True, eq=False)
class Settings:
    ds: xr.Dataset
    dimensions: Dimensions  # at points, its `dims` only name the axes
    point_columns: tuple[str, ...] = ()  # the coordinates along `point`, if there is no grid

    @classmethod
    def of(cls, ds: Result, called: str) -> "Settings":
        ds = as_result(ds)
        if not {"kernel", "combine", "columns", "method"} <= ds.attrs.keys():
            raise InputError(
                f"{called} lacks the attributes of a result. Pass the Dataset from density() or "
                "regress(), as it came."
            )
        if not is_at_points(ds):
            return cls(ds, dimensions_of(ds))
        dimensions = columns = point_dimensions(ds)
        if "transform" in ds.coords:
            dimensions = rotated_dimensions(ds, list(ds["component"].values), list(columns.columns))
        return cls(ds, dimensions, columns.dims)

    @property
    def place_dims(self) -> tuple[str, ...]:
        return (POINT,) if self.point_columns else self.dimensions.dims

    @property
    def row_widths(self) -> str | None:
        """If each row had a bandwidth of its own, those were "given" or "abramson"."""
        method = self.ds.attrs["bandwidth_method"][0]
        return {PER_ROW: "given", "abramson": "abramson"}.get(method)

    def keywords(self, regression: bool) -> dict[str, Any]:
        """These are the keywords that don't concern an axis."""
        found = {name: self.ds.attrs[name] for name in _TAKEN_OVER if name in self.ds.attrs}
        if self.ds.attrs["method"] == "regress":  # format 1 had no other kind of fit
            found.setdefault("extrapolate", 1)
        if "standard_error" in self.ds:
            found["standard_error"] = True
        if CDF.name in self.ds.data_vars:
            found["cumulative"] = True
        other_kind = "density" if regression else "regression"
        return {name: value for name, value in found.items() if DECLARED[name].group != other_kind}

    def coordinates(self, k: int) -> np.ndarray:
        return self._coordinate(k).to_numpy()

    def widths(self, k: int) -> np.ndarray:
        """Where sets have their own, these are the widest."""
        if (own := self.own_widths) is None:
            return self.bandwidths[k].to_numpy()
        return np.maximum(own.tables[k].max(axis=0), self.for_others[k])

    @property
    def bandwidths(self) -> list[xr.Variable]:
        return [self.ds[f"bandwidth_{dim}"].variable for dim in self.dimensions.dims]

    @property
    def width_dims(self) -> tuple[str, ...]:
        """Each axis's bandwidths lie along this one, and along those of any sets."""
        return (POINT,) * len(self.point_columns) or self.dimensions.dims

    @cached_property
    def own_widths(self) -> OwnWidths | None:
        if all(h.ndim == 1 for h in self.bandwidths):
            return None
        return OwnWidths.of(self.bandwidths, self.width_dims)

    @cached_property
    def for_others(self) -> np.ndarray:
        """A set that the result doesn't have gets these bandwidths, where sets have their own."""
        return np.array([h.attrs.get(FOR_OTHERS) or np.nanmedian(h) for h in self.bandwidths])

    def boundary(self, k: int, epoch: int = 0) -> Boundary:
        return boundary_of(self._coordinate(k), epoch)

    def places(self, widths: Sequence[np.ndarray] = ()) -> Places:
        """They have these `widths`, or else its own. A point that lacks a coordinate has none."""
        axes, rotation = range(len(self.dimensions.dims)), self.dimensions
        points, widths = (
            [as_smoothed(self._coordinate(k)) for k in axes],
            [*(widths or map(self.widths, axes))],
        )
        if not self.point_columns:
            return Places(points, widths)
        z, is_known = np.array(points), np.isfinite(points).all(axis=0)
        if rotation.transform is not None and rotation.origin is not None:
            z = np.einsum("kj,jn->kn", rotation.transform, z - rotation.origin[:, None])
        return Places([*np.where(is_known, z, 0)], [*np.where(is_known, widths, np.nan)], True)

    def _coordinate(self, k: int) -> xr.DataArray:
        return self.ds[(self.point_columns or self.dimensions.dims)[k]]
