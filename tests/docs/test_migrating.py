"""The conversions of docs/migrating.md give the other libraries' numbers."""

import re
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import gaussian_kde
from sklearn.neighbors import KernelDensity

import fsu_dask as fsu

RANDOM = np.random.default_rng(0)
XY = RANDOM.normal(size=(400, 2)) @ [[1, 0.6], [0, 2]]
X, Y = XY[:, 0], np.sin(XY[:, 0]) + RANDOM.normal(0, 0.2, 400)
GRID = np.linspace(-1.5, 1.5, 7)
MESH = np.stack(np.meshgrid(GRID, GRID, indexing="ij"), axis=-1).reshape(-1, 2)

PAGE = (Path(__file__).parents[2] / "docs" / "migrating.md").read_text(encoding="utf-8")
KERNEL_ROWS = [
    [cell.strip(" `") for cell in line.split("|")[1:-1]]
    for line in re.findall(r"^\| `\w+` \| [\d.]+ \|.*", PAGE, re.MULTILINE)
]


def density(kernel, bandwidth):
    return fsu.density(X, kernel=kernel, bandwidth=bandwidth, grid=GRID).density


def test_the_table_lists_every_kernel_that_another_library_has():
    assert len(KERNEL_ROWS) == 9


@pytest.mark.parametrize(("kernel", "factor"), [row[:2] for row in KERNEL_ROWS])
def test_the_factor_gives_a_standard_deviation_of_one(kernel, factor):
    ds = fsu.density([0.0], kernel=kernel, bandwidth=float(factor), grid=40_001, bounds=(-20, 20))
    assert_allclose((ds.density * ds.x0**2).integrate("x0"), 1, rtol=1e-3)


@pytest.mark.parametrize(("kernel", "factor", "theirs"), [row[:3] for row in KERNEL_ROWS])
def test_kdepy(kernel, factor, theirs):
    expected = pytest.importorskip("KDEpy").NaiveKDE(theirs, bw=0.3).fit(X).evaluate(GRID)
    for name in (kernel, theirs):
        assert_allclose(density(name, float(factor) * 0.3), expected, rtol=1e-4)


@pytest.mark.parametrize(("kernel", "theirs"), [(row[0], row[4]) for row in KERNEL_ROWS if row[4]])
def test_statsmodels_on_one_axis(kernel, theirs):
    peer = sm.nonparametric.KDEUnivariate(X).fit(kernel=theirs, bw=0.4, fft=False)
    assert_allclose(density(kernel, 0.4), np.ravel([peer.evaluate(z) for z in GRID]), rtol=1e-6)


@pytest.mark.parametrize("theirs", [row[5] for row in KERNEL_ROWS if row[5]])
def test_scikit_learn(theirs):
    peer = KernelDensity(kernel=theirs, bandwidth=0.4).fit(X[:, None])
    assert_allclose(density(theirs, 0.4), np.exp(peer.score_samples(GRID[:, None])), rtol=1e-6)


def test_scipy_with_a_full_covariance():
    kde = gaussian_kde(XY.T)
    ds = fsu.density(XY, kernel="gaussian", bandwidth_matrix=kde.covariance, grid=400)
    assert_allclose(fsu.interpolate(ds, MESH).density, kde(MESH.T), rtol=2e-3)
    ds = fsu.density(XY, kernel="gaussian", bandwidth_matrix=kde.covariance, at="sample")
    assert_allclose(ds.density, kde(XY.T), rtol=1e-6)


def test_statsmodels_density_on_two_axes():
    ds = fsu.density(XY, kernel="gaussian", bandwidth=[0.4, 0.9], grid=[GRID, GRID])
    expected = sm.nonparametric.KDEMultivariate(XY, "cc", bw=[0.4, 0.9]).pdf(MESH)
    assert_allclose(ds.density.values.ravel(), expected, rtol=1e-6)


@pytest.mark.parametrize(("degree", "kind"), [(0, "lc"), (1, "ll")])
def test_statsmodels_regression(degree, kind):
    options = {"kernel": "gaussian", "bandwidth": [0.4, 0.9], "grid": [GRID, GRID]}
    expected, _ = sm.nonparametric.KernelReg(Y, XY, "cc", reg_type=kind, bw=[0.4, 0.9]).fit(MESH)
    estimate = fsu.regress(XY, Y, degree=degree, extrapolate=True, **options).estimate
    assert_allclose(estimate.values.ravel(), expected, atol=1e-6)


@pytest.mark.parametrize("rounds", [0, 3])
def test_lowess_is_close(rounds):
    expected = sm.nonparametric.lowess(Y, X, frac=0.3, it=rounds, xvals=GRID)
    ds = fsu.regress(X, Y, kernel="tricube", neighbors=0.3, robust=rounds, at=GRID)
    assert_allclose(ds.estimate, expected, atol=2e-3)
