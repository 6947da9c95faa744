"""The estimators behave as scikit-learn expects."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import neighbors
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

import fsu_dask as fsu
from fsu_dask.sklearn import KernelDensity, KernelRegressor

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(-3, 3, (1500, 2))
Y = np.sin(2 * X[:, 0]) + X[:, 1] / 2 + RANDOM.normal(0, 0.2, 1500)

NEED_MORE_THAN_8_COLUMNS = {
    "check_all_zero_sample_weights_error",
    "check_dtype_object",
    "check_regressor_data_not_an_array",
    "check_regressor_multioutput",
    "check_regressors_int",
    "check_regressors_train",
    "check_sample_weight_equivalence_on_dense_data",
}
CHECKS = [
    pytest.param(model, check, id=f"{type(model).__name__}-{check.func.__name__}")
    for estimator in (KernelDensity(grid_total=500), KernelRegressor(grid_total=500))
    for model, check in estimator_checks_generator(estimator)
]


@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
@pytest.mark.parametrize(("estimator", "check"), CHECKS)
def test_estimator_checks(estimator, check):
    if check.func.__name__ in NEED_MORE_THAN_8_COLUMNS:
        with pytest.raises((fsu.InputError, AssertionError), match="the limit is 8"):
            check(estimator)
    else:
        check(estimator)


@pytest.mark.parametrize(
    ("estimator", "method"), [(KernelDensity, "score_samples"), (KernelRegressor, "predict")]
)
def test_what_the_wide_checks_ask_holds_on_two_columns(estimator, method):
    def fitted(x, y, **weights):
        return getattr(estimator(bandwidth=1.0, grid=20).fit(x, y, **weights), method)(X[:50])

    whole, counts = Y.round(), np.random.default_rng(0).integers(1, 4, len(Y))
    expected = fitted(X, whole)
    assert_allclose(fitted(X.astype(object), whole.astype(object)), expected)
    assert_allclose(fitted(X.tolist(), whole.astype(int).tolist()), expected)
    repeated = fitted(X.repeat(counts, axis=0), Y.repeat(counts))
    assert_allclose(fitted(X, Y, sample_weight=counts), repeated)
    with pytest.raises(ValueError, match=r"weight.*zero|zero.*weight"):
        fitted(X, Y, sample_weight=0 * counts)


@pytest.mark.parametrize(
    ("estimator", "function"), [(KernelDensity, fsu.density), (KernelRegressor, fsu.regress)]
)
def test_parameters_are_the_keywords(estimator, function):
    keywords = inspect.signature(function).parameters
    names = keywords.keys() - {"x", "y", "weights", "missing", "standard_error"}
    assert estimator().get_params() == {name: keywords[name].default for name in names}


def test_a_search_over_a_pipeline_finds_the_bandwidth_and_pickles():
    pipeline = make_pipeline(StandardScaler(), KernelRegressor(grid=48))
    search = GridSearchCV(pipeline, {"kernelregressor__bandwidth": [0.07, 0.3, 3.0]}, cv=3).fit(
        X, Y
    )
    assert search.best_params_ == {"kernelregressor__bandwidth": 0.3}
    assert search.best_score_ > 0.9
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


def test_a_search_for_a_density_has_finite_scores():
    sample = np.r_[np.random.default_rng(1).normal(size=(900, 1)), [[9.0]]]
    search = GridSearchCV(KernelDensity(), {"bandwidth": [0.02, 0.8, 5.0]}, cv=3).fit(sample)
    assert search.best_params_ == {"bandwidth": 0.8}
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


def test_the_weighted_log_density_is_scikit_learns():
    options, weights = {"kernel": "epanechnikov", "bandwidth": 0.7}, np.abs(Y)
    ours = KernelDensity(grid=4096, **options).fit(X[:, :1], sample_weight=weights)
    theirs = neighbors.KernelDensity(**options).fit(X[:, :1], sample_weight=weights)
    assert_allclose(ours.score_samples(X[:99, 1:]), theirs.score_samples(X[:99, 1:]), atol=1e-4)
    assert_allclose(np.exp(ours.score_samples([[99]])), 1e-12 * ours.result_.density.max())


@pytest.mark.parametrize("grid", [None, np.random.default_rng(0).permutation(111) / 10])
def test_gaps_and_the_outside_take_the_nearest_estimate(grid):
    x = np.r_[np.linspace(0, 1, 50), np.linspace(10, 11, 50)][:, None]
    model = KernelRegressor(bandwidth=0.3, degree=0, grid=grid).fit(x, np.repeat([2, 8], 50))
    assert_allclose(model.predict([[-1e30], [4], [7], [1e30]]), [2, 2, 8, 8])


@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
@pytest.mark.parametrize("options", [{"rotate": True}, {"bounds": [(50, 60), (50, 60)]}])
def test_far_points_get_finite_predictions(options):
    model = KernelRegressor(grid=20, **options).fit(X, np.c_[Y, -Y])
    predicted = model.predict(X * 1e6)
    assert np.isfinite(predicted).all()
    assert_allclose(predicted[:, 0], -predicted[:, 1])


def test_parameters_may_name_columns():
    frame = pd.DataFrame(X, columns=["a", "b"])
    options = {"bandwidth": {"b": 2.0, "a": 0.4}, "grid": 30}
    expected = fsu.interpolate(fsu.regress(frame, Y, **options), frame).estimate
    assert_allclose(KernelRegressor(**options).fit(frame, Y).predict(frame), expected)
