"""The promised error bounds, as assertions on a result and the sample it came from."""

import math

import dask.array as da
import numpy as np
from reference import LONG, UNBOUNDED, Sample

UP_TO_QUADRATIC = ("rectangular", "triangular", "epanechnikov")
WELL_DETERMINED = 1e-5  # see reference.Fit.determination


def in_chunks(values, sizes):
    """A Dask array cut along its rows only; `sizes` is one length or a tuple of them."""
    return da.from_array(values, chunks=(sizes, *values.shape[1:]))


def grid_points(ds, flat_indices=None):
    """Yield (index, z, h) for each grid point or scattered point, or for the chosen ones."""
    dims, shape = ds.density.dims, ds.density.shape
    if is_scattered := dims == ("point",):
        dims = [name.removeprefix("bandwidth_") for name in ds.coords if "bandwidth_" in name]
        grids = on_grid_axes(ds, np.column_stack([ds[name] for name in ds.attrs["columns"]]))[0].T
    else:
        grids = [ds[dim].values for dim in dims]
    widths = [ds[f"bandwidth_{dim}"].values for dim in dims]
    for flat in range(ds.density.size) if flat_indices is None else flat_indices:
        index = np.unravel_index(flat, shape)
        places = index * len(dims) if is_scattered else index
        z, h = (
            np.array([values[i] for values, i in zip(per_axis, places, strict=True)], float)
            for per_axis in (grids, widths)
        )
        yield index, z, h


def some_of(ds, count):
    """Flat indices of up to `count` grid points, the same on every run."""
    size = ds.density.size
    return np.random.default_rng(0).choice(size, min(size, count), replace=False)


def on_grid_axes(ds, x):
    """The points in the result's own axes, and the volume factor of that map."""
    if "transform" not in ds.coords:
        return x, 1.0
    transform = ds["transform"].values
    rotated = (np.asarray(x, LONG) - ds["origin"].values) @ transform.T.astype(LONG)
    return rotated.astype(float), abs(np.linalg.det(transform))


def assert_density(ds, x, weights=None, *, at_most=400, total_weight=None):
    """`total_weight` replaces Σ w when `x` holds mirrored or shifted copies."""
    ds = ds.compute()
    kernel = ds.attrs["kernel"]
    x, volume = on_grid_axes(ds, x)
    sample = Sample(x, kernel, ds.attrs["combine"], weights)
    total = sample.total_weight if total_weight is None else LONG(total_weight)
    density = ds.density.values
    assert np.isfinite(density).all()
    assert kernel == "silverman" or (density >= 0).all()

    def kernel_sum(index, h):
        return LONG(density[index]) * total * h.astype(LONG).prod() / volume

    points = list(grid_points(ds, [*some_of(ds, at_most), density.argmax()]))
    windows = (sample.window(z, h) for _, z, h in points)
    if kernel in UNBOUNDED:
        exact = np.array([window.mass.sum() for window in windows])
        error = np.abs([kernel_sum(index, h) for index, _, h in points] - exact).max()
        if kernel == "gaussian":
            allowed = ds.attrs["tolerance"] * sample.peak * sample.total_weight
        else:
            allowed = 1e-10 * np.abs(exact).max()
        assert error <= allowed
        return

    bound = 1e-12 if kernel in UP_TO_QUADRATIC else 1e-10
    counts = ds.n_points.values
    assert counts.dtype.kind in "iu"
    for (index, z, h), window in zip(points, windows, strict=True):
        assert counts[index] == len(window.rows), f"n_points at {z}"
        if not window.mass.any():
            assert density[index] == 0.0, f"no kernel mass at {z}"
            continue
        error = abs(kernel_sum(index, h) - window.mass.sum()) / (window.peak * window.weight)
        assert error <= bound, f"error {error:.1e} at {z}"


def assert_regression(ds, x, y, degree, weights=None, *, at_most=150, bound=1e-9):
    """Compare wherever the fit is well determined, and require that some of them are."""
    ds = ds.compute()
    x, _ = on_grid_axes(ds, x)
    sample = Sample(x, ds.attrs["kernel"], ds.attrs["combine"], weights)
    y = np.asarray(y, float)
    allowed = bound * float(y.astype(LONG).std())
    estimate, used = ds.estimate.values, ds["degree"].values
    assert (np.isnan(estimate) == (used == -1)).all()
    assert not np.isinf(estimate).any()
    compared = 0
    for index, z, h in grid_points(ds, some_of(ds, at_most)):
        window = sample.window(z, h)
        if not window.mass.any():
            assert used[index] == -1, f"no kernel mass at {z}"
            continue
        fit = window.fit(y, degree)
        far_from_data = not window.bounded and abs(window.mass.sum()) < 0.01 * window.peak
        interpolates = degree > 1 and len(window.rows) <= math.comb(len(z) + degree, degree)
        if fit.determination < WELL_DETERMINED or far_from_data or interpolates:
            continue
        compared += 1
        assert used[index] == degree, f"degree at {z}"
        slopes = fit.slopes
        if not ds.attrs["extrapolate"]:
            fit = window.limited_fit(y, degree)
            slopes = fit.slopes(allowed)
        # A large mean leaves float64 no digits for 1e-9 of the spread.
        rounding = np.spacing(abs(float(fit.estimate)))
        assert abs(estimate[index] - fit.estimate) <= allowed + rounding, f"estimate at {z}"
        if degree:
            gradient = ds.gradient.values[index]
            if "transform" in ds.coords:
                gradient = np.linalg.solve(ds["transform"].values.T, gradient)
            assert np.abs(gradient * h - slopes).max() <= 10 * allowed, f"gradient at {z}"
    assert compared, "no window was well determined"
