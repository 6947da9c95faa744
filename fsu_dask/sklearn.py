"""scikit-learn estimators that predict exactly at the points, or by interpolating a grid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.ndimage import distance_transform_edt

from fsu_dask.api import density, regress
from fsu_dask.distribution.draws import check_room_for_draws, checked_count, sample
from fsu_dask.interpolation.lookup import Lookup, lookup_of, stack_fields
from fsu_dask.jobs.predicting import Predictor
from fsu_dask.quantile_fits.labelling import QUANTILE
from fsu_dask.results.dimensions import dimensions_of
from fsu_dask.runtime.resources import Resources, find_resources
from fsu_dask.spec.annotations import PerAxisBoundary, PerAxisFactor, PerAxisScale, PerAxisValues
from fsu_dask.spec.checks import switch_or_auto
from fsu_dask.spec.kernels import find_kernel
from fsu_dask.spec.keywords import (
    PER_AXIS,
    AxisKeywords,
    Combine,
    Degree,
    GridSpacing,
    KernelName,
    Options,
    Switch,
)
from fsu_dask.spec.rules import NORMAL_REFERENCE
from fsu_dask.stages.sample.job import open_job

try:
    from sklearn.base import BaseEstimator, DensityMixin, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        'fsu_dask.sklearn needs scikit-learn 1.6 or newer: pip install "scikit-learn>=1.6"'
    ) from error

__all__ = ["KernelDensity", "KernelRegressor"]

_DENSITY_FLOOR = 1e-12  # of the peak
_DRAW_COPIES = 5  # of a column of exact draws: the rows, their noise and the steps between
_LEAST_EXACT_COLUMNS = 4
_GRID_SHAPES = ("grid", "grid_total", "spacing")
_AXIS_SHAPES = (*PER_AXIS, "rotate", "bandwidth_matrix")


@dataclass(kw_only=True, eq=False, repr=False)
class _Estimator(BaseEstimator):
    """The parameters and the steps that both estimators share."""

    kernel: KernelName = Options.kernel
    combine: Combine = Options.combine
    bandwidth: PerAxisValues = AxisKeywords.bandwidth
    adjust: PerAxisFactor = AxisKeywords.adjust
    neighbors: int | float | None = Options.neighbors
    bandwidth_matrix: ArrayLike | None = Options.bandwidth_matrix
    grid: PerAxisValues = AxisKeywords.grid
    grid_total: int | None = Options.grid_total
    spacing: GridSpacing = Options.spacing
    bounds: PerAxisValues = AxisKeywords.bounds
    boundary: PerAxisBoundary = AxisKeywords.boundary
    scale: PerAxisScale = AxisKeywords.scale
    rotate: bool = Options.rotate
    tolerance: float = Options.tolerance
    exact: bool | Literal["auto"] = "auto"

    def __getattr__(self, name: str) -> Any:
        """Compute an exact estimator's `result_` when it is first asked for by name.

        A property would be listed, and so be computed by `dir` and by all that inspects an object.
        """
        if name != "result_":
            return object.__getattribute__(self, name)
        check_is_fitted(self, "_call")
        x, y, keywords = self._call
        self.result_ = density(x, **keywords) if y is None else regress(x, y, **keywords)
        return self.result_

    def __getstate__(self) -> dict[str, Any]:
        return _as_plain_data(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _as_plain_data(state)  # releases up to 0.2.0 pickled the objects themselves
        if "_lookup" in state:
            state["_lookup"] = Lookup(**{"logs": (), **state["_lookup"]})  # 0.1.0 had no log axes
        if isinstance(state.get("result_"), dict):
            state["result_"] = xr.Dataset.from_dict(state["result_"])
        if "_call" in state:
            x, y, keywords = state["_call"]
            state["_call"] = x, y, _as_it_was_meant(keywords, state["n_features_in_"])
            state["_kept"] = {}
        super().__setstate__(state)

    def _fit_exactly(self, X: Any, y: Any, weights: Any) -> bool:
        """Fit the sample if it is to be exact. Otherwise set `result_`, and return False."""
        for name in ("result_", "_lookup", "_values", "_call", "_kept"):
            self.__dict__.pop(name, None)
        keywords = self.get_params()
        exact = switch_or_auto("exact", keywords.pop("exact", self.exact))
        if exact == "auto":
            exact = X.shape[1] >= _LEAST_EXACT_COLUMNS and not self._has_grid(X)
        if not exact:
            x, keywords["weights"] = self._named(X), weights
            self.result_ = density(x, **keywords) if y is None else regress(x, y, **keywords)
            return False
        X, y, keywords["weights"] = (
            None if given is None else np.array(given) for given in (X, y, weights)
        )
        self._call: tuple[Any, Any, dict[str, Any]] = self._named(X), y, keywords
        self._kept: dict[Resources, Predictor] = {}
        self._predictor()
        return True

    def _has_grid(self, X: Any) -> bool:
        """Whether any parameter shapes a grid."""
        if self.grid is not None or self.grid_total is not None or self.spacing != Options.spacing:
            return True
        shapes = {name: getattr(self, name) for name in _AXIS_SHAPES}
        axes = open_job(self._named(X[:1]), None, shapes).requests
        bounds = {(axis.low, axis.high) for axis in axes if axis.boundary == "open"}
        return any(axis.size for axis in axes) or bool(bounds - {(None, None)})

    def _predictor(self) -> Predictor:
        """A predictor is planned for a scheduler, so it is made again if that has changed."""
        resources = find_resources()
        if (predictor := self._kept.get(resources)) is not None:
            return predictor
        x, y, keywords = self._call
        predictor = Predictor(x, y, {k: v for k, v in keywords.items() if k not in _GRID_SHAPES})
        if not resources.cluster:  # its rows would lie on workers, which may be gone next time
            self._kept.clear()
            self._kept[resources] = predictor
        return predictor

    def _validate_sample(self, *data: Any, **checks: Any) -> Any:
        # A rule for the bandwidth needs a spread, and so two points.
        is_given = not isinstance(self.bandwidth, str | None) or self.bandwidth_matrix is not None
        return validate_data(self, *data, ensure_min_samples=1 if is_given else 2, **checks)

    def _named(self, X: Any) -> Any:
        """The columns under their names, so that per-axis mappings can refer to them."""
        if hasattr(self, "feature_names_in_"):
            return dict(zip(self.feature_names_in_, X.T, strict=True))
        return X

    def _keep(self, name: str) -> None:
        dimensions = dimensions_of(self.result_)
        self._lookup = lookup_of(self.result_, dimensions)
        self._values = stack_fields(_levels_last(self.result_), dimensions, [name])

    def _validate_points(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False)

    @property
    def _is_exact(self) -> bool:
        return "_call" in vars(self)

    def _interpolate(self, X: np.ndarray) -> np.ndarray:
        return self._lookup.evaluate(list(X.T), self._values, on_threads=True)


@dataclass(kw_only=True, eq=False, repr=False)
class KernelDensity(DensityMixin, _Estimator):
    """Kernel density estimation. The parameters are `exact` and those of `fsu_dask.density`.

    With `exact=True` it keeps the sample, and evaluates at the points themselves. With False it
    interpolates `result_`, the Dataset on a grid. "auto" is exact from four columns on, unless a
    parameter shapes a grid.

    >>> model = KernelDensity(kernel="rectangular", bandwidth=2.0).fit([[0.0], [1.0]])
    >>> np.exp(model.score_samples([[0.5]]))
    array([0.25])
    """

    point_bandwidth: ArrayLike | Literal["abramson"] | None = Options.point_bandwidth

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the density. `y` is ignored."""
        if not self._fit_exactly(self._validate_sample(X), None, sample_weight):
            self._keep("density")
            self._floor = max(_DENSITY_FLOOR * self._values.max(), np.finfo(np.float64).tiny)
        return self

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """The log density at each row.

        If exact, that holds however far out, and is minus infinity where the density is zero.
        From a grid, it is never below the logarithm of 1e-12 of the peak.
        """
        X = self._validate_points(X)
        if self._is_exact:
            return self._predictor().log_densities(X)
        return np.log(np.fmax(self._interpolate(X)[:, 0], self._floor))

    def score(self, X: ArrayLike, y: object = None) -> float:
        """The total log-likelihood of the rows.

        A row of density zero counts with 1e-12 of the density at the sample's densest rows, so
        that one stray point can't make a cross-validation score infinite.
        """
        logs = self.score_samples(X)
        if (is_zero := logs == -np.inf).any():
            logs[is_zero] = self._predictor().log_peak + np.log(_DENSITY_FLOOR)
        return float(logs.sum())

    def sample(
        self, n_samples: int = 1, random_state: int | np.random.RandomState | None = None
    ) -> np.ndarray:
        """Random points from the density, as an array `(n_samples, n_features)`.

        If exact, with one bandwidth per axis, each is a row of the sample plus the kernel's noise.
        Otherwise they come from `result_`, as those of `fsu_dask.sample` do.
        """
        check_is_fitted(self)
        n = checked_count("n_samples", n_samples)
        random = np.random.default_rng(check_random_state(random_state).randint(2**31, size=4))
        if self._is_exact:
            check_room_for_draws(n, _DRAW_COPIES * self.n_features_in_)
            if (draws := self._predictor().draws(n, random)) is not None:
                return draws
        return sample(self.result_, n, random).to_dataarray().to_numpy().T


@dataclass(kw_only=True, eq=False, repr=False)
class KernelRegressor(MultiOutputMixin, RegressorMixin, _Estimator):
    """Local polynomial regression. The parameters are the keywords of `fsu_dask.regress`.

    `exact` and `result_` are as in `KernelDensity`.

    >>> model = KernelRegressor(bandwidth=2.0).fit([[0], [1], [2], [3]], [1, 3, 5, 7])
    >>> model.predict([[0.5], [100]]).round(6)
    array([2., 7.])
    """

    degree: Degree = Options.degree
    ridge: float = Options.ridge
    lasso: float = Options.lasso
    extrapolate: Switch = Options.extrapolate
    robust: int = Options.robust
    quantile: ArrayLike | None = Options.quantile

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit `y`, of one column or several. Several levels of `quantile` add a last axis."""
        X, y = self._validate_sample(X, y, multi_output=True, y_numeric=True)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        self._response_shape = (*np.shape(y)[1:], *np.asarray(self.quantile).shape)
        if self._fit_exactly(X, y, weights):
            return self
        self._keep("estimate")
        self._lookup = self._lookup.unbounded()
        gaps = np.isnan(self._values).any(axis=-1)
        if gaps.all():
            self._values[...] = self._overall(np.asarray(y), weights)
        elif gaps.any():
            self._values = _filled_from_nearest(self._values, gaps, self.result_)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The estimate at each row: always finite.

        Where a window holds no data, it is the estimate at the nearest row of the sample. On a
        grid, it is that of the nearest grid point that has one, or else that of all the rows.
        """
        X = self._validate_points(X)
        found = self._predictor().estimates(X) if self._is_exact else self._interpolate(X)
        return found.reshape(-1, *self._response_shape)

    def _overall(self, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        if self.quantile is None:
            return np.average(y, axis=0, weights=weights)
        levels = np.asarray(self.quantile, float)
        return np.quantile(y if weights is None else y[weights > 0], levels, axis=0).T.ravel()


def _levels_last(result: xr.Dataset) -> xr.Dataset:
    return result.transpose(..., QUANTILE, missing_dims="ignore")


def _as_plain_data(state: dict[str, Any]) -> dict[str, Any]:
    """Give an estimator's state as arrays and builtins, which outlast any change of our classes."""
    plain = {name: value for name, value in state.items() if name != "_kept"}
    if isinstance(lookup := plain.get("_lookup"), Lookup):
        plain["_lookup"] = dict(vars(lookup))
    if isinstance(result := plain.get("result_"), xr.Dataset):
        plain["result_"] = result.to_dict(data="array")
    return plain


def _filled_from_nearest(values: np.ndarray, gaps: np.ndarray, result: xr.Dataset) -> np.ndarray:
    """Nearness counts in grid steps along the sorted coordinates."""
    order = np.ix_(*(np.argsort(result[dim].to_numpy()) for dim in dimensions_of(result).dims))
    nearest = distance_transform_edt(gaps[order], return_distances=False, return_indices=True)
    filled = np.empty_like(values)
    filled[order] = values[order][tuple(nearest)]
    return filled


def _as_it_was_meant(keywords: dict[str, Any], n_axes: int) -> dict[str, Any]:
    """An exact estimator keeps its call. One of 0.2.0 gets what its defaults stood for there."""
    if "adjust" in keywords:
        return keywords
    meant, bandwidth = keywords | {"adjust": AxisKeywords.adjust}, keywords["bandwidth"]
    has_others = keywords["neighbors"] is not None or keywords["bandwidth_matrix"] is not None
    is_bounded = find_kernel(keywords["kernel"]).has_edges
    if keywords["combine"] == "auto" and n_axes == 3 and is_bounded:
        meant["combine"] = "additive"
    if "extrapolate" not in keywords and bandwidth is None and not has_others:  # a density
        meant["bandwidth"] = NORMAL_REFERENCE
    if keywords.get("extrapolate") == "auto":
        each = bandwidth if isinstance(bandwidth, list | tuple) else [bandwidth] * n_axes
        each = list(bandwidth.values()) if isinstance(bandwidth, dict) else each
        n_given = sum(not isinstance(own, str | None) for own in each)
        meant["extrapolate"] = has_others or n_given >= n_axes
    return meant
