"""Long sweeps switch to straight-line code on the way, which must not change a bit."""

import numpy as np
import pytest
import xarray as xr
from accuracy import assert_density, assert_regression

import fsu_dask as fsu
from fsu_dask.simd import specialising
from fsu_dask.simd.specialising import specialised_for
from fsu_dask.stages.sweep import unrolling

JOBS = {
    "additive": (3, {"combine": "additive", "neighbors": 0.2, "grid": [7, 9, 19]}),
    "compensated": (2, {"bandwidth": 2.0, "grid": [3, 2500]}),
    "two-sided": (2, {"kernel": "triangular", "bandwidth": 0.7, "grid": 21}),
    "decaying": (2, {"kernel": "laplacian", "bandwidth": 0.4, "grid": 21}),
    "gaussian": (2, {"kernel": "gaussian", "bandwidth": 0.5, "grid": 11, "tolerance": 1e-12}),
}


@pytest.fixture
def compiled_actions(monkeypatch):
    """The kinds of code that get compiled, starting from none."""
    actions, trace = [], specialising._trace

    def noting(function, frozen, parameters):
        if function is unrolling._apply_unrolled:
            actions.append(frozen[0])
        return trace(function, frozen, parameters)

    monkeypatch.setattr(specialising, "_trace", noting)
    monkeypatch.setattr(unrolling, "_COST_PER_TERM", 0)
    specialised_for.cache_clear()
    yield actions
    specialised_for.cache_clear()


@pytest.mark.parametrize("name", JOBS)
def test_unrolled_code_gives_the_same_bits(name, compiled_actions, monkeypatch):
    d, keywords = JOBS[name]
    random = np.random.default_rng(5)
    x = random.normal(size=(6000, d))
    y = np.sin(x.sum(axis=1)) + random.normal(size=len(x))
    monkeypatch.setattr(unrolling, "_FIXED_COST", np.inf)
    by_table = fsu.regress(x, y, **keywords)
    assert not compiled_actions

    monkeypatch.setattr(unrolling, "_FIXED_COST", 1)
    straight = fsu.regress(x, y, **keywords)
    assert unrolling.CONTRACT in compiled_actions
    assert name != "compensated" or unrolling.ADD_COMPENSATED in compiled_actions
    xr.testing.assert_equal(straight, by_table)
    assert_density(straight, x, at_most=15)
    assert_regression(straight, x, y, 1, at_most=15)


@pytest.mark.parametrize("d", [2, 3, 4])
def test_unrolled_code_counts_each_line_once_whatever_the_shape(d, compiled_actions, monkeypatch):
    """Lines come in tiles, and the last one may have spare lanes."""
    random = np.random.default_rng(d)
    x = random.normal(size=(3000, d))
    jobs = [
        {"grid": random.integers(1, 26 if d < 4 else 12, d).tolist(), "bandwidth": bandwidth}
        for bandwidth in random.uniform(0.8, 3, 30)
    ]
    results = []
    for cost in (np.inf, 1):
        monkeypatch.setattr(unrolling, "_FIXED_COST", cost)
        results.append([fsu.density(x, bounds=[(-1, 1)] * d, **job) for job in jobs])
    assert set(compiled_actions) == {unrolling.ADD, unrolling.CONTRACT}
    for by_table, straight in zip(*results, strict=True):
        xr.testing.assert_equal(straight, by_table)


def test_short_sweeps_compile_nothing(compiled_actions):
    fsu.density(np.random.default_rng(0).normal(size=(1000, 2)), grid=32)
    assert not compiled_actions
