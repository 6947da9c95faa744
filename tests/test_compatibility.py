"""What a program written against a release relies on."""

import json
import pickle
import pkgutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

ARCHIVES = Path(__file__).parent / "stored_results"
FUNCTIONS = ["density", "regress", "explain", "interpolate", "plot", "save"]
FUNCTIONS += ["read", "open_result", "merge", "quantiles", "levels", "sample", "pairs"]


@pytest.mark.parametrize(
    "name",
    [
        *(f"fsu_dask:{name}" for name in (*FUNCTIONS, "InputError", "SmoothingWarning")),
        "fsu_dask.sklearn:KernelDensity",
        "fsu_dask.sklearn:KernelRegressor",
        "fsu_dask.store:open_result",
        "fsu_dask.readers:read_columns",
        "fsu_dask.readers:ReadOptions",
        "fsu_dask.cluster:connect",
        "fsu_dask.command:main",
    ],
)
def test_it_still_imports(name):
    assert callable(pkgutil.resolve_name(name))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("name", "method"), [("density", "score_samples"), ("regressor", "predict")]
)
@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_a_pickled_estimator_predicts_and_refits_the_same(release, name, method):
    with zipfile.ZipFile(ARCHIVES / f"estimators_{release}.zip") as archive:
        saved = json.loads(archive.read("expected.json"))
        estimator = pickle.loads(archive.read(f"{name}.pickle"))
    found = getattr(estimator, method)(saved["points"])
    # An exact estimator runs its robust rounds again. Today's keep a row near the last point.
    is_same = np.arange(len(found)) < len(found) - bool(getattr(estimator, "robust", 0))
    np.testing.assert_allclose(found[is_same], np.array(saved[name])[is_same], 1e-12)
    np.testing.assert_allclose(found, saved[name], atol=0.03)
    again = pickle.dumps(estimator)
    assert b"Lookup" not in again and b"TextList" not in again
    np.testing.assert_allclose(getattr(pickle.loads(again), method)(saved["points"]), found, 1e-12)
    assert type(estimator.result_.attrs["columns"]) is list
    refitted = clone(estimator).fit(saved["x"], saved["y"])
    np.testing.assert_allclose(getattr(refitted, method)(saved["points"]), found, 1e-7)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["density", "three_axes", "neighbors"])
def test_a_pickled_exact_estimator_keeps_what_its_defaults_stood_for(name):
    with zipfile.ZipFile(ARCHIVES / "exact_estimators_0.2.0.zip") as archive:
        saved = json.loads(archive.read("expected.json"))
        estimator = pickle.loads(archive.read(f"{name}.pickle"))
    points = np.array(saved["points"])[:, : estimator.n_features_in_]
    for own in (estimator, pickle.loads(pickle.dumps(estimator))):
        found = own.score_samples(points) if name == "density" else own.predict(points)
        np.testing.assert_allclose(found, saved[name], 1e-9)
