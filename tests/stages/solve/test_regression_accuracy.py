"""Local polynomial fits against direct weighted least squares and scikit-learn."""

import hard_inputs
import numpy as np
import pytest
from accuracy import assert_density, assert_regression, grid_points
from reference import BOUNDED, EXACT_KERNELS, Sample, monomials
from sklearn.linear_model import ElasticNet, Ridge

import fsu_dask as fsu


def check_case(recipe, d, degree, **keywords):
    case = hard_inputs.build(recipe, d)
    y = hard_inputs.response(case)
    for plain in (True, False):
        ds = fsu.regress(case.x, y, degree=degree, extrapolate=plain, **keywords, **case.keywords)
        assert_regression(ds, case.x, y, degree, case.weights, at_most=45)
    assert_density(ds, case.x, case.weights, at_most=15)


@pytest.mark.parametrize("recipe", hard_inputs.ALL)
@pytest.mark.parametrize(
    ("d", "degree"), [(1, 0), (1, 1), (1, 2), (2, 0), (2, 1), (2, 2), (3, 1), (4, 1)]
)
def test_hard_inputs(d, degree, recipe):
    check_case(recipe, d, degree)


@pytest.mark.parametrize(
    "recipe", [hard_inputs.offset, hard_inputs.narrow_windows, hard_inputs.jumping_bandwidths]
)
@pytest.mark.parametrize(("d", "degree"), [(1, 3), (2, 3), (3, 2), (5, 1), (6, 0), (6, 1)])
def test_high_degrees_and_many_axes(d, degree, recipe):
    check_case(recipe, d, degree)


@pytest.mark.parametrize("recipe", [hard_inputs.offset, hard_inputs.decimals_on_edges_far_out])
@pytest.mark.parametrize(
    ("kernel", "d", "combine", "degree"),
    [
        *((k, d, "product", p) for k in EXACT_KERNELS for d, p in [(1, 1), (1, 2), (2, 1)]),
        *((k, 2, "additive", 1) for k in BOUNDED),
    ],
)
def test_every_kernel(kernel, d, combine, degree, recipe):
    check_case(recipe, d, degree, kernel=kernel, combine=combine)


@pytest.mark.parametrize("mean", [1e6, -1e12])
@pytest.mark.parametrize(("d", "degree"), [(1, 0), (1, 1), (1, 3), (2, 1), (3, 1)])
def test_large_mean_in_y(d, degree, mean):
    case = hard_inputs.build(hard_inputs.offset, d)
    y = mean + hard_inputs.response(case)
    assert_regression(fsu.regress(case.x, y, degree=degree, **case.keywords), case.x, y, degree)


def test_a_dropped_row_with_a_wild_response_leaves_no_trace():
    case = hard_inputs.build(hard_inputs.normal, 1)
    y = hard_inputs.response(case)
    ds = fsu.regress(np.r_[[[np.nan]], case.x], np.r_[1e18, y], **case.keywords)
    assert_regression(ds, case.x, y, 1)


def test_a_million_ties_in_y_and_x():
    x = np.repeat([0.1, 0.3, 0.7], 333_333)
    y = np.repeat([0.7, 0.1, 0.3], 333_333)
    assert_regression(fsu.regress(x, y, bandwidth=0.9, grid=np.array([0.2, 0.45])), x, y, 1)


def test_several_responses_are_fitted_like_single_ones():
    case = hard_inputs.build(hard_inputs.normal, 2)
    first = hard_inputs.response(case)
    responses = {"near": first, "far": 1e8 + first**2, "small": 1e-20 * first}
    ds = fsu.regress(case.x, responses, **case.keywords)
    assert ds.estimate.dims == ("x0", "x1", "response")
    assert ds.gradient.dims == ("x0", "x1", "response", "axis")
    for name, y in responses.items():
        assert_regression(ds.sel(response=name), case.x, y, 1)


@pytest.mark.parametrize("kernel", ["epanechnikov", "tricube", "cosine", "laplacian"])
@pytest.mark.parametrize(("d", "degree"), [(1, 0), (1, 1), (1, 2), (1, 3), (2, 2), (2, 3), (3, 2)])
def test_polynomials_are_reproduced(d, degree, kernel):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(-2, 2, (2000, d)), np.linspace(-1.5, 1.5, 4)
    terms = monomials(x.T, degree)
    coefficients = rng.normal(size=len(terms))
    y = coefficients @ terms
    ds = fsu.regress(x, y, degree=degree, kernel=kernel, bandwidth=1.2, grid=[z] * d)
    points = np.array(np.meshgrid(*[z] * d, indexing="ij")).reshape(d, -1)
    expected = coefficients @ monomials(points, degree)
    np.testing.assert_allclose(ds.estimate.values.ravel(), expected, atol=1e-9, rtol=0)
    assert ("gradient" in ds) == (degree > 0)
    for axis in range(d if degree else 0):
        nudged = points + 1e-20j * np.eye(d)[axis][:, None]  # a complex-step derivative
        slope = (coefficients @ monomials(nudged, degree)).imag * 1e20
        np.testing.assert_allclose(ds.gradient.values[..., axis].ravel(), slope, atol=1e-8, rtol=0)


@pytest.mark.parametrize("offset", [0.0, 1e9])
@pytest.mark.parametrize("kernel", ["rectangular", "epanechnikov", "triweight", "cosine"])
def test_degree_drops_to_what_the_distinct_points_determine(kernel, offset):
    # The window at 10 k holds k distinct values, each many times.
    spots = [-0.6, 0.1, 0.7, -0.2]
    x = offset + np.repeat([10 * k + spot for k in range(5) for spot in spots[:k]], 50)
    y = np.random.default_rng(0).normal(size=len(x))
    grid = offset + 10.0 * np.arange(5)
    ds = fsu.regress(x, y, degree=3, kernel=kernel, bandwidth=1.0, grid=grid)
    assert ds["degree"].values.tolist() == [-1, 0, 1, 2, 3]
    assert np.isnan(ds.gradient.values[:, 0]).tolist() == [True, True, False, False, False]
    for k in range(1, 5):
        fit = Sample(x, kernel).window(grid[k], 1.0).fit(y, k - 1)
        assert ds.estimate.values[k] == pytest.approx(float(fit.estimate), abs=1e-9)


@pytest.mark.parametrize("kernel", ["epanechnikov", "triweight", "tricube"])
def test_lone_points_near_the_edge_never_get_a_slope(kernel):
    # Their kernel mass is tiny beside the terms that cancel to give it.
    grid = 10.0 * np.arange(40)
    x = grid + 1 - np.geomspace(1e-3, 0.9, 40)
    y = np.random.default_rng(0).normal(size=40)
    ds = fsu.regress(x, y, kernel=kernel, bandwidth=1.0, grid=grid)
    assert (ds["degree"] == 0).all()
    np.testing.assert_allclose(ds.estimate, y, atol=1e-5)


def test_points_with_zero_kernel_or_weight_do_not_determine_a_slope():
    x, y, weights = [-1.0, 0.3, 0.6, 1.0], [50.0, 2.0, 70.0, 90.0], [1.0, 1.0, 0.0, 1.0]
    ds = fsu.regress(x, y, weights=weights, bandwidth=1.0, grid=np.array([0.0]))
    assert ds["degree"].item() == 0
    assert ds.estimate.item() == pytest.approx(2.0, abs=1e-12)


def test_points_on_a_line_cannot_determine_a_plane():
    along = np.random.default_rng(0).uniform(-1, 1, 500)
    x = np.column_stack([along, 0.3 * along + 0.1])
    ds = fsu.regress(x, along**2, bandwidth=0.8, grid=[np.array([-0.2, 0.3])] * 2)
    assert_regression(ds.drop_vars("gradient"), x, along**2, 0)


def penalised_peer(ridge, lasso):
    """scikit-learn's model of the same objective, for sample weights that sum to one."""
    if not lasso:
        return Ridge(alpha=ridge)
    alpha = ridge + lasso / 2  # its squared error and its ridge term both carry a half
    return ElasticNet(alpha=alpha, l1_ratio=lasso / 2 / alpha, tol=1e-13, max_iter=100_000)


@pytest.mark.parametrize(("ridge", "lasso"), [(0.05, 0), (0, 0.02), (0, 0.3), (0.03, 0.05)])
@pytest.mark.parametrize(("d", "degree"), [(1, 1), (1, 3), (2, 2), (3, 1)])
def test_penalties_match_scikit_learn(d, degree, ridge, lasso):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(1500, d)), rng.random(1500)
    y = 100 + np.sin(2 * x[:, 0]) + 0.2 * x[:, -1] + 0.1 * rng.normal(size=1500)
    keywords = {"bandwidth": 1.1, "grid": [np.array([-1.4, 0.6])] * d, "weights": weights}
    ds = fsu.regress(x, y, degree=degree, ridge=ridge, lasso=lasso, **keywords)
    sample = Sample(x, combine=ds.attrs["combine"], weights=weights)
    for index, z, h in grid_points(ds):
        window = sample.window(z, h)
        features = monomials(window.u.astype(float), degree)[1:].T
        shares = (window.mass / window.mass.sum()).astype(float)
        peer = penalised_peer(ridge, lasso).fit(features, y[window.rows], sample_weight=shares)
        assert ds.estimate.values[index] == pytest.approx(peer.intercept_, abs=1e-6)
        np.testing.assert_allclose(ds.gradient.values[index] * h, peer.coef_[:d], atol=1e-6)
