"""`cdf` against direct sums of the integrated kernel."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from accuracy import grid_points, in_chunks, on_grid_axes, some_of
from hypothesis import given
from hypothesis import strategies as st
from machines import NO_OVERHEADS, SMALL_TILES, cluster, planned_for, workstation
from numpy.testing import assert_allclose
from reference import EXACT_KERNELS, LONG, kernel_integral

import fsu_dask as fsu
from fsu_dask.command import main

KERNELS = [*EXACT_KERNELS, "gaussian"]
RANDOM = np.random.default_rng(0)
X, W = RANDOM.random((240, 3)) ** 2, RANDOM.exponential(size=240)
SWEPT = {
    "points.sums.cumulative._LEAST_SWEPT": 1,
    "points.sums.cumulative._GRID_SIDES": {1: 40, 2: 40},
}
HALVED = {
    "points.sums.cumulative._PAIRS_AT_ONCE": 600,
    "points.sums.cumulative._LEAST_SWEPT": 10**9,
}


def share_below(kernel, x, z, h, attrs):
    """Of each row's kernel, with all its images, from the low bound on."""
    low, high = (
        LONG(attrs.get(f"{end}_bound", way * np.inf)) for end, way in (("lower", -1), ("upper", 1))
    )
    images = [x.astype(LONG)]
    if np.isfinite(high - low):
        images += [2 * low - images[0]] * (attrs["boundary"] == "reflect")
        period, n = len(images) * (high - low), int(50 * np.max(h) / (high - low)) + 1
        images = [own + k * period for own in images for k in range(-n, n + 1)]
    else:
        images += [2 * wall - images[0] for wall in (low, high) if np.isfinite(wall)]
    below = kernel_integral(kernel, (np.clip(z, low, high) - np.array(images)) / h)
    if np.isfinite(low):
        below -= kernel_integral(kernel, (low - np.array(images)) / h)
    return below.sum(axis=0)


def assert_cdf(ds, x, weights=None, widths=None, at_most=25):
    ds, kernel = ds.compute(), ds.attrs["kernel"]
    x = on_grid_axes(ds, x.reshape(len(x), -1))[0]
    names = [name.removeprefix("bandwidth_") for name in ds.coords if "bandwidth_" in name]
    attrs = [ds[name].attrs if name in ds.coords else {} for name in names]
    for index, z, h in grid_points(ds, [*some_of(ds, at_most), 0, ds.cdf.size - 1]):
        axes = list(zip(x.T, z, h if widths is None else [widths], attrs, strict=True))
        shares = np.array([share_below(kernel, *axis) for axis in axes])
        terms = shares.prod(axis=0)
        if ds.attrs["combine"] == "additive":
            boxes, each = (
                np.array([share_below("rectangular", *axis) for axis in axes]),
                np.eye(len(z)),
            )
            terms = np.mean([np.where(own[:, None], shares, boxes).prod(axis=0) for own in each], 0)
        w = np.ones(len(x)) if weights is None else weights.copy()
        if ds.attrs.get("leave_one_out"):
            w[index] = 0
        error = abs(ds.cdf.values[index] - terms @ w / w.astype(LONG).sum())
        assert error <= ds.attrs.get("tolerance", 1e-12), f"at {z}"


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize(
    "keywords",
    [
        {"grid": 21},
        {"grid": 9, "bounds": (0.3, 0.6), "weights": W},
        {"grid": 9, "bounds": (0, 1), "boundary": "reflect", "weights": W},
        {"grid": np.array([0.5, 1.5, -0.2, 0.97, 0.01]), "bounds": (0, 1), "boundary": "periodic"},
    ],
    ids=["whole", "inside", "reflect", "periodic"],
)
def test_every_kernel(kernel, d, keywords):
    ds = fsu.density(X[:, :d], kernel=kernel, bandwidth=0.11, cumulative=True, **keywords)
    assert_cdf(ds, X[:, :d], keywords.get("weights"), at_most=12)


@given(
    kernel=st.sampled_from(KERNELS),
    d=st.integers(1, 2),
    offset=st.sampled_from([0, 1e9]),
    h=st.sampled_from([1e-5, 0.125, 3]),
    outlier=st.sampled_from([0.5, -1e40, 1e300]),
    chunk=st.sampled_from([0, 50]),
)
def test_ties_on_edges_offsets_and_outliers(kernel, d, offset, h, outlier, chunk):
    x = np.vstack([np.round(X[:, :d] * 8) / 8, [[outlier] * d]]) + offset
    grid = [np.array([0.25, 0.5, 0, 0.5, 0.50001, 2]) + offset] * d
    ds = fsu.density(
        in_chunks(x, chunk) if chunk else x, kernel=kernel, bandwidth=h, grid=grid, cumulative=True
    )
    assert_cdf(ds, x)


@pytest.mark.parametrize(
    ("d", "keywords"),
    [
        (1, {}),
        (1, {"bounds": (0, None), "boundary": "reflect", "bandwidth": 0.4}),
        (1, {"bounds": (None, 1), "boundary": "reflect", "bandwidth": 0.4}),
        (1, {"boundary": "reflect", "bandwidth": 2.5}),
        (1, {"neighbors": 0.3, "kernel": "cosine", "bounds": (0, 1), "boundary": "periodic"}),
        (1, {"kernel": "gaussian", "tolerance": 1e-13, "neighbors": 0.1}),
        (2, {"neighbors": 0.1, "spacing": "quantile", "grid": 30}),
        (2, {"rotate": True, "grid": 12}),
        (
            2,
            {
                "combine": "additive",
                "grid": 12,
                "kernel": "hyperbolic_cosine",
                "boundary": "reflect",
            },
        ),
        (3, {"grid": 7, "weights": W, "standard_error": True}),
        (3, {"grid": 5, "kernel": "triangular", "bounds": (0, 1), "boundary": "periodic"}),
    ],
)
def test_other_windows_and_walls(d, keywords):
    ds = fsu.density(X[:, :d], cumulative=True, **keywords)
    assert_cdf(ds, X[:, :d], keywords.get("weights"))
    xr.testing.assert_equal(ds.drop_vars("cdf"), fsu.density(X[:, :d], **keywords))


def test_it_is_the_integral_of_the_density():
    ds = fsu.density(
        X[:, :2], kernel="biweight", bandwidth=0.3, boundary="reflect", cumulative=True
    )
    assert_allclose(ds.cdf, ds.density.cumulative_integrate(["x0", "x1"]), atol=1e-4)


@pytest.mark.parametrize("machine", [workstation(2), workstation(16), cluster(16)])
@pytest.mark.parametrize("kernel", ["triangular", "laplacian", "gaussian"])
@pytest.mark.parametrize("d", [1, 2])
def test_any_split_of_the_work(machine, kernel, d):
    with planned_for(machine, NO_OVERHEADS):
        ds = fsu.density(
            in_chunks(X[:, :d], 70), kernel=kernel, bandwidth=0.05, grid=60, cumulative=True
        )
        assert ds.chunks
        assert_cdf(ds, X[:, :d])


@pytest.mark.parametrize("way", [SWEPT, HALVED], ids=["swept", "direct"])
@pytest.mark.parametrize(
    ("d", "keywords"),
    [
        (1, {"kernel": "gaussian", "bandwidth": 0.02}),
        (1, {"leave_one_out": True, "weights": np.append(W[1:], 1e18)}),
        (1, {"neighbors": 9, "bounds": (0, 1), "boundary": "periodic", "leave_one_out": True}),
        (2, {"kernel": "silverman", "bandwidth": 0.003, "weights": W}),
        (2, {"combine": "additive", "boundary": "reflect", "leave_one_out": True}),
        (3, {"rotate": True}),
    ],
)
def test_at_points(way, d, keywords):
    with planned_for(workstation(2), SMALL_TILES | way):
        ds = fsu.density(in_chunks(X[:, :d], 100), at="sample", cumulative=True, **keywords)
        assert_cdf(ds, X[:, :d], keywords.get("weights"))


@pytest.mark.parametrize(
    "keywords", [{}, {"at": [0.2, 0.9]}, {"boundary": "reflect", "weights": W}]
)
def test_a_bandwidth_for_each_row(keywords):
    widths = X[:, 1] / 3 + 0.01
    ds = fsu.density(X[:, 0], point_bandwidth=widths, cumulative=True, **keywords)
    assert_cdf(ds, X[:, 0], keywords.get("weights"), widths)


@pytest.mark.parametrize("where", [{"grid": 9, "bounds": (0, 1)}, {"at": [0.1, 0.4]}])
def test_groups_and_series(where):
    labels = np.arange(240) % 3
    ds = fsu.density(in_chunks(X[:, 0], 70), by=labels, bandwidth=0.2, cumulative=True, **where)
    cube = xr.DataArray(X[:, 0].reshape(-1, 3), dims=("t", "group"), name="x0")
    series = fsu.density(cube.chunk(t=30), dim="t", bandwidth=0.2, cumulative=True, **where)
    for result in (ds, series):
        for group in range(3):
            assert_cdf(result.isel(group=group), X[labels == group, 0])


def test_a_log_axis():
    ds = fsu.density(X[:, 0], scale="log", cumulative=True)
    logs = fsu.density(np.log10(X[:, 0]), boundary="open", cumulative=True)
    assert_allclose(ds.cdf, logs.cdf, atol=1e-12)


def test_parts_take_it_over_and_merge(tmp_path):
    labels = np.minimum(np.arange(240) // 50, 2)
    whole = fsu.density(X[:, :2], by=labels, weights=W, grid=9, cumulative=True, keep_sums=True)
    first, second = (
        fsu.density(X[rows, :2], by=labels[rows], weights=W[rows], like=whole)
        for rows in (slice(70), slice(70, None))
    )
    fsu.save(first, tmp_path / "first.zarr")
    assert_allclose(fsu.merge([tmp_path / "first.zarr", second]).cdf, whole.cdf, atol=1e-14)
    with pytest.raises(fsu.InputError, match="differ in cumulative"):
        fsu.merge([first, second.drop_vars("cdf")])
    assert "cdf" not in fsu.regress(X[:, :2], W, like=whole)


@pytest.mark.parametrize("where", [[], ["--at", "sample"]])
def test_its_name_is_taken_only_if_it_is_asked_for(tmp_path, where):
    pd.DataFrame({"cdf": X[:, 0]}).to_csv(tmp_path / "t.csv", index=False)
    words = ["density", str(tmp_path / "t.csv"), "--out", str(tmp_path / "t.zarr"), *where]
    assert main(words) == 0
    assert "cdf" in fsu.open_result(tmp_path / "t.zarr").coords
    assert main([*words, "--cumulative", "--overwrite"]) == 0
    ds = fsu.open_result(tmp_path / "t.zarr")
    assert "cdf_" in ds.coords
    found = fsu.interpolate(ds, {"cdf": [0.25]}).cdf
    assert_allclose(found, np.mean(X[:, 0] < 0.25), atol=0.1)
