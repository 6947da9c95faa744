"""The estimators behave as scikit-learn expects."""

import inspect
import io
import pickle
import pydoc

import dask
import numpy as np
import pandas as pd
import pytest
from clusters import loopback_cluster
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from sklearn import neighbors
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_html_repr
from sklearn.utils.estimator_checks import estimator_checks_generator
from sklearn.utils.validation import check_is_fitted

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
    pytest.param(model, check, id=f"{type(model).__name__}-{model.exact}-{check.func.__name__}")
    for settings in ({"grid_total": 500}, {"exact": True, "kernel": "gaussian"})
    for estimator in (KernelDensity(**settings), KernelRegressor(**settings))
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
    names = keywords.keys() - {
        "x",
        "y",
        "weights",
        "missing",
        "standard_error",
        "cumulative",
        "at",
        "leave_one_out",
        *("by", "dim", "share_windows", "keep_sums", "like"),
        *("confidence", "simultaneous", "cluster", "counts"),
    }
    assert estimator().get_params() == {"exact": "auto"} | {
        name: keywords[name].default for name in names
    }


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


def test_a_grid_on_a_periodic_axis_predicts_in_any_turn():
    hours, keywords = np.linspace(0, 24, 500), {"boundary": "periodic", "bounds": (0, 24)}
    wave, points = np.sin(hours * np.pi / 12), np.array([[-1.0], [3], [23.9], [51]])
    model = KernelRegressor(bandwidth=1.0, **keywords).fit(hours[:, None], wave)
    assert_allclose(model.predict(points), np.sin(points[:, 0] * np.pi / 12), atol=0.01)
    model.set_params(grid=np.arange(2.0, 7)).fit(hours[:, None], wave)
    assert_allclose(model.predict([[15], [17], [27]]), model.result_.estimate.sel(x0=[6, 2, 3]))


def test_parameters_may_name_columns():
    frame = pd.DataFrame(X, columns=["a", "b"])
    options = {"bandwidth": {"b": 2.0, "a": 0.4}, "grid": 30}
    expected = fsu.interpolate(fsu.regress(frame, Y, **options), frame).estimate
    assert_allclose(KernelRegressor(**options).fit(frame, Y).predict(frame), expected)


WIDE = RANDOM.normal(size=(400, 6)) * [1, 10, 100, 1, 1, 1]
WIDE_Y = np.sin(WIDE[:, 0]) + WIDE[:, 1] / 10 + RANDOM.normal(0, 0.1, 400)


@pytest.mark.parametrize(
    ("n_columns", "parameters", "is_exact"),
    [
        (3, {}, False),
        (3, {"exact": True}, True),
        (4, {}, True),
        (4, {"boundary": "periodic", "bounds": (-400, 400)}, True),
        (4, {"exact": False, "grid": 4}, False),
        (4, {"grid": 4}, False),
        (4, {"grid_total": 300}, False),
        (4, {"bounds": {"x1": (0, 1)}}, False),
    ],
)
@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
def test_when_it_is_exact(n_columns, parameters, is_exact):
    x, keywords = WIDE[:, :n_columns], {k: v for k, v in parameters.items() if k != "exact"}
    model = KernelRegressor(**parameters).fit(x, WIDE_Y)
    assert ("result_" in vars(model)) != is_exact
    if is_exact:
        assert_allclose(model.predict(x), fsu.regress(x, WIDE_Y, at="sample", **keywords).estimate)
    else:
        assert set(model.result_.estimate.dims) == {f"x{k}" for k in range(n_columns)}


def test_an_exact_model_still_has_its_grid_and_forgets_an_earlier_fit():
    model = KernelRegressor(exact=True, bandwidth=1.0, grid=7).fit(X, Y)
    assert model.result_.identical(fsu.regress(X, Y, bandwidth=1.0, grid=7))
    assert_allclose(
        model.fit(X, -Y).result_.estimate, -fsu.regress(X, Y, bandwidth=1.0, grid=7).estimate
    )
    exact = model.predict(X)
    assert not np.allclose(model.set_params(exact=False).fit(X, -Y).predict(X), exact)
    with pytest.raises(fsu.InputError, match="exact must be True, False or"):
        KernelRegressor(exact="yes").fit(X, Y)


def values_of(model, points):
    return getattr(model, "predict" if hasattr(model, "predict") else "score_samples")(points)


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.split(".")[0] in ("numpy", "builtins") or name.startswith("Kernel"), name
        return super().find_class(module, name)


@pytest.mark.parametrize("estimator", [KernelDensity, KernelRegressor])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("parameters", [{}, {"rotate": True}, {"scale": {"a": "log"}}])
def test_a_pickle_holds_plain_data(estimator, exact, parameters):
    frame = pd.DataFrame(X + 4, columns=["a", "b"])
    model = estimator(exact=exact, grid=12, **parameters).fit(frame, np.c_[Y, -Y])
    for _ in ("before the grid is asked for", "and after"):
        loaded = PlainUnpickler(io.BytesIO(pickle.dumps(model))).load()
        assert vars(loaded).keys() == vars(model).keys()
        assert_array_equal(values_of(loaded, frame[:50]), values_of(model, frame[:50]))
        assert loaded.result_.identical(model.result_)
        assert loaded.result_.dtypes == model.result_.dtypes


@pytest.mark.parametrize("estimator", [KernelDensity, KernelRegressor])
def test_looking_at_an_estimator_computes_nothing(estimator, monkeypatch):
    model = estimator().fit(WIDE, WIDE_Y)
    for name in ("density", "regress", "Predictor"):
        monkeypatch.setattr(f"fsu_dask.sklearn.{name}", lambda *_, **__: pytest.fail("computed"))
    assert "fit" in dir(model)
    assert all(hasattr(model, name) for name in dir(model))
    for look in (repr, estimator_html_repr, inspect.getmembers, clone, check_is_fitted):
        look(model)
        look(make_pipeline(model))
    pydoc.render_doc(model)
    dir(pickle.loads(pickle.dumps(model)))
    with pytest.raises(AttributeError, match="no attribute 'results_'"):
        _ = model.results_
    with pytest.raises(NotFittedError):
        _ = clone(model).result_


def test_an_estimator_outlives_a_change_of_scheduler():
    def fitted():
        return [
            KernelRegressor(exact=True, grid=9).fit(X, Y),
            KernelRegressor(exact=True, grid=9, neighbors=0.2, robust=1).fit(X, Y),
            KernelRegressor(grid=9).fit(X, Y),
            KernelDensity(exact=True, grid=9, kernel="gaussian").fit(X),
            KernelDensity(exact=True, grid=9, point_bandwidth="abramson").fit(X[:, :1]),
        ]

    def near_the_rows(model):
        return values_of(model, X[:50, : model.n_features_in_] * 1.1)

    def check(models):
        for model, values in zip(models, wanted, strict=True):
            assert_allclose(near_the_rows(model), values, rtol=1e-9)
        assert_allclose(models[3].sample(5, 0), draws)

    before = fitted()
    wanted, draws = list(map(near_the_rows, before)), before[3].sample(5, 0)
    with loopback_cluster(1) as cluster, Client(cluster):
        check(before)
        during = fitted()
        grid = during[0].result_
    check(during)
    check(before)
    assert_allclose(grid.estimate, before[0].result_.estimate)
    with dask.config.set(scheduler="sync", num_workers=5):
        check(before)


def test_an_exact_estimator_is_not_fitted_again_to_predict(monkeypatch):
    model = KernelRegressor(exact=True).fit(X, Y)
    monkeypatch.delattr("fsu_dask.sklearn.Predictor")
    assert model.predict(X[:3]).shape == (3,)


def test_six_columns_beat_nearest_neighbours_and_pickle():
    x = WIDE[:300].copy()
    model = KernelRegressor().fit(x, WIDE_Y[:300])
    peer = make_pipeline(StandardScaler(), neighbors.KNeighborsRegressor(15)).fit(x, WIDE_Y[:300])
    x[:] = 0  # the model has its own copy
    assert model.score(WIDE[300:], WIDE_Y[300:]) > peer.score(WIDE[300:], WIDE_Y[300:]) > 0.5
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(WIDE), model.predict(WIDE))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "parameters",
    [{}, {"bandwidth": 0.5}, {"kernel": "gaussian"}, {"neighbors": 0.2, "robust": 2},
     {"boundary": {"x0": "reflect", "x3": "reflect"}}, {"rotate": True, "kernel": "laplacian"}],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore::fsu_dask.SmoothingWarning")
def test_exact_predictions_are_finite_anywhere(parameters):
    model = KernelRegressor(**parameters).fit(WIDE, np.c_[WIDE_Y, -WIDE_Y])
    predicted = model.predict(np.vstack([WIDE[:20] * scale for scale in (1.1, 5, 1e9, 1e150)]))
    assert np.isfinite(predicted).all()
    assert_allclose(predicted[:, 0], -predicted[:, 1], rtol=1e-5)


def test_an_empty_window_takes_the_estimate_at_the_nearest_row():
    x = np.r_[np.linspace(0, 1, 50), np.linspace(10, 11, 50)][:, None]
    model = KernelRegressor(bandwidth=0.3, exact=True).fit(x, x[:, 0])
    assert_allclose(model.predict([[-1e30], [4], [7], [1e30]]), [0, 1, 10, 11], atol=1e-9)


def test_a_robust_model_is_the_robust_fit():
    y = Y + 30 * (np.arange(len(Y)) % 20 == 0)
    expected = fsu.regress(X, y, at=X[:50] / 2, bandwidth=0.7, robust=2).estimate
    assert_allclose(
        KernelRegressor(exact=True, bandwidth=0.7, robust=2).fit(X, y).predict(X[:50] / 2), expected
    )


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kernel", ["gaussian", "laplacian"])
@pytest.mark.parametrize("periodic", [False, True])
def test_the_log_density_is_true_far_in_the_tails(kernel, periodic):
    weights, points = (
        np.abs(Y),
        np.column_stack([np.r_[0, np.geomspace(3, 1e6, 30)], np.full(31, 2.9)]),
    )
    boundary = {"boundary": ["open", "periodic"], "bounds": [None, (-3, 3)]} if periodic else {}
    model = KernelDensity(kernel=kernel, bandwidth=0.2, exact=True, **boundary)
    images = np.vstack(
        [X + np.array([0, shift]) for shift in ((-12, -6, 0, 6, 12) if periodic else (0,))]
    )
    u = abs(points[:, None] - images) / 0.2
    logs = -(u**2 / 2 + np.log(2 * np.pi) / 2) if kernel == "gaussian" else -(u + np.log(2))
    expected = logsumexp(logs.sum(axis=2), 1, np.resize(weights, len(images))) - np.log(
        weights.sum() * 0.04
    )
    assert_allclose(
        model.fit(X, sample_weight=weights).score_samples(points), expected, 1e-11, 1e-6
    )


def test_a_density_of_zero_has_no_logarithm_but_a_finite_score():
    model = KernelDensity(bandwidth=0.5, exact=True).fit(X)
    logs = model.score_samples([[0, 0], [9, 9]])
    assert logs[0] == np.log(fsu.density(X, bandwidth=0.5, at=[[0, 0]]).density.item())
    assert logs[1] == -np.inf
    assert -40 < model.score([[0, 0], [9, 9]]) < -30


@pytest.mark.parametrize("exact", [True, False])
def test_abramsons_density(exact):
    model = KernelDensity(point_bandwidth="abramson", exact=exact).fit(X[:, :1])
    expected = fsu.density(X[:, 0], point_bandwidth="abramson", at=X[:9, 1]).density
    assert_allclose(np.exp(model.score_samples(X[:9, 1:])), expected, rtol=1e-12 if exact else 1e-3)
