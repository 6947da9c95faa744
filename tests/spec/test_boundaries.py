"""Reflecting and periodic axes, against direct sums over the copied sample."""

import dask
import numpy as np
import pytest
from accuracy import assert_density, assert_regression, in_chunks
from hypothesis import given
from hypothesis import strategies as st
from reference import BOUNDED, EXACT_KERNELS

import fsu_dask as fsu
from fsu_dask.spec.boundary import Image

LOW, HIGH = 2.0, 6.0
PERIOD = HIGH - LOW


def with_images(x, boundaries, reach):
    """The sample with all its mirrored or shifted copies within `reach`, and their source rows."""
    rows = np.arange(len(x))
    repeats = int(np.ceil(reach / PERIOD))
    for axis, boundary in enumerate(boundaries):
        values, turns = x[:, axis], range(-repeats, repeats + 1)
        if boundary == "periodic":
            images = [values + turn * PERIOD for turn in turns]
        elif boundary == "reflect":
            mirrored = LOW + HIGH - values
            images = [(mirrored if turn % 2 else values) + turn * PERIOD for turn in turns]
        else:
            continue
        x, rows = np.tile(x, (len(images), 1)), np.tile(rows, len(images))
        x[:, axis] = np.concatenate(images)
    return x, rows


def sample(d, rows=300):
    rng = np.random.default_rng(0)
    # Multiples of 2^-30, whose images are exact.
    x = LOW + PERIOD * np.floor(rng.beta(0.8, 1.5, (rows, d)) * 2**30) / 2**30
    return x, np.cos(x.sum(axis=1)) + rng.normal(size=rows), rng.random(rows)


def assert_equals_copied_sample(boundaries, kernel, h, degree=1, lazy=False, grid=7):
    x, y, weights = sample(len(boundaries))
    columns = [in_chunks(values, 70) if lazy else values for values in (x, y, weights)]
    keywords = {"boundary": boundaries, "bounds": [(LOW, HIGH)] * len(boundaries), "grid": grid}
    keywords |= {"kernel": kernel, "bandwidth": h, "weights": columns[2]}
    copies, rows = with_images(x, boundaries, h * (1 if kernel in BOUNDED else 70))
    density = fsu.density(columns[0], **keywords)
    assert_density(density, copies, weights[rows], total_weight=weights.sum(), at_most=25)
    fitted = fsu.regress(*columns[:2], degree=degree, **keywords)
    bound = 1e-6 if kernel == "gaussian" else 1e-9
    assert_regression(fitted, copies, y[rows], degree, weights[rows], at_most=25, bound=bound)


@pytest.mark.parametrize("h", [0.45, 3.1, 9.3], ids=["narrow", "over-half", "many-periods"])
@pytest.mark.parametrize("kernel", [*EXACT_KERNELS, "gaussian"])
@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_one_axis(boundary, kernel, h):
    # Silverman's kernel has no second moment, so evenly spread copies determine no slope.
    degree = 0 if kernel == "silverman" and h > PERIOD else 1
    assert_equals_copied_sample([boundary], kernel, h, degree)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("boundaries", "kernel", "h", "degree"),
    [
        (["reflect", "reflect"], "epanechnikov", 0.9, 2),
        (["periodic", "open"], "triangular", 0.9, 1),
        (["open", "reflect"], "cosine", 0.9, 1),
        (["periodic", "reflect"], "laplacian", 0.17, 1),
        (["reflect", "periodic"], "gaussian", 0.17, 0),
        (["reflect", "open", "periodic"], "biweight", 1.3, 1),
    ],
)
def test_several_axes(boundaries, kernel, h, degree, lazy):
    assert_equals_copied_sample(boundaries, kernel, h, degree, lazy)


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_outer_axis_cut_into_slabs(boundary):
    with dask.config.set({"fsu-dask.memory-limit": "8MiB"}):
        assert_equals_copied_sample([boundary] * 2, "epanechnikov", 0.9, lazy=True, grid=[300, 100])


@pytest.mark.parametrize("kernel", ["rectangular", "epanechnikov"])
@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_points_on_the_bounds_and_on_window_edges(boundary, kernel):
    x = LOW + np.random.default_rng(0).integers(0, 9, (200, 1)) / 2
    grid = np.arange(LOW, HIGH + 0.1, 0.5)
    ds = fsu.density(
        x, kernel=kernel, boundary=boundary, bounds=[(LOW, HIGH)], bandwidth=1.0, grid=grid
    )
    assert_density(ds, with_images(x, [boundary], 5.0)[0], total_weight=len(x))


@pytest.mark.parametrize("h", [0.3, 5.0])
@pytest.mark.parametrize("kernel", ["epanechnikov", "triweight", "laplacian", "gaussian"])
@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_density_integrates_to_one_within_the_bounds(boundary, kernel, h):
    grid = np.linspace(LOW, HIGH, 2001)
    ds = fsu.density(
        sample(1)[0], kernel=kernel, boundary=boundary, bounds=[(LOW, HIGH)], bandwidth=h, grid=grid
    )
    assert ds.density.integrate("x0").item() == pytest.approx(1, abs=1e-5)


def test_a_periodic_axis_wraps_its_input():
    x = sample(1)[0]
    turns = np.random.default_rng(1).integers(-50, 50, x.shape)
    ds = fsu.density(x + PERIOD * turns, boundary="periodic", bounds=[(LOW, HIGH)], bandwidth=0.7)
    assert_density(ds, with_images(x, ["periodic"], 0.7)[0], total_weight=len(x))


def test_reflection_at_one_end_only():
    x = np.random.default_rng(0).exponential(size=500)
    ds = fsu.density(x, boundary="reflect", bounds=[(0, None)], bandwidth=0.5, grid=100)
    assert ds.x0.values[0] == 0
    assert_density(ds, np.r_[x, -x], total_weight=len(x))


def test_reflection_without_bounds_is_at_the_extent_of_the_data():
    x = np.r_[[[LOW], [HIGH]], sample(1)[0]]
    ds = fsu.density(x, boundary="reflect", bandwidth=0.7, grid=50)
    assert ds.x0.values[[0, -1]].tolist() == [LOW, HIGH]
    assert_density(ds, with_images(x, ["reflect"], 0.7)[0], total_weight=len(x))


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_neighbour_windows_at_a_boundary_sum_the_copies(boundary):
    x = sample(1)[0]
    ds = fsu.density(x, boundary=boundary, bounds=[(LOW, HIGH)], neighbors=40, grid=30)
    assert (ds.n_points >= 40).all()
    assert_density(ds, with_images(x, [boundary], PERIOD)[0], total_weight=len(x))


@given(st.floats(-1e300, 1e300), st.floats(-1e300, 1e300), st.booleans())
def test_the_sources_of_an_interval_are_the_floats_whose_images_lie_in_it(shift, end, is_near):
    end = shift * (1 + 2**-30) if is_near else end
    (first,), (last,) = Image(1, shift).sources(np.array([end]), np.array([end]))
    assert np.nextafter(first, -np.inf) + shift < end <= first + shift
    assert last + shift <= end < np.nextafter(last, np.inf) + shift
