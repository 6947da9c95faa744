"""Leaving a row out of its own value equals a job without that row."""

import numpy as np
import pytest
from accuracy import in_chunks
from machines import SMALL_TILES, WAYS, planned_for, workstation
from numpy.testing import assert_allclose, assert_array_equal

import fsu_dask as fsu

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(500, 2))
X[0], X[1], X[2] = [9, 9], X[3], [-6, 0]  # alone, tied, and alone with the next
X[4] = X[2] + 0.3
Y = np.sin(X[:, 0]) + RANDOM.normal(0, 0.2, 500)
W = RANDOM.random(500)
W[5], W[6] = 1e30, 0
ROWS = [0, 1, 2, 5, 6, 7]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("d", "keywords"),
    [
        (1, {"bandwidth": 0.8}),
        (2, {"bandwidth": 1.0, "weights": W}),
        (2, {"bandwidth": 1.0, "kernel": "tricube", "extrapolate": False}),
        (1, {"bandwidth": 0.2, "kernel": "laplacian", "weights": W}),
        (2, {"bandwidth": 0.5, "kernel": "gaussian", "tolerance": 1e-13}),
        (1, {"bandwidth": 0.5, "kernel": "gaussian", "tolerance": 1e-13, "weights": W}),
        (1, {"neighbors": 40}),
        (1, {"neighbors": 1.0}),
        (2, {"neighbors": 0.3}),
        (1, {"bandwidth": 2.5, "boundary": "periodic", "bounds": (-2, 2)}),
        (2, {"bandwidth": 1.5, "boundary": "reflect", "bounds": (-6.5, 9.5)}),
    ],
)
def test_it_equals_refitting(way, d, keywords):
    x, keywords = X[:, :d], keywords | {"standard_error": True}
    with planned_for(workstation(2), WAYS[way] | SMALL_TILES):
        found = [
            fsu.density(
                x,
                at="sample",
                leave_one_out=True,
                **{k: v for k, v in keywords.items() if k != "extrapolate"},
            ),
            fsu.regress(
                x,
                Y,
                at="sample",
                leave_one_out=True,
                degree=0 if "weights" in keywords else 1,
                **keywords,
            ),
        ]
    for row in ROWS:
        rest, own = np.arange(len(x)) != row, keywords | {"at": x[[row]]}
        own |= {"weights": W[rest]} if "weights" in own else {}
        fit = fsu.regress(x[rest], Y[rest], degree=found[1].attrs["degree"], **own)
        own.pop("extrapolate", None)
        for ds, expected in zip(found, (fsu.density(x[rest], **own), fit), strict=True):
            for name in expected.data_vars:
                close = 1e-7 if name == "standard_error" else 1e-12
                assert_allclose(
                    ds[name][row], expected[name][0], 1e-8, close, err_msg=f"{name} {row}"
                )


def test_a_row_alone_in_its_window_has_nothing_left():
    ds = fsu.regress(X, Y, at="sample", leave_one_out=True, bandwidth=1.0).isel(point=0)
    assert (ds.density, ds.n_points, ds["degree"]) == (0, 0, -1)
    assert np.isnan(ds.estimate)
    assert np.isnan(fsu.density([1.0], at="sample", leave_one_out=True, bandwidth=1).density).all()


@pytest.mark.parametrize("keywords", [{"bandwidth": 0.7}, {"neighbors": 30}])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_row_without_y_gets_the_fit_of_all_the_others(keywords, lazy):
    x, y = X[:, 0].copy(), Y.copy()
    y[10], x[11] = np.nan, np.nan
    given = (in_chunks(x, 130), in_chunks(y, 130)) if lazy else (x, y)
    ds = fsu.regress(*given, at="sample", leave_one_out=True, **keywords).compute()
    expected = fsu.regress(x, y, at=x[10:11], **keywords)
    assert_allclose(ds.estimate[10], expected.estimate[0])
    assert_allclose(ds.density[10], expected.density[0])
    assert_array_equal(np.isnan(ds.density), np.arange(500) == 11)


def test_a_row_far_from_the_others_loses_its_image_too():
    x = np.append(25.0, RANDOM.uniform(85, 90, 300))
    keywords = {"kernel": "laplacian", "bandwidth": 1, "boundary": "reflect", "bounds": (0, None)}
    with planned_for(workstation(1), WAYS["shared"]):
        ds = fsu.density(x, at="sample", leave_one_out=True, **keywords)
    assert_allclose(ds.density[0], np.exp(25 - x[1:]).mean() / 2, rtol=1e-10)
