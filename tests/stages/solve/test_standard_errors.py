"""In seeded simulations, 95% bands cover the smoothed truth 92% to 98% of the time."""

import numpy as np
import pytest
from accuracy import in_chunks

import fsu_dask as fsu

# Disjoint windows along the first axis are independent trials, so one call gives thousands.
TRIALS = 2000
PER_TRIAL = 400
CENTRES = np.arange(TRIALS) + 0.5


def assert_coverage(values, truth, standard_error):
    covered = np.abs(values - truth) <= 1.959964 * standard_error
    assert 0.92 <= covered.mean().item() <= 0.98


def layout(kernel, d):
    h = {"gaussian": 0.12, "laplacian": 0.08}.get(kernel, 0.5)
    return {"kernel": kernel, "bandwidth": h, "grid": [CENTRES, np.array([0.5])][:d]}


def uniform_points(rng, d):
    return rng.random((TRIALS * PER_TRIAL, d)) * [TRIALS, 1][:d]


@pytest.mark.parametrize(
    ("kernel", "d", "degree", "weighted"),
    [
        ("epanechnikov", 1, 0, False),
        ("epanechnikov", 1, 1, False),
        ("epanechnikov", 1, 1, True),
        ("epanechnikov", 1, 2, False),
        ("epanechnikov", 2, 1, True),
        ("tricube", 1, 1, False),
        ("cosine", 1, 1, False),
        ("laplacian", 1, 1, False),
        ("gaussian", 1, 1, False),
    ],
)
def test_regression_bands_under_uneven_noise(kernel, d, degree, weighted):
    rng = np.random.default_rng(0)
    x = uniform_points(rng, d)
    signal = 1e6 + np.sin(x[:, 0] / 5)
    # The noise peaks mid-window, where a pooled variance would make the bands too narrow.
    noise = (0.1 + 2 * np.sin(np.pi * x[:, 0]) ** 8) * (1 + x[:, 0] / 500) * rng.normal(size=len(x))
    weights = rng.exponential(size=len(x)) if weighted else None
    responses = {"noisy": signal + noise, "clean": signal}
    ds = fsu.regress(
        x, responses, degree=degree, weights=weights, standard_error=True, **layout(kernel, d)
    )
    noisy = ds.sel(response="noisy")
    assert_coverage(noisy.estimate, ds.estimate.sel(response="clean"), noisy.standard_error)


@pytest.mark.parametrize(
    ("kernel", "d", "weighted"),
    [
        ("epanechnikov", 1, False),
        ("epanechnikov", 1, True),
        ("epanechnikov", 2, False),
        ("hyperbolic_cosine", 1, False),
        ("laplacian", 1, False),
        ("gaussian", 1, False),
    ],
)
def test_density_bands(kernel, d, weighted):
    rng = np.random.default_rng(0)
    x = uniform_points(rng, d)
    weights = rng.exponential(size=len(x)) if weighted else None
    ds = fsu.density(x, weights=weights, standard_error=True, **layout(kernel, d))
    assert_coverage(ds.density, 1 / TRIALS, ds.standard_error)


@pytest.mark.parametrize("boundary", ["open", "reflect", "periodic"])
def test_density_bands_match_the_scatter_of_repeated_samples(boundary):
    # Wide windows: the sample's fixed size matters, and a point meets its own mirror image.
    rng = np.random.default_rng(0)
    keywords = {"bandwidth": 0.45, "grid": np.array([0.0, 0.1, 0.5]), "boundary": boundary}
    if boundary != "open":
        keywords["bounds"] = [(0, 1)]
    runs = [fsu.density(rng.random(500), standard_error=True, **keywords) for _ in range(200)]
    scatter = np.std([ds.density.values for ds in runs], axis=0)
    stated = np.mean([ds.standard_error.values for ds in runs], axis=0)
    np.testing.assert_allclose(stated, scatter, rtol=0.15)


def test_regression_bands_at_a_mirror_match_the_scatter_of_repeated_samples():
    rng = np.random.default_rng(0)
    x, y = rng.random(1000), rng.normal(size=(1000, 300))
    keywords = {"boundary": "reflect", "bounds": [(0, 1)], "grid": np.array([0.0, 0.05, 0.5, 1.0])}
    ds = fsu.regress(x, y, bandwidth=0.2, standard_error=True, **keywords)
    stated = ds.standard_error.mean("response")
    np.testing.assert_allclose(stated, ds.estimate.std("response"), rtol=0.15)


def test_an_exact_fit_and_an_empty_window_have_no_error_to_state():
    x = np.random.default_rng(0).random(500)
    grid = np.array([0.0, 0.5, 9.0])
    ds = fsu.regress(x, 1e6 + 3 * x, bandwidth=0.2, grid=grid, standard_error=True)
    assert ds.standard_error.isnull().all()


def test_standard_errors_change_nothing_else_and_ignore_the_chunks():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(3000, 2)), rng.normal(size=3000)
    keywords = {"bandwidth": 0.8, "grid": [np.linspace(-1, 1, 6)] * 2}
    whole = fsu.regress(x, y, standard_error=True, **keywords)
    chunked = fsu.regress(in_chunks(x, 700), in_chunks(y, 700), standard_error=True, **keywords)
    plain = fsu.regress(x, y, **keywords)
    assert "standard_error" not in plain
    np.testing.assert_allclose(whole.estimate, plain.estimate, atol=1e-12)
    np.testing.assert_allclose(chunked.standard_error, whole.standard_error, rtol=1e-9)
