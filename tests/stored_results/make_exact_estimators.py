"""How release 0.2.0 made exact_estimators_0.2.0.zip, which is never written again."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np

from fsu_dask.sklearn import KernelDensity, KernelRegressor

random = np.random.default_rng(0)
x = random.normal(size=(60, 4)).round(2)
y = (x[:, 0] + np.sin(2 * x[:, 1]) + random.normal(size=60) / 5).round(2)
points = (1.5 * random.normal(size=(12, 4))).round(2)
fitted = {
    "density": KernelDensity().fit(x),
    "three_axes": KernelRegressor(bandwidth=2.0, exact=True).fit(x[:, :3], y),
    "neighbors": KernelRegressor(neighbors=0.4).fit(x, y),
}
expected, path = {"points": points.tolist()}, Path(__file__).parent / "exact_estimators_0.2.0.zip"
with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
    for name, estimator in fitted.items():
        method = estimator.score_samples if name == "density" else estimator.predict
        expected[name] = method(points[:, : estimator.n_features_in_]).tolist()
        archive.writestr(f"{name}.pickle", pickle.dumps(estimator))
    archive.writestr("expected.json", json.dumps(expected))
