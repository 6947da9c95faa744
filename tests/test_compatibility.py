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
    np.testing.assert_allclose(getattr(estimator, method)(saved["points"]), saved[name], 1e-12)
    again = pickle.dumps(estimator)
    assert b"Lookup" not in again and b"TextList" not in again
    np.testing.assert_allclose(
        getattr(pickle.loads(again), method)(saved["points"]), saved[name], 1e-12
    )
    assert type(estimator.result_.attrs["columns"]) is list
    refitted = clone(estimator).fit(saved["x"], saved["y"])
    np.testing.assert_allclose(getattr(refitted, method)(saved["points"]), saved[name], 1e-7)
