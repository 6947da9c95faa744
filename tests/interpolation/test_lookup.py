"""The compiled lookup, on plain arrays."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from fsu_dask.interpolation.lookup import Lookup

GRID = [np.array([0.1, 0.3, 0.7, 1.9]), np.array([-1.0, 1 / 3, 0.9])]
VALUES = np.random.default_rng(0).normal(size=(5, 4, 3, 2))


@pytest.mark.parametrize("on_threads", [False, True])
@pytest.mark.parametrize("kind", [np.int8, np.int64])
def test_each_point_reads_the_grid_of_its_set(kind, on_threads):
    random = np.random.default_rng(1)
    columns = [random.uniform(along[0], along[-1], 70_000) for along in GRID]
    sets = random.integers(-1, len(VALUES), 70_000).astype(kind)
    found = Lookup.of_grid(GRID).evaluate(columns, VALUES, sets=sets, on_threads=on_threads)
    assert np.isnan(found[sets == -1]).all()
    for code, values in enumerate(VALUES):
        wanted = RegularGridInterpolator(GRID, values)(np.transpose(columns)[sets == code])
        np.testing.assert_allclose(found[sets == code], wanted, atol=1e-14)


@pytest.mark.parametrize("idw", [False, True])
def test_a_node_gives_exactly_its_value(idw):
    values = VALUES.copy()
    values[1, 2, 1], values[2, 1, 1] = np.nan, np.inf
    sets, *places = np.indices(values.shape[:-1]).reshape(3, -1)
    columns = [along[place] for along, place in zip(GRID, places, strict=True)]
    found = Lookup.of_grid(GRID).evaluate(columns, values, idw, sets=sets)
    np.testing.assert_array_equal(found, values.reshape(-1, 2))
