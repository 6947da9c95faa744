"""A sweep by lines in several waves gives what one wave does."""

import dask
import numpy as np
import pytest
from accuracy import assert_density, assert_regression, in_chunks
from hard_inputs import around_edges
from numpy.testing import assert_allclose

import fsu_dask as fsu
from fsu_dask.grid import scheduling, shares
from fsu_dask.jobs.running import plan_job


@pytest.fixture(autouse=True)
def two_threads():
    with dask.config.set(num_workers=2):
        yield


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("kernel", ["epanechnikov", "triangular", "laplacian", "gaussian"])
def test_waves_of_slabs(kernel, offset, lazy, monkeypatch):
    rng, grid = np.random.default_rng(0), offset + np.linspace(-1, 1, 11)
    x, weights = offset + rng.uniform(-1.5, 1.5, (900, 2)), rng.random(900)
    x[:66, 0] = around_edges(grid, 0.45)
    y = np.sin((x - offset).sum(axis=1)) + weights
    arrays = [in_chunks(own, 400) if lazy else own for own in (x, y, weights)]
    keywords = {"kernel": kernel, "bandwidth": 0.45, "grid": [grid] * 2, "weights": arrays[2]}
    whole = fsu.regress(*arrays[:2], **keywords).compute()

    monkeypatch.setattr(scheduling, "_rows_waste_work", lambda *_: True)
    monkeypatch.setattr(shares, "_AMPLE_WAVE", 1)
    monkeypatch.setattr(shares, "_even_slabs", lambda axes, *_: np.arange(axes[0].n_cells + 1))
    monkeypatch.setattr(shares, "_WORTH_WAVES", np.inf)
    assert plan_job(*arrays[:2], keywords).schedule.shares.n_waves > 2
    ds = fsu.regress(*arrays[:2], **keywords).compute()
    assert_allclose(ds.estimate, whole.estimate, atol=1e-11)
    assert_density(ds, x, weights, at_most=30)
    assert_regression(ds, x, y, 1, weights, at_most=15)
