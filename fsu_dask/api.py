"""The public estimators."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Sequence
from os import PathLike
from typing import Literal

import xarray as xr
from numpy.typing import ArrayLike

from fsu_dask.errors import InputError, unknown_name
from fsu_dask.jobs.pairs.tree import pair_densities
from fsu_dask.jobs.report import describe_plan
from fsu_dask.jobs.running import plan_job, smooth
from fsu_dask.results.dimensions import Result
from fsu_dask.spec.annotations import (
    Data,
    PerAxisBoundary,
    PerAxisFactor,
    PerAxisScale,
    PerAxisValues,
)
from fsu_dask.spec.docstrings import with_keywords
from fsu_dask.spec.keywords import (
    AxisKeywords,
    Combine,
    Degree,
    GridSpacing,
    KernelName,
    Missing,
    Options,
    Switch,
)


@with_keywords
def density(
    x: Data,
    *,
    kernel: KernelName = Options.kernel,
    combine: Combine = Options.combine,
    bandwidth: PerAxisValues = AxisKeywords.bandwidth,
    adjust: PerAxisFactor = AxisKeywords.adjust,
    neighbors: int | float | None = Options.neighbors,
    bandwidth_matrix: ArrayLike | None = Options.bandwidth_matrix,
    point_bandwidth: Data | Literal["abramson"] | None = Options.point_bandwidth,
    grid: PerAxisValues = AxisKeywords.grid,
    grid_total: int | None = Options.grid_total,
    at: Data | Literal["sample"] | None = Options.at,
    leave_one_out: bool = Options.leave_one_out,
    spacing: GridSpacing = Options.spacing,
    bounds: PerAxisValues = AxisKeywords.bounds,
    boundary: PerAxisBoundary = AxisKeywords.boundary,
    scale: PerAxisScale = AxisKeywords.scale,
    rotate: bool = Options.rotate,
    weights: Data | None = None,
    counts: Data | None = Options.counts,
    missing: Missing = Options.missing,
    tolerance: float = Options.tolerance,
    standard_error: bool = Options.standard_error,
    confidence: float | None = Options.confidence,
    simultaneous: bool = Options.simultaneous,
    cluster: Data | None = Options.cluster,
    cumulative: bool = Options.cumulative,
    by: Data | None = Options.by,
    dim: str | Sequence[str] | None = Options.dim,
    share_windows: Switch = Options.share_windows,
    keep_sums: bool = Options.keep_sums,
    like: Result | str | PathLike[str] | None = Options.like,
) -> xr.Dataset:
    """The exact kernel density of `x`, on a grid or at any points.

    {parameters}

    Returns
    -------
    xarray.Dataset
        `density` per unit of `x`, `n_points` in each window of a bounded kernel, and
        `standard_error` and `cdf` if asked for. Each axis has its grid and `bandwidth_<axis>` as
        coordinates, and the attributes say how the result was made. With `at`, all of these
        run along `point`. `by` and `dim` add the dimensions of groups or series. It is lazy for
        Dask input.

    {errors}

    Examples
    --------
    >>> ds = density([1.0, 2.0, 2.5], bandwidth=1.0, grid=[2.0, 9.0])
    >>> ds.density.values.round(4), ds.n_points.values
    (array([0.4375, 0.    ]), array([3, 0]))
    """
    return smooth(x, None, locals())


@with_keywords
def regress(
    x: Data,
    y: Data,
    *,
    degree: Degree = Options.degree,
    kernel: KernelName = Options.kernel,
    combine: Combine = Options.combine,
    bandwidth: PerAxisValues = AxisKeywords.bandwidth,
    adjust: PerAxisFactor = AxisKeywords.adjust,
    neighbors: int | float | None = Options.neighbors,
    bandwidth_matrix: ArrayLike | None = Options.bandwidth_matrix,
    grid: PerAxisValues = AxisKeywords.grid,
    grid_total: int | None = Options.grid_total,
    at: Data | Literal["sample"] | None = Options.at,
    leave_one_out: bool = Options.leave_one_out,
    spacing: GridSpacing = Options.spacing,
    bounds: PerAxisValues = AxisKeywords.bounds,
    boundary: PerAxisBoundary = AxisKeywords.boundary,
    scale: PerAxisScale = AxisKeywords.scale,
    rotate: bool = Options.rotate,
    weights: Data | None = None,
    counts: Data | None = Options.counts,
    missing: Missing = Options.missing,
    tolerance: float = Options.tolerance,
    ridge: float = Options.ridge,
    lasso: float = Options.lasso,
    extrapolate: Switch = Options.extrapolate,
    robust: int = Options.robust,
    quantile: ArrayLike | None = Options.quantile,
    standard_error: bool = Options.standard_error,
    confidence: float | None = Options.confidence,
    simultaneous: bool = Options.simultaneous,
    cluster: Data | None = Options.cluster,
    by: Data | None = Options.by,
    dim: str | Sequence[str] | None = Options.dim,
    share_windows: Switch = Options.share_windows,
    keep_sums: bool = Options.keep_sums,
    like: Result | str | PathLike[str] | None = Options.like,
) -> xr.Dataset:
    """The exact local polynomial regression of `y` on `x`, on a grid or at any points.

    {parameters}

    Returns
    -------
    xarray.Dataset
        `estimate`, NaN where a window is empty; its `gradient` along `axis`, from degree 1 on;
        the `degree` used at each point; and the `standard_error` of the estimate if asked for.
        Several columns in `y` add the dimension `response`. `density`, `n_points`, the
        coordinates and the attributes are those of a density. It is lazy for Dask input.

    {errors}

    Examples
    --------
    >>> ds = regress([0, 1, 2, 3], [1, 3, 5, 7], bandwidth=2.0, grid=[1.5, 9.0])
    >>> ds.estimate.values.round(9), ds["degree"].values.tolist()
    (array([ 4., nan]), [1, -1])
    """
    if y is None:
        raise InputError("y is None. Give the column to estimate, or call density.")
    return smooth(x, y, locals())


def explain(x: Data, y: Data | None = None, **keywords: object) -> str:
    """The plan of `density(x, ...)` or `regress(x, y, ...)`: its windows, passes, tasks and memory.

    Only the planning passes read the data.

    >>> print(explain([1.0, 2.0, 2.5], bandwidth=1.0, grid=50))  # doctest: +ELLIPSIS
    rows      3
    kernel    epanechnikov, product
    grid      50 points along x0
    ...
    """
    _check_known(keywords, density if y is None else regress)
    return describe_plan(plan_job(x, y, keywords))


def pairs(x: Data, **keywords: object) -> xr.DataTree:
    """The density of each of up to 32 columns, and of each two, from one reading of the rows.

    `tree["a"]` holds that of a column, and `tree["a/b"]` that of a later one with it. Each is the
    Dataset that `density` gives, from all the rows that have its columns. `plot` draws the tree as
    a corner plot, and `save` stores it. It is computed at once, also for Dask input.

    The keywords are those of `density`, apart from rotations, `at`, `point_bandwidth` and
    `grid_total`, and `like` takes a whole tree. A column has one grid in all its panels, by default
    of 256 points, but each panel chooses its own windows. A constant column is left out, unless it
    is given a bandwidth.

    >>> tree = pairs({"a": [1.0, 2.0, 2.5], "b": [0.0, 5.0, 1.0]}, bandwidth=2.0, grid=50)
    >>> tree["a"].density.shape, tree["a/b"].density.shape
    ((50,), (50, 50))
    """
    _check_known(keywords, density)
    return pair_densities(x, keywords)


def _check_known(keywords: Iterable[str], function: Callable[..., object]) -> None:
    known = inspect.signature(function).parameters
    for name in keywords:
        if name not in known:
            raise unknown_name("keyword", name, known)
