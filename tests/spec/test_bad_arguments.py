"""Bad arguments and bad data are refused, with a message that names the culprit."""

import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from accuracy import in_chunks

import fsu_dask as fsu

RNG = np.random.default_rng(0)
TABLE = {"hour": RNG.normal(size=200), "distance": RNG.normal(size=200)}
Y = RNG.normal(size=200)
FIXED = {"bandwidth": 0.5, "grid": np.linspace(-1, 1, 5)}

BAD_KEYWORDS = [
    ({"kernel": "epanechnikof"}, "Did you mean 'epanechnikov'"),
    ({"kernel": 3}, "kernel"),
    ({"combine": "produkt"}, "Did you mean 'product'"),
    ({"spacing": "quantiles"}, "Did you mean 'quantile'"),
    ({"boundary": "reflekt"}, "Did you mean 'reflect'"),
    ({"missing": "rase"}, "Did you mean 'raise'"),
    ({"bandwidth": "scot"}, "Did you mean 'scott'"),
    ({"bandwidth": {"huor": 1.0}}, "Did you mean 'hour'"),
    ({"grid": {"distanse": 10}}, "Did you mean 'distance'"),
    *(({"bandwidth": h}, "bandwidth") for h in (0, -1.0, np.nan, np.inf, True, [1, 2, 3], "6h")),
    ({"bandwidth": {"hour": [1.0, 0.0], "distance": 1.0}, "grid": 2}, "bandwidth"),
    ({"bandwidth": {"hour": [1.0, 2.0], "distance": 1.0}, "grid": 3}, "bandwidth"),
    *(({"neighbors": k}, "neighbors") for k in (0, 0.0, -3, 1.5, 201, np.nan, True, "many")),
    *(({"grid": grid}, "grid") for grid in (0, -4, 2.5, [3, 3, 3], {"hour": []}, "fine")),
    ({"grid": {"hour": [0.0, np.nan]}}, "grid"),
    ({"grid": {"hour": np.ones((2, 2))}}, "grid"),
    *(({"grid_total": total}, "grid_total") for total in (0, -1, np.nan)),
    *(({"bounds": {"hour": ends}}, "bounds") for ends in ((2, 1), (0, np.nan), (0, 1, 2), 5)),
    *(({"kernel": "gaussian", "tolerance": t}, "tolerance") for t in (0, -1, 2, np.nan, 1e-40)),
    *(
        ({"bandwidth_matrix": matrix}, "bandwidth_matrix")
        for matrix in (np.eye(3), [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[1, 0], [0, np.nan]])
    ),
    ({"weights": np.r_[-1.0, np.ones(199)]}, "weight"),
    ({"weights": np.zeros(200)}, "weight"),
    ({"bandwidth": 1e-200}, "overflow"),
    ({"weights": np.ones(199)}, "weight"),
    ({"bandwidth": 1.0, "neighbors": 0.2}, "neighbors"),
    ({"bandwidth": 1.0, "bandwidth_matrix": np.eye(2)}, "bandwidth_matrix"),
    ({"neighbors": 0.2, "bandwidth_matrix": np.eye(2)}, "bandwidth_matrix"),
    ({"grid": 10, "grid_total": 100}, "grid_total"),
    ({"kernel": "epanechnikov", "tolerance": 1e-3}, "tolerance"),
    *(({"kernel": k, "combine": "additive"}, "additive") for k in ("laplacian", "gaussian")),
    *(({"kernel": k, "neighbors": 0.2}, "bandwidth") for k in ("laplacian", "silverman")),
    ({"kernel": "laplacian", "grid": 2, "bandwidth": [[1.0, 2.0], 1.0]}, "bandwidth"),
    ({"boundary": "periodic"}, "bounds"),
    ({"boundary": "reflect", "rotate": True}, "rotate"),
    ({"boundary": "reflect", "bandwidth_matrix": [[1, 0.5], [0.5, 1]]}, "boundary"),
    ({"boundary": {"hour": "reflect"}, "bounds": {"hour": (0, 9)}}, "hour"),
]


@pytest.mark.parametrize(("keywords", "named"), BAD_KEYWORDS)
def test_bad_keywords(keywords, named):
    with pytest.raises(fsu.InputError, match=named):
        fsu.density(TABLE, **keywords)
    with pytest.raises(fsu.InputError, match=named):
        fsu.regress(TABLE, Y, **keywords)


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        *(({"degree": degree}, "degree") for degree in (-1, 4, 1.5, "linear")),
        *(({name: value}, name) for name in ("ridge", "lasso") for value in (-1, np.nan, np.inf)),
        ({"lasso": 0.1, "standard_error": True}, "lasso"),
        ({"lasso": 0.1, "kernel": "silverman"}, "lasso"),
    ],
)
def test_bad_regression_keywords(keywords, named):
    with pytest.raises(fsu.InputError, match=named):
        fsu.regress(TABLE, Y, **keywords)


def test_input_error_is_a_value_error():
    assert issubclass(fsu.InputError, ValueError)


@pytest.mark.parametrize("keywords", [{}, FIXED, {"neighbors": 0.5}], ids=["rule", "fixed", "knn"])
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("x", "extra", "named"),
    [
        (np.empty(0), {}, "row"),
        (np.array([np.nan, np.inf, -np.inf]), {}, "row"),
        (np.array([0.0, np.nan, 1.0]), {"missing": "raise"}, "missing"),
        (np.arange(3.0), {"weights": np.array([1.0, 1.0, -1e-300])}, "weight"),
        (np.array([0, 1, np.nan]), {"weights": np.array([0.0, 0.0, 1.0])}, "weight"),
        (np.arange(3.0), {"boundary": "reflect", "bounds": [(-1, 1.5)]}, "bounds"),
    ],
)
def test_bad_data_on_every_path(x, extra, named, lazy, keywords):
    with pytest.raises(fsu.InputError, match=named):
        fsu.density(in_chunks(x, 2) if lazy else x, **extra, **keywords).compute()


def test_unequal_lengths():
    with pytest.raises(fsu.InputError, match="199"):
        fsu.regress(TABLE, Y[:-1])
    with pytest.raises(fsu.InputError, match="short"):
        fsu.density({**TABLE, "short": Y[:-1]})


@pytest.mark.parametrize("values", [np.array(["a", "b"] * 100), Y + 1j], ids=["text", "complex"])
def test_columns_that_are_not_real_numbers(values):
    with pytest.raises(fsu.InputError, match="carrier"):
        fsu.density({**TABLE, "carrier": values})
    with pytest.raises(fsu.InputError, match="carrier"):
        fsu.regress(TABLE, {"carrier": values})


def test_more_than_eight_axes():
    with pytest.raises(fsu.InputError, match="8"):
        fsu.density(np.zeros((50, 9)), bandwidth=1.0, grid=2)


@pytest.mark.parametrize("rule", [None, "scott", "silverman"])
def test_rules_on_tied_and_constant_columns(rule):
    tied = np.r_[np.zeros(190), np.arange(10.0)]
    assert (fsu.density(tied, bandwidth=rule).bandwidth_x0 > 1e-3).all()
    with pytest.raises(fsu.InputError, match=r"(?s)level.*bandwidth|bandwidth.*level"):
        fsu.density({"hour": Y, "level": np.full(200, 0.1)}, bandwidth=rule)


def test_a_constant_column_works_with_an_explicit_bandwidth():
    ds = fsu.density(np.full(20, 0.1), bandwidth=0.5)
    assert ds.density.integrate("x0").item() == pytest.approx(1, abs=1e-4)
    fitted = fsu.regress(np.full(20, 0.1), np.arange(20.0), bandwidth=0.5)
    assert fitted.estimate.sel(x0=0.1, method="nearest").item() == pytest.approx(9.5)


@pytest.mark.parametrize(
    "keywords", [{"bandwidth": "normal_reference"}, {"bandwidth": 0.3}, {"grid": 1024}]
)
def test_a_grid_whose_windows_skip_data_warns_with_the_remedy(keywords):
    with pytest.warns(fsu.SmoothingWarning, match="bounds|quantile"):
        fsu.density(np.r_[Y, 1e7], **keywords)


@pytest.mark.parametrize("keywords", [{}, {"grid": np.array([-2.0, 2.0]), "bandwidth": 0.01}])
def test_ordinary_jobs_and_the_users_own_grid_do_not_warn(keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fsu.density(Y, **keywords)
        fsu.regress(Y, Y**2, **keywords)


@pytest.mark.parametrize(
    ("d", "keywords"), [(1, {"grid": 10**13}), (3, {"grid": 100_000}), (8, {"grid": 1000})]
)
def test_a_job_that_cannot_fit_is_refused_before_allocating(d, keywords):
    with pytest.raises(fsu.InputError, match="grid"):
        fsu.density(np.random.default_rng(0).normal(size=(100, d)), bandwidth=1.0, **keywords)


def test_the_memory_limit_is_what_refuses():
    with (
        dask.config.set({"fsu-dask.memory-limit": "8MiB"}),
        pytest.raises(fsu.InputError, match="memory"),
    ):
        fsu.density(TABLE, grid=5000)


def test_an_existing_output_is_kept_without_overwrite(tmp_path):
    store = tmp_path / "result.zarr"
    first = fsu.density(Y, **FIXED)
    fsu.save(first, store)
    with pytest.raises(fsu.InputError, match="overwrite"):
        fsu.save(fsu.density(2 * Y, **FIXED), store)
    xr.testing.assert_equal(xr.open_zarr(store).load(), first)


@pytest.mark.parametrize("kernel", ["gaussian", "tricube"])
def test_too_many_sums_per_cell(kernel):
    with pytest.raises(fsu.InputError, match="sums per cell"):
        fsu.density(np.random.default_rng(0).normal(size=(50, 8)), kernel=kernel, combine="product")
