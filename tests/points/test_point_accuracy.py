"""Values at scattered points meet the accuracy bounds, whichever way they are summed."""

from collections import Counter
from unittest.mock import patch

import hard_inputs
import numba
import numpy as np
import pytest
from accuracy import assert_density, assert_regression
from hypothesis import given
from hypothesis import strategies as st
from machines import WAYS, planned_for, workstation
from numpy.testing import assert_allclose, assert_array_equal
from reference import BOUNDED, UNBOUNDED

import fsu_dask as fsu
from fsu_dask.points.sums.frames import Frames
from fsu_dask.points.sums.proxy_sums import proxy_sums
from fsu_dask.points.sums.range_sums import Boxes, RangeRoom, add_range_sums
from fsu_dask.points.sums.sorting import SortRoom, sort_items

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
KERNELS = [*BOUNDED, *UNBOUNDED]
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(900, 3)) @ [[1, 0.4, 0], [0, 1, 0.3], [0, 0, 1]]
Y = np.column_stack([np.sin(2 * X[:, 0]) + X[:, 1], X[:, 0] ** 2]) + RANDOM.normal(0, 0.3, (900, 2))
W = RANDOM.random(900)


@pytest.fixture(params=WAYS)
def way(request):
    with planned_for(workstation(1), WAYS[request.param]):
        yield request.param


def points_of(case):
    """Points of the case's grid, some of its rows, and one far outside."""
    rng = np.random.default_rng(2)
    on_grid = np.column_stack([rng.choice(z, 150) for z in case.grid])
    return np.vstack([on_grid, case.x[:150], on_grid[:1] + 1e4 * np.array(case.bandwidth)])


def keywords_of(case):
    return {"at": points_of(case), "bandwidth": case.bandwidth, "weights": case.weights}


@pytest.mark.parametrize("recipe", hard_inputs.FIXED_BANDWIDTH)
@pytest.mark.parametrize(
    ("d", "kernel"),
    [(1, "epanechnikov"), (1, "laplacian"), (1, "cosine"), (2, "epanechnikov"), (2, "tricube"),
     (2, "gaussian"), (2, "silverman"), (3, "biweight")],
)  # fmt: skip
def test_densities_on_hard_inputs(way, recipe, d, kernel):
    case = hard_inputs.build(recipe, d)
    ds = fsu.density(case.x, kernel=kernel, **keywords_of(case))
    assert_density(ds, case.x, case.weights, at_most=12 if kernel in UNBOUNDED else 50)


@pytest.mark.parametrize("recipe", hard_inputs.FIXED_BANDWIDTH)
@pytest.mark.parametrize(("d", "degree"), [(1, 2), (2, 1)])
def test_fits_on_hard_inputs(way, recipe, d, degree):
    case = hard_inputs.build(recipe, d)
    y, degree = hard_inputs.response(case), 0 if recipe is hard_inputs.unequal_weights else degree
    ds = fsu.regress(case.x, y, degree=degree, extrapolate=True, **keywords_of(case))
    assert_regression(ds, case.x, y, degree, case.weights, at_most=30)


@pytest.mark.parametrize("d", [4, 6, 8])
@pytest.mark.parametrize("combine", ["additive", "product"])
def test_many_axes(d, combine):
    x = np.random.default_rng(d).normal(size=(1500, d))
    ds = fsu.regress(x, y := np.sin(x.sum(axis=1)), at=x[:40] / 2, bandwidth=2.2, combine=combine)
    assert_density(ds, x)
    assert_regression(ds, x, y, 1)


def assert_like_the_grid(function, *data, within=1e-9, **keywords):
    grid = [
        np.linspace(-1.5, 1.4, size) for size in ((40,), (9, 8), (5, 4, 4))[data[0].shape[1] - 1]
    ]
    expected = function(*data, grid=grid, **keywords)
    points = np.stack(np.meshgrid(*grid, indexing="ij"), -1).reshape(-1, len(grid))
    if "transform" in expected.coords:
        points = np.linalg.solve(expected["transform"].values, points.T).T + expected.origin.values
    found = function(*data, at=points, **keywords)
    assert list(found.data_vars) == list(expected.data_vars)
    for name, own in expected.data_vars.items():
        values = own.values.reshape(found[name].shape)
        assert_allclose(
            found[name], values, atol=within * np.nanmax(abs(values)), rtol=0, err_msg=name
        )


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("d", [1, 2])
def test_every_kernel_gives_what_a_grid_through_the_points_gives(way, kernel, d):
    keywords = {"kernel": kernel, "bandwidth": 0.3 if kernel in UNBOUNDED else 1.1, "weights": W}
    keywords |= {"standard_error": True, "tolerance": 1e-13 if kernel == "gaussian" else 1e-8}
    assert_like_the_grid(fsu.density, X[:, :d], **keywords)
    assert_like_the_grid(fsu.regress, X[:, :d], Y, within=1e-6, **keywords)


@pytest.mark.parametrize(
    ("d", "keywords"),
    [
        (1, {}),
        (2, {}),
        (3, {}),
        (1, {"kernel": "cosine", "neighbors": 0.3, "degree": 3}),
        (1, {"bandwidth": "cv"}),
        (2, {"neighbors": 200, "standard_error": True}),
        (2, {"neighbors": 0.1, "kernel": "gaussian", "tolerance": 1e-13}),
        (2, {"rotate": True, "neighbors": 0.3}),
        (2, {"bandwidth_matrix": [[1.5, 0.4], [0.4, 1]], "degree": 2}),
        (2, {"bandwidth": 1.2, "lasso": 0.1, "ridge": 0.01}),
        (3, {"bandwidth": 1.5, "standard_error": True, "kernel": "triangular"}),
        (1, {"boundary": "periodic", "bounds": (-2, 2), "neighbors": 0.4}),
        (1, {"boundary": "periodic", "bounds": (-2, 2), "bandwidth": 0.5, "kernel": "laplacian"}),
        (2, {"boundary": "reflect", "bandwidth": 2.5, "standard_error": True}),
        (2, {"boundary": ["periodic", "reflect"], "bounds": [(-2, 2), (-5, None)], "bandwidth": 0.8,
             "kernel": "gaussian", "tolerance": 1e-13}),
    ],
)  # fmt: skip
def test_other_keywords_do_too(way, d, keywords):
    assert_like_the_grid(fsu.regress, X[:, :d], Y, within=1e-8, **keywords)


@pytest.mark.parametrize("kernel", ["epanechnikov", "laplacian", "gaussian"])
def test_wide_windows_are_shared_and_not_summed_row_by_row(kernel):
    x, served = np.random.default_rng(0).normal(size=(30_000, 2)), Counter()

    def counting(method, size):
        def call(*arguments):
            served["points"] += size(arguments[-1])
            return method(*arguments)

        return call

    with (
        patch.object(Frames, "add", counting(Frames.add, lambda runs: runs.n_points)),
        patch("fsu_dask.points.sums.proxies.proxy_sums", counting(proxy_sums, len)),
    ):
        ds = fsu.density(x, at="sample", bandwidth=1.0, kernel=kernel)
    assert served["points"] > 0.9 * len(x)
    assert_density(ds, x, at_most=8)


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize(
    "kernel", ["epanechnikov", "triangular", "cosine", "silverman", "gaussian"]
)
def test_frames_and_proxies_with_little_room_take_several_turns(kernel, offset):
    x = np.random.default_rng(0).normal(size=(4000, 2)).round(2) + offset
    cramped = {
        "points.smoother.FOR_FRAMES": 1e-4,
        "points.sums.moments._BATCH_POINTS": 1,
        "points.sums.proxies._BATCH_VALUES": 0,
    }
    with planned_for(workstation(1), WAYS["shared"] | cramped):
        ds = fsu.density(x, at="sample", bandwidth=0.4, kernel=kernel)
    assert_density(ds, x, at_most=40)


def test_many_ties_keep_the_bound():
    x = np.random.default_rng(0).choice([0.1, 0.3, 0.7], (200_000, 2))
    assert_density(fsu.density(x, at="sample", bandwidth=0.65), x, at_most=4)


def test_far_from_all_rows_an_endless_kernel_keeps_its_digits(way):
    points = np.array([[30.0, 0], [-50, 45]])
    ds = fsu.regress(X[:, :2], Y[:, 0], at=points, kernel="laplacian", bandwidth=0.2, degree=0)
    masses = np.exp(-abs(X[None, :, :2] - points[:, None]).sum(axis=2) / 0.2)
    assert_allclose(ds.density, masses.mean(axis=1) / 0.4**2, rtol=1e-11)
    assert_allclose(ds.estimate, masses @ Y[:, 0] / masses.sum(axis=1), rtol=1e-11)


@numba.njit
def range_sums(boxes, room):
    add_range_sums(boxes, 0, len(boxes.sums), len(boxes.terms), room)


@numba.njit
def sort(values, items, room):
    sort_items(values, 0, items, 0, len(items), room)


@pytest.mark.parametrize("n", [0, 1, 24, 25, 1000, 200_000])
def test_the_compiled_sort_takes_any_floats(n):
    rng = np.random.default_rng(n)
    for values in (
        rng.normal(size=n),
        1e9 + rng.normal(size=n).round(1),
        rng.choice([-1, 1], n) * 10 ** rng.uniform(-323, 308, n),
        rng.choice([-np.inf, -0.0, 0.0, 5e-324, np.inf], n),
    ):
        items = np.arange(n, dtype=np.int32)
        sort(values, items, SortRoom.of(n))
        assert_array_equal(values[items], np.sort(values))
        assert_array_equal(np.sort(items), np.arange(n))


@given(st.integers(0, 2**32), st.integers(1, 4), st.sampled_from([3, 10**6]))
def test_range_sums_of_any_boxes(seed, d, n_values):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, n_values, (d, rng.integers(1, 900))).astype(float)
    terms = rng.integers(-9, 9, (x.shape[1], 8)).astype(float)
    low, high = np.sort(rng.integers(-1, n_values + 1, (2, d, rng.integers(1, 500))), 0).astype(
        float
    )
    sums = np.zeros((low.shape[1], 8))
    room = RangeRoom.of(d, len(sums), len(terms), 8)
    range_sums(Boxes(x, terms, low, np.nextafter(high, np.inf), sums), room)
    inside = ((low[..., None] <= x[:, None]) & (x[:, None] <= high[..., None])).all(axis=0)
    assert_array_equal(sums, inside @ terms)


@given(
    st.integers(0, 2**32), st.integers(1, 3), st.sampled_from(KERNELS), st.sampled_from(list(WAYS))
)
def test_any_rounded_sample_at_itself(seed, d, kernel, way):
    rng = np.random.default_rng(seed)
    x = rng.standard_t(3, (rng.integers(1, 400), d)).round(rng.integers(3)) + rng.choice([0, 1e9])
    h, weights = rng.choice([0.1, 0.5, 3.0], d).tolist(), rng.choice([0, 1, 1e6], len(x))
    weights[0] = 1
    with planned_for(workstation(1), WAYS[way]):
        ds = fsu.density(x, at="sample", kernel=kernel, bandwidth=h, weights=weights)
    assert_density(ds, x, weights, at_most=15)
