"""Principal components and bandwidth matrices."""

import numpy as np
import pytest
from accuracy import assert_density, assert_regression, grid_points, in_chunks, on_grid_axes
from reference import kernel_nd

import fsu_dask as fsu


def correlated(d, rows=4000, correlation=0.8):
    """Columns with very different means and units."""
    covariance = correlation ** np.abs(np.subtract.outer(range(d), range(d)))
    standard = np.random.default_rng(0).multivariate_normal(np.zeros(d), covariance, rows)
    return standard * [3.0, 200.0, 0.01][:d] + [10.0, -500.0, 0.0][:d]


def singular_values(x):
    return np.sqrt(np.linalg.eigvalsh(np.corrcoef(x.T))[::-1])


def original_coordinates(ds):
    """Each grid point in the input's columns, with shape (*grid, axes)."""
    components = np.meshgrid(*(ds[dim].values for dim in ds.density.dims), indexing="ij")
    return np.stack(components, -1) @ np.linalg.inv(ds["transform"].values).T + ds["origin"].values


def shares_per_axis(ds, x):
    components, _ = on_grid_axes(ds, x)
    _, z, h = next(grid_points(ds, [ds.density.size // 3]))
    return (np.abs(components - z) <= h).mean(axis=0)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_components_are_uncorrelated_and_ordered(d):
    x = correlated(d)
    ds = fsu.density(x, rotate=True, neighbors=0.3, grid=8)
    assert ds.density.dims == tuple(f"pc{k}" for k in range(d))
    assert ds["transform"].dims == ("component", "axis")
    components, _ = on_grid_axes(ds, x)
    expected = singular_values(x) ** 2 if d > 1 else [1.0]
    covariance = np.atleast_2d(np.cov(components.T))
    np.testing.assert_allclose(covariance, np.diag(expected), rtol=1e-3, atol=1e-10)
    np.testing.assert_allclose(components.mean(axis=0), 0, atol=1e-10)
    assert_density(ds, x)


def test_rotated_density_integrates_to_one_in_the_original_units():
    ds = fsu.density(correlated(2), rotate=True, grid=200)
    points = original_coordinates(ds)
    cell_area = abs(np.linalg.det([points[1, 0] - points[0, 0], points[0, 1] - points[0, 0]]))
    assert ds.density.sum().item() * cell_area == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("d", [2, 3])
def test_rotated_fit_of_a_plane_is_that_plane(d, lazy):
    x, slopes = correlated(d), np.array([2.0, -0.03, 400.0][:d])
    y = 7 + x @ slopes
    columns = (in_chunks(x, 900), in_chunks(y, 900)) if lazy else (x, y)
    ds = fsu.regress(
        *columns, rotate=True, neighbors=0.2, spacing="quantile", grid=12, extrapolate=True
    ).compute()
    assert (ds["degree"] == 1).all()
    np.testing.assert_allclose(ds.estimate, 7 + original_coordinates(ds) @ slopes, atol=1e-8)
    np.testing.assert_allclose(ds.gradient / slopes, 1, atol=1e-8)


def test_rotated_weighted_regression_meets_the_bound():
    x, rng = correlated(3), np.random.default_rng(1)
    y, weights = np.sin(x[:, 0]) + rng.normal(size=len(x)), rng.random(len(x))
    ds = fsu.regress(x, y, weights=weights, rotate=True, neighbors=0.15, grid_total=500)
    assert_density(ds, x, weights)
    assert_regression(ds, x, y, 1, weights)


def test_covariance_survives_a_large_offset():
    x = np.round(correlated(2) * 1024) / 1024  # so that adding the offset is exact
    near = fsu.density(x, rotate=True, grid=4, bandwidth=3.0)
    far = fsu.density(in_chunks(x + 1e9, (0, 1, 2999, 1000)), rotate=True, grid=4, bandwidth=3.0)
    np.testing.assert_allclose(far["transform"], near["transform"], rtol=1e-7)


@pytest.mark.parametrize("correlation", [0.8, -0.8])
@pytest.mark.parametrize("d", [2, 3])
def test_signs_do_not_depend_on_row_order_or_chunks(d, correlation):
    # Two standardised columns load equally on both components, so rounding must not pick the sign.
    x, rng = correlated(d, correlation=correlation), np.random.default_rng(1)
    keywords = {"rotate": True, "grid": 3, "bandwidth": 5.0}
    expected = fsu.density(x, **keywords)["transform"]
    for size in (4000, 1999, 1300, 777, 501, 333):
        shuffled = in_chunks(rng.permutation(x), size)
        np.testing.assert_allclose(fsu.density(shuffled, **keywords)["transform"], expected, 1e-8)


def test_singular_values_share_out_the_grid_and_the_neighbours():
    x = correlated(2)
    ds = fsu.density(x, rotate=True, neighbors=0.15, grid_total=10_000)
    larger, smaller = singular_values(x)
    assert ds.density.size == pytest.approx(10_000, rel=0.05)
    assert ds.sizes["pc0"] / ds.sizes["pc1"] == pytest.approx(larger / smaller, rel=0.05)
    shares = shares_per_axis(ds, x)
    assert shares.prod() == pytest.approx(0.15, rel=0.01)
    assert shares[1] / shares[0] == pytest.approx(larger / smaller, rel=0.01)


def test_a_share_clipped_to_one_is_shared_out_again():
    x = correlated(2, correlation=0.999)
    ds = fsu.density(x, rotate=True, neighbors=0.25, grid_total=2000)
    np.testing.assert_allclose(shares_per_axis(ds, x), [0.25, 1], atol=1e-3)


@pytest.mark.parametrize("keywords", [{}, {"neighbors": 0.2, "grid_total": 400}])
def test_collinear_columns_are_refused_by_name_and_nearly_collinear_ones_work(keywords):
    along, noise, other = np.random.default_rng(0).normal(size=(3, 1000))
    with pytest.raises(fsu.InputError, match="Columns 'a', 'b' are collinear"):
        fsu.regress({"a": along, "c": other, "b": 3 * along + 1}, along, rotate=True, **keywords)
    x = {"a": along, "b": 3 * along + 1 + 1e-4 * noise}
    ds = fsu.regress(x, along, rotate=True, extrapolate=True, **keywords)
    central = np.abs(along) < 1
    at = fsu.interpolate(ds, {name: column[central] for name, column in x.items()})
    assert np.nanmedian(np.abs(at.estimate - along[central])) < 1e-4


def test_a_constant_column_cannot_be_standardised():
    with pytest.raises(fsu.InputError, match="level"):
        fsu.density({"a": np.arange(50.0), "level": np.full(50, 0.1)}, rotate=True)


@pytest.mark.parametrize("combine", ["product", "additive"])
@pytest.mark.parametrize(
    "matrix",
    [[[0.5, 0.3], [0.3, 0.8]], [[0.9, 0], [0, 0.2]], [[1, 0.2, -0.3], [0.2, 2, 0], [-0.3, 0, 0.7]]],
)
def test_bandwidth_matrix_gives_a_box_along_its_eigenvectors(matrix, combine):
    x = 5 + np.random.default_rng(0).normal(size=(1000, len(matrix)))
    ds = fsu.density(x, bandwidth_matrix=matrix, combine=combine, grid=14)
    squares, directions = np.linalg.eigh(matrix)
    points = original_coordinates(ds).reshape(-1, len(matrix))[::7]
    expected = []
    for z in points:
        u = ((x - z) @ directions / np.sqrt(squares)).T
        inside = u[:, (np.abs(u) <= 1).all(axis=0)]
        expected.append(float(kernel_nd("epanechnikov", combine, inside).sum()))
    density = np.array(expected) / len(x) / np.sqrt(squares.prod())
    # The outermost windows of a padded grid end exactly on a point, so rounding decides there.
    interior = np.pad(np.ones(np.subtract(ds.density.shape, 2), bool), 1).ravel()[::7]
    np.testing.assert_allclose(
        ds.density.values.ravel()[::7][interior], density[interior], 0, 1e-12
    )
