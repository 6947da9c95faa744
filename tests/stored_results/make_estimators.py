"""How each release made its estimators_<version>.zip, which is never written again.

Release 0.1.0 had none of the `newer` parameters.
"""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np

from fsu_dask import __version__
from fsu_dask.sklearn import KernelDensity, KernelRegressor

random = np.random.default_rng(0)
x = random.normal(size=(300, 2)) @ [[1, 0.6], [0, 0.5]]
y = np.sin(x[:, 0]) + x[:, 1]
points = np.vstack([x[:20], [[9.0, 9.0]]])
fitted = {
    "density": KernelDensity(bandwidth=0.7, grid=12, kernel="biweight"),
    "regressor": KernelRegressor(bandwidth=0.9, grid=12, rotate=True),
}
if __version__ != "0.1.0":
    x, points = 10**x, 10**points
    newer = {"density": {"scale": "log"}, "regressor": {"scale": "log", "exact": True, "robust": 1}}
    fitted = {name: estimator.set_params(**newer[name]) for name, estimator in fitted.items()}
expected = {
    "x": x.tolist(),
    "y": y.tolist(),
    "points": points.tolist(),
    "density": fitted["density"].fit(x).score_samples(points).tolist(),
    "regressor": fitted["regressor"].fit(x, y).predict(points).tolist(),
}
with zipfile.ZipFile(Path(__file__).with_name(f"estimators_{__version__}.zip"), "x", 8) as archive:
    archive.writestr("expected.json", json.dumps(expected))
    for name, estimator in fitted.items():
        archive.writestr(f"{name}.pickle", pickle.dumps(estimator))
